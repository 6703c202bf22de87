"""A shrunk term gives each level the relativity (k + N)/(k + M), and the tariff is fitted around it.

Alternating the two converges very slowly when levels have many claims. Its fixed point is the maximum of

    the Poisson log-likelihood + Σ_levels k (u − exp u),    u = log relativity,

so Newton steps find it in (θ, u) at once, and only k, from the moment formula, is iterated. With a
dispersion ψ other than 1, read kψ for k.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from core.errors import FitError
from core.numerics.arrays import Floats, Ints, sums
from core.numerics.newton import Evaluation, maximise
from core.numerics.shards import Shards, total
from core.tariff.estimation.fit_shard import FitShard
from core.tariff.estimation.poisson import PoissonFit, fit_poisson
from core.tariff.estimation.survey import level_positions
from core.tariff.terms import Main, Shrunk

_NO_VARIANCE = 1e-9  # stands for 0, and holds a term's relativities at 1
_ROUNDS = 200


@dataclass(frozen=True)
class _Placed:
    shard: FitShard
    places: list[Ints]  # for each term, each cell's place in u
    matrix: Any  # sparse: the design, then an indicator for each level

    def offset(self, u: Floats) -> Floats:
        return np.asarray(sum(u.take(place) for place in self.places))


def _place(shard: FitShard, mains: dict[str, Main], terms: list[Shrunk]) -> _Placed:
    from scipy.sparse import csr_array, hstack

    size = shard.cells.table.size
    cell, ones = np.arange(size), np.ones(size)
    places, parts, first = [], [shard.design.cluster_sums(cell, cell, ones, size)], 0
    for term in terms:
        place = level_positions(shard.cells, mains, term.factors, term.places)
        parts.append(csr_array((ones, (cell, place)), shape=(size, len(term.levels))))
        places.append(first + place)
        first += len(term.levels)
    return _Placed(shard, places, hstack(parts, format="csr"))


@np.errstate(all="ignore")
def _likelihood(placed: _Placed, point: Floats) -> tuple[float, Floats, Any]:
    cells, matrix = placed.shard.cells, placed.matrix
    index = matrix @ point + placed.shard.offset
    expected = cells.cell_exposure * np.exp(index)
    weighted = matrix.copy()
    weighted.data *= np.repeat(expected, np.diff(matrix.indptr))
    value = float(cells.cell_claims @ index - expected.sum())
    return value, matrix.T @ (cells.cell_claims - expected), matrix.T @ weighted


def _solve(information: Any, ridge: Floats, slopes: Floats) -> Floats:
    """Find the Newton step by conjugate gradients for u, with θ eliminated. It takes few iterations."""
    from scipy.sparse.linalg import LinearOperator, cg

    size, information = len(slopes) - len(ridge), information.tocsr()
    inverse = np.linalg.inv(information[:size, :size].toarray())
    upper, lower, own = information[:size, size:], information[size:, :size], information[size:, size:]
    diagonal = own.diagonal() + ridge
    rest = LinearOperator(
        own.shape, lambda v: own @ v + ridge * v - lower @ (inverse @ (upper @ v)), dtype=float
    )
    rough = LinearOperator(own.shape, lambda v: v / diagonal, dtype=float)

    def step(gradient: Floats) -> Floats:
        u, _ = cg(
            rest, gradient[size:] - lower @ (inverse @ gradient[:size]), M=rough, rtol=1e-8, maxiter=2000
        )
        return np.append(inverse @ (gradient[:size] - upper @ u), u)

    return np.apply_along_axis(step, 0, slopes)


def _penalised(placed: Shards[_Placed], k: Floats, point: Floats) -> Evaluation:
    value, gradient, information = total(placed.map(_likelihood, point))
    u = point[-len(k) :]
    gradient[-len(k) :] -= k * np.expm1(u)
    return Evaluation(value + k @ (u - np.expm1(u)), gradient, partial(_solve, information, k * np.exp(u)))


def _level_totals(placed: _Placed, theta: Floats, u: Floats) -> tuple[Floats, Floats]:
    """Return each level's claims, and its expected claims without its own relativity."""
    cells = placed.shard.cells
    expected = cells.cell_exposure * np.exp(placed.shard.index(theta) + placed.offset(u))
    claims, expected = (
        total([sums(place, x, len(u)) for place in placed.places]) for x in (cells.cell_claims, expected)
    )
    return claims, expected / np.exp(u)


def _with_offset(placed: _Placed, u: Floats) -> FitShard:
    return replace(placed.shard, offset=placed.shard.offset + placed.offset(u))


def fit_shrunk(
    poisson: PoissonFit, terms: list[Shrunk], dispersion: float
) -> tuple[PoissonFit, list[Shrunk]]:
    """Add shrunk terms to a fit. The new fit has their relativities as its offset."""
    basis, size = poisson.basis, len(poisson.theta)
    placed = poisson.shards.derive(_place, dict(basis.mains), terms)
    counts = [len(term.levels) for term in terms]
    spans = [slice(*edges) for edges in pairwise(np.cumsum([0, *counts]))]
    names = [*basis.names, *(" × ".join(term.factors) for term in terms for _ in term.levels)]
    point = np.append(poisson.theta, np.zeros(sum(counts)))

    def moments() -> Floats:
        claims, expected = total(placed.map(_level_totals, point[:size], point[size:]))
        excess = (claims - expected) ** 2 - dispersion * claims
        return np.maximum([excess[x].sum() / (expected[x] ** 2).sum() for x in spans], _NO_VARIANCE)

    def refit(variances: Floats) -> Floats:
        nonlocal point
        objective = partial(_penalised, placed, np.repeat(dispersion / variances, counts))
        point = maximise(
            objective, point, names, within=basis.limits, what="The fit of the shrunk terms"
        ).point
        return moments()

    variances = _fixed_point(refit, moments())
    u, fitted = point[size:].copy(), []
    for term, span, variance in zip(terms, spans, variances.tolist(), strict=True):
        if not (varies := variance > 2 * _NO_VARIANCE):
            u[span] = 0
        update = {"k": 1 / variance if varies else None, "relativities": tuple(np.exp(u[span]).tolist())}
        fitted.append(term.model_copy(update=update))
    start = dict(zip(basis.names, point[:size].tolist(), strict=True))
    return replace(fit_poisson(placed.derive(_with_offset, u), basis, start), aliased=poisson.aliased), fitted


def _fixed_point(update: Callable[[Floats], Floats], variances: Floats) -> Floats:
    """Iterate `update` until it settles, with a secant step on the logarithms once it is close."""
    last = None
    for _ in range(_ROUNDS):
        here, there = np.log(variances), np.log(update(variances))
        miss = there - here
        if np.abs(miss).max() < 1e-10 or np.abs(np.exp(there) - variances).max() < 1e-13:
            return variances
        step = there
        if last is not None and np.abs(miss).max() < min(0.2, np.abs(last[1]).max()):
            change = miss - last[1]
            step = there - np.clip((there - last[0]) * (miss @ change) / (change @ change), -0.5, 0.5)
        elif last is not None and miss @ last[1] < 0:
            step = np.log((variances + np.exp(there)) / 2)  # it swings: go half way
        last, variances = (there, miss), np.maximum(np.exp(step), _NO_VARIANCE)
    raise FitError(
        "no_convergence",
        f"The variance between the levels of the shrunk terms did not settle in {_ROUNDS} rounds. "
        "If two of them describe nearly the same thing, keep one.",
    )
