"""Fits the t copula of one accident's costs by maximum likelihood, with the margins held.

Each accident gives the types that it has. For given degrees of freedom the correlations are found by Fisher
scoring, and the degrees of freedom by a search over that profile.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from core.errors import FitError, Notice
from core.numerics.arrays import Floats
from core.numerics.newton import Evaluation, maximise
from core.numerics.shards import Shards, total

_FEW = 10  # accidents with both types, below which their correlation is not estimated
_GAUSSIAN = 200.0  # degrees of freedom, beyond which the copula is taken as Gaussian

# For each combination of two types or more, by the places of its types: a row of P(X > cost) an accident.
Tails = dict[tuple[int, ...], Floats]


class Copula(NamedTuple):
    """A fitted copula, and what could not be estimated of it."""

    correlation: Floats
    degrees_of_freedom: float | None
    log_likelihood: float
    warnings: list[Notice]


def _together(tails: Tails, size: int) -> Floats:
    counts = np.zeros((size, size))
    for places, rows in tails.items():
        counts[np.ix_(places, places)] += len(rows)
    return counts


def _scores(tails: Tails, freedom: float | None) -> Tails:
    """Turns chances into values of the copula's own margin."""
    from scipy.special import ndtri, stdtrit

    held = {places: rows.clip(1e-12, 1 - 1e-12) for places, rows in tails.items()}
    return {places: stdtrit(freedom, rows) if freedom else ndtri(rows) for places, rows in held.items()}


def _likelihood(
    scores: Tails, matrix: Floats, freedom: float | None, first: list[int], second: list[int]
) -> tuple[float, Floats, Floats]:
    """The value, the gradient in the correlations of these pairs, and their Gaussian information."""
    value, gradient, information = 0.0, np.zeros(len(first)), np.zeros((len(first),) * 2)
    for places, x in scores.items():
        block, (count, size) = np.ix_(places, places), x.shape
        if (values := np.linalg.eigvalsh(matrix[block]))[0] < 1e-6:
            return -math.inf, gradient, information
        inverse, slope = np.zeros_like(matrix), np.zeros_like(matrix)
        inverse[block] = np.linalg.inv(matrix[block])
        y = x @ inverse[block]
        distance = (x * y).sum(axis=1)
        value -= count / 2 * np.log(values).sum()
        if freedom:
            half, weight = freedom / 2, (freedom + size) / (freedom + distance)
            gammas = (
                math.lgamma(half + size / 2) + (size - 1) * math.lgamma(half) - size * math.lgamma(half + 0.5)
            )
            value += count * gammas - (half + size / 2) * np.log1p(distance / freedom).sum()
            value += (half + 0.5) * np.log1p(x**2 / freedom).sum()
        else:
            value, weight = value + ((x**2).sum() - distance.sum()) / 2, np.ones(count)
        slope[block] = (y.T * weight) @ y - count * inverse[block]
        gradient += slope[first, second]
        straight = inverse[np.ix_(first, first)] * inverse[np.ix_(second, second)]
        information += count * (straight + inverse[np.ix_(first, second)] * inverse[np.ix_(second, first)])
    return value, gradient, information


def fit_copula(tails: Shards[Tails], names: list[str]) -> Copula:
    """Fits the copula of the types in `names`. A pair that is hardly ever seen together has correlation 0."""
    from scipy.optimize import minimize_scalar

    counts = total(tails.map(_together, len(names)))
    pairs = [pair for pair in combinations(range(len(names)), 2) if counts[pair] >= _FEW]
    first, second = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
    warnings = []
    if (unknown := math.comb(len(names), 2) - len(pairs)) > 0:
        message = (
            f"{unknown} pair(s) of types share under {_FEW} accidents, so their correlation could not be "
            "estimated and is 0. If one event can have several claims, give them one `accident_id`."
        )
        warnings.append(Notice(code="cost_correlation_not_estimated", message=message))
    if not pairs:
        return Copula(np.eye(len(names)), None, 0.0, warnings)

    def matrix_of(point: Floats) -> Floats:
        matrix = np.eye(len(names))
        matrix[first, second] = matrix[second, first] = point
        return matrix

    def profile(inverse_freedom: float) -> Copula:
        freedom = 1 / inverse_freedom if inverse_freedom > 1 / _GAUSSIAN else None
        scores, edge = tails.derive(_scores, freedom), np.full(len(pairs), 0.999)
        best = maximise(
            lambda point: Evaluation(
                *total(scores.map(_likelihood, matrix_of(point), freedom, first, second))
            ),
            np.zeros(len(pairs)),
            [f"{names[i]} with {names[j]}" for i, j in pairs],
            lower=-edge,
            upper=edge,
        )
        return Copula(matrix_of(best.point), freedom, best.value, warnings)

    try:
        search = minimize_scalar(
            lambda x: -profile(x).log_likelihood, bounds=(1 / _GAUSSIAN, 0.5), options={"xatol": 1e-3}
        )
        found = max(profile(search.x), profile(0), key=lambda copula: copula.log_likelihood)
    except FitError:
        message = "The copula's fit does not settle, as when a cost repeats another. The correlations are 0."
        warnings.append(Notice(code="cost_correlation_not_estimated", message=message))
        return Copula(np.eye(len(names)), None, 0.0, warnings)
    if (least := np.linalg.eigvalsh(found.correlation)[0]) >= 0:
        return found
    message = (
        f"The correlations of costs contradict each other, so all are multiplied by {1 / (1 - least):.3f}."
    )
    warnings.append(Notice(code="cost_correlation_shrunk", message=message))
    return found._replace(correlation=(found.correlation - least * np.eye(len(names))) / (1 - least))
