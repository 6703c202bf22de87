"""The calendar of a portfolio: the order of its periods, and when each policy next renews.

The next renewal follows the term of the last period lived. For numbered periods that is the last one with
exposure, and for dated ones the last begun by `as_of`. A policy that has lived none renews into its first.
Quotes, renewals, scales and analyses all take it from here.
"""

import datetime as dt
import time
from collections.abc import Sequence
from itertools import pairwise
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import polars as pl

from core.errors import InputError, Notice
from core.history.definition import Definition
from core.history.earning import check_when
from core.history.periods import History, Period, When
from core.history.rows import Rows
from core.history.term_tables import (
    NO_DAY,
    anchors,
    anniversaries,
    day_number,
    days_of,
    open_rows,
    term_ends,
    years_until,
)
from core.history.terms import anniversary, term_end_of
from core.history.terms import is_open as is_open
from core.numerics.arrays import Bools, Floats, Ints

Window = tuple[dt.date, dt.date]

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


def later(start: When, years: int) -> When:
    """The start of the period so many years on."""
    return anniversary(start, years) if isinstance(start, dt.date) else start + years


def following(period: Period) -> When:
    """The start of the term that follows this period's. An open period must first be cut into its terms."""
    if isinstance(period.period, int):
        return after(period.period)
    end = term_end_of(period) or period.end
    if end is None or end == dt.date.max:
        raise InputError("invalid_period", f"No period follows that of {period.period}: give `period`.")
    return after(end)


def in_order(periods: Sequence[Period]) -> list[Period]:
    """A policy's periods by start. Overlaps are refused."""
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
    return ordered


def next_renewal(ordered: Sequence[Period], as_of: dt.date | None) -> When | None:
    """When a policy next renews, given its closed periods in order. None if it has no period."""
    for row in reversed(ordered):
        if row.exposure > 0 if as_of is None else not is_before(as_of, row.period):
            return following(row)
    return ordered[0].period if ordered else None


def last_credible_year() -> int:
    """The next calendar year. A numbered period later than it that has exposure is taken for a slip."""
    return time.localtime().tm_year + 1


class Latest(NamedTuple):
    """The last period that has exposure, and apart from it the last `stray` one, such as 20245."""

    credible: When | None
    stray: int | None

    @property
    def period(self) -> When | None:
        """The one that a portfolio's coming renewal is `after`. If all are stray, they are not years."""
        return self.stray if self.credible is None else self.credible

    @property
    def warnings(self) -> list[Notice]:
        """What to say when a default period has passed over a stray one."""
        if self.credible is None or self.stray is None:
            return []
        message = (
            f"Period {self.stray} has exposure, but is later than next year, so {self.credible} is taken as "
            "the last period. Correct that row, or name the period that you want."
        )
        return [Notice(code="implausible_period", message=message)]


def latest(history: History) -> Latest:
    """Finds the last periods of a history."""
    periods, period, exposed = history.periods, pl.col("period"), pl.col("exposure") > 0
    last = periods.select(period.filter(exposed).max()).item()
    if not isinstance(last, int) or last <= (year := last_credible_year()):
        return Latest(last, None)
    return Latest(periods.select(period.filter(exposed & (period <= year)).max()).item(), last)


def latest_of(parts: Sequence[Latest]) -> Latest:
    """Joins what `latest` found in each shard."""
    return Latest(
        max((part.credible for part in parts if part.credible is not None), default=None),
        max((part.stray for part in parts if part.stray is not None), default=None),
    )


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


class Renewing(NamedTuple):
    """Which policies a renewal takes, and for which period each would be quoted."""

    quoted: Ints  # a number, or a day
    due: Bools
    cancelled: int  # the policies that would be due, had they not been cancelled


