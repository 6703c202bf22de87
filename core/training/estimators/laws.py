"""What a policy adds to a panel likelihood: f = log E[U^N exp(−MU)], for N claims where M were expected.

Each law has one parameter θ, on a log scale. ∂f/∂M is −E[U | N] and ∂²f/∂M² is Var[U | N].
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from core.numerics.arrays import Floats
from core.numerics.lognormal import blocks, quadrature


class Terms(NamedTuple):
    """One entry for each policy."""

    value: Floats
    mean: Floats
    variance: Floats
    d_theta: Floats
    d2_theta: Floats
    d_mean: Floats  # ∂E[U | N]/∂θ


Law = Callable[[Floats, Floats, float], Terms]


def gamma_terms(claims: Floats, expected: Floats, theta: float) -> Terms:
    """θ = log a, where U is gamma with shape and rate a."""
    a = math.exp(theta)
    # Counts are whole, so the gamma functions are running sums, which stay exact when a is large.
    counts = claims.astype(np.int64)
    below = np.arange(counts.max(initial=0))
    part = below / (a + below)

    def running(terms: Floats) -> Floats:
        return np.concatenate([[0.0], np.cumsum(terms)])[counts]

    log_ratio, share = np.log1p(expected / a), expected / (a + expected)
    mean = (a + claims) / (a + expected)
    return Terms(
        value=running(np.log1p(below / a)) - (a + claims) * log_ratio,
        mean=mean,
        variance=mean / (a + expected),
        d_theta=(a + claims) * share - a * log_ratio - running(part),
        d2_theta=running(part * (1 - part)) - a * log_ratio + a * share * (2 - mean),
        d_mean=(1 - share) * (1 - mean),
    )


def lognormal_terms(claims: Floats, expected: Floats, theta: float) -> Terms:
    """θ = log s². Derivatives are posterior moments of those of the prior's log density, after Louis."""
    spread = math.exp(theta)
    result = np.empty((len(Terms._fields), len(claims)))
    for block in blocks(len(claims)):
        log_risk, risk, chance, value = quadrature(claims[block], expected[block], spread)
        square = log_risk**2 / (2 * spread)
        mean, mean_square = _dot(chance, risk), _dot(chance, square)
        risk -= mean[:, None]
        square -= mean_square[:, None]
        weighted = chance * risk
        result[:, block] = (
            value,
            mean,
            _dot(weighted, risk),
            mean_square - 0.5 - spread / 8,
            _dot(chance * square, square) - mean_square - spread / 8,
            _dot(weighted, square),
        )
    return Terms(*result)


def _dot(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", first, second))
