"""The calendar's rules for a stored period's dates, as writes and checks need them."""

import datetime as dt

import polars as pl

from core.errors import Notice
from core.history.calendar import DATES, LAST_DAY, OPEN_YEARS
from core.history.periods import Period, When
from core.history.timeline import LEAST_RATE as LEAST_RATE

DAY = dt.timedelta(days=1)
EXPOSURE_TOLERANCE = 0.02  # years by which an exposure may differ from its dates with no warning
LONG_FIRST_TERM = dt.timedelta(550)  # an open period's `term_end` that is further off may be a later term's


def span_exposure(start: dt.date, end: dt.date) -> float:
    """The days covered, `end` included, over the days in the year that begins at `start`."""
    return ((end - start).days + 1) / DATES.year_length(start.toordinal())  # type: ignore[no-any-return]


def span_exposure_expr(start: pl.Expr, end: pl.Expr) -> pl.Expr:
    """Computes `span_exposure` for two columns of dates."""
    year = start.dt.year() + (start.dt.month() > 2).cast(pl.Int32)
    leap = (year % 4 == 0) & ((year % 100 != 0) | (year % 400 == 0))
    return ((end - start).dt.total_days() + 1) / (365 + leap.cast(pl.Int64))


def anniversary(day: dt.date, years: int) -> dt.date:
    """The same day so many years on, or the last day of the calendar if that comes sooner."""
    return DATES.when(min(DATES.months_on(day.toordinal(), 12 * years), LAST_DAY))


def is_open(start: When, end: dt.date | None) -> bool:
    """Whether a dated period has no real end: none at all, or one 50 years or more after its start."""
    return isinstance(start, dt.date) and DATES.is_open(
        start.toordinal(), end.toordinal() if end else LAST_DAY
    )


def is_open_expr(start: pl.Expr, end: pl.Expr) -> pl.Expr:
    """Computes `is_open` for two columns of dates, whose ends are all given."""
    far = start.dt.month_start().dt.offset_by(f"{OPEN_YEARS}y") + pl.duration(days=start.dt.day() - 1)
    return (end == dt.date.max) | (end >= far)


def term_end_of(period: Period) -> dt.date | None:
    """The period's `term_end`. One that is itself open says nothing."""
    return None if period.term_end is None or is_open(period.period, period.term_end) else period.term_end


def long_first_term(which: str) -> Notice:
    """Warns of an open period whose `term_end` has been moved on at each renewal, and its start has not."""
    message = (
        f"The `term_end` of {which} is over 18 months after its start, so all up to then is one term, in "
        "which limits move once. If it has renewed yearly, give the end of its first term, or none."
    )
    return Notice(code="long_first_term", message=message)


def yearly_exposure(period: Period) -> float:
    """The exposure that an open period earns in a year."""
    assert isinstance(period.period, dt.date)
    rate = period.exposure / span_exposure(period.period, period.end or dt.date.max)
    return rate if rate >= LEAST_RATE else 1.0
