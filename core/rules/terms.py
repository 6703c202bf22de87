"""A policy's terms, as limits and scales see them: years, each of which begins with a renewal.

A numbered period is a term. A dated period belongs to the running term if it ends by that term's `term_end`,
or if it starts within 52 weeks of it and does not stretch it beyond fifteen months. Lengths are taken from
the dates, so that the terms do not change as exposure is earned. A period with nothing in it is in no term.
"""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from core.history.calendar import Due, is_before
from core.history.periods import Period, When
from core.history.rows import Rows
from core.history.terms import span_exposure, span_exposure_expr
from core.numerics.arrays import Bools, Floats, Ints, counts_before
from core.rules.scales.years import LONGEST_YEAR, YEAR_DAYS


@dataclass(slots=True)
class Term:
    """The periods of one term, and what the last of them to say so was billed."""

    start: When
    place: int  # of its first period, among the policy's
    periods: list[Period]
    billed_coefficient: float | None = None
    billed_level: str | None = None
    last_day: dt.date = dt.date.min
    years: float = 0.0

    def holds(self, day: When) -> bool:
        """Whether a day after its start still lies in this term."""
        if isinstance(day, dt.date) and isinstance(self.start, dt.date):
            return day <= self.last_day or (day - self.start).days < YEAR_DAYS
        return False


def terms_of(ordered: Sequence[Period], as_of: dt.date | None) -> list[Term]:
    """Gathers a policy's periods, in order and earned to `as_of`, into terms."""
    terms: list[Term] = []
    for place, row in enumerate(ordered):
        start = row.period
        is_billed = row.billed_coefficient is not None or row.billed_level is not None
        if not (row.informs or is_billed or (as_of and is_before(as_of, start))):
            continue
        if isinstance(start, int) or row.end is None:
            terms.append(Term(start, place, [row], row.billed_coefficient, row.billed_level))
            continue
        last_day = max(row.end, row.term_end or row.end)
        if not terms or last_day > terms[-1].last_day:
            years = span_exposure(start, last_day)
            if not (terms and terms[-1].holds(start) and terms[-1].years + years <= LONGEST_YEAR):
                terms.append(Term(start, place, []))
            terms[-1].last_day = last_day
            terms[-1].years += years
        terms[-1].periods.append(row)
        if is_billed:
            terms[-1].billed_coefficient, terms[-1].billed_level = row.billed_coefficient, row.billed_level
    return terms


def locate_term(terms: Sequence[Term], day: When) -> tuple[int, bool]:
    """How many terms start before a day, and whether it lies inside the last of them or is a renewal."""
    count = len(terms)
    while count and not is_before(terms[count - 1].start, day):
        count -= 1
    renews = count < len(terms) and terms[count].start == day
    return count, count > 0 and not renews and terms[count - 1].holds(day)


class Terms(NamedTuple):
    """The terms of all policies of a table, in the order of its rows."""

    first: Ints  # each term's first row
    billed: Floats  # NaN where there is no `billed_coefficient`
    last_day: Ints | None  # if dated
    before: Ints  # for each row, and one beyond, the number of terms that start above it
    least_days: int  # for which a term holds, however soon it ends

    def locate(self, rows: Rows, due: Due) -> tuple[Ints, Ints, Bools]:
        """For each quote: its policy's first term, the first not before it, and whether it is mid-term."""
        own, stop = self.before.take(rows.firsts.take(due.policy)), self.before.take(due.stop)
        if self.last_day is None or not len(self.first):
            return own, stop, np.zeros(len(stop), bool)
        day, starts = due.period.to_physical().to_numpy(), rows["period"].take(self.first)
        has_more = stop < self.before.take(rows.firsts.take(due.policy + 1))
        renews = has_more & (starts.take(stop, mode="clip") == day)
        holds = (day <= self.last_day.take(stop - 1)) | (day - starts.take(stop - 1) < self.least_days)
        return own, stop, (stop > own) & ~renews & holds


def terms_of_rows(rows: Rows, as_of: dt.date | None, *, yearly: bool) -> Terms:
    """Gathers the rows of a table into terms, as `terms_of` does for one policy.

    Without `yearly`, short terms are not grouped into years: each ends on its own last day.
    """
    table, least_days = rows.table, YEAR_DAYS if yearly else 0
    stated = [pl.col(x).is_not_null() for x in ("billed_coefficient", "billed_level") if x in table.columns]
    is_billed = table.select(pl.any_horizontal(stated)).to_series().to_numpy() if stated else False
    takes_part = rows.informs | is_billed
    opens, last_day = takes_part, None
    if as_of is not None:
        takes_part |= (table["period"] > as_of).to_numpy()
        opens, last_day = _dated_terms(rows, np.flatnonzero(takes_part), least_days)
    before, first = counts_before(opens), np.flatnonzero(opens)
    billed = np.full(len(first), np.nan)
    if "billed_coefficient" in table.columns:
        said = np.flatnonzero(is_billed)
        term = before.take(said + 1) - 1
        latest = np.diff(term, append=-1) != 0
        billed[term[latest]] = rows["billed_coefficient"].take(said[latest])
    return Terms(first, billed, None if last_day is None else last_day.take(first), before, least_days)


def _dated_terms(rows: Rows, parts: Ints, least_days: int) -> tuple[Bools, Ints]:
    """Which rows open a term, and at those rows the term's last day. A pass takes a row of each policy."""
    ends = pl.max_horizontal(name for name in ("end", "term_end") if name in rows.table.columns)
    found = rows.table.select(ends.to_physical(), years=span_exposure_expr(pl.col("period"), ends))
    starts, last_day, years = rows["period"], *(column.to_numpy().copy() for column in found)
    opens, edges = np.zeros(len(starts), bool), parts.searchsorted(rows.firsts)
    place, stop = edges[:-1], edges[1:]
    place, stop = place[place < stop], stop[place < stop]
    running = parts.take(place)
    opens[running] = True
    while (goes_on := place + 1 < stop).any():
        place, stop, running = place[goes_on] + 1, stop[goes_on], running[goes_on]
        row = parts.take(place)
        within = last_day[row] <= last_day[running]
        holds = (starts[row] <= last_day[running]) | (starts[row] - starts[running] < least_days)
        extends = ~within & holds & (years[running] + years[row] <= LONGEST_YEAR)
        last_day[running[extends]] = last_day[row[extends]]
        years[running[extends]] += years[row[extends]]
        opens[row] = ~(within | extends)
        running = np.where(opens[row], row, running)
    return opens, last_day
