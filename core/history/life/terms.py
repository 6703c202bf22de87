"""Which term each period belongs to, and the exposure that its dates then give.

A numbered period is a term. A dated one continues the term before it if it starts by that term's last day,
which is the latest `end` or `term_end` of the term's periods. Any other period begins a term, and so does
one that follows a cancellation.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from core.history.calendar import DATES, EPOCH
from core.numerics.arrays import Bools, Floats, Ints


def _is_open(start: Ints, end: Ints) -> Bools:
    return np.asarray(DATES.is_open(start + EPOCH, end + EPOCH) & (end > start))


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
        return _is_open(self.start, self.end)

    @cached_property
    def first(self) -> Ints:
        """The row of the first period of each period's term."""
        last = np.maximum(self.end, np.where(_is_open(self.start, self.term_end), self.start, self.term_end))
        rows = np.arange(len(last))
        cover = (
            self.policy + self.cancelled.cumsum() - self.cancelled
        ) << 33  # a cancellation begins a new one
        rows[1:][(cover + self.start)[1:] <= np.maximum.accumulate(cover + last)[:-1]] = 0
        return np.maximum.accumulate(rows)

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
