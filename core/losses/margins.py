"""Fits the Burr XII law of one type's costs by maximum likelihood, with `log scale` linear in the factors.

With z = c (log x − log scale), a cost adds  log c + log k + z − (k + 1) log(1 + e^z)  to the likelihood.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from core.errors import Notice
from core.history.factors import Table
from core.losses.parameters import LEAST_C, LEAST_K, MOST_C, MOST_K, CostLaw, TailPoint
from core.numerics.arrays import Floats, Ints
from core.numerics.newton import Evaluation, maximise
from core.numerics.shards import Shards, total
from core.tariff.estimation.design import Design
from core.tariff.estimation.main_effects import MainEffects

_FEW = 30
_MEAN_TOLERANCE = 0.1


class _Logs(NamedTuple):
    design: Design
    logs: Floats


def _logs_of(costs: tuple[Table, Floats], effects: MainEffects) -> _Logs:
    return _Logs(effects.basis.design(costs[0]), np.log(costs[1]))


def _sums(shard: _Logs) -> Floats:
    return np.array([len(shard.logs), shard.logs.sum(), shard.logs @ shard.logs, np.exp(shard.logs).sum()])


def _likelihood(shard: _Logs, point: Floats) -> tuple[float, Floats, Floats]:
    """The value, gradient and information at (θ, log c, log k)."""
    design, count, (c, k) = shard.design, len(shard.logs), np.exp(point[-2:])
    z = c * (shard.logs - design.times(point[:-2]))
    soft = np.logaddexp(0, z)
    p = np.exp(z - soft)
    slope, bend = 1 - (k + 1) * p, (k + 1) * p * (1 - p)  # the first derivative in z, and minus the second
    gradient = np.append(-c * design.transpose_times(slope), [count + slope @ z, count - k * soft.sum()])
    information = np.empty((len(point),) * 2)
    information[:-2, :-2] = c**2 * design.gram(bend)
    in_c = np.append(c * design.transpose_times(slope - bend * z), [(bend * z - slope) @ z, k * p @ z])
    in_k = np.append(-c * k * design.transpose_times(p), [k * p @ z, k * soft.sum()])
    information[-2:], information[:, -2:] = [in_c, in_k], np.column_stack([in_c, in_k])
    return count * point[-2:].sum() + z.sum() - (k + 1) * soft.sum(), gradient, information


def _compared(shard: _Logs, theta: Floats, edges: Floats) -> tuple[float, Ints]:
    """Sums the scales, and counts the costs above each edge, in units of their own scale."""
    linear = shard.design.times(theta)
    return np.exp(linear).sum(), len(linear) - np.searchsorted(np.sort(shard.logs - linear), np.log(edges))


def fit_margin(
    name: str, costs: Shards[tuple[Table, Floats]], effects: MainEffects
) -> tuple[CostLaw, list[Notice]]:
    """Fits the law of the type `name`, from each shard's factors and costs above 0."""
    shards = costs.derive(_logs_of, effects)
    count, logs, squares, paid = total(shards.map(_sums)).tolist()
    size, spread = len(effects.basis.names), math.sqrt(max(squares / count - (logs / count) ** 2, 0))
    # The start is the log-logistic law, k = 1, with the same mean and deviation of the logarithms.
    start = np.zeros(size + 2)
    start[0], start[-2] = logs / count, math.log(min(max(1.8 / max(spread, 1e-9), LEAST_C), MOST_C))
    best = maximise(
        lambda point: Evaluation(*total(shards.map(_likelihood, point))),
        start,
        [*effects.basis.names, "c", "k"],
        lower=np.append(np.full(size, -np.inf), np.log([LEAST_C, LEAST_K])),
        upper=np.append(np.full(size, np.inf), np.log([MOST_C, MOST_K])),
        what=f"The fit of the costs of {name!r}",
    ).point
    theta, (c, k) = best[:-2], np.exp(best[-2:]).clip([LEAST_C, LEAST_K], [MOST_C, MOST_K])
    law = CostLaw(c=c, k=k, scale=math.exp(theta[0]), accidents=round(count))
    edges = law.exceeded_with(np.geomspace(0.9, 0.3 / count, 25))
    scales, above = total(shards.map(_compared, theta, edges))
    tail = [
        TailPoint(cost=law.scale * edge, share_above=seen / count)
        for edge, seen in zip(edges, above, strict=True)
        if seen
    ]
    tariff = effects.tariff(np.append(0.0, theta[1:])) if size > 1 else None
    law = law.model_copy(update={"tariff": tariff, "observed_tail": tuple(tail)})
    return law, list(_warnings(name, law, spread < 1e-6, scales * law.moment(1) / count, paid / count))


def _warnings(name: str, law: CostLaw, all_equal: bool, fitted: float, observed: float) -> Iterator[Notice]:
    if (law.accidents or 0) < _FEW:
        message = (
            f"{name!r} has {law.accidents} cost(s), under {_FEW}, so its tail could not be estimated well. "
            "Consider merging it with another type."
        )
        yield Notice(code="few_costs", message=message)
    elif all_equal:
        message = f"Every cost of {name!r} is {observed:.6g}. Its law is the narrowest that the fit allows."
        yield Notice(code="equal_costs", message=message)
    if abs(fitted / observed - 1) > _MEAN_TOLERANCE:
        mean = f"a mean of {fitted:,.6g}" if math.isfinite(fitted) else "an infinite mean"
        message = (
            f"The law fitted to the costs of {name!r} has {mean}, where {observed:,.6g} was observed. "
            "Look at its tail on the model's page, and price with a `limit`."
        )
        yield Notice(code="cost_mean_differs", message=message)
