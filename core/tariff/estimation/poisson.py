"""The Poisson fit maximises Σ [n log μ − μ] over θ, where μ = t exp(x'θ + offset)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from core.errors import FitError
from core.numerics.arrays import Floats
from core.numerics.newton import Evaluation, maximise
from core.numerics.shards import Shards, total
from core.tariff.estimation.aliasing import aliased_columns
from core.tariff.estimation.basis import Basis
from core.tariff.estimation.fit_shard import FitShard, with_basis
from core.tariff.estimation.pooling import pooled
from core.tariff.terms import INTERCEPT


@dataclass(frozen=True)
class PoissonFit:
    shards: Shards[FitShard]
    basis: Basis
    theta: Floats
    covariance: Floats
    log_likelihood: float
    deviance: float
    sigma2: float  # the moment estimate, which can be negative
    aliased: dict[str, list[str]] = field(default_factory=dict)

    @property
    def start(self) -> dict[str, float]:
        return dict(zip(self.basis.names, self.theta.tolist(), strict=True))


@np.errstate(all="ignore")  # a trial step may overflow; the solver then shortens it
def likelihood(shard: FitShard, theta: Floats) -> tuple[float, Floats, Floats]:
    """Return the log-likelihood, its gradient and its information, from each cell's totals."""
    cells, design, index = shard.cells, shard.design, shard.index(theta)
    expected = np.exp(index)
    expected *= cells.cell_exposure
    expected *= shard.calibration
    value = float(cells.cell_claims @ index - expected.sum())
    return value, design.transpose_times(cells.cell_claims - expected), design.gram(expected)


def deviance(claims: Floats, expected: Floats) -> Floats:
    """Return the Poisson deviance of each row."""
    result: Floats = 2 * (claims * np.log(np.where(claims > 0, claims, 1) / expected) - (claims - expected))
    return result


def log_factorials(counts: Floats) -> Floats:
    values, place = np.unique(counts, return_inverse=True)
    return np.array([math.lgamma(value + 1) for value in values.tolist()]).take(place)


def _summary(shard: FitShard, theta: Floats) -> tuple[Floats, ...]:
    """Return the log-likelihood, the deviance, and the two sums of the moment estimate of σ²."""
    claims, weight, expected = shard.cells.claims, shard.cells.weight, shard.expected(theta)
    some = np.flatnonzero(claims)
    counts, weights = claims[some], weight[some]
    fitted = weights @ (counts * np.log(expected[some])) - weight @ expected
    saturated = weights @ (counts * np.log(counts) - counts)
    several = counts > 1
    return (
        fitted - weights[several] @ log_factorials(counts[several]),
        2 * (saturated - fitted),
        weight @ ((claims - expected) ** 2 - claims),
        weight @ expected**2,
    )


def evaluated(shards: Shards[FitShard], basis: Basis, theta: Floats, covariance: Floats) -> PoissonFit:
    value, misfit, excess, squares = map(float, total(shards.map(_summary, theta)))
    return PoissonFit(shards, basis, theta, covariance, value, max(misfit, 0.0), excess / squares)


def _pearson_sums(shard: FitShard, theta: Floats) -> tuple[float, float]:
    cells, expected = shard.cells, shard.expected(theta)
    return float(cells.weight @ ((cells.claims - expected) ** 2 / expected)), float(cells.weight.sum())


def pearson_dispersion(fit: PoissonFit) -> float:
    """Return χ² over its degrees of freedom. Deviances of what is no Poisson count are divided by it."""
    squares, rows = total(fit.shards.map(_pearson_sums, fit.theta))
    return float(squares / max(rows - len(fit.theta), 1)) or 1.0


def _exposure_gram(shard: FitShard) -> tuple[Floats, float, float]:
    cells = shard.cells
    expected = (cells.cell_exposure * np.exp(shard.offset)).sum()
    return shard.design.gram(cells.cell_exposure), cells.cell_claims.sum(), expected


def fit_poisson(
    shards: Shards[FitShard], basis: Basis, start: Mapping[str, float] | None = None
) -> PoissonFit:
    """Fit the Poisson tariff. Aliased columns are dropped first, so the fit's basis can be smaller."""
    merged = pooled(shards, basis)
    gram, claims, expected = total(merged.map(_exposure_gram))
    if aliased := aliased_columns(gram, basis.names):
        for name in (name for chain in basis.chains for name in chain if name in aliased):
            raise FitError(
                "aliased_monotone_level",
                f"{name!r} repeats {aliased[name][:10]} in the training data, so it cannot be ordered. "
                "Exclude the other factor, or leave `monotone` out.",
            )
        basis = basis.without(aliased)
        shards = shards.derive(with_basis, basis)
        merged = pooled(shards, basis)
    best = maximise(
        lambda theta: Evaluation(*total(merged.map(likelihood, theta))),
        basis.start(start or {INTERCEPT: math.log(claims / expected)}),
        basis.names,
        within=basis.limits,
        what="The Poisson fit",
    )
    return replace(evaluated(merged, basis, best.point, best.covariance), shards=shards, aliased=aliased)


def _score_products(shard: FitShard, theta: Floats) -> tuple[Floats, Floats]:
    cells = shard.cells
    residual = cells.claims - shard.expected(theta)
    by_period = shard.design.gram(cells.to_cells(residual**2))
    if cells.policies == len(cells.row):
        return by_period, by_period
    return by_period, shard.score_products(cells.to_periods(residual))


def sandwiches(fit: PoissonFit) -> tuple[Floats, Floats]:
    """Return two robust covariances of θ: with periods independent, and with policies independent."""
    by_period, by_policy = total(fit.shards.map(_score_products, fit.theta))
    return fit.covariance @ by_period @ fit.covariance, fit.covariance @ by_policy @ fit.covariance
