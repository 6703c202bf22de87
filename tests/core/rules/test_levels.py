import datetime as dt
from dataclasses import replace
from decimal import localcontext
from fractions import Fraction
from math import floor

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from core.errors import InputError
from core.history.calendar import calendar_of
from core.history.definition import Definition
from core.history.periods import CLAIM_SCHEMA, Claim, History, Period, PolicyHistory
from core.history.viewpoint import viewpoint
from core.rating import levels as on_a_scale
from core.rating.one_step import scale_levels
from core.rating.quoting import timeline_for
from core.rules.scales.scale import FRENCH, FrenchScale, load_scale

DAY = dt.timedelta(1)
TABLE = {
    "kind": "table",
    "start": "B",
    "levels": [
        {"level": "A", "coefficient": 0.7, "moves": ["A", "B", "C"]},
        {"level": "B", "coefficient": 1.0, "moves": ["A", "C"]},
        {"level": "C", "coefficient": 1.6, "moves": ["B", "C"]},
    ],
}


def definition_for(when):
    time = {"start": "from", "end": "to"} if isinstance(when, dt.date) else {"period": "year"}
    return Definition(columns={"policy_id": "id", "claims": "n", **time})


def until(periods, last):
    """Ends each dated period on the eve of the next, and the last on the eve of `last`."""
    if not isinstance(last, dt.date):
        return periods
    ends = [*(row.period for row in periods[1:]), max(last, periods[-1].period + DAY)]
    return [replace(row, end=end - DAY) for row, end in zip(periods, ends, strict=True)]


def policy_level(scale, periods, when, start_level=None):
    definition = definition_for(when)
    view = viewpoint(definition, when, observed_until=dt.date(2200, 1, 1))
    timeline, view = timeline_for(PolicyHistory(until(periods, when)), calendar_of(definition), view)
    return on_a_scale.policy_level(scale, definition, timeline, view, start_level)


def period(when, shares=(), exposure=1.0):
    """`shares` is a count of claims at fault, or each claim's fault share in order of date."""
    if isinstance(shares, int):
        return Period(when, exposure, shares)
    days = [dt.date(2000, 1, 1) + dt.timedelta(i) for i in range(len(shares))]
    details = tuple(Claim(date=day, fault_share=share) for day, share in zip(days, shares, strict=True))
    return Period(when, exposure, len(shares), claim_details=details[::-1])


def rate(years, scale=FRENCH, **options):
    return policy_level(scale, [period(i, year) for i, year in enumerate(years)], len(years), **options)


def levels(years, scale=FRENCH, **options):
    return [step.level for step in rate(years, scale, **options).path]


def test_thirteen_claim_free_years_reach_the_floor_in_exact_decimals():
    expected = "0.95 0.90 0.85 0.80 0.76 0.72 0.68 0.64 0.60 0.57 0.54 0.51 0.50"
    with localcontext(prec=1):  # a caller's own context must not matter
        assert " ".join(levels([0] * 13)) == expected


@pytest.mark.parametrize(
    ("claims", "level"),
    [(1, "1.25"), (2, "1.56"), ([0.5], "1.12"), ([1, 0.5], "1.40"), ([0], "0.95"), (263, "3.50")],
)
def test_a_claim_counts_by_its_fault(claims, level):
    assert rate([claims]).level == level


def test_cutting_after_each_claim_is_an_option_and_follows_the_dates():
    each = FrenchScale(cut="each_claim")
    assert rate([0, 2]).level == "1.48"  # 0.95 × 1.5625
    assert rate([0, 2], each).level == "1.47"  # 1.18 × 1.25
    assert rate([[1, 0.5]], each, start_level="0.54").level == "0.75"  # 0.67 × 1.125
    assert rate([[0.5, 1]], each, start_level="0.55").level == "0.76"  # 0.61 × 1.25
    assert rate([[1, 0.5]], each, start_level="0.95").level == "1.32"  # 1.18 × 1.125
    assert rate([[0.5, 1]], each, start_level="0.57").level == "0.80"  # 0.64 × 1.25
    assert rate([[1, 0.5]], each, start_level="0.57").level == "0.79"  # 0.71 × 1.125
    assert rate([0, 0], FrenchScale(cut="never")).level == "0.9025"


def test_two_claim_free_years_in_a_row_return_to_one():
    assert levels([3, 0, 0, 0]) == ["1.95", "1.85", "1.00", "0.95"]
    assert levels([3, 0, 1, 0]) == ["1.95", "1.85", "2.31", "2.19"]
    assert levels([3, 0, 0], FrenchScale(quick_descent=False))[-1] == "1.75"