def renewing(
    stored: Rows,
    definition: Definition,
    period: When | None,
    window: Window | None,
    as_of: dt.date | None,
    next_only: bool = False,
) -> Renewing:
    """Takes the policies with a row in `period` or the one before; if dated, those that renew in `window`.

    A window takes a policy at its next renewal and, unless `next_only`, on one `_further_day`.
    """
    if as_of is not None:
        if window is None or period is not None:
            raise InputError("window_needed", "This portfolio is dated: give a `window`, and no `period`.")
        return _in_window(stored, window, as_of, next_only)
    if window is not None:
        raise InputError("not_dated", "This portfolio has numbered periods: give `period`, not a `window`.")
    if period is None:
        raise InputError("no_history", "No period has exposure yet, so give the `period` to renew.")
    check_when(period, definition)
    assert isinstance(period, int)
    starts, quoted = stored["period"], np.full(stored.policies, period)
    taken = np.logical_or.reduceat((starts == period) | (starts == period - 1), stored.firsts[:-1])
    due = taken & ~_cancelled_by(stored, quoted)
    return Renewing(quoted, due, int(taken.sum() - due.sum()))


def _in_window(stored: Rows, window: Window, as_of: dt.date, next_only: bool) -> Renewing:
    first, last, today = map(day_number, (*window, as_of))
    begun = stored.count(stored["period"] <= today)
    current = stored.table[stored.firsts[:-1] + np.maximum(begun - 1, 0)]
    days = [np.where(begun > 0, _following(current, today), days_of(current["period"]))]
    if not next_only:
        days.append(_further_day(current, stored.table[stored.firsts[1:] - 1], last))
    quoted, taken = np.full(stored.policies, NO_DAY), np.zeros(stored.policies, bool)
    for day in days:
        inside = (first <= day) & (day <= last)
        taken |= inside
        quoted = np.where(inside & ~_cancelled_by(stored, day), np.maximum(quoted, day), quoted)
    due = quoted != NO_DAY
    return Renewing(quoted, due, int(taken.sum() - due.sum()))


def _following(periods: pl.DataFrame, today: int) -> Ints:
    """The day after each period's term; for an open period, its first anniversary after `today`."""
    ends, opened = term_ends(periods), open_rows(periods)
    days = np.where(ends == NO_DAY, days_of(periods["end"]), ends) + 1
    anchor, first = anchors(periods.filter(opened))
    days[opened] = anniversaries(anchor, np.maximum(years_until(anchor, today) + 1, first))
    return days


def _further_day(current: pl.DataFrame, final: pl.DataFrame, last: int) -> Ints:
    """A day beside its next renewal on which a window that ends on `last` takes each policy.

    An open policy renews on every anniversary. Without `term_end` a change looks like a renewal, so the true
    one may be where the stored cover ends.
    """
    unsure, opened = (term_ends(current) == NO_DAY) | (term_ends(final) == NO_DAY), open_rows(final)
    days = np.where(unsure, _following(final, last), NO_DAY)
    anchor, first = anchors(final.filter(opened))
    years = years_until(anchor, last)
    days[opened] = np.where(years >= first, anniversaries(anchor, years), NO_DAY)
    return days


def _cancelled_by(stored: Rows, quoted: Ints) -> Bools:
    """Whether each policy's cover has ended in a cancellation, and not begun again, by its quoted period."""
    cancelled = stored.flags("cancelled")
    if not cancelled.any():
        return np.zeros(stored.policies, bool)
    starts = stored["period"]
    begun = stored.count(starts <= quoted.take(stored.policy))
    row = stored.firsts[:-1] + np.maximum(begun - 1, 0)
    # An open period that is marked as cancelled gives no day, so it is not renewed on any.
    ends = np.where(open_rows(stored.table), starts, stored["end"]) if "end" in stored.table else starts
    return np.asarray(cancelled.take(row) & (ends.take(row) < quoted))


def located(rows: Rows, taken: Renewing) -> Due:
    """Finds the periods that are due among rows that have been read for a quote."""
    starts, firsts, quoted, due = rows["period"], rows.firsts, taken.quoted, taken.due
    same = rows.table.schema["period"] != pl.Date and len(quoted) > 0  # which spares a large array
    stop = firsts[:-1] + rows.count(starts < (quoted[0] if same else quoted.take(rows.policy)))
    stored = (stop < firsts[1:]) & (starts.take(stop, mode="clip") == quoted)
    periods = pl.Series(quoted[due]).cast(rows.table.schema["period"])
    return Due(periods, np.flatnonzero(due), (stop - 1 + stored)[due], stop[due])
