"""A review's exhibit, as a workbook and as a page."""

import io
import math

import polars as pl
import pytest
from pytest import approx

from core.history.definition import Definition
from core.model import load_model
from service.console.reports.report import Dossier
from service.console.reports.tariffs import Listed, own_bases, side_by_side
from tests.service.api.billing.test_review import reviewed
from tests.service.console.pages import words
from tests.service.harness import ok, refused

TERMS = [
    {"factor": "region", "merge": {"urban": ["city", "capital"]}, "hold": {"country": 0.5}},
    {"factor": "driver_age", "form": "bands", "cuts": [25, 40], "monotone": "decreasing"},
]


@pytest.fixture(scope="module")
def filed(api, load):
    portfolio = load(api)
    old = api.train(portfolio, variance="constant", rules={"change_limits": [-0.2, 0.4]})
    new = api.train(portfolio, terms=TERMS, base_levels={"region": "town"}, trend=0.03, activate=False)
    job, table = reviewed(api, portfolio, proposed=2, by=["region", "driver_age"], reprice=True)
    return portfolio, old, new, job, table


def test_a_held_level_is_billed_nearer_to_its_indicated_relativity(api, filed):
    portfolio, _, new, job, table = filed
    rows = table.join(
        api.renew(portfolio, model_version=2)[1].select("policy_id", "prior_frequency"), "policy_id"
    )

    def mean_coefficient(region):
        own = rows.filter(pl.col("factor:region") == region)
        return own["prior_frequency"].dot(own["coefficient_proposed"]) / own["prior_frequency"].sum()

    (held,) = job["result"]["held"]
    assert held["indicated"] == new["relativities"]["region=country"]["indicated"]
    assert held["billed"] == approx(0.5 * mean_coefficient("country") / mean_coefficient("town"))
    assert held["selected"] == approx(0.5) and 0.5 < held["billed"] < held["indicated"]


def test_the_workbook_has_the_review_the_tariffs_the_rules_and_the_evidence(api, filed):
    portfolio, old, new, job, _ = filed
    result, content = (
        job["result"],
        api.get(f"/v1/jobs/{job['id']}/report", params={"format": "xlsx"}).content,
    )
    sheets = pl.read_excel(io.BytesIO(content), sheet_id=0)
    assert sheets["Premiums"]["Premium"].to_list() == approx(list(result["premium"].values()))
    for sheet, change in (("Change from current", "change"), ("Change from before", "change_from_before")):
        assert sheets[sheet]["Policies"].to_list() == [band["policies"] for band in result[change]["bands"]]
    segments = [*sheets["By factor"]["Proposed"], *sheets["By claims"]["Proposed"]]
    assert segments == approx([each["proposed"] for each in result["segments"]])
    assert sheets["By factor"].filter(Factor="driver_age")["Level"].to_list() == [
        "(-inf,25)",
        "[25,40)",
        "[40,inf)",
    ]

    (country,) = sheets["Relativities"].filter(Level="country").rows()
    was = math.exp(old["beta"].get("region=country", 0) - old["beta"].get("region=town", 0))
    exposure, indicated = (
        new["fit"]["levels"]["region"]["country"]["exposure"],
        result["held"][0]["indicated"],
    )
    assert country[2:6] == approx((was, indicated, 0.5, exposure))
    assert sheets["Held levels"]["Billed"].item() == approx(result["held"][0]["billed"])
    gains = [
        ok(api.get(f"{portfolio}/models/{x}/diagnostics"))["out_of_time"]["balanced_gain"] for x in (1, 2)
    ]
    assert sheets["Out of time"]["Balanced gain"].to_list() == approx(gains)
    assert "40%" in sheets["Rules"].filter(Model="Current (model 1)").row(0)[1]
    assert sheets["Judgements"]["What was selected"].to_list() == [
        "The levels city, capital are fitted as one, named urban.",
        "The level country is held at 0.5 times town.",
        "Relativities may not rise along (-inf,25), [25,40), [40,inf).",
        "+3.00% a year is selected, and not estimated.",
    ]
    assert "μ = calibration × exposure × λ × trend." in sheets["Method"]["Method"][-1]
    assert ["hal-00243063" in each for each in sheets["Sources"]["Source"]] == [True]


def test_the_page_says_the_same_and_only_a_review_has_one(api, filed):
    portfolio, _, _, job, _ = filed
    page, result = words(api.get(f"/v1/jobs/{job['id']}/report")), job["result"]
    for said in (
        result["findings"][0]["message"],
        "Current (model 1) At a renewal the coefficient may fall by at most 20%",
        f"{result['premium']['proposed']:,.2f}",
        f"0.5000 {result['held'][0]['billed']:.4f}",
    ):
        assert said in page
    for started in (
        api.post(f"{portfolio}/{x}", json=body)
        for x, body in (("renewals", {}), ("reviews", {"proposed": 2, "period": 1990}))
    ):
        refused(api.get(f"/v1/jobs/{api.ended(started)['id']}/report"), 404, "no_report")


def listed(relativities, base_levels, terms):
    definition = Definition(columns={"claims": "n"}, factors={"use": "categorical", "age": "numeric"})
    beta = {name: math.log(value) for name, value in relativities.items()}
    model = load_model(
        {"variance": "constant", "sigma2": 1, "beta": beta, "base_levels": base_levels, "terms": terms},
        definition,
    )
    return Listed(model, Dossier("", model, None).rows)


def test_tariffs_with_other_bases_merges_and_bands_are_lined_up():
    current = listed(
        {"intercept": 0.1, "use=b": 1.25, "use=c": 2, "age=(-inf,30)": 1.5},
        {"use": "a", "age": "[30,inf)"},
        [
            {"kind": "categorical", "factor": "use", "levels": ["a", "b", "c"]},
            {"kind": "bands", "factor": "age", "cuts": [30]},
        ],
    )
    proposed = listed(
        {"intercept": 0.13, "use=rest": 0.9, "age=(-inf,25)": 1.7},
        {"use": "b", "age": "[25,inf)"},
        [
            {"kind": "categorical", "factor": "use", "levels": ["b", "rest"], "merged": {"rest": ["a", "c"]}},
            {"kind": "bands", "factor": "age", "cuts": [25]},
        ],
    )
    assert [(x.level, *x.current, x.selected) for x in side_by_side([current], proposed)] == [
        approx(line)
        for line in (
            ("", 0.125, 0.13),
            ("a", 0.8, 0.9),
            ("b", 1, 1),
            ("c", 1.6, 0.9),
            ("rest (a, c)", None, 0.9),
            ("(-inf,25)", 1.5, 1.7),
            ("(-inf,30)", 1.5, None),
            ("[25,inf)", None, 1),
            ("[30,inf)", 1, 1),
        )
    ]
    assert own_bases(current, proposed) == {"age": "30+"}
