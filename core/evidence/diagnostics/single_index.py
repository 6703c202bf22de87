"""The single index tests the log link: it fits E[n] = t m(x'b) with m free, and compares b with `beta`.

The criterion is the kernel link's first, Σ (n − t m₋ᵢ)². Only b/h is identified, so the search holds the
bandwidth and lets b grow or shrink.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from pydantic import Field

from core.errors import InputError, Notice
from core.evidence.diagnostics.observed import basis_of
from core.frozen import Frozen
from core.history.periods import History
from core.model import Model
from core.numerics.arrays import Floats, Ints, sums
from core.numerics.shards import Progress, Shards, silent, total
from core.numerics.smoothing import Bins, Smoother
from core.tariff.estimation.basis import Basis, scaling_of
from core.tariff.estimation.cells import Cells
from core.tariff.estimation.fit_shard import FitShard
from core.tariff.estimation.fitting import read_training_data
from core.tariff.estimation.poisson import likelihood
from core.tariff.tariff import Tariff
from core.variance.kernel import CrossValidation, bin_width, left_out, merged, points_of

_STEPS = 60
_DISCRETE = 0.01  # a bandwidth below this only averages within the tariff's cells


class SingleIndex(Frozen):
    cosine: float = Field(description="Between the two directions, with numeric columns standardised.")
    correlation: float = Field(description="Between the two indexes over all policies, weighted by exposure.")
    bandwidth: float = Field(description="On the scale of the Poisson tariff's log frequency.")
    criterion: float
    poisson_criterion: float = Field(description="The least that the Poisson direction reaches.")
    direction: dict[str, float] = Field(description="`b`, of length 1, on the standardised columns.")
    warnings: tuple[Notice, ...] = ()


def _fit_shard(cells: Cells, basis: Basis, tariff: Tariff, theta: Floats) -> FitShard:
    """Give cells their design. What it lacks, such as shrunk relativities, stays in the index as offset."""
    design = basis.design(cells.table)
    return FitShard(cells, design, tariff.evaluator.linears(cells.table) - design.times(theta))


@dataclass(frozen=True)
class _Placed:
    shard: FitShard
    positions: Ints
    bin: Ints  # for each row

    def totals(self, *lines: Floats) -> tuple[Ints, Floats]:
        weight = self.shard.cells.weight
        return self.positions, np.array(
            [sums(self.bin, weight * line, len(self.positions)) for line in lines]
        )

    def at_rows(self, positions: Ints, lines: Floats) -> Floats:
        return lines.take(np.searchsorted(positions, self.positions).take(self.bin), axis=1)

    def residuals(self, bins: Bins, others: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each row's residual, its estimate m, and the criterion's slope in the numerator of m."""
        n, t = self.shard.cells.claims, self.shard.cells.exposure
        own, others = (self.at_rows(bins.positions, lines) for lines in (bins.totals, others))
        estimate, weight = left_out(own, others, n, t)
        residual = n - t * estimate
        # A lone row just takes its nearest neighbour's value, which has no slope.
        lone = weight < 1e-8 * bins.totals[1].sum()
        return residual, estimate, -2 * residual * t / np.where(lone, np.inf, weight)


def _range(shard: FitShard, theta: Floats) -> tuple[float, float]:
    index = shard.index(theta)
    return index.min(initial=np.inf), index.max(initial=-np.inf)


def _place(shard: FitShard, theta: Floats, width: float) -> _Placed:
    positions, place = np.unique(np.rint(shard.index(theta) / width).astype(np.int64), return_inverse=True)
    return _Placed(shard, positions, place.take(shard.cells.cell))


def _counts(placed: _Placed) -> tuple[Ints, Floats]:
    return placed.totals(placed.shard.cells.claims, placed.shard.cells.exposure)


def _slopes(placed: _Placed, bins: Bins, others: Floats) -> tuple[Ints, Floats]:
    residual, estimate, slope = placed.residuals(bins, others)
    return placed.totals(slope, slope * estimate, residual**2)


def _gradient(placed: _Placed, bins: Bins, others: Floats, turned: Floats) -> Floats:
    """Return a shard's part of the gradient. Moving a row changes its own estimate and its neighbours'."""
    cells, (_, estimate, slope) = placed.shard.cells, placed.residuals(bins, others)
    claims, exposure, slopes, weighted = placed.at_rows(bins.positions, turned)
    by_row = slope * (claims - estimate * exposure) + cells.claims * slopes - cells.exposure * weighted
    return placed.shard.design.transpose_times(cells.to_cells(by_row))