def test_the_first_claim_after_three_years_at_the_floor_is_forgiven_once():
    assert levels([0] * 15 + [1])[-1] == "0.62"
    assert levels([0] * 16 + [1, 1])[-2:] == ["0.50", "0.62"]
    assert levels([0] * 16 + [2])[-1] == "0.62"
    assert levels([0] * 16 + [1, 0, 0, 0, 1])[-1] == "0.50"
    assert levels([0] * 16 + [1], FrenchScale(forgiveness=False))[-1] == "0.62"


@given(
    st.lists(st.lists(st.sampled_from([0, 0.5, 1]), max_size=3) | st.just([]), max_size=12),
    st.integers(0, 17),
)
def test_the_french_scale_agrees_with_the_rules_written_in_fractions(years, clean):
    years = [[]] * clean + years
    value, clean_run, at_floor, expected = Fraction(1), 0, 0, []
    for year in years:
        claims = [share for share in year if share]
        clean_run = 0 if claims else clean_run + 1
        counted = claims[1:] if at_floor >= 3 else claims
        at_floor = at_floor + 1 if value == Fraction(1, 2) and not claims else 0
        for share in counted:
            value *= Fraction(5, 4) if share == 1 else Fraction(9, 8)
        value *= 1 if claims else Fraction(19, 20)
        value = Fraction(min(max(floor(value * 100), 50), 100 if clean_run >= 2 else 350), 100)
        expected.append(f"{float(value):.2f}")
    assert levels(years) == expected


def test_each_step_shows_its_working():
    path = rate([0, 0, [1, 0], 9, 0, 0]).path
    assert [step.explanation for step in path if step.at_fault < 9] == [
        "A claim-free year: 1.00 × 0.95 = 0.95.",
        "A claim-free year: 0.95 × 0.95 = 0.9025, cut down to 0.90.",
        "One claim: 0.90 × 1.25 = 1.125, cut down to 1.12. A claim without fault does not count.",
        "A claim-free year: 3.50 × 0.95 = 3.325, cut down to 3.32.",
        "A second claim-free year in a row: back to 1.00.",
    ]
    assert path[3].explanation.endswith("held at 3.50.")


def test_a_part_year_earns_no_bonus_but_its_claims_count():
    history = [period(1, 0, 0.3), period(2, 0, 0.75), period(3, 1, 0.1), period(7, 0, 0.0)]
    assert [step.level for step in policy_level(FRENCH, history, 8).path] == ["1.00", "0.95", "1.18"]
    assert policy_level(FrenchScale(minimum_exposure=0), history, 3).level == "0.90"


def test_only_earlier_periods_count():
    answer = policy_level(FRENCH, [period(3, 5), period(2, 5), period(1, 0)], 2)
    assert (answer.level, answer.coefficient) == ("0.95", 0.95)
    assert [(then.claims, then.level) for then in answer.next_renewal] == [
        (0, "0.90"),
        (1, "1.18"),
        (2, "1.48"),
    ]


