"""Finds the term of each row of a table with `terms_of`, and the exposure that its dates then give."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from core.history.calendar import DATES, EPOCH
from core.history.timeline import Span, terms_of
from core.numerics.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Spans:
    """The periods of one policy or of many, in order, as whole numbers of days."""

    policy: Ints  # a number that rises from each policy to the next
    start: Ints
    end: Ints  # a numbered period is its own end
    term_end: Ints  # the start, where a period has none
    cancelled: Ints

    @classmethod
    def of(cls, periods: pl.DataFrame, policy: pl.Series | None = None) -> Self:
        """Reads a table in which each policy's rows lie together. `policy` may number them."""
        policy = periods["policy_id"].rle_id() if policy is None else policy
        days = (periods.get_column(x, default=periods["period"]) for x in ("period", "end", "term_end"))
        cancelled = periods.get_column("cancelled", default=pl.zeros(periods.height, pl.Int8, eager=True))
        columns = policy, *(x.fill_null(periods["period"]) for x in days), cancelled
        return cls(*(x.cast(pl.Int64).fill_null(0).to_numpy() for x in columns))

    def on_line(self, days: Ints) -> Ints:
        """Puts the policies' days one after another on one line, so that one search serves them all."""
        return (self.policy << 33) + days

    @cached_property
    def is_open(self) -> Bools:
        return np.asarray(DATES.is_open(self.start + EPOCH, self.end + EPOCH) & (self.end > self.start))

    @cached_property
    def first(self) -> Ints:
        """The row of the first period of each period's term."""
        first = np.arange(len(self.start))
        for rows in self._with_changes():
            days = (each[rows] + EPOCH for each in (self.start, self.end, self.term_end))
            columns = [*days, self.cancelled[rows] > 0]
            if rows.shape[1] == 1:  # one run is quicker as plain numbers
                columns = [each[:, 0].tolist() for each in columns]
            spans = [
                Span(start, end, 0.0, None, term_end=term_end, cancelled=cancelled)
                for start, end, term_end, cancelled in zip(*columns, strict=True)
            ]
            starts = np.reshape([term.start - EPOCH for term in terms_of(spans)], rows.shape)
            first[rows[starts < self.start[rows]]] = 0
        return np.maximum.accumulate(first)

    def _with_changes(self) -> Iterator[Ints]:
        """The runs of rows that begin by the `term_end` of an earlier one, with a column for each run.

        Only these can share a term. Runs of about one length come together; the shorter repeat their last.
        """
        reach = np.maximum.accumulate(self.on_line(self.term_end))
        tied = self.on_line(self.start)[1:] <= reach[:-1]
        edges = np.flatnonzero(np.diff(tied, prepend=False, append=False))
        low, high = edges[::2], edges[1::2] + 1
        size = np.frexp(high - low - 1)[1]
        for alike in (size == each for each in np.unique(size)):
            yield np.minimum(low[alike] + np.arange((high - low)[alike].max())[:, None], high[alike] - 1)

    def last_in_term(self, chosen: Bools) -> Ints:
        """For each period, the last of the chosen rows of its term, or -1."""
        last = np.full(len(chosen), -1)
        np.maximum.at(last, self.first[chosen], np.flatnonzero(chosen))
        return last[self.first]

    @cached_property
    def exposure_by_dates(self) -> Floats:
        """Each period's days over those of the year that begins with its term; if it is open, with itself.

        In the term from 1 January 2024, July to December is 184/366, though the year from July has 365 days.
        """
        first = np.where(self.is_open, self.start, self.start[self.first])
        return (self.end - self.start + 1) / DATES.year_length(first + EPOCH)  # type: ignore[no-any-return]


def with_exposure_by_dates(periods: pl.DataFrame) -> pl.DataFrame:
    """Gives dated periods, in any order, the exposure of their dates."""
    order = periods.select(pl.arg_sort_by("policy_id", "period")).to_series()
    exposure = np.empty(periods.height)
    exposure[order.to_numpy()] = Spans.of(periods[order]).exposure_by_dates
    return periods.with_columns(exposure=exposure)
