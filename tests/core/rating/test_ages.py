"""An age is rated as the number that a person would count, in every mode and on every path."""

import datetime as dt
from dataclasses import replace

import polars as pl
import pytest

import bonusmalus
from core.errors import InputError
from core.history.ages import aged, with_ages
from core.history.calendar import DATES, NUMBERS
from core.history.periods import OPEN_END, Period, PolicyHistory
from core.history.terms import anniversary
from core.history.viewpoint import viewpoint
from core.model import load_model
from core.rating.one_step import one_step_ahead
from core.rating.outlook import outlook
from core.rating.renewal import published
from core.rating.schedule import Schedule
from tests.core.rating.books import (
    MODES,
    every_calendar,
    history_of,
    model_of,
    quote,
    random_policies,
    renewal,
)

BORN = {20.0: "2000-02-29", 45.0: "1975", 70.0: "1950-08-15"}
CAR = {"use": "car", "town": "A"}


def counted(origin, start):
    """Counts the birthdays, with no code of the product."""
    year, month, day = [*map(int, origin.split("-")), 1, 1][:3]
    start = start if isinstance(start, dt.date) else dt.date(start, 1, 1)
    return float(start.year - year - ((start.month, start.day) < (month, day)))


def by_age(model):
    factors = model.definition.factors | {"age": "age"}
    definition = model.definition.model_copy(update={"factors": factors})
    return load_model(model.model_dump(exclude_unset=True), definition)


def with_age(policies, age):
    return {
        name: [replace(row, factors={**row.factors, "age": age(row)}) for row in rows]
        for name, rows in policies.items()
    }


def born(seed, dated):
    return with_age(random_policies(seed, dated), lambda row: BORN[row.factors["age"]])


@pytest.mark.parametrize(
    ("origin", "start", "age"),
    [
        ("2000-02-29", dt.date(2023, 2, 28), 22),
        ("2000-02-29", dt.date(2023, 3, 1), 23),
        ("2000-02-29", dt.date(2024, 2, 29), 24),
        ("2000-03-01", dt.date(2024, 2, 29), 23),
        ("2000-01-01", 2024, 24),
        ("2000-01-02", 2024, 23),
        ("2000", 2024, 24),
        ("2000", dt.date(2023, 12, 31), 23),
        ("2024-12-31", 2024, 0),
        ("1904", 2024, 120),
    ],
)
def test_an_age_is_the_whole_years_at_the_start(origin, start, age):
    table = with_ages(pl.DataFrame({"period": [start], "factor:x": [origin]}), ["x"])
    calendar = DATES if isinstance(start, dt.date) else NUMBERS
    assert aged({"x": origin}, ["x"], calendar.stamp(calendar.day(start))) == {"x": age}
    assert table["factor:x"].item() == age


@every_calendar
@pytest.mark.parametrize("mode", MODES)
def test_every_path_rates_the_ages_that_were_counted_by_hand(mode, dated):
    plain = model_of(mode, dated)
    model, as_of = by_age(plain), dt.date(2022, 3, 1) if dated else None
    view, rated = viewpoint(model.definition, as_of=as_of), 0
    for seed in range(2):
        policies = born(seed, dated)
        numbers = with_age(policies, lambda row: counted(row.factors["age"], row.period))
        history = history_of(policies, model.definition, seed)
        for row in published(renewal(model, history, 2023, as_of=as_of), model).iter_rows(named=True):
            name, start = row["policy_id"], row["period"]
            if row["error"] is None:
                origin = [each for each in policies[name] if each.period <= start][-1].factors["age"]
                others = [rows for other, rows in numbers.items() if other != name]
                given = {"period": start, "as_of": as_of, "factors": {"age": counted(origin, start)}}
                expected = quote(plain, numbers[name], others=others, **given)
                others = [rows for other, rows in policies.items() if other != name]
                alone = quote(model, policies[name], period=start, as_of=as_of, others=others)
                prior = "prior_rate" if model.outcome.is_amount else "prior_frequency"
                for field in ("coefficient", prior):
                    assert [row[field], alone[field]] == pytest.approx([expected[field]] * 2, rel=1e-11)
                rated += 1
        by_hand = one_step_ahead(plain, history_of(numbers, plain.definition, seed), None, view)
        assert one_step_ahead(model, history, None, view).equals(by_hand)
    assert rated


