"""When a period lies changes the claims to expect of it: they follow a trend, and some are reported late.

Both act as one factor on the period's exposure. A dated period counts by the days that it had lived on the
day on which its claims are known.
"""

import datetime as dt
import math
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Self

import numpy as np
import polars as pl
from pydantic import Field, model_validator

from core.errors import Notice
from core.frozen import Caching, Frozen
from core.history.calendar import column_years, years_of
from core.history.periods import Period, When
from core.history.terms import span_exposure, span_exposure_expr
from core.numerics.arrays import Bools, Floats, Ints

HORIZON = 2.0  # years past its origin, after which a trend is held
LONGEST_DELAY = 36_500  # days
STEEPEST_TREND = 5.0
_YEAR = 365  # days, on the scale of `years_of`
_PAST_HORIZON = HORIZON + 1e-9
# The factors stay above these, because a period that expects no claim at all cannot have had one.
_LEAST_REPORTED, _LEAST_EXPONENT = 1e-6, -30.0

TREND_HELD = Notice(
    code="trend_held",
    message=f"The quoted period is more than {HORIZON:g} years past the last one of the training, so the "
    "trend is held where it was then. Train again on recent periods.",
)


class Trend(Frozen):
    """Claims are multiplied by `exp(delta × τ)`: τ runs from `origin` to a period's middle, up to 2 years."""

    delta: float = Field(ge=-STEEPEST_TREND, le=STEEPEST_TREND, description="The log of a year's growth.")
    origin: float = Field(
        description="The middle of the last training period, in years: 2006.5 for the period 2006."
    )
    standard_error: float | None = Field(None, ge=0, description="Of `delta`, clustered by policy.")

    @property
    def growth(self) -> float:
        """The share by which claims rise in a year."""
        return math.expm1(self.delta)

    def one(self, middle: float) -> float:
        return math.exp(min(max(self.delta * min(middle - self.origin, HORIZON), _LEAST_EXPONENT), 30.0))

    def many(self, middles: Floats) -> Floats:
        return np.exp(np.clip(self.delta * np.minimum(middles - self.origin, HORIZON), _LEAST_EXPONENT, 30.0))


class LateClaims(Caching):
    """The share of claims that are reported within so many days. It is 1 after the last point."""

    days: tuple[Annotated[int, Field(ge=0, le=LONGEST_DELAY)], ...] = Field(min_length=1, max_length=2000)
    reported: tuple[Annotated[float, Field(ge=0, le=1)], ...] = Field(
        description="Read straight between the points, from 0 at day 0 unless that day is given."
    )

    @model_validator(mode="after")
    def _is_a_curve(self) -> Self:
        if len(self.days) != len(self.reported):
            raise ValueError(
                f"there are {len(self.days)} `days` and {len(self.reported)} `reported`: give one for each"
            )
        for (day, share), (next_day, next_share) in pairwise(zip(self.days, self.reported, strict=True)):
            if day >= next_day:
                raise ValueError(f"`days` has {next_day} after {day}: sort them and give each once")
            if share > next_share:
                raise ValueError(
                    f"`reported` falls from {share} to {next_share}: give the share reported so far"
                )
        return self

    def within(self, days: Ints) -> Floats:
        """The share of claims that are reported within each of these delays."""
        start = [] if self.days[0] == 0 else [0]
        return np.asarray(np.interp(days, [*start, *self.days], [*start, *self.reported], right=1.0))

    @cached_property
    def _missing(self) -> list[float]:
        """Entry `k` is how many days' worth of claims are still to come from the latest `k` days."""
        return [0.0, *np.cumsum(1 - self.within(np.arange(self.days[-1] + 1))).tolist()]

    def one(self, age: int, days: int) -> float:
        """The share reported of the claims of so many `days`, the first of which lies `age` days back."""
        missing, top = self._missing, self.days[-1] + 1
        oldest, latest = (missing[min(max(each, 0), top)] for each in (age + 1, age + 1 - days))
        return max(1 - (oldest - latest) / days, _LEAST_REPORTED)

    def many(self, ages: Ints, days: Ints) -> Floats:
        oldest, latest = (np.take(self._missing, each, mode="clip") for each in (ages + 1, ages + 1 - days))
        return np.asarray(np.maximum(1 - (oldest - latest) / days, _LEAST_REPORTED))


@dataclass(slots=True)
class CutPeriod(Period):
    """A period whose first days lie before a rule's window. A table has `counted_from` as a column."""

    counted_from: dt.date = dt.date.min

    @classmethod
    def of(cls, row: Period, counted_from: dt.date) -> Self:
        return cls(
            **{each.name: getattr(row, each.name) for each in fields(Period)}, counted_from=counted_from
        )


