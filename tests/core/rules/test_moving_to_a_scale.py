"""A book moves to a scale: each policy enters by its history, and limits soften the change."""

from dataclasses import replace

import pytest
from pytest import approx

from core.errors import InputError
from tests.core.rating.books import every_calendar
from tests.core.rules.test_billed_levels import DIFFERS, ENTERED, NEW, OLD, schedule
from tests.core.rules.worked import D, bill, claim, model, start, warned, years

FRENCH = {"scale": "french"}
BY_HISTORY = NEW | {"entry": "history"}  # levels 0.5, 0.6, 0.8, 1.0, 1.3 and 1.7, from the fourth
LIMITED = BY_HISTORY | {"change_limits": [-0.1, 0.15]}


def billed(periods, version=2, **bills):
    """Gives the term of each `in_<year>` its level and its coefficient."""
    found = []
    for row in periods:
        level, coefficient = bills.get(f"in_{getattr(row.period, 'year', row.period)}", (None, None))
        scale = {"billed_level": level, "scale_version": version} if level else {}
        found.append(replace(row, billed_coefficient=coefficient, **scale))
    return found


@every_calendar
@pytest.mark.parametrize("last_bill", [None, 0.5, 2.2])
def test_a_policy_enters_where_its_history_leads_whatever_it_paid(dated, last_bill):
    periods = billed(years(2020, [0, 0, 1, 0], dated), in_2023=(None, last_bill))
    answer = bill(schedule(dated, FRENCH, from_2024=BY_HISTORY), periods, start(2024, dated))
    assert (answer["level"], answer["coefficient"], warned(answer)) == ("2", 0.8, ENTERED)
    assert [step["level"] for step in answer["path"]] == ["2", "1", "3", "2"]
    assert answer["previous_coefficient"] == (last_bill or 1.12)


@every_calendar
def test_it_enters_once_and_then_moves_from_its_billed_level(dated):
    periods = billed(years(2022, [0, 0, 0], dated), in_2024=("4", None))
    answer = bill(schedule(dated, FRENCH, from_2024=BY_HISTORY), periods, start(2025, dated))
    assert (answer["level"], warned(answer)) == ("3", DIFFERS)


def test_a_coefficient_from_before_the_scale_is_not_read_as_one_of_its_levels():
    models = replace(schedule(False, FRENCH, from_2024=BY_HISTORY), named=2)
    periods = billed(years(2021, [0, 0]), in_2022=(None, 1.3))
    answer = bill(models, periods, 2023)
    assert (answer["level"], warned(answer)) == ("1", ENTERED)


@pytest.mark.parametrize(("old", "new"), [({}, {"cutoff_months": 2}), ({"cutoff_months": 2}, {})])
def test_a_claim_counts_once_though_the_cut_off_changes_with_the_scale(old, new):
    first, second = years(2022, [1, 0], True)
    periods = [replace(first, claim_details=(claim("2022-12-01"),)), second]
    answer = bill(schedule(True, FRENCH | old, from_2024=BY_HISTORY | new), periods, D("2024-01-01"))
    assert (answer["level"], sum(step["at_fault"] for step in answer["path"])) == ("4", 1)


@every_calendar
@pytest.mark.parametrize("bills", ["none", "coefficients", "both"])
def test_the_bill_follows_the_level_within_the_limits_and_moves_no_level(dated, bills):
    models, claims, stored = schedule(dated, FRENCH, from_2024=LIMITED), [0, 0, 0, 2, 0], {}
    wanted = {2024: ("1", 0.855), 2025: ("0", 0.7695), 2026: ("3", 0.884925), 2027: ("2", 0.8)}
    for year, (level, coefficient) in wanted.items():
        periods = billed(years(2022, claims[: year - 2022], dated), **stored)
        answer = bill(models, periods, start(year, dated))
        assert (answer["level"], answer["coefficient"], answer["refer"]) == (
            level,
            approx(coefficient),
            False,
        )
        assert [step["step"] for step in answer["steps"]] == ["credibility", "scale", "change_limits"]
        if bills != "none":
            stored[f"in_{year}"] = level if bills == "both" else None, answer["coefficient"]


@every_calendar
@pytest.mark.parametrize("later", [LIMITED, NEW], ids=["limits kept", "limits dropped"])
@pytest.mark.parametrize(
    ("paid", "level", "warnings"),
    [(0.855, "0", {}), (0.86, "0", {}), (0.87, "1", DIFFERS), (1.3, "3", DIFFERS)],
)
def test_a_bill_that_the_limits_do_not_explain_is_followed_and_refers(dated, later, paid, level, warnings):
    periods = billed(years(2022, [0, 0, 0], dated), in_2023=(None, 0.95), in_2024=("1", paid))
    answer = bill(schedule(dated, FRENCH, from_2024=LIMITED, from_2025=later), periods, start(2025, dated))
    found = {code: kind for code, kind in warned(answer).items() if code != "entered_scale"}
    assert (answer["level"], answer["previous_coefficient"], found) == (level, paid, warnings)


def test_limits_explain_a_bill_with_none_stored_before_it_but_not_one_from_before_they_began():
    periods = billed(years(2023, [0]), version=1, in_2023=("1", 0.9))
    answer = bill(schedule(False, LIMITED), periods, 2024)
    assert (answer["level"], answer["coefficient"], warned(answer)) == ("0", approx(0.81), {})
    assert bill(schedule(False, NEW, from_2024=LIMITED), periods, 2024)["refer"]


def test_limits_of_the_terms_own_model_explain_its_bill_to_a_model_that_is_named():
    models = replace(schedule(False, LIMITED, from_2030=OLD), named=2)
    assert not bill(models, billed(years(2023, [0]), version=1, in_2023=("1", 0.9)), 2024)["refer"]


def test_a_bill_that_was_kept_between_two_moves_does_not_cost_the_level():
    (year,) = years(2024, [0], True)
    halves = [
        replace(year, end=D("2024-06-30"), term_end=D("2024-06-30"), exposure=0.5),
        replace(year, period=D("2024-07-01"), exposure=0.5),
    ]
    models = schedule(True, LIMITED, from_2024=NEW)
    models = replace(models, entries=(models.entries[0], (D("2024-07-01").toordinal(), 2)))
    answer = bill(models, billed(halves, version=1, in_2024=("1", 0.9)), D("2025-01-01"))
    assert (answer["level"], answer["coefficient"], warned(answer)) == ("0", 0.5, {})


def test_a_coefficient_after_a_level_that_cannot_be_read_is_followed_and_refers():
    periods = billed(years(2022, [0, 0]), version=1, in_2022=("99", None), in_2023=(None, 1.25))
    answer = bill(schedule(False, LIMITED), periods, 2024)
    assert (answer["level"], warned(answer)) == ("3", DIFFERS)


def test_an_entry_needs_a_scale():
    with pytest.raises(InputError, match="`entry` is 'history', but there is no `scale`"):
        model(entry="history")
