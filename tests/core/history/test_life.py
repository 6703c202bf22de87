"""Changes, cancellations and counts, on policies small enough to check by eye."""

import datetime as dt

import pytest
from pytest import approx

from core.errors import InputError
from core.history.life import changes, counting
from core.history.life.record import Life
from core.history.periods import OPEN_END, Claim, Period, PlacedClaim
from core.history.terms import span_exposure

day = dt.date.fromisoformat


def period(start, end, claims=0, car="family", **more):
    last = day(end) if end else OPEN_END
    more = {"exposure": span_exposure(day(start), last), "base_premium": 500.0} | more
    return Period(day(start), claims=claims, factors={"car": car, "zone": "A"}, end=last, **more)


def claim(claim_id, date, live=True, **more):
    return PlacedClaim(day(date), Claim(claim_id, day(date), **more), live)


def year(claims=0, **more):
    return period("2024-03-01", "2025-02-28", claims, **more)


def change(life, start, warnings=None, risk=None, **factors):
    return changes.changed(life, day(start), factors, risk or {}, [] if warnings is None else warnings)


def spans(life):
    return [(str(each.period), str(each.end), each.term_end and str(each.term_end)) for each in life.periods]


def counts(life):
    return [each.claims for each in life.periods]


def codes(warnings):
    return [warning.code for warning in warnings]


def test_a_change_shares_exposure_by_days_and_gives_both_parts_the_term():
    life = change(Life([year(exposure=0.73, billed_coefficient=0.9)]), "2024-09-01", car="sport")
    assert spans(life) == [
        ("2024-03-01", "2024-08-31", "2025-02-28"),
        ("2024-09-01", "2025-02-28", "2025-02-28"),
    ]
    assert [each.exposure for each in life.periods] == approx([0.368, 0.362])
    assert [each.factors["car"] for each in life.periods] == ["family", "sport"]
    assert [each.billed_coefficient for each in life.periods] == [0.9, 0.9]


@pytest.mark.parametrize(
    ("count", "dates", "expected", "warned"),
    [
        (2, ["2024-08-31", "2024-09-01"], [1, 1], []),
        (3, ["2024-10-05"], [2, 1], ["undated_claims"]),
        (1, [], [1, 0], ["undated_claims"]),
        (1, ["2024-04-01", "2024-10-05"], [1, 0], []),  # a file's count below its claims does not grow
    ],
)
def test_claims_follow_their_dates_and_a_bare_count_stays_first(count, dates, expected, warned):
    warnings = []
    life = Life([year(count)], [claim(date, date) for date in dates])
    assert counts(change(life, "2024-09-01", warnings, car="van")) == expected
    assert codes(warnings) == [*warned, "base_premium_stale"]  # the van came with no premium


def test_counts_by_type_and_the_amount_follow_their_claims():
    stored = year(3, claims_by_type={"Glass": 2, "theft": 1}, amount=1000.0)
    life = Life([stored], [claim("C1", "2024-10-05", type="glass", cost=300.0)])
    first, second = change(life, "2024-09-01", car="van").periods
    assert (first.claims, first.claims_by_type, first.amount) == (2, {"Glass": 1, "theft": 1}, 700.0)
    assert (second.claims, second.claims_by_type, second.amount) == (1, {"Glass": 1, "theft": 0}, 300.0)


def test_each_field_carries_forward_until_a_period_that_had_changed_it():
    life = Life([year(), period("2025-03-01", "2026-02-28", base_premium=550.0)])
    life = change(life, "2024-09-01", car="sport")
    life = change(life, "2024-06-01", risk={"base_premium": 600.0}, car="van", zone="B")
    assert [(*each.factors.values(), each.base_premium) for each in life.periods] == [
        ("family", "A", 500.0),
        ("van", "B", 600.0),
        ("sport", "B", 600.0),
        ("sport", "B", 550.0),
    ]
    assert change(life, "2024-06-01", risk={"base_premium": 600.0}, car="van", zone="B") == life


def test_a_field_that_changed_and_changed_back_is_not_carried_into():
    life = change(change(Life([year()]), "2024-09-01", car="sport"), "2024-12-01", car="family")
    cars = [each.factors["car"] for each in change(life, "2024-06-01", car="van").periods]
    assert cars == ["family", "van", "sport", "family"]


