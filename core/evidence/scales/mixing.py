"""This module mixes a scale's chain over a portfolio's prior frequencies and their hidden risk U.

The chain depends only on the true frequency θ = λU. It is solved once at each node of a grid of θ and taken
as linear in between, so a node's weight is a partial moment of U, which is exact even where U's density is
infinite at 0.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from core.evidence.scales.chain import Chain
from core.numerics.arrays import Floats
from core.risk.base import RiskModel

# Even in log(θ + 0.005), from 0 to 60 claims a year, beyond which no scale behaves differently.
_GRID = np.geomspace(0.005, 60.005, 300) - 0.005


@dataclass(frozen=True)
class Risks:
    """These are classes of policies, each with its share of the portfolio and its yearly expected claims."""

    share: Floats
    frequency: Floats
    variance: Floats  # of U
    law: RiskModel  # gives the partial moments of U


@dataclass(frozen=True)
class Mixture:
    """Each array of a mixture has a row a year, then one for the long run, and a column for each level."""

    share: Floats  # P(level)
    hidden_risk: Floats  # E[U; level]
    frequency: Floats  # E[λ; level]
    claims: Floats  # E[λU; level]


def _partial_moment(risks: Risks, power: int) -> Floats:
    """Return E[U^power; λU ≤ θ] for each class (rows) and node, with a last column for θ = ∞."""
    limit = np.append(_GRID, np.inf) / risks.frequency[:, None]
    below = risks.law.partial_moment(power, limit, np.maximum(risks.variance, 1e-6)[:, None])
    below = np.where(risks.variance[:, None] > 1e-6, below, limit >= 1)
    return np.asarray(below * (1 + risks.variance[:, None] if power == 2 else 1))


def _node_weights(risks: Risks, power: int) -> Floats:
    """Find weights w, by class and node, with E[U^power f(λU)] = Σ w f(θ) for f linear between nodes."""
    mass = np.diff(_partial_moment(risks, power))
    first = np.diff(_partial_moment(risks, power + 1)) * risks.frequency[:, None]
    upper = np.clip((first[:, :-1] - _GRID[:-1] * mass[:, :-1]) / np.diff(_GRID), 0, mass[:, :-1])
    mass[:, :-1] -= upper
    mass[:, 1:] += upper
    return mass


def mix(
    chain: Chain, risks: Risks, years: int, progress: Callable[[float], None] = lambda _: None
) -> Mixture:
    moments, premium = (_node_weights(risks, 0), _node_weights(risks, 1)), risks.share * risks.frequency
    weights = np.array([classes @ moment for classes in (risks.share, premium) for moment in moments])
    sums = np.zeros((4, years + 2, len(chain.levels)))
    for node in np.flatnonzero(weights.max(axis=0) > 1e-14):
        sums += weights[:, node, None, None] * chain.shares(_GRID[node], years)
        progress(node / len(_GRID))
    return Mixture(*sums)
