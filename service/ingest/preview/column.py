"""This module describes a previewed column by what its header says and what its values look like."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from core.numerics.arrays import Floats, Hashes
from service.ingest.cells.numbers import is_missing
from service.ingest.preview import headers
from service.ingest.results import ColumnKind

_ENOUGH_ROWS = 50_000  # to judge the shape of a column by


@dataclass(frozen=True, eq=False)
class Column:
    """A column of a previewed file has its cells both as text and as values of its kind."""

    name: str
    kind: ColumnKind
    texts: pl.Series
    values: pl.Series

    @cached_property
    def distinct(self) -> int:
        return self.values.drop_nulls().n_unique()

    @cached_property
    def unreadable(self) -> pl.Series:
        """Marks the cells that are not empty, and yet no value of the column's kind."""
        lost = self.values.is_null() & self.texts.is_not_null()
        places = lost.arg_true()
        return lost.scatter(places, ~is_missing(self.texts.gather(places))) if len(places) else lost

    @cached_property
    def gaps(self) -> pl.Series:
        """Marks the cells that are empty, or say that they have no value."""
        return self.values.is_null() & ~self.unreadable

    @cached_property
    def words(self) -> str:
        return headers.words(self.name)

    @cached_property
    def some(self) -> pl.Series:
        """The values of some rows from all over the file, and of the same rows in every column."""
        rows = len(self.values)
        if rows <= _ENOUGH_ROWS:
            return self.values
        # A fixed step could pick the same period of every policy.
        return self.values.gather(np.sort(np.random.default_rng(0).integers(rows, size=_ENOUGH_ROWS)))

    @cached_property
    def numbers(self) -> Floats:
        """Those values as an array, with NaN for any that is missing. The column must be numeric."""
        return self.some.cast(pl.Float64).to_numpy()

    @cached_property
    def hashes(self) -> Hashes:
        return self.values.hash().to_numpy()

    @property
    def is_numeric(self) -> bool:
        return self.kind in ("whole", "number")

    @cached_property
    def lowest(self) -> float:
        return float(self.values.to_frame().min().item())

    @cached_property
    def highest(self) -> float:
        return float(self.values.to_frame().max().item())

    def says(self, *patterns: str) -> bool:
        """Tells whether the header has a word of any of these patterns."""
        return any(re.search(pattern, self.words) for pattern in patterns)

    def share(self, low: float, high: float) -> float:
        """Returns the share of the values that lie in a range, which is 0 if they are no numbers."""
        return (
            int(self.some.is_between(low, high).sum()) / max(self.some.count(), 1) if self.is_numeric else 0.0
        )

    def within(self, low: float, high: float) -> bool:
        """Tells whether nearly all values lie in a range. A few bad cells are for the import to report."""
        return self.share(low, high) >= 0.9


def keys(columns: Sequence[Column]) -> Hashes:
    """Returns a hash of each row's values in these columns."""
    found = columns[0].hashes
    for column in columns[1:]:
        found = found * np.uint64(0x9E3779B97F4A7C15) + column.hashes
    return found


def repeats(columns: Sequence[Column]) -> float:
    """Returns the share of rows that these columns do not tell from an earlier row."""
    distinct = columns[0].distinct if len(columns) == 1 else pl.Series(keys(columns)).n_unique()
    return 1 - distinct / len(columns[0].values)


def correlation(first: Floats, second: Floats) -> float:
    """Correlates two arrays where both are finite. With too few such rows, or no spread, it is 0."""
    both = np.isfinite(first) & np.isfinite(second)
    x, y = first[both], second[both]
    if len(x) < 10 or x.min() == x.max() or y.min() == y.max():
        return 0.0
    return float(np.corrcoef(x / np.abs(x).max(), y / np.abs(y).max())[0, 1])


def logarithms(column: Column) -> Floats:
    """Returns the logarithms of a column's `numbers`, with NaN where there is none."""
    return np.log(np.where(column.numbers > 0, column.numbers, np.nan))
