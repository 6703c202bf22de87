"""Many quotes made ready at once: a shard's rows under the tariff, and the rows that each quote draws on."""

import datetime as dt
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import polars as pl

from core.credibility.rows import Rows
from core.model import Model
from core.rating.case import MOST_EXPECTED, MOST_INFORMATION, extreme_history
from core.tariff.arrays import Bools, Floats, Ints, sums
from core.tariff.evaluation import NO_NOTES, notes

_PAIRS_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class Book:
    """`errors` and `warnings` have `row`, `code` and `message`. A row with an error has harmless numbers."""

    model: Model
    rows: Rows
    as_of: dt.date | None
    frequency: Floats
    expected: Floats
    claims: Floats
    variance: Floats
    failed: Bools
    errors: pl.DataFrame
    warnings: pl.DataFrame


def book_of(model: Model, rows: Rows, as_of: dt.date | None) -> Book:
    found = model.frequencies(rows.table)
    failed = np.isnan(found.values)
    frequency = np.where(failed, 1.0, found.values) if found.errors.height else found.values
    variance = model.hidden_variance(frequency)
    expected = model.calibration * rows["exposure"] * frequency
    extreme = ~failed & ~((expected < MOST_EXPECTED) & (expected * variance < MOST_INFORMATION))
    errors = pl.concat([found.errors, *notes(extreme, extreme, lambda _: extreme_history())])
    if errors.height:
        failed |= extreme
        expected[failed] = 0.0
    claims = rows["claims"].astype(np.float64)
    return Book(model, rows, as_of, frequency, expected, claims, variance, failed, errors, found.warnings)


@dataclass(frozen=True)
class Batch:
    """Each quote has a `period`, and the `source` row that lends it its factors.

    Its history is `lengths` consecutive entries of `past`, which are rows; `owner` is each entry's quote.
    """

    period: pl.Series
    source: Ints
    lengths: Ints
    past: Ints
    owner: Ints

    @property
    def size(self) -> int:
        return len(self.source)

    @cached_property
    def offsets(self) -> Ints:
        return np.cumsum(self.lengths) - self.lengths

    def total(self, values: Floats) -> Floats:
        """For each quote, the sum over its history of a number that every row has."""
        return sums(self.owner, values.take(self.past), self.size)

    def said(self, found: pl.DataFrame) -> pl.DataFrame:
        """The notes on rows, with the quote as their `row`: the quoted period's first, then the history's."""
        if found.is_empty():
            return NO_NOTES
        quotes = np.concatenate([np.arange(self.size), self.owner])
        rows = np.concatenate([self.source, self.past])
        noted = np.isin(rows, found["row"].to_numpy(), kind="table")
        used = pl.DataFrame({"quote": quotes[noted], "row": rows[noted]}).cast(pl.Int64)
        joined = used.join(found, on="row", maintain_order="left_right")
        return joined.select(row="quote", code="code", message="message")


def batches(rows: Rows, period: pl.Series, source: Ints, stop: Ints) -> Iterator[Batch]:
    """At least one batch. A quote's history is the rows of its policy before `stop` that have exposure."""
    exposed = rows["exposure"] > 0
    before = np.concatenate([[0], np.cumsum(exposed)])
    starts = before.take(rows.firsts.take(rows.policy.take(source)))
    lengths = before.take(stop) - starts
    exposed_rows = np.flatnonzero(exposed)
    cuts = np.flatnonzero(np.diff(np.cumsum(lengths) // _PAIRS_AT_ONCE)) + 1
    for low, high in pairwise([0, *cuts.tolist(), len(source)]):
        counts = lengths[low:high]
        owner = np.repeat(np.arange(high - low), counts)
        position = np.arange(len(owner)) + (starts[low:high] - np.cumsum(counts) + counts).take(owner)
        yield Batch(period[low:high], source[low:high], counts, exposed_rows.take(position), owner)
