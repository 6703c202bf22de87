"""The quotes of a table, and the rows of a shard that each of them draws on."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from core.history.calendar import Due
from core.numerics.arrays import Bools, Floats, Ints, counts_before
from core.risk.prior import PriorRows


@dataclass(frozen=True)
class Batch:
    """Many quotes at once. Each has a `period`, and the `source` row that lends it its factors.

    Its history is `lengths` entries of `past`, from `offsets` on. `past` are the rows that inform.
    """

    priors: PriorRows
    period: pl.Series
    source: Ints
    past: Ints
    offsets: Ints
    lengths: Ints
    reordered: bool = False  # whether `past` may be out of the rows' own order

    @property
    def size(self) -> int:
        return len(self.source)

    def of_past(self, values: NDArray[Any]) -> NDArray[Any]:
        """Keeps the values of the rows that have exposure or claims."""
        return values if len(values) == len(self.past) and not self.reordered else values.take(self.past)

    @cached_property
    def _edges(self) -> Ints:
        return np.column_stack([self.offsets, self.offsets + self.lengths]).ravel()

    def total(self, values: Floats) -> Floats:
        """For each quote, the sum over its history of a number that every row has."""
        found = np.add.reduceat(np.append(self.of_past(values), 0.0), self._edges)[::2]
        return np.where(self.lengths > 0, found, 0.0)

    @cached_property
    def expected(self) -> Floats:
        """For each quote, the claims that the tariff expected of its history."""
        return self.total(self.priors.expected)

    @cached_property
    def quoted_trend(self) -> tuple[Floats, Bools]:
        """For each quote, the trend in its period, and whether that is so far ahead that it is held."""
        return self.priors.timing.many_quoted(self.period, self.priors.rows.table, self.source)

    @property
    def trend(self) -> Floats:
        return self.quoted_trend[0]

    def count(self, values: Ints) -> Floats:
        """The same as `total` for whole numbers, whose running total is exact, and quicker."""
        before = counts_before(self.of_past(values))
        return (before.take(self.offsets + self.lengths) - before.take(self.offsets)).astype(np.float64)

    def varies(self, values: Floats) -> Bools:
        """For each quote, whether such a number changes within its history."""
        values = self.of_past(values)
        changes, last = counts_before(values[1:] != values[:-1]), self.offsets + self.lengths - 1
        return np.asarray(changes.take(last, mode="clip") > changes.take(self.offsets, mode="clip"))

    def notes_by_quote(self, found: pl.DataFrame) -> pl.DataFrame:
        """Turns notes on rows into notes on quotes: the quoted period's first, then the history's."""
        if found.is_empty():
            return found
        policy = self.priors.rows.policy
        quotes = pl.DataFrame({"row": self.source}).cast(pl.Int64).with_row_index("quote")
        places = pl.DataFrame({"row": self.past, "policy": policy.take(self.past)}).with_row_index("place")
        noted = places.join(found, on="row", maintain_order="left_right")
        # A note is said once in a history: where no earlier one of its wording lies within that history.
        noted = noted.with_columns(
            again=pl.col("place").cast(pl.Int64).shift(fill_value=-1).over("policy", "message")
        )
        histories = quotes.select(
            "quote", policy=policy.take(self.source), start=self.offsets, stop=self.offsets + self.lengths
        )
        place, start = pl.col("place"), pl.col("start")
        both = (
            quotes.join(found, on="row", maintain_order="left_right"),
            histories.join(noted, on="policy", maintain_order="left_right").filter(
                pl.col("again") < start, start <= place, place < pl.col("stop")
            ),
        )
        return pl.concat(
            each.with_columns(row=pl.col("quote").cast(pl.Int64)).select(found.columns) for each in both
        )


def batch_of(priors: PriorRows, due: Due) -> Batch:
    """Gives each period that is due its history: the earlier rows of its policy that inform."""
    rows = priors.rows
    past, start, stop = np.flatnonzero(rows.informs), rows.firsts.take(due.policy), due.stop
    if len(past) < rows.table.height:
        start, stop = past.searchsorted(start), past.searchsorted(stop)
    return Batch(priors, due.period, due.source, past, start, stop - start)