def _first_days(periods: pl.DataFrame) -> pl.Series:
    """The first day of each period that counts, or its number."""
    return periods["counted_from" if "counted_from" in periods.columns else "period"]


def _ages_and_days(periods: pl.DataFrame, as_of: dt.date | None) -> tuple[Ints, Ints]:
    """For each dated period, the age of its first day that counts, and the days lived, at least one."""
    known = pl.lit(as_of, pl.Date)
    if "known_on" in periods.columns:  # a replayed renewal knows only what was known then
        known = pl.col("known_on").fill_null(known)
    age, length = ((day - _first_days(periods)).dt.total_days() for day in (known, pl.col("end")))
    found = periods.select(age=age, days=pl.min_horizontal(age, length).clip(0) + 1)
    return found["age"].to_numpy(), found["days"].to_numpy()


def _half(start: dt.date, days: int) -> float:
    """Half of so many days from `start`, in years. A whole year gives 0.5, a leap year too."""
    return days * span_exposure(start, start) / 2


def _halves(starts: pl.Series, days: Ints) -> Floats:
    a_day = pl.select(span_exposure_expr(pl.lit(starts), pl.lit(starts))).to_series().to_numpy()
    return np.asarray(days * a_day / 2)


def middles(periods: pl.DataFrame, as_of: dt.date | None) -> Floats:
    """The middle of what each period has lived, in years. A numbered period counts as a year."""
    starts = column_years(_first_days(periods))
    if periods.schema["period"] != pl.Date:
        return starts + 0.5
    return starts + _halves(_first_days(periods), _ages_and_days(periods, as_of)[1])


@dataclass(frozen=True)
class Timing:
    """A model's trend and late claims. With neither it is false, and every factor is 1."""

    trend: Trend | None = None
    late_claims: LateClaims | None = None

    def __bool__(self) -> bool:
        return self.trend is not None or self.late_claims is not None

    def one(self, row: Period, as_of: dt.date | None) -> float:
        """The factor on the exposure of a past period, whose claims are known up to `as_of`."""
        start, half, reported = row.counted_from if isinstance(row, CutPeriod) else row.period, 0.5, 1.0
        if isinstance(start, dt.date) and row.end and as_of:
            age = (as_of - start).days
            days = max(min(age, (row.end - start).days), 0) + 1
            half = _half(start, days)
            reported = self.late_claims.one(age, days) if self.late_claims else 1.0
        return reported * self.trend.one(years_of(start) + half) if self.trend else reported

    def many(self, periods: pl.DataFrame, as_of: dt.date | None) -> Floats:
        found = self.trend.many(middles(periods, as_of)) if self.trend else np.ones(periods.height)
        return found * self.late_claims.many(*_ages_and_days(periods, as_of)) if self.late_claims else found

    def latest_years(self, count: int) -> list[float]:
        """The trend in so many years, the last of which is that of the training."""
        trend = self.trend
        return [trend.one(trend.origin + 1 - count + year) if trend else 1.0 for year in range(count)]

    def reported_after(self, row: Period, years: float) -> float:
        """The share of a period's claims that are known when so many years have passed since its start."""
        if self.late_claims is None:
            return 1.0
        days = passed = max(round(_YEAR * years), 1)
        if row.end and isinstance(row.period, dt.date):
            days = min((row.end - row.period).days + 1, passed)
        return self.late_claims.one(passed - 1, days)

    def quoted(
        self, period: When | None, source: Period, as_of: dt.date | None, warnings: list[Notice]
    ) -> float:
        """The trend at the middle of a quoted period, which lasts a year unless it is stored as `source`.

        A newcomer who names no period starts on `as_of`, or else in the period after the training.
        """
        if self.trend is None:
            return 1.0
        start, half = as_of if period is None else period, 0.5
        if isinstance(start, dt.date) and source.period == start and source.end and source.end < dt.date.max:
            half = _half(start, (source.end - start).days + 1)
        middle = self.trend.origin + 1 if start is None else years_of(start) + half
        if middle - self.trend.origin > _PAST_HORIZON:
            warnings.append(TREND_HELD)
        return self.trend.one(middle)

    def many_quoted(self, periods: pl.Series, rows: pl.DataFrame, source: Ints) -> tuple[Floats, Bools]:
        """The same for many quotes, each with its `source` among `rows`; and which get the warning."""
        if self.trend is None:
            return np.ones(len(periods)), np.zeros(len(periods), bool)
        half = np.full(len(periods), 0.5)
        if periods.dtype == pl.Date:
            start, end = rows["period"].gather(source), rows["end"].gather(source)
            days = (end - start).dt.total_days().to_numpy() + 1
            half = np.where(((start == periods) & (end < dt.date.max)).to_numpy(), _halves(start, days), half)
        middle = column_years(periods) + half
        return self.trend.many(middle), middle - self.trend.origin > _PAST_HORIZON
