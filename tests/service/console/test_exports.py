"""The report and the workbook. Quotes are worked out again from the workbook's cells alone."""

import io
import json
import math
import re

import httpx
import numpy as np
import openpyxl
import polars as pl
import pytest
from pytest import approx

from service.console.wording import worded
from tests.service.console.pages import console, table, words
from tests.service.examples import COLUMNS, FACTORS, HISTORY, PARAMETERS
from tests.service.harness import ok, refused


def workbook(api, portfolio, version, **query):
    response = api.get(f"{portfolio}/models/{version}/report", params={"format": "xlsx", **query})
    assert response.is_success, response.text
    return openpyxl.load_workbook(io.BytesIO(response.content))


class Reader:
    """What the sheet Method tells a person to do."""

    def __init__(self, book):
        self.sheets = {sheet.title: list(sheet.values) for sheet in book}
        self.model = dict(self.sheets["Model"])
        self.merged = {row[:2]: row[2] for row in self.sheets.get("Merged levels", ())}

    def applies(self, factor, level, factors, forms):
        if factor is None:
            return 1
        (form, _, shift, scale, lowest, highest), x = forms[factor], factors[factor]
        if form == "bands":
            low, high = map(float, level[1:-1].split(","))
            return low <= x < high
        if form == "fractional":
            z = (min(max(x, lowest), highest) + shift) / scale
            return math.prod(
                math.log(z) if part == "ln(z)" else z ** float(part[2:]) for part in level.split("*")
            )
        return x if form == "linear" else self.merged.get((factor, x), x) == level

    def frequency(self, factors, sheet="Relativities"):
        header, *rows = self.sheets[sheet]
        forms = {row[0]: row[1:] for row in self.sheets.get(f"{sheet} factors", self.sheets["Factors"])}
        places, product = range(0, header.index("relativity"), 2), 1.0
        for row in rows:
            power = math.prod(self.applies(row[i], row[i + 1], factors, forms) for i in places)
            assert row[header.index("relativity")] == approx(math.exp(row[header.index("beta")]))
            product *= math.exp(row[header.index("beta")] * power)
        return product

    def variance(self, frequency):
        model = self.model
        if model["variance"] == "kernel":
            grid, curve = np.array(self.sheets["Kernel"][1:]).T
            return np.interp(math.log(frequency), np.log(grid), curve)
        if model["variance"] == "constant":
            return model["sigma2"]
        held = min(max(frequency, model["lowest prior frequency"]), model["highest prior frequency"])
        return held ** model["e"] / model["a"]

    def coefficient(self, periods, factors):
        frequencies = np.array([self.frequency(row["factors"]) for row in periods])
        expected = self.model["calibration"] * frequencies * [row["exposure"] for row in periods]
        variances = np.array([self.variance(each) for each in frequencies])
        matrix = np.eye(len(periods)) + np.minimum.outer(variances, variances) * expected
        y = np.linalg.solve(matrix, np.minimum(variances, self.variance(self.frequency(factors))))
        free = 1 + y @ ([row["claims"] for row in periods] - expected)
        return min(
            max(free, self.model["lowest coefficient"] or 0), self.model["highest coefficient"] or math.inf
        )


@pytest.fixture(scope="module")
def portfolio(api, load):
    return load(api)


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": [0.7, 2], "rebalance": True},
        {
            "variance": "kernel",
            "terms": [
                {"factor": "driver_age", "form": "fractional", "powers": [-1, -1]},
                {"interaction": ["vehicle", "driver_age"]},
            ],
        },
        {
            "variance": "constant",
            "terms": [
                {"factor": "driver_age", "form": "bands", "cuts": [30, 50.5]},
                {"factor": "region", "shrink": True},
                {"interaction": ["region", "vehicle", "driver_age"], "shrink": True},
            ],
        },
    ],
    ids=["power", "kernel", "constant"],
)
def test_the_exported_numbers_reproduce_the_quotes(api, portfolio, book, options):
    version = api.train(portfolio, **options)["version"]
    reader = Reader(workbook(api, portfolio, version, factors=json.dumps({"vehicle": "van"})))
    for policy_id in [
        *book["policy_id"].unique(maintain_order=True)[:25],
        *book.filter(pl.col("claims") > 2)["policy_id"],
    ]:
        periods = ok(api.get(f"{portfolio}/policies/{policy_id}"))["periods"]
        quote = api.coefficient(portfolio, policy_id, model_version=version)
        assert reader.frequency(periods[-1]["factors"]) == approx(quote["prior_frequency"], rel=1e-11)
        assert reader.coefficient(periods, periods[-1]["factors"]) == approx(quote["coefficient"], rel=1e-11)

    *factors, (_, frequency) = reader.sheets["Risk"][1:]
    assert dict(factors)["vehicle"] == "van"
    for years, *cells in reader.sheets["Bonus-malus"][1::4]:
        for claims, cell in enumerate(cells):
            history = [
                {"period": year, "claims": claims * (year == 0), "exposure": 1} for year in range(years)
            ]
            asked = {"factors": dict(factors), "history": history, "model_version": version}
            quote = ok(api.post(f"{portfolio}/quotes", json=asked))
            assert (cell, frequency) == approx((quote["coefficient"], quote["prior_frequency"]), rel=1e-12)


def test_the_report_is_the_models_page_in_one_file(api, visitor, trained):
    report = api.get(f"{trained}/models/1/report", params={"factors": '{"region": "city"}'})
    tabs = visitor.tabs(f"{console(trained)}/models/1", **{"factor:region": "city"})
    page = httpx.Response(200, text="".join(tab.text for tab in tabs.values()))
    assert "<img" not in tabs["summary"].text and "This model can be used" in words(report)
    assert report.headers["content-type"].startswith("text/html")
    assert all(
        source.startswith(("data:", "#")) for source in re.findall('(?:src|href)="([^"]*)"', report.text)
    )
    assert not re.search("<script|<form|url[(]|@import", report.text)
    assert re.findall("<img.*?>", report.text) == re.findall("<img.*?>", page.text)
    for label in ("Bonus-malus table", "Relativities", "Tests"):
        assert table(report, label) == table(page, label)
    for finding in ok(api.get(f"{trained}/models/1/diagnostics"))["findings"]:
        assert worded(finding["message"]) in words(report)


def test_a_risk_that_cannot_be_rated_is_refused(api, trained):
    def asked(**query):
        return api.get(f"{trained}/models/1/report", params=query)

    assert "'moon'" in refused(asked(factors='{"region": "moon"}'), 422, "unseen_level")
    refused(asked(factors='{"colour": "red"}'), 422, "unknown_factor")
    refused(asked(factors="region"), 422, "invalid_request")
    refused(asked(prior_frequency=0.1), 422, "unknown_role")
    refused(api.get(f"{trained}/models/99/report"), 404, "unknown_model")


@pytest.mark.parametrize("level", ["=1+1", "<r><t>x</t></r>"])
def test_a_level_stays_text_in_the_workbook(api, level):
    portfolio = api.define(COLUMNS, FACTORS)
    api.upload(portfolio, HISTORY.replace("private", level))
    ok(api.post(f"{portfolio}/models", json=PARAMETERS | {"base_levels": {"usage": level}}))
    book = workbook(api, portfolio, 1)
    cells = [cell for sheet in book for row in sheet for cell in row if str(cell.value).strip() == level]
    assert [cell.data_type for cell in cells] == ["s", "s"]
