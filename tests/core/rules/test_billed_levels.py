"""A billed level belongs to its scale. Another scale, or limits, go on from its coefficient."""

from dataclasses import replace

import pytest
from pytest import approx

from core.errors import InputError
from core.history.calendar import NEVER, calendar_of
from core.rating.schedule import Schedule
from tests.core.rating.books import every_calendar
from tests.core.rules.worked import LIMITS, D, bill, claim, model, start, term, warned, years

MOVES = {"kind": "steps", "claim_free": -1, "first_claim": 2, "further_claims": 1}
# Both scales name their levels "0" to "5", and no name means the same on the two.
OLD = {"scale": MOVES | {"coefficients": [0.75, 1.0, 1.25, 1.5, 1.75, 2.0], "start": 1}}
NEW = {"scale": MOVES | {"coefficients": [0.5, 0.6, 0.8, 1.0, 1.3, 1.7], "start": 3}}
ENTERED, DIFFERS = {"entered_scale": "note"}, {"billed_level_differs": "refer"}


def schedule(dated, first, **later):
    """Version 1 has the `first` rules. Each later one has those of `from_<year>`."""
    models = {version: model(dated, **rules) for version, rules in enumerate([first, *later.values()], 1)}
    day = calendar_of(models[1].definition).day
    days = [-NEVER, *(day(start(int(name[-4:]), dated)) for name in later)]
    return Schedule(models, tuple(zip(days, models, strict=True)))


def after(models, dated, claims=0, **billed):
    """The renewal of 2024, after a year 2023 with this bill."""
    (row,) = years(2023, [claims], dated)
    return bill(models, [replace(row, **billed)], start(2024, dated))


@every_calendar
@pytest.mark.parametrize(("claims", "level", "coefficient"), [(0, "3", 1.0), (1, "5", 1.7)])
def test_another_scale_is_entered_at_the_nearest_level_and_then_the_year_moves_it(
    dated, claims, level, coefficient
):
    answer = after(schedule(dated, OLD, from_2024=NEW), dated, claims, billed_level="2", scale_version=1)
    assert (answer["level"], answer["coefficient"], warned(answer)) == (level, coefficient, ENTERED)
    assert (answer["previous_coefficient"], answer["path"][-1]["level_before"]) == (1.25, "4")


@every_calendar
def test_a_level_is_read_on_the_scale_that_is_stored_with_it_whatever_is_scheduled(dated):
    models = replace(schedule(dated, OLD, from_2024=NEW), entries=((-NEVER, 2),))
    old, own = (after(models, dated, billed_level="2", scale_version=version) for version in (1, 2))
    assert (old["level"], warned(old)) == ("3", ENTERED)
    assert (own["level"], warned(own)) == ("1", {})


@every_calendar
def test_an_equal_scale_of_a_later_model_is_the_same_scale(dated):
    answer = after(schedule(dated, OLD, from_2024=OLD), dated, billed_level="4", scale_version=1)
    assert (answer["level"], warned(answer)) == ("3", {})


@every_calendar
@pytest.mark.parametrize(
    ("first", "later", "previous"),
    [
        (OLD, {"from_2024": NEW}, 1.25),
        (OLD, {"from_2023": NEW}, 0.8),
        ({}, {"from_2024": NEW, "from_2025": OLD}, 0.8),
        (OLD, {"from_2023": {}, "from_2024": LIMITS, "from_2025": NEW}, 0.8),
    ],
)
def test_a_level_with_no_scale_takes_the_first_scheduled_for_its_term_or_later(dated, first, later, previous):
    assert after(schedule(dated, first, **later), dated, billed_level="2")["previous_coefficient"] == previous


@every_calendar
@pytest.mark.parametrize("coefficient", [None, 1.75])
def test_limits_start_from_the_levels_coefficient(dated, coefficient):
    models = schedule(dated, OLD, from_2024=LIMITS)
    answer = after(models, dated, billed_level="4", billed_coefficient=coefficient, scale_version=1)
    assert (answer["coefficient"], warned(answer)) == (approx(0.9 * 1.75), {})


@every_calendar
def test_an_unbilled_term_is_charged_what_its_own_scale_gave(dated):
    answer = bill(schedule(dated, OLD, from_2024=NEW), years(2022, [1, 0], dated), start(2024, dated))
    # 2023 was at the old level 3, 1.5, which lies midway between 1.3 and 1.7.
    assert (answer["previous_coefficient"], answer["level"], warned(answer)) == (1.5, "3", ENTERED)