def criterion(fit_shards: Shards[FitShard], theta: Floats, bandwidth: float) -> tuple[float, Floats]:
    """Return the leave-one-out criterion along the index of θ, and its gradient."""
    low, high = np.array(fit_shards.map(_range, theta)).T
    width = bin_width(high.max() - low.min())
    placed = fit_shards.derive(_place, theta, width)
    bins = merged(placed.map(_counts), width)
    others = Smoother(bins).others(bandwidth, 0)
    *slopes, squares = merged(placed.map(_slopes, bins, others), width).totals
    turned = Smoother(replace(bins, totals=np.vstack([bins.totals, *slopes]))).slopes(bandwidth)
    return float(squares.sum()), total(placed.map(_gradient, bins, others, turned))


def _products(shard: FitShard, first: Floats, second: Floats) -> Floats:
    lines = np.array([np.ones(shard.cells.table.size), shard.index(first), shard.index(second)])
    return (lines * shard.cells.cell_exposure) @ lines.T


def single_index(model: Model, shards: Shards[History], progress: Progress = silent) -> SingleIndex:
    """Fit the single index on those periods of the stored history that the model was trained on."""
    from scipy.optimize import minimize

    if not (model.fit and model.options and model.tariff and len(basis_of(model).columns) > 2):
        raise InputError(
            "no_single_index",
            "The single index compares directions among the tariff's columns, so it needs a tariff that was "
            "fitted here and has at least two.",
        )
    weigh = partial(model.prior.timing.many, as_of=model.options.as_of) if model.prior.timing else None
    cells = read_training_data(shards, model.definition, model.options, weigh).cells
    basis, beta = basis_of(model, scaling_of(cells, model.terms)), model.fit.poisson.beta
    start = np.linalg.solve(basis.to_user[1][: len(basis.columns)], [beta[name] for name in basis.names])
    fit_shards = cells.derive(_fit_shard, basis, model.with_beta(beta).tariff, start)
    search = CrossValidation(fit_shards.derive(points_of, start))
    bandwidth = search.bandwidth(1)

    # In the Poisson fit's standard errors the criterion is nearly round. The intercept plays no part.
    axes = np.linalg.cholesky(np.linalg.inv(total(fit_shards.map(likelihood, start))[2])[1:, 1:])
    axes = np.vstack([np.zeros(len(axes)), axes])
    tried: list[tuple[float, Floats]] = []

    def objective(step: Floats) -> tuple[float, Floats]:
        progress("single index", min(len(tried) / _STEPS, 1.0))
        value, gradient = criterion(fit_shards, theta := start + axes @ step, bandwidth)
        tried.append((value, theta))
        return value, gradient @ axes

    limits = {"maxfun": _STEPS, "maxls": 6, "ftol": 1e-9}
    minimize(objective, np.zeros(axes.shape[1]), jac=True, method="L-BFGS-B", options=limits)
    least, theta = min(tried, key=lambda pair: pair[0])
    products = total(fit_shards.map(_products, start, theta))
    covariance = products[1:, 1:] - np.outer(products[0, 1:], products[0, 1:]) / products[0, 0]
    lengths = np.linalg.norm(start[1:]), np.linalg.norm(theta[1:])
    if not (min(lengths) > 0 and np.diag(covariance).min() > 0):
        raise InputError("no_single_index", "The tariff is flat, so it has no direction.")
    message = (
        f"The best bandwidth is only {bandwidth:.3g}: the index takes few values, and smoothing just "
        "averages within them. Almost any direction then fits as well, so the cosine says little."
    )
    return SingleIndex(
        cosine=min(start[1:] @ theta[1:] / (lengths[0] * lengths[1]), 1.0),
        correlation=min(covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]), 1.0),
        bandwidth=bandwidth * np.sqrt(covariance[0, 0] / covariance[1, 1]),
        criterion=least,
        poisson_criterion=tried[0][0],
        direction=dict(zip(basis.names[1:], (theta[1:] / lengths[1]).tolist(), strict=True)),
        warnings=(Notice(code="discrete_index", message=message),) if bandwidth < _DISCRETE else (),
    )
