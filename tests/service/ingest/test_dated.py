"""Periods given by dates, from the file through training to quotes and renewals."""

import datetime as dt

import polars as pl
import pytest
from pytest import approx

from tests.service.examples import CLAIM_FREE, FACTORS, ONE_CLAIM, PARAMETERS
from tests.service.harness import ok, refused
from tests.service.ingest.client import counts, failed, faults, held, periods, stored, stored_claims, warned

DATES = {"policy_id": "policy", "start": "from", "end": "to"}
HEADER = "policy,from,to,usage\n"
HISTORY = HEADER + (
    "A,01/01/2023,31/12/2023,private\n"
    "B,01/01/2023,31/12/2023,private\n"
    "C,01/01/2023,14/03/2023,private\n"
    "C,15/03/2023,31/12/2023,business\n"
    "D,01/07/2023,30/06/2024,private\n"
)
YEAR_END = {"as_of": "2023-12-31"}


@pytest.fixture
def portfolio(api):
    path = api.define(DATES, FACTORS, claim_columns={"policy_id": "policy", "date": "day"})
    stored(api, path, HISTORY)
    stored_claims(api, path, "policy,day\nB,2023-10-01\nC,2023-03-14\nC,2023-03-15\nC,2023-12-31\n")
    ok(api.post(f"{path}/models", json=PARAMETERS))
    return path


@pytest.mark.both_databases
def test_claims_fall_in_the_period_that_covers_their_day(api, portfolio):
    assert [
        (row["period"], row["end"], row["exposure"], row["claims"]) for row in periods(api, portfolio, "C")
    ] == [
        ("2023-01-01", "2023-03-14", approx(73 / 365), 1),
        ("2023-03-15", "2023-12-31", approx(292 / 366), 2),
    ]
    stored(
        api,
        portfolio,
        HEADER + "C,2023-01-01,2023-06-30,private\nC,2023-07-01,2023-12-31,private\n",
        mode="replace",
    )
    assert counts(api, portfolio, "C") == [2, 1]


def test_a_whole_dated_year_is_quoted_as_a_numbered_one(api, portfolio):
    quotes = [api.coefficient(portfolio, policy, **YEAR_END) for policy in "AB"]
    assert [(quote["period"], quote["coefficient"]) for quote in quotes] == [
        ("2024-01-01", approx(CLAIM_FREE)),
        ("2024-01-01", approx(ONE_CLAIM)),
    ]


def test_exposure_and_claims_are_earned_up_to_as_of(api, portfolio):
    for as_of, days, claims in [
        ("2023-01-01", 1, 0),
        ("2023-09-30", 273, 0),
        ("2023-10-01", 274, 1),
        ("2030-01-01", 365, 1),
    ]:
        (past,) = api.coefficient(portfolio, "B", as_of=as_of)["history"]
        assert (past["exposure"], past["claims"]) == (approx(days / 365), claims)


def test_as_of_defaults_to_observed_until_and_else_to_today(api, portfolio):
    start = dt.date.today() - dt.timedelta(99)
    stored(api, portfolio, HEADER + f"E,{start},{start + dt.timedelta(199)},private\n")
    whole = periods(api, portfolio, "E")[0]["exposure"]
    assert api.coefficient(portfolio, "E")["history"][0]["exposure"] == approx(whole / 2, rel=0.011)
    stored(api, portfolio, HISTORY, observed_until="2023-09-30")
    quote = ok(api.post(f"{portfolio}/quotes", json={"policy_id": "B"}), 201)
    assert (quote["as_of"], quote["history"][0]["claims"]) == ("2023-09-30", 1)  # a later claim is not hidden
    claim = ok(api.put(f"{portfolio}/policies/A/claims/X1", json={"date": "2023-11-05"}))
    assert "2023-09-30" in warned(claim)["claim_after_as_of"]


@pytest.mark.both_databases
def test_a_renewal_rates_the_policies_due_in_its_window_as_single_quotes_do(api, portfolio):
    for last, policies in [("2024-01-31", "ABC"), ("2024-07-01", "ABCD")]:
        _, table = api.renew(portfolio, **{"from": "2024-01-01", "to": last, "as_of": "2023-11-15"})
        assert table["policy_id"].to_list() == list(policies)
    for row in table.iter_rows(named=True):
        quote = api.coefficient(portfolio, row["policy_id"], as_of="2023-11-15")
        assert (str(row["period"]), row["coefficient"]) == (
            quote["period"],
            approx(quote["coefficient"], rel=1e-12),
        )


@pytest.mark.both_databases
def test_an_overlap_with_a_stored_period_names_both_and_stores_nothing(api, portfolio):
    before = held(api, portfolio)
    content = (
        HEADER
        + "A,2023-06-01,2024-05-31,private\nB,2023-12-31,2024-12-30,private\nC,2024-01-01,2024-12-31,taxi\n"
    )
    error = failed(api, portfolio, content, observed_until="2024-12-31")
    assert faults(error) == [(2, "overlap"), (3, "one_day_overlap")]
    assert "2024-05-31 on row 2, and from 2023-01-01 to 2023-12-31 as stored" in error["errors"][0]["message"]
    assert "end_inclusive" in error["errors"][1]["message"]
    assert held(api, portfolio) == before
    # The file may itself shorten the stored period.
    result = stored(api, portfolio, content + "A,2023-01-01,2023-05-31,private\n", on_error="skip")
    assert (result["rows"], faults(result)) == (3, [(3, "one_day_overlap")])


def test_a_live_claim_must_lie_in_the_period_that_it_names(api, portfolio):
    claim = f"{portfolio}/policies/C/claims/X1"
    refused(
        api.put(claim, json={"date": "2023-06-01", "period": "2023-01-01"}), 422, "claim_outside_its_period"
    )
    assert ok(api.put(claim, json={"date": "2023-06-01"}))["period"] == "2023-03-15"


def test_training_earns_exposure_as_a_numbered_book_cut_by_hand_does(api, book):
    """Each year is cut in two periods, and `as_of` falls within the last year's first."""
    year, last = pl.col("period"), book["period"].max()
    halves = [
        book.with_columns(start=pl.date(year, 1, 1), end=pl.date(year, 2, 14)),
        book.with_columns(
            start=pl.date(year, 2, 15), end=pl.date(year, 12, 31), claims=pl.lit(0, book["claims"].dtype)
        ),
    ]
    dated = pl.concat(halves).with_columns(pl.col("exposure") / 2)
    columns, factors = (
        {"policy_id": "policy_id", "claims": "claims", "exposure": "exposure"},
        {"region": "categorical"},
    )
    stored(api, portfolio := api.define(columns | {"start": "start", "end": "end"}, factors), dated)
    model = api.train(portfolio, as_of=f"{last}-01-09", variance="constant")

    share = pl.when(year < last).then(1.0).when(pl.col("start").dt.month() == 1).then(9 / 45).otherwise(0.0)
    by_hand = dated.with_columns(pl.col("exposure") * share, period=2 * year + pl.col("start").dt.month())
    stored(api, numbered := api.define(columns | {"period": "period"}, factors), by_hand)
    expected = api.train(numbered, variance="constant")
    assert model["beta"] == approx(expected["beta"], abs=1e-9)
    assert model["options"]["as_of"] == f"{last}-01-09"
