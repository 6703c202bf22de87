"""In the zero-inflated Poisson law a share π of periods can have no claim, and the rest are Poisson.

It is fitted from the Poisson tariff's μ, with `c = −log(1 − π)` and the mean `m = μ exp(x'δ + c)` for the
rest. So a user's own tariff, which has no δ, keeps its level.
"""

import math

import numpy as np

from core.evidence.diagnostics.counts import count_sums, with_tail
from core.evidence.diagnostics.observed import Observed, basis_of, monotone_limits
from core.evidence.diagnostics.report import ZeroInflation
from core.model import Model
from core.numerics.arrays import Floats, sums
from core.numerics.newton import Evaluation, maximise
from core.numerics.shards import Shards, total
from core.tariff.estimation.poisson import log_factorials


def _means(rows: Observed, point: Floats) -> Floats:
    cell, exposure, _, _ = rows.collapsed
    means: Floats = (rows.frequency * np.exp(rows.design.times(point[:-1]) + point[-1])).take(cell) * exposure
    return means


@np.errstate(all="ignore")  # a trial step may overflow; the solver then shortens it
def likelihood(rows: Observed, point: Floats) -> tuple[float, Floats, Floats]:
    """Return the log-likelihood, its gradient and its information at (δ, c)."""
    cell, _, n, weight = rows.collapsed
    m, c, none = _means(rows, point), point[-1], n == 0
    by_chance = np.exp(-c - m)
    zero = by_chance - np.expm1(-c)
    value = np.where(none, np.log(zero), n * np.log(m) - m - c - log_factorials(n))
    # The derivatives in η = log m, and in c with η held.
    d_eta, d_c = np.where(none, -m * by_chance / zero, n - m), np.where(none, (1 - zero) / zero, -1.0)
    eta_eta = np.where(none, d_eta * (1 - m - d_eta), -m)
    eta_c, c_c = -d_eta * (1 + d_c), -d_c * (1 + d_c)

    def by_cell(values: Floats) -> Floats:
        return sums(cell, weight * values, len(rows.frequency))

    hessian = np.empty((len(point), len(point)))
    hessian[:-1, :-1] = rows.design.gram(by_cell(eta_eta))
    hessian[-1, :-1] = hessian[:-1, -1] = rows.design.transpose_times(by_cell(eta_eta + eta_c))
    hessian[-1, -1] = weight @ (eta_eta + 2 * eta_c + c_c)
    gradient = np.append(rows.design.transpose_times(by_cell(d_eta)), weight @ (d_eta + d_c))
    return float(weight @ value), gradient, -hessian


def _shares(rows: Observed, point: Floats) -> Floats:
    return count_sums(_means(rows, point), 0.0, rows.collapsed.weight)


def zero_inflation(model: Model, shards: Shards[Observed], top: int) -> ZeroInflation:
    """Fit the zero-inflated law, and predict the shares of 0 to `top` or more claims."""
    assert model.fit
    basis = basis_of(model)
    names = basis.names
    best = maximise(
        lambda point: Evaluation(*total(shards.map(likelihood, point))),
        np.append(np.zeros(len(names)), 0.2),
        [*names, "zero_probability"],
        lower=np.append(np.full(len(names), -np.inf), 0.0),
        within=monotone_limits(model, basis),
        what="The zero-inflated fit",
    )
    zero_probability = -math.expm1(-best.point[-1])
    shares = (1 - zero_probability) * total(shards.map(_shares, best.point)) / model.fit.rows
    shares[0] += zero_probability
    return ZeroInflation(
        zero_probability=zero_probability,
        log_likelihood=best.value,
        poisson_log_likelihood=model.fit.log_likelihood["poisson"],
        negative_binomial_log_likelihood=model.fit.log_likelihood["negative_binomial"],
        shares=with_tail(shares, top),
    )
