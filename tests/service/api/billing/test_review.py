"""A review over HTTP: what customers would pay, beside the renewals that are then run."""

import io
import math

import polars as pl
import pytest

from tests.service.billing import MODEL, activate, credibility, dated, numbered, store_term, store_years
from tests.service.harness import ok, refused

DEARER = MODEL | {"beta": {"intercept": math.log(0.055), "car=sport": math.log(2.4)}}
WINDOW = {"from": "2025-01-01", "to": "2025-12-31"}


def reviewed(api, portfolio, **request):
    """The job and the table of a review that must succeed."""
    job = api.succeeded(api.post(f"{portfolio}/reviews", json=request))
    table = api.get(f"/v1/jobs/{job['id']}/result", params={"format": "parquet"})
    return job, pl.read_parquet(io.BytesIO(table.content)).sort("policy_id")


def codes(result):
    return [each["code"] for each in result["warnings"]]


def test_a_review_gives_the_renewals_that_are_run_once_its_base_premiums_are_stored(api):
    portfolio = dated(api, "2024-12-31", rules={"change_limits": [-0.1, 0.25]})
    ok(api.post(f"{portfolio}/models", json=DEARER | {"rules": {"scale": "french"}}))
    cars = {"A": "family", "B": "sport", "C": "family"}
    for claims, (name, car) in enumerate(cars.items()):
        fields = {"factors": {"car": car}, "billed_coefficient": 0.8}
        store_term(api, portfolio, name, "2024-01-01", "2024-06-30", term_end="2024-12-31", **fields)
        store_term(
            api, portfolio, name, "2024-07-01", "2024-12-31", claims=claims, base_premium=600, **fields
        )

    job, table = reviewed(api, portfolio, proposed=2, by=["car"], reprice=True, **WINDOW)
    result = job["result"]
    assert table["premium_before"].to_list() == [480, 480, 480]  # as the term ended
    assert table["proposed_base_premium"].to_list() == [660, 792, 660]
    assert table["coefficient_proposed"].to_list() == [0.76, 1.0, 1.25]
    assert table["premium_current"].equals(api.renew(portfolio, **WINDOW)[1].sort("policy_id")["premium"])
    assert result["premium"] == {
        "before": 1440,
        "current": table["premium_current"].sum(),
        "proposed": 2118.6,
    }
    assert [(each["level"], each["policies"], each["proposed"]) for each in result["segments"]] == [
        *[("family", 2, 1326.6), ("sport", 1, 792)],
        *[("0", 1, 501.6), ("1", 1, 792), ("2", 1, 825)],
    ]
    assert (result["current"], codes(result)) == ([1], [])
    assert codes(reviewed(api, portfolio, proposed=2, **WINDOW)[0]["result"]) == ["tariff_not_repriced"]

    activate(api, portfolio, 2, "2025-01-01")
    for name, base in table.select("policy_id", "proposed_base_premium").rows():
        store_term(
            api, portfolio, name, "2025-01-01", "2025-12-31", base_premium=base, factors={"car": cars[name]}
        )
    assert table["premium_proposed"].equals(api.renew(portfolio, **WINDOW)[1].sort("policy_id")["premium"])
    again, rows = reviewed(api, portfolio, proposed=2, reprice=True, **WINDOW)
    assert rows["premium_before"].to_list() == [480, 480, 480]  # on its own base premium, not the renewal's
    assert (again["result"]["current"], again["result"]["change"]["total"]) == ([2], 0)


def test_without_base_premiums_the_current_tariff_stands_in_and_erasure_takes_the_table(api):
    portfolio = numbered(api)
    ok(api.post(f"{portfolio}/models", json=MODEL | {"bounds": [0.9, 1.2]}))
    store_years(api, portfolio, "A", [0, 1])
    store_years(api, portfolio, "B", [0, 0])
    job, _ = reviewed(api, portfolio, proposed=2)
    result = job["result"]
    assert (result["first"], result["basis"], codes(result)) == (2021, "tariff", ["no_base_premiums"])
    assert result["premium"] == pytest.approx(
        {
            "before": 0.05 * 2 * credibility(0, 1),
            "current": 0.05 * (credibility(1, 2) + credibility(0, 2)),
            "proposed": 0.05 * (1.2 + 0.9),
        }
    )
    assert ok(api.post(f"{portfolio}/policies/A/erasure"))["erased"]["files"] == 1
    refused(api.get(f"/v1/jobs/{job['id']}/result"), 410, "result_expired")


