"""Every likelihood is a function of a shard's cells and their design matrix, which are joined here."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from core.errors import Notice
from core.numerics.arrays import Floats, Ints, sums
from core.tariff.estimation.basis import NO_BASIS, Basis
from core.tariff.estimation.cells import Cells
from core.tariff.estimation.design import Design


@dataclass(frozen=True)
class Estimate:
    """This is a fit's result. The covariances are of θ, then of log a and e if they were estimated."""

    theta: Floats
    a: float | None
    e: float | None
    covariance: Floats
    clustered: Floats
    log_likelihood: float | None
    warnings: tuple[Notice, ...] = ()


@dataclass(frozen=True)
class FitShard:
    """This is one shard as a fit sees it: its cells, their design matrix, and what is not fitted."""

    cells: Cells
    design: Design
    offset: Floats | float  # the part of each cell's log λ that is not fitted
    calibration: float = 1.0

    def index(self, theta: Floats) -> Floats:
        """Return log λ for each cell."""
        index = self.design.times(theta)
        index += self.offset
        return index

    def expected(self, theta: Floats) -> Floats:
        """Return the expected claims μ of each row."""
        return self.cells.to_rows(self.calibration * np.exp(self.index(theta))) * self.cells.exposure

    @cached_property
    def _homes(self) -> tuple[Ints, Ints, Ints, Ints]:
        """Return a cell of each policy, the policies that have others too, their periods, and their cells."""
        cells = self.cells
        cell = cells.cell.take(cells.row)
        home = np.empty(cells.policies, np.intp)
        home[cells.policy] = cell
        moves = np.zeros(cells.policies, bool)
        moves[cells.policy[home.take(cells.policy) != cell]] = True
        periods = np.flatnonzero(moves.take(cells.policy)) if moves.any() else np.zeros(0, np.intp)
        return home, np.flatnonzero(moves), periods, cell.take(periods)

    def score_products(self, score: Floats, others: Sequence[Floats] = ()) -> Floats:
        """Return Σ ss' over policies, where s adds up (score × x, *others) over a policy's periods.

        A policy that stays in one cell has s proportional to that cell's x, which spares building s.
        """
        cells, design, size = self.cells, self.design, self.design.size
        alone = not cells.collapsed and cells.policies == len(cells.row)  # each policy is one cell

        def by_policy(values: Floats) -> Floats:
            return values if alone else sums(cells.policy, values, cells.policies)

        def by_cell(values: Floats) -> Floats:
            return values if alone else sums(self._homes[0], values, cells.table.size)

        extra = np.array([by_policy(other) for other in others]).reshape(len(others), cells.policies)
        found = np.zeros((size + len(others),) * 2)
        found[size:, size:] = extra @ extra.T
        if size:
            _, movers, periods, cell = (np.zeros(0, np.intp),) * 4 if alone else self._homes
            still = by_policy(score)
            still[movers] = 0
            found[:size, :size] = design.gram(by_cell(still**2))
            for line, other in enumerate(extra, size):
                found[line, :size] = design.transpose_times(by_cell(still * other))
            if len(movers):
                moving = design.cluster_sums(cells.policy[periods], cell, score[periods], cells.policies)
                found[:size, :size] += (moving.T @ moving).toarray()
                found[size:, :size] += extra @ moving
            found[:size, size:] = found[size:, :size].T
        return found


def fit_shard_of(cells: Cells, basis: Basis) -> FitShard:
    offset = basis.offset(cells.table) if cells.prior is None else np.log(cells.prior)
    return FitShard(cells, basis.design(cells.table), offset)


def with_basis(shard: FitShard, basis: Basis) -> FitShard:
    return replace(shard, design=basis.design(shard.cells.table))


def held(shard: FitShard, theta: Floats, calibration: float) -> FitShard:
    """Fix the tariff at θ, which moves it from the design into the offset."""
    return FitShard(shard.cells, NO_BASIS.design(shard.cells.table), shard.index(theta), calibration)
