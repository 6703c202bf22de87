"""What a file or a PUT does to accepted terms that the system which wrote it does not have."""

import pytest
from pytest import approx

from tests.service.api.billing.offers import FRENCH, LIMITS, Desk
from tests.service.harness import ok, refused
from tests.service.ingest.client import stored
from tests.service.life.book import COLUMNS, codes, column, term

CANCELS = COLUMNS | {"cancelled": "cancelled"}
HEADER = "id,start,end,claims,car,premium,cancelled\n"


def write(desk, way, *rows):
    """Sends rows of (start, end, car, base premium, cancelled), and gives the codes of the warnings."""
    periods = {
        start: term(end, car=car, base_premium=base, cancelled=cancelled)
        for start, end, car, base, cancelled in rows
    }
    if way == "period":
        ((start, period),) = periods.items()
        return codes(ok(desk.api.put(f"{desk.policy}/periods/{start}", json=period)))
    if way == "policy":
        listed = [period | {"period": start} for start, period in periods.items()]
        return codes(ok(desk.api.put(desk.policy, json={"periods": listed})))
    lines = (
        f"A,{start},{end or ''},0,{car},{base},{cancelled}\n" for start, end, car, base, cancelled in rows
    )
    return codes(stored(desk.api, desk.portfolio, HEADER + "".join(lines), mode=way))


def open_for_three_terms(api):
    desk = Desk(api, LIMITS, CANCELS, {"end": None})
    return desk, [None, desk.renew("2026-02-28")["id"], desk.renew("2026-06-30")["id"]]


@pytest.mark.parametrize("way", ["policy", "merge", "restate", "replace"])
def test_an_open_row_that_gets_its_end_keeps_the_accepted_terms(api, way):
    desk, quotes = open_for_three_terms(api)
    first, second, third = desk.terms("coefficient")
    for _night in range(2):
        write(desk, way, ("2024-03-01", "2026-06-30", "family", 500, True))
        policy = ok(api.get(desk.policy))
        assert column(policy, "end") == ["2025-02-28", "2026-02-28", "2026-06-30"]
        assert [*map(bool, column(policy, "cancelled"))] == [False, False, True]
        assert column(policy, "exposure") == approx([1, 1, 122 / 365])
        assert desk.terms("quote_id") == quotes
        assert desk.terms("premium") == approx(
            [500 * first, 500 * second, 500 * third * 122 / 365], abs=0.005
        )


@pytest.mark.parametrize("way", ["policy", "restate"])
def test_an_open_row_that_a_change_ends_keeps_the_accepted_terms(api, way):
    desk, quotes = open_for_three_terms(api)
    for _night in range(2):
        rows = ("2024-03-01", "2025-08-31", "family", 500, False), ("2025-09-01", None, "sport", 800, False)
        write(desk, way, *rows)
        assert desk.terms("quote_id") == quotes
        base = (184 * 500 + 181 * 800) / 365
        assert desk.terms("premium")[1] == approx(base * desk.terms("coefficient")[1], abs=0.005)


def open_since_2021(api):
    """Four claim-free years on the French scale, none of them accepted, and all in one open period."""
    desk = Desk(api, FRENCH, CANCELS)
    write(desk, "policy", ("2021-03-01", None, "family", 500, False))
    return desk


@pytest.mark.parametrize("way", ["policy", "period", "merge", "restate", "replace"])
def test_an_open_row_that_gets_its_end_keeps_its_yearly_moves(api, way):
    desk = open_since_2021(api)
    for _night in range(2):
        write(desk, way, ("2021-03-01", "2025-02-28", "family", 500, False))
        assert desk.terms("coefficient") == [1, 0.95, 0.9, 0.85]
        assert desk.next()["coefficient"] == 0.8


@pytest.mark.parametrize("way", ["policy", "merge", "restate"])
@pytest.mark.parametrize(
    ("since", "accepted", "coefficient"), [("2021", False, 0.8), ("2021", True, 0.8), ("2024", False, 0.95)]
)
def test_a_change_that_is_sent_as_two_rows_keeps_the_renewal_day(api, way, since, accepted, coefficient):
    desk, start = Desk(api, FRENCH, CANCELS), f"{since}-03-01"
    write(desk, "policy", (start, None, "family", 500, False))
    if accepted:
        desk.renew(period="2024-03-01")
    for _night in range(2):
        write(desk, way, (start, "2024-06-30", "family", 500, False), ("2024-07-01", None, "van", 600, False))
        assert (desk.next()["period"], desk.next()["coefficient"]) == ("2025-03-01", coefficient)
        assert ("2024-03-01", "2025-02-28") in zip(desk.terms("period"), desk.terms("end"), strict=True)


WHOLE = ["policy", "restate", "replace"]


def changed_on(last_day, day, since="2021-03-01"):
    return (since, last_day, "family", 500, False), (day, None, "van", 600, False)