def test_an_open_period_is_cut_into_its_terms_first():
    stored = period("2022-01-01", None, 2, billed_level="3")
    life = change(Life([stored], [claim("C1", "2024-10-05")]), "2024-09-01", car="van")
    assert spans(life) == [
        ("2022-01-01", "2022-12-31", "2022-12-31"),
        ("2023-01-01", "2023-12-31", "2023-12-31"),
        ("2024-01-01", "2024-08-31", "2024-12-31"),
        ("2024-09-01", "2024-12-31", "2024-12-31"),
        ("2025-01-01", "9999-12-31", None),
    ]
    assert [each.exposure for each in life.periods[:4]] == approx([1, 1, 244 / 366, 122 / 366])
    assert counts(life) == [1, 0, 0, 1, 0]
    assert [each.factors["car"] for each in life.periods] == ["family"] * 3 + ["van"] * 2
    assert [each.billed_level for each in life.periods] == ["3"] + [None] * 4


def test_an_open_period_keeps_the_anniversary_of_its_term_end():
    stored = period("2024-09-01", "2075-12-31", term_end=day("2025-02-28"))
    assert spans(change(Life([stored]), "2027-03-01", car="van")) == [
        ("2024-09-01", "2025-02-28", "2025-02-28"),
        ("2025-03-01", "2026-02-28", "2026-02-28"),
        ("2026-03-01", "2027-02-28", "2027-02-28"),
        ("2027-03-01", "9999-12-31", None),  # its old end is now too near to read as open
    ]


@pytest.mark.parametrize("start", ["2024-02-29", "2025-03-01", "2025-05-31", "2026-06-01"])
def test_a_change_outside_the_cover_is_refused(start):
    with pytest.raises(InputError, match=start):
        change(Life([year(), period("2025-06-01", "2026-05-31")]), start, car="van")


def test_a_cancellation_removes_the_rest_and_says_which_counts_went():
    life = Life([year(1), period("2025-03-01", "2026-02-28", 2)], [claim("C1", "2024-10-05")])
    warnings = []
    ended = changes.cancelled(life, day("2024-10-01"), warnings)
    assert spans(ended) == [("2024-03-01", "2024-09-30", "2025-02-28")]
    assert (ended.periods[0].cancelled, counts(ended), ended.unmatched()) == (True, [0], life.claims)
    assert codes(warnings) == ["counts_removed"] and "2 in 2025-03-01" in warnings[0].message
    assert changes.cancelled(ended, day("2024-10-01"), []) == ended


def test_a_cancellation_on_the_renewal_day_cuts_nothing():
    for life in (Life([year()]), Life([year(), period("2025-03-01", None)])):
        assert changes.cancelled(life, day("2025-03-01"), []).periods == [year(cancelled=True)]


@pytest.mark.parametrize(
    ("start", "named"), [("2024-03-01", "DELETE"), ("2024-02-01", "covered"), ("2025-03-02", "covered")]
)
def test_a_cancellation_needs_cover_before_it(start, named):
    with pytest.raises(InputError, match=named):
        changes.cancelled(Life([year()]), day(start), [])


def test_a_change_of_a_cancelled_period_leaves_the_mark_on_its_last_part():
    life = change(Life([year(cancelled=True)]), "2024-09-01", car="van")
    assert [each.cancelled for each in life.periods] == [False, True]


def test_numbered_periods_change_and_end_whole():
    life = Life([Period(number, 1.0, 0, {"car": "family"}) for number in (2021, 2022, 2023)])
    cars = [each.factors["car"] for each in changes.changed(life, 2022, {"car": "van"}, {}, []).periods]
    assert cars == ["family", "van", "van"]
    ended = changes.cancelled(life, 2023, [])
    assert [(each.period, each.cancelled) for each in ended.periods] == [(2021, False), (2022, True)]


@pytest.mark.parametrize(
    ("stored", "live", "sent", "expected"),
    [
        (year(2), True, year(1), 2),  # the file's one claim is not the live one
        (year(2), True, year(3), 3),
        (year(2), False, year(0), 0),
        (None, True, year(0), 1),  # the claim came before its period
        (None, True, year(1), 1),
        (year(2), True, period("2024-03-01", "2024-05-31"), 0),  # it no longer holds the claim
    ],
)
def test_a_period_that_holds_a_live_claim_cannot_lower_its_count(stored, live, sent, expected):
    warnings = []
    life = Life([stored] if stored else [], [claim("C1", "2024-06-10", live)])
    assert counting.resent_live(life, [sent], warnings)[0].claims == expected
    assert codes(warnings) == ["count_below_claims"] * (expected > sent.claims)


def test_a_shortened_period_loses_only_the_claims_that_it_no_longer_holds():
    life = Life([year(3)], [claim("C1", "2024-06-10"), claim("C2", "2024-10-05")])
    assert counting.resent(life, [period("2024-03-01", "2024-08-31")])[0].claims == 2