def test_an_open_period_is_a_year_older_in_each_term():
    plain, start, as_of = model_of("rules", True), dt.date(2019, 6, 1), dt.date(2022, 7, 1)
    model, factors = by_age(plain), CAR | {"age": "1990-06-02"}
    policies = {"P": [Period(start, 1.0, 1, factors, OPEN_END)]}
    terms = [
        Period(day, 1.0, int(day == start), CAR | {"age": age}, anniversary(day, 1) - dt.timedelta(1))
        for day, age in ((anniversary(start, year), 28.0 + year) for year in range(4))
    ]
    expected = quote(plain, terms, as_of=as_of, factors={"age": 32.0})
    (row,) = renewal(model, history_of(policies, model.definition), as_of=as_of).to_dicts()
    for found in (row, quote(model, policies["P"], as_of=as_of)):
        for name in ("prior_frequency", "coefficient"):
            assert found[name] == pytest.approx(expected[name], rel=1e-12)


@pytest.mark.parametrize("mode", ["power", "rules"])
def test_a_history_takes_the_quoted_date_and_the_years_to_come_are_older(mode):
    plain = model_of(mode)
    model, factors = by_age(plain), CAR | {"age": "1990"}
    years = [Period(2020 + year, 1.0, int(year == 1), CAR | {"age": 30.0 + year}) for year in range(4)]
    bare = [replace(row, factors={}) for row in years[:2]]
    found = quote(model, bare, factors=factors, priced=True)
    now, then = (quote(plain, years[: place + 1], period=2020 + place) for place in (2, 3))
    assert found["coefficient"] == pytest.approx(now["coefficient"], rel=1e-12)
    assert found["next_renewal"][0]["coefficient"] == pytest.approx(then["coefficient"], rel=1e-12)
    history = PolicyHistory([replace(x, factors=factors) for x in bare])
    ahead = outlook(history, Schedule.of(model), viewpoint(model.definition), 2)
    assert [x.claim_free for x in ahead.renewals] == pytest.approx([now["coefficient"], then["coefficient"]])


@pytest.mark.parametrize(
    ("origin", "period", "said"),
    [
        ("2025", 2024, "an age of -1 "),
        ("1900", 2024, "an age of 124 "),
        ("1990", 3, "Periods must be years"),
        ("1990", None, "give `period`"),
        (34.0, 2024, "a year such as 1985"),
    ],
)
def test_an_impossible_age_is_never_priced(origin, period, said):
    with pytest.raises(InputError, match=said):
        quote(by_age(model_of("power")), [], period=period, factors=CAR | {"age": origin})


def test_a_renewal_reports_the_policy_that_has_grown_too_old():
    model = by_age(model_of("power"))
    policies = {name: [Period(2023, 1.0, 0, CAR | {"age": name})] for name in ("1903", "1990")}
    old, young = renewal(model, history_of(policies, model.definition), period=2024).to_dicts()
    assert "an age of 121" in old["error"] and young["error"] is None
    with pytest.raises(InputError, match="an age of 121"):
        quote(model, policies["1903"])


@pytest.mark.parametrize(
    ("columns", "born", "year", "said"),
    [
        ({"period": "year"}, "1990-01-01", 2, "is no year"),
        ({"period": "year"}, "2021-01-01", 2020, "comes after its period"),
        ({"period": "year"}, "1890", 2020, "above 120"),
        ({"period": "year"}, "1990-02-30", 2020, "is not a date"),
        ({}, "1990", 2020, "name a `period` or a `start`"),
    ],
)
def test_the_library_refuses_what_gives_no_age(columns, born, year, said):
    frame = pl.DataFrame({"year": [year], "born": [born], "n": [1]})
    with pytest.raises(InputError, match=said):
        bonusmalus.fit(frame, {"claims": "n", **columns}, {"born": "age"})