@pytest.mark.parametrize("way", WHOLE)
@pytest.mark.parametrize("days", [("2024-06-30", "2024-07-01"), ("2023-12-31", "2024-01-01")])
def test_a_change_whose_day_is_corrected_keeps_the_yearly_moves(api, way, days):
    desk = open_since_2021(api)
    write(desk, way, *changed_on("2024-08-31", "2024-09-01"))
    write(desk, way, *changed_on(*days))
    assert desk.terms("coefficient") == [1, 0.95, 0.9, 0.85]
    assert (desk.next()["period"], desk.next()["coefficient"]) == ("2025-03-01", 0.8)


@pytest.mark.parametrize("way", WHOLE)
def test_a_cancellation_whose_day_is_corrected_keeps_the_accepted_terms(api, way):
    desk, quotes = open_for_three_terms(api)
    for end in ("2026-06-30", "2026-05-31"):
        write(desk, way, ("2024-03-01", end, "family", 500, True))
    assert desk.terms("quote_id") == quotes


@pytest.mark.parametrize("way", ["period", "merge", *WHOLE])
def test_the_second_row_of_a_change_may_come_a_night_later(api, way):
    desk, rows = open_since_2021(api), changed_on("2024-08-31", "2024-09-01")
    write(desk, way, rows[0])
    for sent in [rows[1:], rows[:1]] if way == "period" else [rows, rows]:
        write(desk, way, *sent)
        assert (desk.next()["period"], desk.terms("end")[-1]) == ("2025-03-01", "2025-02-28")


@pytest.mark.parametrize("way", ["merge", *WHOLE])
def test_two_changes_in_the_first_term_leave_it_one_term(api, way):
    desk = Desk(api, FRENCH, CANCELS, {"end": None})
    first, second = (
        ("2024-03-01", "2024-05-31", "family", 500, False),
        ("2024-06-01", "2024-08-31", "van", 600, False),
    )
    for _night in range(2):
        write(desk, way, first, second, ("2024-09-01", None, "sport", 800, False))
        assert desk.terms("premium") == approx([(92 * 500 + 92 * 600 + 181 * 800) / 365], abs=0.005)


@pytest.mark.parametrize("way", ["period", "merge", *WHOLE])
def test_an_open_row_that_is_cancelled_in_its_first_term_pays_for_its_days(api, way):
    desk = Desk(api, FRENCH, CANCELS, {"end": None})
    for _night in range(2):
        write(desk, way, ("2024-03-01", "2024-09-30", "family", 500, True))
        assert desk.terms("premium") == [293.15]  # 500 for 214 of 365 days


@pytest.mark.parametrize("way", ["merge", *WHOLE])
def test_a_year_that_follows_a_cancellation_is_not_cut_on_the_old_renewal_day(api, way):
    desk = open_since_2021(api)
    rows = ("2021-03-01", "2023-05-31", "family", 500, True), ("2023-09-01", "2024-08-31", "van", 600, False)
    for _night in range(2):
        write(desk, way, *rows)
        assert desk.terms("period")[2:] == ["2023-03-01", "2023-09-01"]
        assert desk.next()["period"] == "2024-09-01"


@pytest.mark.parametrize("way", ["merge", *WHOLE])
def test_an_open_row_that_follows_a_cancellation_is_not_cut_on_the_old_renewal_day(api, way):
    desk = open_since_2021(api)
    rows = ("2021-03-01", "2023-05-31", "family", 500, True), ("2023-09-01", None, "van", 600, False)
    write(desk, way, *rows)
    desk.renew(period="2024-09-01")
    write(desk, way, *rows)
    assert desk.terms("period")[2:] == ["2023-03-01", "2023-09-01", "2024-09-01"]


@pytest.mark.parametrize("way", ["period", "policy", "merge"])
def test_an_open_row_that_gets_its_end_counts_the_cost_of_a_listed_claim_once(api, way):
    book = api.define({"policy_id": "id", "start": "start", "end": "end", "amount": "amount"}, {})
    policy, ended = f"{book}/policies/A", {"end": "2023-02-28", "amount": 800}
    ok(api.put(f"{policy}/periods/2021-03-01", json=ended | {"end": None}))
    ok(api.put(f"{policy}/claims/C1", json={"date": "2022-05-05", "cost": 300}))
    for _night in range(2):
        if way == "period":
            ok(api.put(f"{policy}/periods/2021-03-01", json=ended))
        elif way == "policy":
            ok(api.put(policy, json={"periods": [ended | {"period": "2021-03-01"}]}))
        else:
            stored(api, book, "id,start,end,amount\nA,2021-03-01,2023-02-28,800\n")
        assert column(ok(api.get(policy)), "amount") == [500, 300]


def test_an_acceptance_leaves_a_leap_year_with_a_change_at_one_year_of_exposure(api):
    desk = Desk(api, FRENCH, CANCELS)
    write(desk, "policy", ("2023-10-01", None, "family", 500, False))
    write(desk, "policy", *changed_on("2024-06-30", "2024-07-01", "2023-10-01"))
    desk.renew(period="2024-10-01")
    assert column(ok(api.get(desk.policy)), "exposure")[:2] == approx([274 / 366, 92 / 366])