@pytest.mark.parametrize(
    ("count", "already_counted", "expected", "warned"),
    [
        (0, False, 1, []),
        (1, False, 2, ["count_raised"]),
        (1, True, 1, []),
        (0, True, 1, ["count_below_claims"]),
    ],
)
def test_a_new_claim_counts_once(count, already_counted, expected, warned):
    warnings, life = [], Life([year(count)])
    for _ in range(2):
        life = counting.with_claim(life, claim("C1", "2024-06-10"), warnings, already_counted=already_counted)
        assert (counts(life), codes(warnings), len(life.claims)) == ([expected], warned, 1)


def two_years(first, second):
    return [year(first), period("2025-03-01", "2026-02-28", second)]


def halves(first, second):
    return [period("2024-03-01", "2024-08-31", first), period("2024-09-01", "2025-02-28", second)]


@pytest.mark.parametrize(
    ("periods", "dates", "expected"),
    [
        (two_years(2, 0), ["2024-10-05"], [2, 0]),  # unchanged
        (two_years(2, 0), [], [1, 0]),  # dropped
        (two_years(1, 0), [], [1, 0]),  # dropped, and lowered already
        (two_years(2, 0), ["2025-04-01"], [1, 1]),  # moved
        (two_years(1, 1), ["2025-04-01"], [1, 1]),  # moved, with its count
        (two_years(0, 0), ["2024-10-05"], [1, 0]),  # raised to what is listed
        (halves(2, 0), ["2024-10-05"], [1, 1]),  # split, with the count left behind
        (halves(2, 1), ["2024-10-05"], [2, 1]),  # split, with one more claim in the first part
    ],
)
def test_a_whole_policy_lowers_and_raises_counts_by_its_list_of_claims(periods, dates, expected):
    stored = Life(two_years(2, 0), [claim("C1", "2024-10-05")])
    assert counts(counting.replaced(stored, periods, [claim("C1", date) for date in dates], [])) == expected


def test_a_files_claims_without_ids_are_found_again_in_a_whole_policy():
    stored = Life([year(3)], [claim(None, "2024-10-05", live=False)] * 2)
    sent = [claim(None, "2024-10-05")] * 2
    assert counting.replaced(stored, [year(3)], sent, []) == stored
    assert counts(counting.replaced(stored, [year(3)], sent[:1], [])) == [2]


def costing(claim_id, cost, period=2023):
    return PlacedClaim(period, Claim(claim_id, cost=cost), live=True)


@pytest.mark.parametrize(
    ("old", "new", "already_counted", "amounts", "warned"),
    [
        (None, costing("C2", 3000), False, [3800, 0], []),
        (None, costing("C2", 500), False, [800, 0], ["cost_taken_as_included"]),
        (None, costing("C2", 3000), True, [800, 0], []),
        ("C1", costing("C1", 400), False, [900, 0], []),
        ("C1", costing("C1", 400), True, [800, 0], []),
        ("C1", costing("C1", None), False, [500, 0], []),
        ("C1", costing("C1", 300, 2024), False, [500, 300], []),
        ("C1", None, False, [500, 0], []),
    ],
)
def test_a_live_claim_moves_its_periods_amount_by_the_change_in_its_cost(
    old, new, already_counted, amounts, warned
):
    life = Life([Period(2023, 1, 1, amount=800), Period(2024, 1, 0, amount=0)], [costing("C1", 300)])
    warnings = []
    life = counting.with_cost(life, life.claim(old), new, warnings, already_counted=already_counted)
    assert ([each.amount for each in life.periods], codes(warnings)) == (amounts, warned)


@pytest.mark.parametrize(
    ("amount", "costs", "expected"),
    [
        (800, [300], 800),
        (800, [], 500),
        (800, [300, 400], 800),
        (800, [300, 900], 1200),
        (600, [], 600),
        (0, [300], 300),
    ],
)
def test_the_amount_of_a_policy_that_is_sent_whole_follows_its_listed_claims(amount, costs, expected):
    stored, warnings = Life([Period(2023, 1, 1, amount=800)], [costing("C0", 300)]), []
    listed = [costing(f"C{at}", cost) for at, cost in enumerate(costs)]
    (kept,) = counting.replaced(stored, [Period(2023, 1, 1, amount=amount)], listed, warnings).periods
    assert (kept.amount, codes(warnings)) == (expected, ["amount_follows_claims"] * (expected != amount))
