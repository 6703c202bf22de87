"""The scale of steps, and the French one for professional use, over HTTP."""

import math

import polars as pl
import pytest

from tests.service.harness import ok, refused

BELGIAN = {
    "kind": "steps",
    "coefficients": [
        *(0.54, 0.54, 0.54, 0.57, 0.6, 0.63, 0.66, 0.69, 0.73, 0.77, 0.81, 0.85),
        *(0.9, 0.95, 1.0, 1.05, 1.11, 1.17, 1.23, 1.3, 1.4, 1.6, 2.0),
    ],
    "start": 11,
    "claim_free": -1,
    "first_claim": 4,
    "further_claims": 5,
}
# Its best level is the last, as in a no-claim discount that counts years.
DISCOUNT = {"coefficients": [1, 0.7, 0.6, 0.5], "start": 0, "claim_free": 1, "first_claim": -2}


@pytest.fixture
def portfolio(api):
    return api.define({"policy_id": "policy", "period": "year", "claims": "claims"})


def levels(api, portfolio, scale, years):
    """The level after each year. A year is a number of claims, or their fault shares."""
    ok(api.put(f"{portfolio}/scales/own", json=scale))
    history = [
        {"period": 2000 + at, "exposure": 1}
        | ({"claims": year} if isinstance(year, int) else {"claims": len(year), "fault_shares": year})
        for at, year in enumerate(years)
    ]
    answer = ok(api.post(f"{portfolio}/scales/own/level", json={"history": history}))
    return [step["level"] for step in answer["path"]]


@pytest.mark.parametrize(
    ("changes", "years", "expected"),
    [
        ({}, [0, 2, 1, 0], "10 19 22 21"),
        ({"start": 1}, [0, 0, 3, 500], "0 0 14 22"),
        ({"further_claims": 0}, [7], "15"),
        ({"first_claim": 0, "further_claims": 1, "start": 0}, [1, 22, 40], "0 21 22"),
        ({"count_shared_fault": False}, [[0.5], [0.5, 1, 0]], "10 14"),
        (DISCOUNT | {"further_claims": -2}, [0, 0, 0, 0, 1, 0, 2], "1 2 3 3 1 2 0"),
    ],
)
def test_steps_move_by_the_years_claims_and_stop_at_both_ends(api, portfolio, changes, years, expected):
    assert levels(api, portfolio, BELGIAN | changes, years) == expected.split()


def test_professional_use_takes_7_percent_off_and_adds_20_or_half_of_that(api, portfolio):
    scale = {"kind": "french", "professional": True}
    assert levels(api, portfolio, scale, [0, 1, [0.5], 0]) == ["0.93", "1.11", "1.22", "1.13"]


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"start": 23}, "`start` is 23"),
        ({"claim_free": 1}, "`claim_free` is 1"),
        ({"first_claim": -4}, "`first_claim` is -4"),
        ({"further_claims": -5}, "`further_claims` is -5"),
        ({"first_claim": 1.5}, "first_claim"),
        ({"coefficients": [1, 0], "start": 0}, "coefficients"),
    ],
)
def test_steps_that_make_no_sense_are_refused(api, portfolio, changes, said):
    assert said in refused(api.put(f"{portfolio}/scales/own", json=BELGIAN | changes), 422)


def test_the_analysis_of_one_down_and_back_to_the_top_has_the_textbook_values(api):
    columns = {"policy_id": "policy", "period": "year", "claims": "claims", "prior_frequency": "tariff"}
    portfolio = api.define(columns)
    api.upload(
        portfolio, pl.DataFrame({"policy": ["A", "B"], "year": 2020, "claims": [0, 1], "tariff": 0.1474})
    )
    ok(api.post(f"{portfolio}/models", json={"variance": "constant", "sigma2": 1 / 0.889}))
    steps = {"coefficients": [0.5, 0.6, 0.7, 0.8, 0.9, 1], "start": 5, "first_claim": 5}
    ok(api.put(f"{portfolio}/scales/top", json=BELGIAN | steps))
    found = api.succeeded(api.post(f"{portfolio}/scales/top/analyses", json={}))["result"]["levels"]
    assert [level["level"] for level in found] == list("012345")
    shares = [100 * level["long_run_share"] for level in found]
    assert shares == pytest.approx([58.46, 5.15, 6.23, 7.68, 9.73, 12.75], abs=0.006)
    assert math.isclose(shares[0], 100 * (1 + 5 * 0.1474 / 0.889) ** -0.889, rel_tol=1e-4)
    relativities = [100 * level["fair_relativity"] for level in found]
    assert relativities == pytest.approx([54.67, 121.96, 134.82, 150.72, 170.89, 197.33], abs=0.011)