def test_a_row_that_is_cut_into_terms_is_reported_as_one(api):
    row = "A,2021-03-01,2025-02-28,0,family,500,false\n"
    assert stored(api, open_since_2021(api).portfolio, HEADER + row)["rows"] == 1


def test_a_new_contract_after_a_cancellation_has_its_own_renewal_day(api):
    desk = open_since_2021(api)
    rows = ("2021-03-01", "2024-06-30", "family", 500, True), ("2024-07-01", None, "van", 600, False)
    write(desk, "restate", *rows)
    assert desk.next()["period"] == "2025-07-01"


@pytest.mark.parametrize("second", [{"car": "van"}, {"claims": 1}])
def test_a_period_may_not_run_over_a_term_that_was_never_a_part_of_it(api, second):
    desk = Desk(api)
    ok(api.put(f"{desk.policy}/periods/2025-03-01", json=term("2026-02-28", term_end="2026-02-28", **second)))
    longer = api.put(f"{desk.policy}/periods/2024-03-01", json=term("2026-02-28"))
    refused(longer, 409, "overlapping_periods")


def test_a_file_warns_of_an_accepted_term_that_it_removes(api):
    desk = Desk(api, columns=CANCELS)
    offer = desk.renew()
    assert "accepted_term_removed" in write(
        desk, "restate", ("2024-03-01", "2025-03-14", "family", 500, False)
    )
    assert (desk.terms("end"), desk.read(offer, "status")["status"]) == (["2025-03-14"], "offered")


@pytest.mark.parametrize(
    ("way", "row", "code"),
    [
        ("merge", ("2025-02-09", "family", 500, True), "cover_after_cancellation"),
        ("merge", ("2025-02-28", "family", 500, True), "cover_after_cancellation"),
        ("period", ("2025-02-09", "family", 500, True), "cover_after_cancellation"),
        ("restate", ("2025-02-09", "family", 500, False), "cover_after_cancellation"),
        ("restate", ("2025-02-28", "sport", 500, False), "term_as_quoted"),
        ("merge", ("2025-02-28", "family", 600, False), "term_as_quoted"),
        ("restate", ("2025-02-28", "FAMILY", 500, False), None),
    ],
)
def test_a_write_that_leaves_an_accepted_term_behind_says_so_once(api, way, row, code):
    desk = Desk(api, columns=CANCELS)
    offer = desk.renew()
    for wanted in {code} - {None}, set():
        told = write(desk, way, ("2024-03-01", *row))
        assert {"cover_after_cancellation", "term_as_quoted"}.intersection(told) == wanted
    assert desk.terms("quote_id") == [None, offer["id"]]


def test_a_numbered_file_warns_of_a_term_that_keeps_the_old_risk(api):
    desk = Desk(
        api, columns={"policy_id": "id", "period": "year", "claims": "claims", "base_premium": "premium"}
    )
    desk.renew()
    assert "term_as_quoted" in codes(
        stored(api, desk.portfolio, "id,year,claims,car,premium\nA,2024,0,van,500\n")
    )


def test_a_repeated_put_keeps_the_exposure_of_an_open_row_that_is_cut(api):
    desk, _ = open_for_three_terms(api)
    whole = ok(api.get(desk.policy))["periods"][-1]["exposure"]
    row = term(None, period="2024-03-01", exposure=whole / 2)
    for _repeat in range(2):
        policy = ok(api.put(desk.policy, json={"periods": [row]}))
        assert column(policy, "exposure")[:2] == approx([0.5, 0.5], rel=0.005)


def test_a_null_in_a_whole_policy_clears_the_end_of_a_term(api):
    desk = Desk(api, LIMITS, CANCELS, {"end": None})
    sent = {"2024-03-01": "2024-06-30", "2024-07-01": None}
    periods = [term(end) | {"period": start} for start, end in sent.items()]
    assert column(ok(api.put(desk.policy, json={"periods": periods})), "term_end") == ["2025-02-28"] * 2
    cleared = ok(api.put(desk.policy, json={"periods": [x | {"term_end": None} for x in periods]}))
    assert [x.get("term_end") for x in cleared["periods"]] == [None, None]
    assert desk.next()["period"] == "2025-07-01"


@pytest.mark.parametrize(
    ("end", "term_end", "warns"),
    [
        ("", "2025-02-28", False),
        ("", "2026-02-28", True),
        ("", "9999-12-31", False),
        ("2026-02-28",) * 2 + (False,),
    ],
)
def test_an_open_row_whose_term_end_has_rolled_on_warns_in_a_call_and_in_a_file(api, end, term_end, warns):
    desk = Desk(api, LIMITS, COLUMNS | {"term_end": "term_end"})
    called = ok(api.put(f"{desk.policy}/periods/2024-03-01", json=term(end or None, term_end=term_end)))
    file = f"id,start,end,term_end,claims,car,premium\nB,2024-03-01,{end},{term_end},0,family,500\n"
    for answer in called, stored(api, desk.portfolio, file):
        assert ("long_first_term" in codes(answer)) is warns
