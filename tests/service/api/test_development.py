"""Which period is the latest, for `development`, as imports, live writes and requests move it."""

import io
import math

import polars as pl
import pytest
from pytest import approx

from tests.core.training.test_development import COLUMNS, SHARES, book
from tests.service.harness import ok

MODEL = {"variance": "constant", "sigma2": 1, "beta": {"intercept": math.log(0.4)}, "development": SHARES}


def years(*numbers, policy="A"):
    return pl.DataFrame({"id": policy, "year": numbers, "n": 1, "exposure": 1.0})


def shares(quote):
    return approx([period["expected_claims"] / 0.4 for period in quote["history"]])


@pytest.mark.both_databases
def test_the_latest_period_is_the_last_that_an_import_gave_exposure(api):
    portfolio = api.define(COLUMNS)
    ok(api.post(f"{portfolio}/models", json=MODEL), 201)

    def put(policy, year):
        ok(api.put(f"{portfolio}/policies/{policy}/periods/{year}", json={"claims": 1, "exposure": 1}))

    put("A", 2021), put("B", 2022)
    assert shares(api.coefficient(portfolio, "A")) == [0.8]  # no import yet
    api.upload(portfolio, years(2022, 2023))
    recorded = ok(api.post(f"{portfolio}/quotes", json={"policy_id": "A"}), 201)
    assert shares(recorded) == [1, 0.8, 0.5]
    assert recorded["coefficient"] == approx(4 / (1 + 0.4 * 2.3))

    put("B", 2024)
    api.upload(
        portfolio,
        pl.concat(
            [
                years(2019, 20245, policy="C"),
                years(2025, policy="D").with_columns(exposure=0.0, n=pl.lit(0, pl.Int32)),
            ]
        ),
    )
    assert shares(api.coefficient(portfolio, "A")) == [1, 0.8, 0.5]
    assert shares(api.coefficient(portfolio, "B")) == [0.8, 0.5]

    api.upload(portfolio, years(2024, policy="E"))
    assert shares(now := api.coefficient(portfolio, "A")) == [1, 1, 0.8]
    row = api.renew(portfolio, period=2024, record=True)[1].row(
        by_predicate=pl.col("policy_id") == "A", named=True
    )
    assert row["coefficient"] == approx(now["coefficient"])
    revision = ok(api.get(f"/v1/quotes/{recorded['id']}/revision"))
    assert revision["quote"]["coefficient"] == approx(now["coefficient"])
    assert [change["code"] for change in revision["changes"]] == ["latest_period_changed"]

    history = [{"period": year, "claims": 0, "exposure": 1} for year in (2018, 2019)]
    sent = ok(api.post(f"{portfolio}/quotes", json={"history": history}), 201)
    assert shares(sent) == [0.8, 0.5]

    api.upload(portfolio, years(2021, 2022), mode="replace")
    assert shares(api.coefficient(portfolio, "A")) == [0.8, 0.5]
    for quote_id in recorded["id"], row["quote_id"], sent["id"]:
        assert ok(api.get(f"/v1/quotes/{quote_id}/recomputation"))["matches"]


def test_training_backtests_and_monitoring_expect_each_period_s_share(api):
    portfolio = api.define(COLUMNS)
    api.upload(portfolio, book())
    ok(api.put(f"{portfolio}/policies/new/periods/2025", json={"claims": 0, "exposure": 0.1}))
    model = api.train(portfolio, development=SHARES, until=2023, latest_period=1999)
    assert model["latest_period"] == 2024
    monitored = api.succeeded(api.post(f"{portfolio}/models/1/monitoring", json={}))["result"]["periods"]
    assert [period["actual_over_expected"] for period in monitored[:5]] == approx([1] * 5, abs=0.12)

    candidates = [{"name": "young", "options": {"development": SHARES}}, {"name": "plain"}]
    asked = {"period": 2024, "candidates": candidates}
    scores = api.succeeded(api.post(f"{portfolio}/backtests", json=asked))["result"]["candidates"]
    assert [score["actual_over_expected"] for score in scores] == approx([1, 0.5], abs=0.12)

    workbook = io.BytesIO(api.get(f"{portfolio}/models/1/report", params={"format": "xlsx"}).content)
    assert pl.read_excel(workbook, sheet_name="Development")["share shown"].to_list() == SHARES
