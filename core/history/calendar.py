"""The calendar of a portfolio: the order of its periods, and when each policy next renews.

The next renewal follows the last period lived. For numbered periods that is the last one with exposure, and
for dated ones the last begun by `as_of`. A policy that has lived none renews into its first period.
Quotes, renewals, scales and analyses all take it from here.
"""

import datetime as dt
from collections.abc import Sequence
from itertools import pairwise
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import polars as pl

from core.errors import InputError
from core.history.definition import Definition
from core.history.earning import check_when, earned_period
from core.history.periods import Period, When
from core.history.rows import Rows
from core.history.terms import is_open as is_open
from core.numerics.arrays import Floats, Ints

Window = tuple[dt.date, dt.date]

_EPOCH = dt.date(1970, 1, 1)
# A calendar with no leap day, so that anniversaries are whole years apart.
_DAYS_BEFORE = (0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334)


def years_of(period: When) -> float:
    """The start of a period, on a scale of years."""
    if isinstance(period, dt.date):
        return period.year + (_DAYS_BEFORE[period.month - 1] + period.day - 1) / 365
    return float(period)


def column_years(periods: pl.Series) -> Floats:
    """The starts of a column of periods, on the scale of `years_of`."""
    if periods.dtype != pl.Date:
        return periods.cast(pl.Float64).to_numpy()
    days = np.take(_DAYS_BEFORE, periods.dt.month().to_numpy() - 1) + periods.dt.day().to_numpy() - 1
    return np.asarray(periods.dt.year().to_numpy() + days / 365)


def day_observed(definition: Definition, as_of: dt.date | None) -> dt.date | None:
    """The last day observed, by default today. Only a dated portfolio has one."""
    return (as_of or dt.date.today()) if definition.dated else None


def is_before(first: When, second: When) -> bool:
    """Compares two periods of one portfolio, which are both numbers or both dates."""
    return first < second  # type: ignore[operator]


def after(moment: When) -> When:
    """The next numbered period, or the next day."""
    return moment + dt.timedelta(days=1) if isinstance(moment, dt.date) else moment + 1


def following(period: Period) -> When:
    """The start of the period that follows this one."""
    if isinstance(period.period, int):
        return after(period.period)
    if period.end is None or period.end == dt.date.max:
        raise InputError("invalid_period", f"No period follows that of {period.period}: give `period`.")
    return after(period.end)


def in_order(periods: Sequence[Period], as_of: dt.date | None) -> list[Period]:
    """A policy's periods by start, with what they had earned by `as_of`. Overlaps are refused."""
    ordered = sorted(periods, key=attrgetter("period"))
    for earlier, later in pairwise(ordered):
        if earlier.period == later.period:
            raise InputError("duplicate_period", f"The history has period {later.period} twice: keep one.")
        if earlier.end is not None and not is_before(earlier.end, later.period):
            raise InputError(
                "overlapping_periods",
                f"The period from {earlier.period} ends on {earlier.end}, but the next starts on "
                f"{later.period}: end it the day before.",
            )
    return ordered if as_of is None else [earned_period(period, as_of) for period in ordered]


def next_renewal(ordered: Sequence[Period], as_of: dt.date | None) -> When | None:
    """When a policy next renews, given its periods from `in_order`. None if it has no period."""
    for row in reversed(ordered):
        if row.exposure > 0 if as_of is None else not is_before(as_of, row.period):
            return following(row)
    return ordered[0].period if ordered else None


def last_observed(periods: pl.DataFrame) -> When | None:
    """The last period of a table that has exposure. A portfolio's coming renewal is the one `after` it."""
    last: When | None = periods.select(pl.col("period").filter(pl.col("exposure") > 0).max()).item()
    return last


def locate(ordered: list[Period], period: When | None) -> tuple[list[Period], Period | None]:
    """The periods before `period`, and the one that lends it its factors: itself, else the last before it."""
    count = len(ordered)
    while count and period is not None and not is_before(ordered[count - 1].period, period):
        count -= 1
    if count < len(ordered) and ordered[count].period == period:
        return ordered[:count], ordered[count]
    return ordered[:count], ordered[count - 1] if count else None


class Due(NamedTuple):
    """Periods to quote, located among `Rows` as `locate` does for one policy."""

    period: pl.Series
    policy: Ints
    source: Ints  # the row that lends the period its factors
    stop: Ints  # the first row of the policy that is not before the period


def due_for_renewal(
    rows: Rows, definition: Definition, period: When | None, window: Window | None, as_of: dt.date | None
) -> Due:
    """The policies with a row in `period` or the one before; if dated, those that next renew in `window`."""
    starts, firsts = rows["period"], rows.firsts[:-1]
    if as_of is not None:
        if window is None or period is not None:
            raise InputError("window_needed", "This portfolio is dated: give a `window`, and no `period`.")
        first, last, today = ((day - _EPOCH).days for day in (*window, as_of))
        begun = rows.count(starts <= today)
        quoted = np.where(begun > 0, rows["end"].take(firsts + begun - 1) + 1, starts.take(firsts))
        due = (first <= quoted) & (quoted <= last)
    elif window is not None:
        raise InputError("not_dated", "This portfolio has numbered periods: give `period`, not a `window`.")
    elif period is None:
        raise InputError("no_history", "No period has exposure yet, so give the `period` to renew.")
    else:
        check_when(period, definition)
        quoted = np.full(rows.policies, period)
    stop = firsts + rows.count(starts < (period if as_of is None else quoted.take(rows.policy)))
    stored = (stop < rows.firsts[1:]) & (starts.take(stop, mode="clip") == quoted)
    if as_of is None:
        due = stored | ((stop > firsts) & (starts.take(stop - 1) == quoted - 1))
    periods = pl.Series(quoted[due]).cast(rows.table.schema["period"])
    return Due(periods, np.flatnonzero(due), (stop - 1 + stored)[due], stop[due])
