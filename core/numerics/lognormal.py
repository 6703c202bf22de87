"""A log-normal hidden risk U with mean 1: v = log U is normal with variance s² and mean −s²/2.

Given N claims where M were expected, the density of v is proportional to exp(Nv − M e^v) times its prior.
Integrals over it use Gauss-Hermite nodes centred on its mode and scaled by its curvature there.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from core.numerics.arrays import Floats

_NODES = 41
_FINE_GRID = 4001
_BLOCK = 2048  # policies at a time, so that the policies × nodes arrays stay in the cache


class Quadrature(NamedTuple):
    """A row for each policy, a column for each node."""

    log_risk: Floats
    risk: Floats
    chance: Floats  # posterior; each row adds up to 1
    log_integral: Floats  # log E[U^N exp(−MU)]


class Posterior(NamedTuple):
    mean: Floats
    standard_error: Floats
    claim_free: Floats  # the mean had there been no claim


@cache
def _hermite() -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    return nodes, np.log(weights / weights.sum()) + nodes**2 / 2


def blocks(size: int) -> Iterator[slice]:
    return (slice(start, start + _BLOCK) for start in range(0, size, _BLOCK))


def quadrature(claims: Floats, expected: Floats, log_variance: float) -> Quadrature:
    """`log_variance` is s², the variance of log U."""
    from scipy.special import wrightomega

    nodes, log_weights = _hermite()
    # The mode solves N − M e^v = (v + s²/2)/s², which Wright's omega function does in closed form.
    top = (claims - 0.5) * log_variance
    with np.errstate(divide="ignore"):
        omega = wrightomega(np.log(expected * log_variance) + top)
    log_risk = (top - omega)[:, None] + np.sqrt(log_variance / (1 + omega))[:, None] * nodes
    risk = np.exp(log_risk)
    logs = claims[:, None] * log_risk - expected[:, None] * risk + log_weights
    logs -= (log_risk + log_variance / 2) ** 2 / (2 * log_variance)
    centre = logs[:, _NODES // 2]
    chance = np.exp(logs - centre[:, None])
    total = chance.sum(axis=1)
    return Quadrature(log_risk, risk, chance / total[:, None], centre + np.log(total) - np.log1p(omega) / 2)


def posterior(claims: ArrayLike, expected: ArrayLike, variance: float) -> Posterior:
    """For a history's total claims and expected claims, as numbers or arrays. `variance` is that of U."""
    shape = np.shape(claims)
    counts, means = np.asarray(claims, dtype=float).ravel(), np.asarray(expected, dtype=float).ravel()
    result = np.empty((3, len(counts)))
    for block in blocks(len(counts)):
        both = np.concatenate([counts[block], np.zeros_like(counts[block])])
        _, risk, chance, _ = quadrature(both, np.tile(means[block], 2), math.log1p(variance))
        mean = (chance * risk).sum(axis=1)
        spread = np.sqrt((chance * (risk - mean[:, None]) ** 2).sum(axis=1))
        half = len(both) // 2
        result[:, block] = mean[:half], spread[:half], mean[half:]
    # With no history the answer is the prior, to the last digit.
    result[:, means == 0] = [[1.0], [math.sqrt(variance)], [1.0]]
    return Posterior(*result.reshape(3, *shape))


def central_interval(claims: float, expected: float, variance: float) -> tuple[float, float]:
    """The 2.5% and the 97.5% quantile of U, given one history's total claims and expected claims."""
    spread = math.log1p(variance)
    nodes = quadrature(np.array([claims], float), np.array([expected], float), spread).log_risk[0]
    # The nodes span the posterior, but are too few to tell where a share of it ends.
    log_risk = np.linspace(nodes[0], nodes[-1], _FINE_GRID)
    logs = claims * log_risk - expected * np.exp(log_risk) - (log_risk + spread / 2) ** 2 / (2 * spread)
    density = np.exp(logs - logs.max())
    below = density.cumsum() - density / 2
    low, high = np.exp(np.interp([0.025, 0.975], below / density.sum(), log_risk)).tolist()
    return low, high


def explain(
    claims: Sequence[float], expected: Sequence[float], variance: float
) -> tuple[list[float], list[float]]:
    """Each period's weight and contribution, which add up to the credibility and to the coefficient less 1.

    Periods share the claim-free discount by their expected claims, and claims share the rest equally.
    With a gamma risk the same rule gives the terms of the linear formula.
    """
    total_claims, total_expected = sum(claims), sum(expected)
    mean, _, claim_free = map(float, posterior(total_claims, total_expected, variance))
    weights = [(1 - claim_free) * mu / total_expected if mu else 0.0 for mu in expected]
    per_claim = (mean - claim_free) / total_claims if total_claims else 0.0
    return weights, [count * per_claim - weight for count, weight in zip(claims, weights, strict=True)]