@every_calendar
@pytest.mark.parametrize(
    ("billed", "entry"), [(0.9, "2"), (0.9001, "3"), (1.15, "3"), (0.7, "1"), (0.1, "0"), (9.0, "5")]
)
def test_a_coefficient_that_is_no_levels_enters_at_the_nearest_and_the_lower_of_two(dated, billed, entry):
    answer = after(model(dated, **NEW), dated, billed_coefficient=billed)
    assert (answer["path"][-1]["level_before"], warned(answer)) == (entry, ENTERED)
    assert answer["level"] == str(max(int(entry) - 1, 0))


@pytest.mark.parametrize(
    ("billed", "level"), [(0.845, "1.05"), (0.846, "1.06"), (0.3, "0.62"), (5.0, "3.50")]
)
def test_the_french_scale_is_entered_at_the_nearest_hundredth_within_its_bounds(billed, level):
    answer = after(model(scale="french"), False, 1, billed_coefficient=billed)
    assert (answer["level"], warned(answer)) == (level, ENTERED)


def test_a_coefficient_that_is_a_levels_needs_no_entry():
    answer = after(model(**NEW), False, billed_coefficient=1.3)
    assert (answer["level"], warned(answer)) == ("3", {})


def test_the_note_is_given_only_at_the_renewal_that_enters():
    periods = years(2022, [0, 0])
    periods[0].billed_coefficient = 1.25
    answer = bill(model(**NEW), periods, 2024)
    assert (answer["level"], warned(answer)) == ("2", {})


@every_calendar
@pytest.mark.parametrize("level", ["1", "99"], ids=["another coefficient", "not on its scale"])
@pytest.mark.parametrize(("rules", "coefficient"), [(NEW, 1.0), (LIMITS, 0.9 * 1.3)])
def test_a_level_at_odds_with_its_billed_coefficient_gives_way_and_refers(dated, level, rules, coefficient):
    models = schedule(dated, NEW, from_2024=rules)
    answer = after(models, dated, billed_level=level, billed_coefficient=1.3, scale_version=1)
    assert (answer["coefficient"], warned(answer), answer["refer"]) == (approx(coefficient), DIFFERS, True)


@every_calendar
@pytest.mark.parametrize("rules", [NEW, OLD, LIMITS])
def test_a_level_that_is_not_on_its_scale_is_an_error_with_no_coefficient_to_follow(dated, rules):
    with pytest.raises(InputError, match=r"2023.* has a wrong `billed_level`.*99"):
        after(schedule(dated, NEW, from_2024=rules), dated, billed_level="99", scale_version=1)


def test_a_day_inside_a_term_keeps_its_levels_coefficient_under_another_scale():
    models = replace(schedule(True, OLD, from_2024=NEW), entries=((-NEVER, 2),))
    row = term(D("2023-01-01"), D("2023-12-31"), billed_level="2", scale_version=1, term_end=D("2023-12-31"))
    answer = bill(models, [row], D("2023-06-01"))
    assert (answer["coefficient"], warned(answer)) == (1.25, {"coefficient_kept": "note"})


@pytest.mark.parametrize("seen", ["as_of", "observed_until"])
@pytest.mark.parametrize(("day", "level"), [("2024-09-30", "1.00"), ("2024-10-01", "0.95")])
def test_a_year_that_earns_no_bonus_only_because_it_is_not_yet_lived_refers(seen, day, level):
    # A bonus takes 0.75 years, which is 274.5 of these 366 days.
    answer = bill(model(True, scale="french"), years(2024, [0], True), D("2025-01-01"), **{seen: D(day)})
    assert (answer["level"], warned(answer)) == (
        level,
        {"year_not_observed": "refer"} if level == "1.00" else {},
    )


@pytest.mark.parametrize(
    ("rules", "change", "coefficient"),
    [
        ({"scale": "french"}, {"claims": 1, "claim_details": (claim("2024-02-01"),)}, 1.25),
        ({"scale": "french"}, {"exposure": 0.5}, 1.0),
        ({"scale": "french"}, {"billed_level": "0.50"}, 0.5),
        (LIMITS, {}, 1 / (1 + 0.1 * 91 / 366)),
    ],
    ids=["a claim", "too short when whole", "at the floor", "no scale"],
)
def test_a_year_that_would_earn_no_more_once_lived_does_not(rules, change, coefficient):
    row = replace(*years(2024, [0], True), **change)
    answer = bill(model(True, **rules), [row], D("2025-01-01"), as_of=D("2024-03-31"))
    assert (answer["coefficient"], warned(answer)) == (approx(coefficient), {})


def test_an_earlier_year_that_is_not_yet_lived_refers_unless_a_bill_has_settled_it():
    rule, periods = model(True, scale="french"), years(2023, [0, 1], True)
    seen = {"observed_until": D("2023-03-31")}
    assert warned(bill(rule, periods, D("2025-01-01"), **seen)) == {"year_not_observed": "refer"}
    periods[1].billed_level = "1.00"
    assert warned(bill(rule, periods, D("2025-01-01"), **seen)) == {}
