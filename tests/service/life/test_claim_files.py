"""Nightly files of claims, beside those that came live: recoveries, removals and the newer fields."""

import pytest

from tests.service.harness import ok
from tests.service.ingest.client import failed, faults, stored, stored_claims, warned
from tests.service.life.book import COLUMNS, ONE_CLAIM, coefficient, motor, new_business

NAMELESS = {"policy_id": "id", "date": "date", "cost": "paid"}
NAMED = NAMELESS | {"claim_id": "claim"}
COUNTED = {role: name for role, name in COLUMNS.items() if role != "claims"}


def insured(api, claim_columns):
    portfolio = motor(api, COUNTED, claim_columns=claim_columns)
    return portfolio, new_business(api, portfolio)


def listed(api, portfolio, *names):
    return sorted(
        (tuple(x.get(name) for name in names) for x in ok(api.get(f"{portfolio}/claims"))["items"]), key=str
    )


def test_recoveries_are_added_up_and_a_total_below_zero_is_zero(api):
    portfolio, _ = insured(api, NAMED)
    rows = ["C1,2024-06-10,1000", "C1,2024-06-10,-300", "C2,2024-07-01,50", "C2,2024-07-01,(80)"]
    content = "id,claim,date,paid\n" + "".join(f"A,{row}\n" for row in rows)
    failed(api, portfolio, content, route="claim-imports", on_duplicate="last")
    report = stored_claims(
        api, portfolio, content + "A,,2024-08-01,-9\n", on_duplicate="sum", on_error="skip"
    )
    assert faults(report) == [(6, "out_of_range")] and "negative_total" in warned(report)
    assert listed(api, portfolio, "claim_id", "cost") == [("C1", 700), ("C2", 0)]


@pytest.mark.parametrize("mode", ["merge", "replace"])
def test_a_file_says_which_claims_it_removed_and_which_costs_it_lowered(api, mode):
    portfolio, _ = insured(api, NAMELESS)
    first = "id,date,paid\nA,2024-06-10,900\nA,2024-07-01,50\nA,2024-07-01,60\n"
    for _ in range(2):
        report = stored_claims(api, portfolio, first, mode=mode)
        assert (report["changes"], report["warnings"]) == ([], [])
    second = "id,date,paid\nA,2024-07-01,40\nA,2024-07-01,50\nA,2024-11-03,400\n"
    report = stored_claims(api, portfolio, second, mode=mode)
    assert (report["removed"], report["lowered"]) == (1, 1)
    assert warned(report).keys() == {"claims_removed", "claims_lowered"}
    assert sorted((x["change"], x["period"], x["before"], x["after"]) for x in report["changes"]) == [
        ("lowered", "2024-07-01", 60, 40),
        ("removed", "2024-06-10", 900, None),
    ]


@pytest.mark.parametrize("mode", ["merge", "replace"])
def test_a_live_claim_outlasts_a_file_and_is_not_doubled_by_its_own_row(api, mode):
    portfolio, policy = insured(api, NAMELESS)
    ok(api.put(f"{policy}/claims/C1", json={"date": "2024-06-10", "cost": 100, "accident_id": "X"}))
    stored_claims(api, portfolio, "id,date,paid\nA,2024-06-10,900\n", mode=mode)
    assert listed(api, portfolio, "claim_id", "cost", "accident_id") == [("C1", 900, "X")]
    assert coefficient(api, policy) == ONE_CLAIM
    report = stored_claims(api, portfolio, "id,date,paid\nA,2024-11-03,400\n", mode=mode)
    assert report["removed"] == 0 and "live_claims_kept" in warned(report)
    assert listed(api, portfolio, "cost") == [(400,), (900,)]


@pytest.mark.parametrize("mode", ["merge", "replace"])
def test_the_newer_fields_are_read_and_only_a_value_changes_them(api, mode):
    more = {"reported": "told", "accident_id": "event", "waived": "waived"}
    portfolio, _ = insured(api, NAMED | more)
    header = "id,claim,date,paid,told,event,waived\nA,C1,2024-06-10,"
    for row, waived in (("900,2024-07-02,E1,yes", True), ("900,,,", True), ("800,,,no", False)):
        report = stored_claims(api, portfolio, header + row, mode=mode)
        assert listed(api, portfolio, *more) == [("2024-07-02", "E1", waived)]
    assert [(x["claim_id"], x["after"]) for x in report["changes"]] == [("C1", 800)]
    early = failed(api, portfolio, header + "900,2024-06-09,,", route="claim-imports")
    assert "reported before" in early["errors"][0]["message"]


def test_a_night_with_no_claims_succeeds_except_as_a_replacement(api):
    portfolio, _ = insured(api, NAMED)
    assert stored_claims(api, portfolio, "id,claim,date,paid\n")["rows"] == 0
    failed(api, portfolio, "id,claim,date,paid\n", "empty_file", "claim-imports", mode="replace")


def test_many_claims_outside_their_calendar_year_suggest_policy_years(api):
    portfolio = api.define({"policy_id": "id", "period": "year"}, claim_columns=NAMELESS)
    stored(api, portfolio, "id,year\n" + "".join(f"P{i},2023\n" for i in range(9)))
    content = "id,date,paid\n" + "".join(f"P{i},{2023 + (i < 3)}-02-01,5\n" for i in range(9))
    assert "policy years" in warned(stored_claims(api, portfolio, content))["maybe_policy_years"]
    assert "maybe_policy_years" not in warned(
        stored_claims(api, portfolio, content.replace("2024", "2023", 2))
    )


def test_a_file_cannot_take_a_live_claim_from_the_policy_whose_count_it_raised(api):
    portfolio = motor(api, claim_columns=NAMED)
    policy, _ = (new_business(api, portfolio, name) for name in "AB")
    ok(api.put(f"{policy}/claims/C1", json={"date": "2024-06-10"}))
    content = "id,claim,date,paid\nB,C1,2024-06-10,900\nA,C2,2023-01-01,50\n"
    report = stored_claims(api, portfolio, content, on_error="skip")
    assert faults(report) == [(2, "claim_of_another_policy")]
    assert listed(api, portfolio, "claim_id", "policy_id") == [("C1", "A"), ("C2", "A")]
    assert coefficient(api, policy) == ONE_CLAIM
