"""What one accident pays, under a deductible and a limit.

Each combination of types has a weighted sample of its costs, in units of their scales, drawn once for a
model. For one type it is a quadrature of the law itself; for several, a seeded Sobol sample of the copula.
Both put far more points in the upper tail than chance would, and weigh them down to match.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from core.history.periods import FactorValue
from core.losses.parameters import Combination, Losses
from core.numerics.arrays import Floats

_FEWEST_POINTS, _MOST_POINTS = 2**11, 2**15  # of one combination, by its share
_STRETCH = 3  # a point at v in (0, 1) stands where the chance of going further out is v³


class CostSample(NamedTuple):
    """Possible costs of an accident of one combination, with a line for each of its types."""

    costs: Floats
    weights: Floats


class Payment(NamedTuple):
    """The law of what one accident pays. A moment that does not exist is infinite."""

    values: Floats  # those above 0
    chances: Floats
    chance_of_any: float
    mean_by_type: dict[str, float]
    mean_square: float


def _copula_tails(losses: Losses, places: list[int], size: int) -> tuple[Floats, Floats]:
    """Samples each type's chance of a higher cost, as a radius and a direction. Also gives each point's v."""
    from scipy import special
    from scipy.stats import qmc

    points = qmc.Sobol(len(places) + 1, seed=0).random(size).T.clip(1e-9, 1 - 1e-9)
    direction = special.ndtri(points[1:])
    values, vectors = np.linalg.eigh(np.array(losses.correlation)[np.ix_(places, places)])
    direction = (vectors * np.sqrt(values.clip(0))) @ (direction / np.linalg.norm(direction, axis=0))
    beyond, freedom = points[0] ** _STRETCH, losses.degrees_of_freedom
    if freedom is None:
        return special.ndtr(-direction * np.sqrt(special.chdtri(len(places), beyond))), points[0]
    radius = np.sqrt(freedom * (1 / special.betaincinv(freedom / 2, len(places) / 2, beyond) - 1))
    return special.stdtr(freedom, -direction * radius), points[0]


def draw(losses: Losses, combination: Combination) -> CostSample:
    """Draws the sample of one combination. It is the same every time."""
    size = 2 ** math.ceil(math.log2(max(combination.share * _MOST_POINTS, _FEWEST_POINTS)))
    if len(combination.types) > 1:
        tails, v = _copula_tails(losses, [list(losses.costs).index(name) for name in combination.types], size)
    else:
        v = (np.arange(size) + 0.5) / size
        tails = np.tile(v**_STRETCH, (len(combination.types), 1))
    weights = v ** (_STRETCH - 1) / (v ** (_STRETCH - 1)).sum()
    costs = np.empty(tails.shape)
    for line, name in enumerate(combination.types):
        law = losses.costs[name]
        costs[line] = law.exceeded_with(tails[line].clip(1e-300, 1 - 1e-16))
        # A sample mean above the true one would let a very high limit cost more than none.
        costs[line] *= min(law.moment(1) / (weights @ costs[line]), 1.0)
    return CostSample(costs, weights)


def payment(
    losses: Losses,
    samples: list[CostSample],
    factors: Mapping[str, FactorValue],
    deductible: float,
    limit: float | None,
) -> Payment:
    """The law of `min(max(total − deductible, 0), limit)`, which the types share by their costs."""
    weights = np.array([each.weight(factors) for each in losses.combinations])
    scale = {name: law.scale_at(factors) for name, law in losses.costs.items()}
    means, square, any_chance = dict.fromkeys(losses.costs, 0.0), 0.0, 0.0
    values, chances = [np.zeros(0)], [np.zeros(0)]
    for combination, sample, share in zip(losses.combinations, samples, weights / weights.sum(), strict=True):
        if not (share and (names := combination.types)):
            continue
        scales = np.array([scale[name] for name in names])
        whole = scales @ sample.costs
        paid = (whole - deductible).clip(0, limit)
        weighted, pays = sample.weights * paid, paid > 0
        by_type = scales * (sample.costs @ (weighted / np.maximum(whole, 1e-300)))
        square += share * (weighted @ paid)
        for line, name in enumerate(names):
            law, start = losses.costs[name], deductible / scales[line]
            if limit is None:
                # No sample reaches the end of a heavy tail, so what it misses is added. Only costs above the
                # deductible take part, or the sample's error among small costs would swamp a high layer.
                excess = (sample.costs[line] - start).clip(0)
                missed = [
                    law.excess_moment(order, start) - sample.weights @ excess**order for order in (1, 2)
                ]
                by_type[line] += scales[line] * max(missed[0], 0)
                square += share * scales[line] ** 2 * missed[1]
            means[name] += float(share * by_type[line])
        values.append(paid[pays])
        chances.append(share * sample.weights[pays])
        exact = len(names) == 1
        any_chance += share * law.chance_above(deductible / scales)[0] if exact else chances[-1].sum()
    return Payment(np.concatenate(values), np.concatenate(chances), any_chance, means, max(square, 0.0))
