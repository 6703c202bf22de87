"""A term runs from one renewal to the next. A period with no end reads as one term after another.

Its anniversaries count from the day after its `term_end`, or else from its start. That of 29 February is
1 March in a year that has no such day, so every term is a whole year long.
"""

import calendar
import datetime as dt
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from core.history.left_out import in_claim_order, with_counts
from core.history.periods import Period, When

DAY = dt.timedelta(days=1)
OPEN_YEARS = 50
YEAR_DAYS = 364  # contracts of 52 weeks, or of 365 days in a leap year, renew before the anniversary
# An open period's exposure is spread over its whole length, or else it says nothing of a single year.
LEAST_RATE = 0.1
EXPOSURE_TOLERANCE = 0.02  # years by which an exposure may differ from its dates with no warning


def span_exposure(start: dt.date, end: dt.date) -> float:
    """The days covered, `end` included, over the days in the year that begins at `start`."""
    return ((end - start).days + 1) / (365 + calendar.isleap(start.year + (start.month > 2)))


def span_exposure_expr(start: pl.Expr, end: pl.Expr) -> pl.Expr:
    """Computes `span_exposure` for two columns of dates."""
    year = start.dt.year() + (start.dt.month() > 2).cast(pl.Int32)
    leap = (year % 4 == 0) & ((year % 100 != 0) | (year % 400 == 0))
    return ((end - start).dt.total_days() + 1) / (365 + leap.cast(pl.Int64))


def anniversary(day: dt.date, years: int) -> dt.date:
    """The same day so many years on, or the last day of the calendar if that comes sooner."""
    if day.year + years > dt.MAXYEAR:
        return dt.date.max
    return dt.date(day.year + years, day.month, 1) + (day.day - 1) * DAY


def is_open(start: When, end: dt.date | None) -> bool:
    """Whether a dated period has no real end: none at all, or one 50 years or more after its start."""
    if not isinstance(start, dt.date):
        return False
    return (
        end is None
        or end == dt.date.max
        or (end.year - start.year >= OPEN_YEARS and end >= anniversary(start, OPEN_YEARS))
    )


def is_open_expr(start: pl.Expr, end: pl.Expr) -> pl.Expr:
    """Computes `is_open` for two columns of dates, whose ends are all given."""
    far = start.dt.month_start().dt.offset_by(f"{OPEN_YEARS}y") + pl.duration(days=start.dt.day() - 1)
    return (end == dt.date.max) | (end >= far)


def term_end_of(period: Period) -> dt.date | None:
    """The period's `term_end`. One that is itself open says nothing."""
    return None if period.term_end is None or is_open(period.period, period.term_end) else period.term_end


def into_terms(period: Period, through: dt.date) -> list[Period]:
    """Cuts an open period at each anniversary up to the day `through`. Any other period is left whole.

    Each part has its `term_end`, and the last stays open. Claims follow their dates, and a count with no
    dates belongs to the first part.
    """
    start = period.period
    if not isinstance(start, dt.date) or not is_open(start, period.end):
        return [period]
    stated = term_end_of(period)
    anchor, years = (stated + DAY, 0) if stated else (start, 1)
    starts = [start]
    while (day := anniversary(anchor, years)) <= through and day < dt.date.max:
        starts.append(day)
        years += 1
    return _parts(period, starts, [*(each - DAY for each in starts[1:]), day - DAY])


def lived_terms(period: Period, as_of: dt.date, quoted: When | None = None) -> list[Period]:
    """An open period as closed terms: as many as have begun by `as_of`, or by its latest claim.

    It is also cut on the `quoted` day, so that no exposure or claim from that day on precedes the quote.
    """
    *terms, last = into_terms(
        period, max([as_of, *(each.date for each in period.claim_details if each.date)])
    )
    assert isinstance(last.period, dt.date)
    assert last.term_end
    exposure = yearly_exposure(period) * span_exposure(last.period, last.term_end)
    terms.append(replace(last, end=last.term_end, exposure=exposure))
    for place, term in enumerate(terms):
        start, end = term.period, term.end
        if isinstance(quoted, dt.date) and isinstance(start, dt.date) and end and start < quoted <= end:
            share = (quoted - start).days / ((end - start).days + 1)
            before, rest = _parts(term, [start, quoted], [end, end])
            before.exposure, rest.exposure = term.exposure * share, term.exposure * (1 - share)
            rest.billed_coefficient, rest.billed_level = term.billed_coefficient, term.billed_level
            return [*terms[:place], before, rest, *terms[place + 1 :]]
    return terms


def yearly_exposure(period: Period) -> float:
    """The exposure that an open period earns in a year."""
    assert isinstance(period.period, dt.date)
    rate = period.exposure / span_exposure(period.period, period.end or dt.date.max)
    return rate if rate >= LEAST_RATE else 1.0


def _parts(period: Period, starts: Sequence[dt.date], term_ends: Sequence[dt.date]) -> list[Period]:
    """Cuts a period into parts with these starts. If it lists more claims than it counts, so do they."""
    rate, ends = yearly_exposure(period), [*(each - DAY for each in starts[1:]), period.end or dt.date.max]
    listed = in_claim_order(period.claim_details)
    places = [max(bisect_right(starts, claim.date or starts[0]) - 1, 0) for claim in listed]
    parts, first = [], period
    for place, (start, end, term_end) in enumerate(zip(starts, ends, term_ends, strict=True)):
        own = [claim for claim, at in zip(listed, places, strict=True) if at == place]
        part = replace(
            period,
            period=start,
            end=end,
            term_end=term_end,
            exposure=rate * span_exposure(start, end),
            claim_details=tuple(own),
            cancelled=period.cancelled and place == len(starts) - 1,
        )
        if place:
            counted = own[: places[: period.claims].count(place)]
            part, first = with_counts(part, counted, keep=True), with_counts(first, counted, keep=False)
            part.billed_coefficient = part.billed_level = None  # they were billed for the first term
        parts.append(part)
    parts[0] = replace(
        parts[0], claims=first.claims, claims_by_type=first.claims_by_type, amount=first.amount
    )
    return parts