def test_dated_periods_within_twelve_months_make_one_year():
    starts = [dt.date(2020 + i // 4, 1 + 3 * (i % 4), 15) for i in range(9)]
    history = [period(start, int(i == 4), 0.25) for i, start in enumerate(starts)]
    assert [policy_level(FRENCH, history, start).level for start in starts] == (
        ["1.00"] * 4 + ["0.95"] * 4 + ["1.18"]
    )
    midway = policy_level(FRENCH, history, starts[6])
    assert "not over" in midway.path[-1].explanation
    assert midway.next_renewal[0].level == "1.18"


def test_a_renewal_after_a_short_first_period_comes_too_soon_to_move_the_level():
    history = [period(dt.date(2020, 7, 1), 1, 0.5), period(dt.date(2021, 1, 1))]
    assert policy_level(FRENCH, history, dt.date(2021, 1, 1)).level == "1.00"
    assert [step.level for step in policy_level(FRENCH, history, dt.date(2022, 1, 1)).path] == ["1.25"]


@pytest.mark.parametrize(
    ("start", "renewal"),
    [("2020-02-29", "2021-02-28"), ("2024-01-01", "2024-12-31"), ("2023-01-02", "2024-01-01")],
)
def test_a_year_that_renews_just_before_its_anniversary_moves_the_level(start, renewal):
    start, renewal = map(dt.date.fromisoformat, (start, renewal))
    assert policy_level(FRENCH, [period(start, 1)], renewal).level == "1.25"


def test_a_row_of_several_years_counts_as_those_years_and_says_so():
    answer = policy_level(FRENCH, [period(1, 1, 3.0)], 2)
    assert [step.level for step in answer.path] == ["0.95", "1.18", "1.12"]
    assert [warning.code for warning in answer.warnings] == ["claims_spread_over_years"]


def test_claims_counted_but_not_listed_are_at_fault_with_a_warning():
    answer = policy_level(FRENCH, [Period(1, 1.0, 2, claim_details=(Claim(fault_share=0),))], 2)
    assert answer.level == "1.25"
    assert [warning.code for warning in answer.warnings] == ["claim_count_differs"]


def test_a_table_moves_by_its_rows_and_the_last_move_serves_for_more_claims():
    scale = load_scale(TABLE)
    assert levels([0, 1, 0, 7, 0, [0.5]], scale) == ["A", "B", "A", "C", "B", "C"]
    assert levels([[0.5]], load_scale(TABLE | {"count_shared_fault": False})) == ["A"]
    assert rate([], scale, start_level=" c").coefficient == 1.6


@pytest.mark.parametrize("scale", [FRENCH, FrenchScale(bounds=(0.6, 2.3)), load_scale(TABLE)])
def test_a_scale_survives_being_stored_as_json(scale):
    assert load_scale(scale.model_dump(mode="json")) == scale


@pytest.mark.parametrize(
    ("document", "named"),
    [
        (TABLE | {"start": "Z"}, "'Z'"),
        (TABLE | {"levels": TABLE["levels"][:2]}, "moves to 'C' after 2 claims"),
        (TABLE | {"levels": [*TABLE["levels"], TABLE["levels"][0] | {"level": "a"}]}, "twice"),
        (TABLE | {"levels": [row | {"coefficient": 0} for row in TABLE["levels"]]}, "levels.0.coefficient"),
        ({"kind": "french", "bounds": [3.5, 0.5]}, "bounds"),
        ({"kind": "french", "bounds": [0.505, 3]}, "2 decimal places"),
        ({"kind": "belgian"}, "belgian"),
    ],
)
def test_a_faulty_scale_is_refused_with_the_fault_named(document, named):
    with pytest.raises(InputError, match=named):
        load_scale(document)


@pytest.mark.parametrize("level", ["0.49", "0.555", "NaN", "Infinity", "high"])
def test_a_start_level_must_be_on_the_scale(level):
    for scale in (FRENCH, load_scale(TABLE)):
        with pytest.raises(InputError, match=level):
            rate([], scale, start_level=level)


rows = st.tuples(
    st.sampled_from([30, 200, 366, 800]),
    st.sampled_from([0, 0.3, 1, 2.5]),
    st.lists(st.sampled_from([0, 0.5, 1, None]), max_size=2),
)


@given(
    st.lists(st.lists(rows, min_size=1, max_size=6), min_size=1, max_size=3),
    st.booleans(),
    st.sampled_from([FRENCH, FrenchScale(cut="each_claim"), load_scale(TABLE)]),
)
def test_levels_in_bulk_are_those_of_each_policy_alone(book, dated, scale):
    periods, claims, expected = [], [], []
    for policy, entries in enumerate(book):
        history, day = [], 730_000
        for gap, exposure, shares in entries:
            day += gap
            history.append(
                period(dt.date.fromordinal(day) if dated else day, shares * (exposure > 0), exposure)
            )
        history = until(history, history[-1].period + (DAY if dated else 1))
        for row in history:
            key = {"policy_id": str(policy), "period": row.period}
            periods.append(
                key
                | {"exposure": float(row.exposure), "claims": row.claims}
                | ({"end": row.end} if dated else {})
            )
            claims += [key | {"date": c.date, "fault_share": c.fault_share} for c in row.claim_details]
            alone = policy_level(scale, history, row.period)
            expected.append((str(policy), row.period, alone.level, alone.coefficient))
    schema = CLAIM_SCHEMA | {"period": pl.Date if dated else pl.Int64}
    history = History(pl.DataFrame(periods[::-1]), pl.DataFrame(claims, schema=schema))
    definition = definition_for(row.period)
    view = viewpoint(definition, observed_until=dt.date(2200, 1, 1))
    assert scale_levels(scale, definition, history, view).sort("policy_id", "period").rows() == expected
