"""Many quotes made ready at once: a shard's rows under the tariff, and the rows that each quote draws on."""

import datetime as dt
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from core.history.factors import cell_keys, table_of
from core.history.rows import Rows
from core.model import Model
from core.numerics.arrays import Bools, Floats, Ints, counts_before, distinct
from core.rating.case import MOST_EXPECTED, MOST_INFORMATION, extreme_history
from core.tariff.evaluation import Frequencies, notes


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


def _tariff(model: Model, periods: pl.DataFrame) -> tuple[Frequencies, Floats]:
    """The rows' frequencies, 1 where there is none, and variances."""
    if model.tariff:
        # Each combination of factors is worked out once, unless there is something to say about its rows.
        table = table_of(periods, model.tariff.factors)
        chosen, cell = distinct(cell_keys(table), table.size)
        found = model.tariff.evaluator.many(table.take(chosen))
        if found.errors.is_empty() and found.warnings.is_empty():
            frequency = np.exp(found.values)
            return replace(found, values=frequency.take(cell)), model.hidden_variance(frequency).take(cell)
    found = model.frequencies(periods)
    frequency = np.nan_to_num(found.values, nan=1.0) if found.errors.height else found.values
    return replace(found, values=frequency), model.hidden_variance(frequency)


def book_of(model: Model, rows: Rows, as_of: dt.date | None) -> Book:
    found, variance = _tariff(model, rows.table)
    frequency, failed = found.values, np.zeros(len(variance), bool)
    failed[found.errors["row"].to_numpy()] = True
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

    Its history is `lengths` entries of `past`, from `offsets` on. `past` are the rows that have exposure.
    """

    period: pl.Series
    source: Ints
    past: Ints
    offsets: Ints
    lengths: Ints

    @property
    def size(self) -> int:
        return len(self.source)

    def of_past(self, values: NDArray[Any]) -> NDArray[Any]:
        return values if len(values) == len(self.past) else values.take(self.past)

    @cached_property
    def _edges(self) -> Ints:
        return np.column_stack([self.offsets, self.offsets + self.lengths]).ravel()

    def total(self, values: Floats) -> Floats:
        """For each quote, the sum over its history of a number that every row has."""
        found = np.add.reduceat(np.append(self.of_past(values), 0.0), self._edges)[::2]
        return np.where(self.lengths > 0, found, 0.0)

    def count(self, values: Ints) -> Floats:
        """`total` for whole numbers, whose running total is exact, and quicker."""
        before = counts_before(self.of_past(values))
        return (before.take(self.offsets + self.lengths) - before.take(self.offsets)).astype(np.float64)

    def varies(self, values: Floats) -> Bools:
        """For each quote, whether such a number changes within its history."""
        values = self.of_past(values)
        changes, last = counts_before(values[1:] != values[:-1]), self.offsets + self.lengths - 1
        return np.asarray(changes.take(last, mode="clip") > changes.take(self.offsets, mode="clip"))

    def said(self, found: pl.DataFrame, policy: Ints) -> pl.DataFrame:
        """The notes on rows, with the quote as their `row`: the quoted period's first, then the history's."""
        quotes = pl.DataFrame({"row": self.source}).cast(pl.Int64).with_row_index("quote")
        places = pl.DataFrame({"row": self.past, "policy": policy.take(self.past)}).with_row_index("place")
        # Every history starts with its policy, so the first note of each wording is enough.
        earliest = places.join(found, on="row", maintain_order="left_right").unique(
            ["policy", "message"], keep="first", maintain_order=True
        )
        histories = quotes.select("quote", policy=policy.take(self.source), stop=self.offsets + self.lengths)
        both = (
            quotes.join(found, on="row", maintain_order="left_right"),
            histories.join(earliest, on="policy", maintain_order="left_right").filter(
                pl.col("place") < pl.col("stop")
            ),
        )
        return pl.concat(
            each.select(pl.col("quote").cast(pl.Int64).alias("row"), "code", "message") for each in both
        )


def batch_of(rows: Rows, period: pl.Series, policy: Ints, source: Ints, stop: Ints) -> Batch:
    """A quote's history is the rows of its `policy` before `stop` that have exposure."""
    past, start = np.flatnonzero(rows["exposure"] > 0), rows.firsts.take(policy)
    if len(past) < rows.table.height:
        start, stop = past.searchsorted(start), past.searchsorted(stop)
    return Batch(period, source, past, start, stop - start)