def test_a_review_warns_where_repricing_or_an_unlived_year_misleads(api):
    portfolio = dated(api, "2024-12-31")
    at_fault = {"beta": MODEL["beta"] | {"intercept": math.log(0.04)}, "counted": {"minimum_fault": 0.01}}
    ok(api.post(f"{portfolio}/models", json=MODEL | at_fault | {"rules": {"scale": "french"}}))
    ok(api.post(f"{portfolio}/models", json=MODEL | {"counted": {}, "prior_frequency_range": [2, 3]}))
    store_term(api, portfolio, "A", "2024-01-01", "2024-12-31", base_premium=500)
    store_term(api, portfolio, "B", "2024-10-01", "2025-09-30", base_premium=500)

    def result(**request):
        return reviewed(api, portfolio, **WINDOW | request)[0]["result"]

    found = result(proposed=2, reprice=True)
    assert found["premium"]["proposed"] == 400 * 0.95 + 400
    assert codes(found) == ["repriced_on_other_claims", "years_not_observed"]
    assert found["warnings"][1]["message"].startswith("1 policies")
    assert "base premiums by -20.0%" in found["findings"][2]["message"]
    assert codes(result(proposed=2, to="2025-01-31")) == ["tariff_not_repriced"]
    assert codes(result(proposed=3, reprice=True)) == ["newly_referred"]
    ok(
        api.post(
            f"{portfolio}/models", json=MODEL | {"rules": {"balance": 1.1, "change_limits": [-0.1, 0.2]}}
        )
    )
    ok(api.post(f"{portfolio}/models", json=MODEL | {"rules": {"balance": 1.1}}))
    assert [codes(result(proposed=version)) for version in (4, 5)] == [["balanced_on_its_own_past"], []]


def test_a_newcomer_with_no_volume_yet_is_repriced(api):
    columns = {"policy_id": "id", "period": "year", "claims": "n", "exposure": "pay", "base_premium": "base"}
    ok(api.put(portfolio := api.define(columns), json={"columns": columns, "exposure_kind": "volume"}))
    api.upload(portfolio, "id,year,n,pay,base\nA,2024,1,10,100\nB,2025,0,0,200\n")
    for rate in (0.1, 0.12):
        model = {"variance": "constant", "sigma2": 1, "beta": {"intercept": math.log(rate)}}
        ok(api.post(f"{portfolio}/models", json=model))
    job, table = reviewed(api, portfolio, proposed=2, reprice=True)
    assert table["proposed_base_premium"].to_list() == [120, 240]
    assert (job["result"]["compared"], codes(job["result"])) == (2, ["no_premium_before"])


def test_a_review_that_cannot_be_run_says_why(api):
    portfolio = numbered(api)
    ok(api.post(f"{portfolio}/models", json=MODEL | {"target": "amount", "dispersion": 900}))
    store_years(api, portfolio, "A", [0])

    def ask(**request):
        return api.post(f"{portfolio}/reviews", json={"proposed": 1} | request)

    refused(ask(proposed=7), 404, "unknown_model")
    assert "did you mean 'car'" in refused(ask(by=["cars"]), 422, "unknown_factor")
    refused(ask(**WINDOW), 422, "not_dated")
    assert "give both" in refused(ask(to="2025-01-01"), 422)
    assert "`reprice`" in refused(ask(proposed=2, reprice=True), 422, "nothing_to_compare")
    assert "No policy renews in 2030" in api.ended(ask(period=2030))["error"]["detail"]
    refused(api.post(f"{dated(api, '2024-12-31')}/reviews", json={"proposed": 1}), 422, "window_needed")


def test_with_your_own_tariff_a_review_and_an_impact_report_say_that_both_models_read_it_as_stored(api):
    columns = {"policy_id": "id", "period": "year", "claims": "n", "prior_frequency": "own"}
    portfolio = api.define(columns | {"base_premium": "base"})
    api.upload(portfolio, "id,year,n,own,base\nA,2024,0,0.1,100\nB,2024,1,0.2,\n")
    for calibration in (1, 1.1):
        ok(
            api.post(
                f"{portfolio}/models", json={"variance": "constant", "sigma2": 1, "calibration": calibration}
            )
        )
    job, table = reviewed(api, portfolio, proposed=2, reprice=True)
    assert table["proposed_base_premium"].to_list() == [110, None]
    assert codes(job["result"]) == ["base_premium_missing", "own_tariff_as_stored"]
    impact = api.succeeded(api.post(f"{portfolio}/models/2/impact", json={}))["result"]
    assert impact["findings"][-1] == job["result"]["warnings"][-1]
