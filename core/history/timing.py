"""When a period lies changes the claims to expect of it: they follow a trend, and some are not yet known.

What is not yet known is told by `LateClaims` in a dated portfolio, and by `Development` in a numbered one.
All act as one factor on the period's exposure. The trend is that of the middle of the term's days that
count, so a change within a term does not move it.
"""

import datetime as dt
import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Self

import numpy as np
import polars as pl
from pydantic import Field, model_validator

from core.errors import Notice
from core.frozen import Caching, Frozen
from core.history.calendar import DATES, NUMBERS, Calendar, calendar_of
from core.numerics.arrays import Floats, Ints
from core.numerics.masks import Mask, Number, Whole, exp, least, looked_up, most

HORIZON = 2.0  # years past its origin, after which a trend is held
LONGEST_DELAY = 36_500  # days
STEEPEST_TREND = 5.0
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

    def factor(self, middle: Number) -> Number:
        """The trend at a time, on the scale of years."""
        return exp(least(most(self.delta * least(middle - self.origin, HORIZON), _LEAST_EXPONENT), 30.0))

    def is_held(self, middle: Number) -> Mask:
        """Whether a time is so far ahead that the trend has stopped growing."""
        return middle - self.origin > HORIZON + 1e-9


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
    def _missing(self) -> Floats:
        """Entry `k` is how many days' worth of claims are still to come from the latest `k` days."""
        return np.append(0.0, np.cumsum(1 - self.within(np.arange(self.days[-1] + 1))))

    def share(self, age: Whole, days: Whole) -> Number:
        """The share reported of the claims of so many `days`, the first of which lies `age` days back."""
        oldest, latest = (looked_up(self._missing, count) for count in (age + 1, age + 1 - days))
        return most(1 - (oldest - latest) / days, _LEAST_REPORTED)


Shares = Annotated[
    tuple[Annotated[float, Field(ge=0.001, le=2)], ...],
    Field(
        min_length=1,
        max_length=100,
        description="The share of its final count or amount that a numbered period shows: the latest, the "
        "one before, and so on. Older ones show all.",
    ),
]
LatestPeriod = Annotated[
    int | None,
    Field(
        description="With `development`, the period that shows its first share. It is taken from the data.",
        json_schema_extra={"readOnly": True},
    ),
]


@dataclass(frozen=True)
class Development:
    """The share of its final count or amount that each numbered period shows so far.

    A period after the latest is no more mature than that one.

    >>> young = Development((0.65, 0.86), latest=2024)
    >>> [young.share(NUMBERS.day(year)) for year in (2022, 2023, 2024, 2025)]
    [1.0, 0.86, 0.65, 0.65]
    """

    shares: tuple[float, ...]
    latest: int | None

    @cached_property
    def _by_age(self) -> Floats:
        return np.array([*self.shares, 1.0])

    def share(self, day: Whole) -> Number:
        """The share that the period of this day shows."""
        if self.latest is None:  # no period has exposure, so there is none to weigh
            return self.shares[0]
        return looked_up(self._by_age, self.latest - NUMBERS.when(day))


def middle(calendar: Calendar, first: Whole, last: Whole) -> Number:
    """The middle of the days from `first` to `last`, on the scale of years. That of 2024 is 2024.5."""
    return calendar.years(first) + most(last - first + 1, 1) / calendar.year_length(first) / 2


def _term_starts(periods: pl.DataFrame) -> Ints:
    return calendar_of(periods).days(periods["term_start" if "term_start" in periods.columns else "period"])


def term_years(periods: pl.DataFrame) -> Floats:
    """The start of each period's term in a table from `earned`, on the scale of years."""
    return calendar_of(periods).years(_term_starts(periods))  # type: ignore[no-any-return]


def middles(periods: pl.DataFrame, as_of: dt.date | None) -> Floats:
    """The middle of what each period's term had lived by `as_of`, in a table from `earned`."""
    if as_of is None or not calendar_of(periods).dated:
        return term_years(periods) + 0.5
    last = DATES.days(periods["covered_to" if "covered_to" in periods.columns else "end"])
    return middle(DATES, _term_starts(periods), least(last, as_of.toordinal()))  # type: ignore[no-any-return]


@dataclass(frozen=True)
class Timing:
    """A model's trend, late claims and development. With none it is false, and every factor is 1."""

    trend: Trend | None = None
    late_claims: LateClaims | None = None
    development: Development | None = None

    def __bool__(self) -> bool:
        return self.trend is not None or self.late_claims is not None or self.development is not None

    def factor(self, term_middle: Number, first: Whole, last: Whole, known_on: Whole) -> Number:
        """The factor on the exposure of the days from `first` to `last`, given the claims known on a day."""
        found = self.trend.factor(term_middle) if self.trend else 1.0
        if self.late_claims:
            return found * self.late_claims.share(known_on - first, most(last - first + 1, 1))
        return found * self.development.share(first) if self.development else found

    def many(self, periods: pl.DataFrame, as_of: dt.date | None) -> Floats:
        """The `factor` of each period of a table from `earned`."""
        first = last = known_on = 0
        if self.late_claims and as_of:
            first, known_on = DATES.days(periods["period"]), as_of.toordinal()  # type: ignore[assignment]
            last = least(DATES.days(periods["end"]), known_on)
        elif self.development:
            first = NUMBERS.days(periods["period"])  # type: ignore[assignment]
        return np.ones(periods.height) * self.factor(middles(periods, as_of), first, last, known_on)  # type: ignore[no-any-return]
