"""The design matrix X is never written out: levels stay codes, and only numeric columns are dense.

Cells with the same levels share a pattern, so a product first adds up by pattern and then by level.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from core.numerics.arrays import Floats, Ints, sums

_SMALL = 40_000


@dataclass(frozen=True)
class Block:
    """A block's columns each indicate one level, times a numeric column if `slope` names one."""

    columns: Ints
    slot: Ints  # for each pattern, its place in `columns`; one past the end if it has none
    slope: int | None = None

    def add(self, by_pattern: Floats) -> Floats:
        return sums(self.slot, by_pattern, len(self.columns) + 1)[:-1]

    def spread(self, theta: Floats) -> Floats:
        return np.append(theta[self.columns], 0.0).take(self.slot)


@dataclass(frozen=True)
class Design:
    size: int  # columns
    pattern: Ints  # for each cell
    patterns: int
    blocks: tuple[Block, ...]
    slopes: tuple[Floats, ...]
    dense_columns: Ints
    dense: Floats  # a line for each of `dense_columns`

    def _by_pattern(self, values: Floats, *slopes: int | None) -> Floats:
        for slope in slopes:
            if slope is not None:
                values = values * self.slopes[slope]
        return sums(self.pattern, values, self.patterns)

    @property
    def _used_slopes(self) -> list[int | None]:
        return list(dict.fromkeys(block.slope for block in self.blocks))

    @cached_property
    def _indicators(self) -> Floats | None:
        """Write out each pattern's levels, if they are so few that one product is the quickest way."""
        if self.slopes or self.patterns * self.size > _SMALL:
            return None
        found = np.zeros((self.patterns, self.size + 1))
        for block in self.blocks:
            found[np.arange(self.patterns), np.append(block.columns, self.size).take(block.slot)] = 1
        return found[:, :-1].copy()

    def times(self, theta: Floats) -> Floats:
        """Return Xθ, which has a value for each cell."""
        found = theta[self.dense_columns] @ self.dense
        if self._indicators is not None:
            found += (self._indicators @ theta).take(self.pattern)
            return found
        for slope in self._used_slopes:
            by_pattern = sum(block.spread(theta) for block in self.blocks if block.slope == slope)
            part = np.take(by_pattern, self.pattern)
            found += part if slope is None else part * self.slopes[slope]
        return found

    def transpose_times(self, values: Floats) -> Floats:
        """Return X'v, where v has a value for each cell."""
        found = np.zeros(self.size)
        found[self.dense_columns] = self.dense @ values
        if self._indicators is not None:
            return np.asarray(found + self._by_pattern(values) @ self._indicators)
        totals = {slope: self._by_pattern(values, slope) for slope in self._used_slopes}
        for block in self.blocks:
            found[block.columns] = block.add(totals[block.slope])
        return found

    def gram(self, weights: Floats) -> Floats:
        """Return X' diag(w) X, where w has a weight for each cell."""
        found = np.zeros((self.size, self.size))

        def put(rows: Ints, columns: Ints, values: Floats) -> None:
            found[rows[:, None], columns] = values
            found[columns[:, None], rows] = values.T

        crossed = {slope: np.empty((len(self.dense), self.patterns)) for slope in self._used_slopes}
        square = np.empty((len(self.dense),) * 2)
        for line, column in enumerate(self.dense):
            weighted = weights * column
            square[line, : line + 1] = square[: line + 1, line] = self.dense[: line + 1] @ weighted
            for slope, totals in crossed.items():
                totals[line] = self._by_pattern(weighted, slope)
        if (indicators := self._indicators) is not None:
            if crossed:
                put(self.dense_columns, np.arange(self.size), crossed[None] @ indicators)
            found += (indicators.T * self._by_pattern(weights)) @ indicators
            put(self.dense_columns, self.dense_columns, square)
            return found
        if len(self.dense):
            put(self.dense_columns, self.dense_columns, square)
            for block in self.blocks:
                put(self.dense_columns, block.columns, np.array([block.add(x) for x in crossed[block.slope]]))
        pairs: dict[tuple[int | None, int | None], Floats] = {}
        for first, second in combinations_with_replacement(self.blocks, 2):
            if (key := (first.slope, second.slope)) not in pairs:
                pairs[key] = self._by_pattern(weights, *key)
            if first is second:
                found[first.columns, first.columns] = first.add(pairs[key])
                continue
            height, width = len(first.columns) + 1, len(second.columns) + 1
            table = sums(first.slot * width + second.slot, pairs[key], height * width)
            put(first.columns, second.columns, table.reshape(height, width)[:-1, :-1])
        return found

    def _entries(self) -> tuple[Ints, Floats]:
        """Return each cell's columns and values, a line for each block and dense column; 0 if it has none."""
        shape = len(self.blocks) + len(self.dense_columns), len(self.pattern)
        columns, values = np.empty(shape, np.int32), np.empty(shape)
        for line, block in enumerate(self.blocks):
            slot = block.slot.take(self.pattern)
            columns[line] = np.append(block.columns, 0).take(slot)
            values[line] = slot < len(block.columns)
            if block.slope is not None:
                values[line] *= self.slopes[block.slope]
        columns[len(self.blocks) :], values[len(self.blocks) :] = self.dense_columns[:, None], self.dense
        return columns, values

    def written_out(self) -> Floats:
        """Return X as a dense matrix. This is only for the few points of a curve."""
        found = np.zeros((len(self.pattern), self.size))
        for columns, values in zip(*self._entries(), strict=True):
            found[np.arange(len(found)), columns] += values
        return found

    def quadratic(self, matrix: Floats) -> Floats:
        """Return x'Mx for each cell's row x, where M is symmetric."""
        columns, values = self._entries()
        found = np.zeros(len(self.pattern))
        for i, j in combinations_with_replacement(range(len(columns)), 2):
            found += (1 if i == j else 2) * matrix[columns[i], columns[j]] * values[i] * values[j]
        return found

    def cluster_sums(self, cluster: Ints, cell: Ints, values: Floats, clusters: int) -> Any:
        """Add up value × x within each cluster, into a SciPy sparse matrix with a row for each."""
        from scipy.sparse import csr_array

        columns, entries = self._entries()
        cells = len(self.pattern)
        starts = np.arange(cells + 1) * len(columns)
        matrix = csr_array((entries.T.ravel(), columns.T.ravel(), starts), shape=(cells, self.size))
        return csr_array((values, (cluster, cell)), shape=(clusters, cells)) @ matrix
