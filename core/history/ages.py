"""A factor of the kind `age` is stored as its origin, a date or a year, and rated as the whole years since.

Only this module turns one into the other. Training gets ages from `earned`, and rating from `PriorModel`.
Days are numbers like 20240229 here, so a birthday of 29 February comes on 1 March in other years. A year
alone, as an origin or as a numbered period, stands for its 1 January.
"""

import datetime as dt
import re
from collections.abc import Mapping, Sequence

import polars as pl

from core.errors import InputError
from core.history.factors import encode
from core.history.periods import FactorValue, Period, When, factor_column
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


def _day(when: When) -> int:
    return (
        when.year * _YEAR + when.month * 100 + when.day if isinstance(when, dt.date) else when * _YEAR + 101
    )


def _origin_day(origin: str) -> int:
    return int(origin.replace("-", "").ljust(8, "0")) + 101 * (len(origin) == 4)


def _days(when: pl.Expr, dated: bool) -> pl.Expr:
    if not dated:
        return when * _YEAR + 101
    return when.dt.year().cast(pl.Int64) * _YEAR + when.dt.month().cast(pl.Int64) * 100 + when.dt.day()


def _origin_days(origins: pl.Series) -> pl.Series:
    coded = encode(origins)
    return pl.Series([*map(_origin_day, coded.levels), None], dtype=pl.Int64).gather(coded.codes)


def _years(start: pl.Expr, origin: pl.Expr) -> pl.Expr:
    passed = start - origin
    return pl.when(passed.is_between(1 - _YEAR, 0)).then(0).otherwise(passed // _YEAR).cast(pl.Float64)


def _kept(name: str) -> str:
    return f"origin:{name}"


def impossible(name: str, age: float) -> InputError:
    """The refusal of an age below 0 or above `OLDEST`."""
    remedy = "Periods must be years, such as 2024" if age < -1000 else "Correct its date, or the period"
    return InputError(
        "invalid_age",
        f"{name!r} gives an age of {age:.0f} at the start of a period, not one from 0 to {OLDEST}. {remedy}.",
    )


def aged(
    factors: Mapping[str, FactorValue], names: Sequence[str], start: When | None
) -> dict[str, FactorValue]:
    """The factors, with the origins of these `names` as ages at `start`.

    What begins within the year from `start`, as a car that is registered in May of a numbered period, is 0.
    """
    found = dict(factors)
    for name in names:
        if (value := found.get(name)) is None:
            continue
        if start is None:
            raise InputError("missing_period", f"{name!r} is an age, so it needs a start: give `period`.")
        passed = _day(start) - _origin_day(origin_of(name, value))
        found[name] = age = 0.0 if -_YEAR < passed < 0 else float(passed // _YEAR)
        if not 0 <= age <= OLDEST:
            raise impossible(name, age)
    return found


def with_ages(periods: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    """Computes `aged` for a table, and leaves impossible ages in it.

    The origins stay in columns of their own, so a row that is given another start can be aged again.
    """
    for name in names:
        column, kept = factor_column(name), _kept(name)
        if column in periods.columns and periods.schema[column] != pl.Float64:
            periods = periods.with_columns(_origin_days(periods[column]).alias(kept))
        if kept in periods.columns:
            start = _days(pl.col("period"), periods.schema["period"] == pl.Date)
            periods = periods.with_columns(_years(start, pl.col(kept)).alias(column))
    return periods


def faults(periods: pl.DataFrame, name: str) -> list[tuple[pl.Series, str]]:
    """Marks the rows that may not be stored for their origin, with what is wrong with it."""
    dated, origin, age = periods.schema["period"] == pl.Date, pl.col(_kept(name)), pl.col(factor_column(name))
    periods = with_ages(periods, [name])
    is_year = pl.lit(True) if dated else pl.col("period").is_between(YEARS[0], YEARS[-1])
    late = (age < 0) | (origin > _days(pl.col("end"), dated)) if dated else age < 0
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
        day = _origin_day(origin)
        if day >= _day(start) + _YEAR or (period.end and day > _day(period.end)):
            raise InputError("invalid_age", f"{name!r} is {origin}, after period {start}. Correct it.")
        if (age := (_day(start) - day) // _YEAR) > OLDEST:
            raise InputError(
                "invalid_age", f"{name!r} is {origin}, an age of {age} in period {start}. Correct it."
            )
