"""A factor of the kind `age` is stored as its origin, a date or a year, and rated as the whole years since.

Only this module turns one into the other. An age is counted on the first day of its period's term.
Days are stamps like 20240229 here, so a birthday of 29 February comes on 1 March in other years. A year
alone, as an origin or as a numbered period, stands for its 1 January.
"""

import datetime as dt
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
import polars as pl

from core.errors import InputError
from core.history.calendar import DATES, NUMBERS, calendar_for
from core.history.periods import FactorValue, Period, factor_column
from core.numerics.arrays import Floats, Ints
from core.numerics.masks import Number, Value, Whole, anywhere, either, floor, said
from core.text import as_text

OLDEST = 120
YEARS = range(1800, 2200)  # in which an origin, or a numbered period, can lie
AN_ORIGIN = "a date such as 1985-03-14, or a year such as 1985"
NO_YEAR = "is no year, so no age follows from it: number the periods by year, such as 2024"
_ORIGIN = re.compile(r"([0-9]{4})(?:-([0-9]{2})-([0-9]{2}))?")
_YEAR = 10_000


def origin_of(name: str, value: object) -> str:
    """A date or a year as it is stored: `1985-03-14` or `1985`."""
    text = as_text(value) if isinstance(value, str | int | float) else str(value)
    try:
        if (found := _ORIGIN.fullmatch(text)) and dt.date(*map(int, found.groups("1"))).year in YEARS:
            return text
    except ValueError:
        pass
    raise InputError(
        "invalid_age",
        f"The factor {name!r} is {value!r}. Give the day from which its age counts: {AN_ORIGIN}.",
    )


@lru_cache(maxsize=1 << 16)
def _origin_stamp(name: str, value: FactorValue) -> int:
    origin = origin_of(name, value)
    return int(origin.replace("-", "").ljust(8, "0")) + 101 * (len(origin) == 4)


def origin_stamps(origins: pl.Series) -> Floats:
    """A column of origins as stamps, with NaN for a gap."""
    if isinstance(origins.dtype, pl.Enum):  # each is read once
        stamps = np.append(origin_stamps(origins.dtype.categories), np.nan)
        return stamps.take(origins.to_physical().cast(pl.Int64).fill_null(-1).to_numpy())
    digits = origins.cast(pl.String).str.replace_all("-", "", literal=True).cast(pl.Float64).to_numpy()
    return np.where(digits < _YEAR, digits * _YEAR + 101, digits)


def _stamps(days: pl.Series) -> Ints:
    calendar = DATES if days.dtype == pl.Date else NUMBERS
    return calendar.stamp(calendar.days(days))  # type: ignore[no-any-return]


def age(origin: Number, start: Whole) -> Number:
    """The whole years from one stamp to another. What begins within the year from `start` is 0.

    >>> age(19850314, 20240301), age(19850314, 20240314), age(20240501, 20240101)
    (38.0, 39.0, 0.0)
    """
    passed = start - origin
    return floor(passed / _YEAR) + ((passed < 0) & (passed > -_YEAR))


def _kept(name: str) -> str:
    return f"origin:{name}"


def impossible(name: str, age: float) -> InputError:
    """The refusal of an age below 0 or above `OLDEST`."""
    remedy = "Periods must be years, such as 2024" if age < -1000 else "Correct its date, or the period"
    return InputError(
        "invalid_age",
        f"{name!r} gives an age of {age:.0f} at the start of a period, not one from 0 to {OLDEST}. {remedy}.",
    )


def refuse_ages(factors: Mapping[str, FactorValue], names: Sequence[str]) -> None:
    """Refuses factors that hold an age, for a request that names no period."""
    for name in names:
        if factors.get(name) is not None:
            raise InputError("missing_period", f"{name!r} is an age, so it needs a start: give `period`.")


def aged(factors: Value, names: Sequence[str], start: Whole) -> Value:
    """The factors with the origins of these `names` as ages at the stamp `start`."""
    ages = {}
    for name in names:
        if (origin := factors.get(name)) is not None:
            ages[name] = age(origin if type(origin) is np.ndarray else _origin_stamp(name, origin), start)
    return factors | ages


def impossible_ages(factors: Value, names: Sequence[str]) -> Value:
    """The refusal of the first of these ages, in years, that is below 0 or above `OLDEST`."""
    problem = None
    for name in names:
        if (years := factors.get(name)) is not None and anywhere(wrong := (years < 0) | (years > OLDEST)):
            problem = either(problem, said(wrong, impossible, name, years))
    return problem


def with_ages(periods: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    """A table with its ages in years, at any `term_start` or else at `period`. Impossible ones stay in it.

    The origins stay in columns of their own, so a row that is given another start can be aged again.
    """
    for name in names:
        column, kept = factor_column(name), _kept(name)
        if column in periods.columns and periods.schema[column] != pl.Float64:
            periods = periods.with_columns(pl.Series(kept, origin_stamps(periods[column]), nan_to_null=True))
        if kept in periods.columns:
            start = _stamps(periods["term_start" if "term_start" in periods.columns else "period"])
            years = age(periods[kept].to_numpy(), start)
            periods = periods.with_columns(pl.Series(column, years, nan_to_null=True))
    return periods


def faults(periods: pl.DataFrame, name: str) -> list[tuple[pl.Series, str]]:
    """Marks the rows that may not be stored for their origin, with what is wrong with it."""
    dated, origin, age = periods.schema["period"] == pl.Date, pl.col(_kept(name)), pl.col(factor_column(name))
    periods = with_ages(periods, [name])
    is_year = pl.lit(True) if dated else pl.col("period").is_between(YEARS[0], YEARS[-1])
    late = (age < 0) | (origin > _stamps(periods["end"])) if dated else age < 0
    found = {
        f"goes with a period that {NO_YEAR}": ~is_year & origin.is_not_null(),
        "comes after its period, so it gives no age: correct it": is_year & late,
        f"gives an age above {OLDEST}: correct it, or make the factor numeric": is_year & (age > OLDEST),
    }
    return [(periods.select(where.fill_null(False)).to_series(), why) for why, where in found.items()]


def check_ages(period: Period, names: Sequence[str]) -> None:
    """Refuses one period that has any of those `faults`."""
    start = period.period
    for name in names:
        if not isinstance(origin := period.factors.get(name), str):
            continue
        if isinstance(start, int) and start not in YEARS:
            raise InputError("invalid_age", f"{name!r} is an age, but period {start} {NO_YEAR}.")
        day, calendar = _origin_stamp(name, origin), calendar_for(start)
        years = age(day, calendar.stamp(calendar.day(start)))
        if years < 0 or (period.end and day > DATES.stamp(DATES.day(period.end))):
            raise InputError("invalid_age", f"{name!r} is {origin}, after period {start}. Correct it.")
        if years > OLDEST:
            raise InputError(
                "invalid_age", f"{name!r} is {origin}, an age of {years:.0f} in period {start}. Correct it."
            )
