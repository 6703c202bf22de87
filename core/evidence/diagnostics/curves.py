"""The hidden risk's variance, and the credibility that follows from it, against the prior frequency."""

import math

import numpy as np

from core.evidence.diagnostics.observed import Observed, poisson_level
from core.evidence.diagnostics.relativities import nearest
from core.evidence.diagnostics.report import CredibilityCurves, MomentPower, OneYear, VarianceCurves
from core.evidence.intervals import gapped, ratio
from core.evidence.sketch import Sketch, merge, sketch, tenths
from core.model import Model
from core.numerics.arrays import Floats
from core.numerics.shards import Shards, total
from core.risk.solver import predict_constant
from core.tariff.report import Parameters
from core.variance.curve import KernelCurve
from core.variance.kernel import Points, fit_kernel

_POINTS = 101
_SMALLEST_GROUP = 100
_FEWEST_GROUPS = 3


def _power_link(model: Model) -> Parameters | None:
    assert model.fit
    return model.fit.power_link


def _variance(link: Parameters, frequency: Floats) -> Floats:
    assert link.a
    return frequency ** (link.e or 0.0) / link.a


def _points(rows: Observed) -> Points:
    cell, exposure, claims, weight = rows.collapsed
    return Points(np.log(rows.frequency / rows.level).take(cell), exposure, claims, weight)


def _kernel(model: Model, shards: Shards[Observed]) -> KernelCurve:
    assert model.fit
    if model.kernel and model.kernel.raw_variance:
        return model.kernel
    link = model.fit.power_link or model.fit.negative_binomial
    a, e = (link.a, link.e) if link else (None, None)
    return fit_kernel(shards.derive(_points), a or math.inf, e or 0.0, poisson_level(model))


def _by_frequency(rows: Observed) -> Sketch:
    """Periods, exposure, expected claims and Σ[t(Y − λ)² − λ], by prior frequency before calibration."""
    cell, t, n, weight = rows.collapsed
    frequency = rows.frequency.take(cell)
    terms = t, t * frequency, (n - t * frequency) ** 2 / t - frequency
    return sketch(frequency / rows.level, weight, *(weight * term for term in terms))


def power_by_moments(frequency: Floats, excess: Floats, size: Floats) -> tuple[float, float]:
    """`p` and `ξ` of `excess = ξ λ^p`, by regression on the logarithms, weighted by each group's size."""
    p, log_xi = np.polyfit(np.log(frequency), np.log(excess), 1, w=np.sqrt(size))
    return float(p), math.exp(log_xi)


def _moment_power(by_frequency: Sketch) -> MomentPower | None:
    groups = tenths(by_frequency.sums[1:])
    size, exposure, expected, excess = groups[:, (groups[0] >= _SMALLEST_GROUP) & (groups[3] > 0)]
    frequency = expected / exposure
    # Over too narrow a range of frequencies the slope is all noise.
    if len(size) < _FEWEST_GROUPS or frequency[-1] < 1.2 * frequency[0]:
        return None
    p, xi = power_by_moments(frequency, excess / exposure, size)
    return MomentPower(
        p=p,
        xi=xi,
        e=p - 2,
        prior_frequency=frequency.tolist(),
        excess_variance=(excess / exposure).tolist(),
        rows=np.rint(size).astype(int).tolist(),
    )


def variance_curves(model: Model, shards: Shards[Observed]) -> VarianceCurves:
    kernel, link = _kernel(model, shards), _power_link(model)
    shown = np.unique(np.linspace(0, len(kernel.variance) - 1, _POINTS).round().astype(np.intp))
    grid, variance, raw, frequency = (
        np.array(values, np.float64)[shown]
        for values in (kernel.prior_frequency, kernel.variance, kernel.raw_variance, kernel.frequency)
    )
    by_frequency = merge(shards.map(_by_frequency))
    return VarianceCurves(
        prior_frequency=grid.tolist(),
        exposure=nearest(grid, by_frequency.values, by_frequency.sums[2]).tolist(),
        constant=[model.sigma2 or 0.0] * len(grid),
        power=_variance(link, grid).tolist() if link else None,
        kernel=variance.tolist() if link else None,
        kernel_raw=gapped(raw),
        kernel_frequency=gapped(frequency / poisson_level(model)),
        frequency_bandwidth=kernel.first_moment_bandwidth,
        second_moment_bandwidth=kernel.second_moment_bandwidth,
        moment_power=_moment_power(by_frequency),
    )


def _one_year(expected: Floats, variances: list[float]) -> OneYear:
    variance = np.array(variances)
    per_claim, clean = predict_constant(expected, np.zeros(len(expected)), variance, variance, variance)
    return OneYear(
        credibility=clean.credibility.tolist(),
        claim_free_discount=(1 - clean.coefficient).tolist(),
        one_claim_malus=(clean.coefficient + per_claim - 1).tolist(),
    )


def _second_factors(rows: Observed, model: Model, link: Parameters) -> tuple[float, int]:
    variance = _variance(link, rows.prior(model.with_beta(link.beta))).take(rows.cell)
    factors = np.minimum(variance[1:] / variance[:-1], 1)[rows.policy[1:] == rows.policy[:-1]]
    return float(factors.sum()), len(factors)


def credibility_curves(model: Model, shards: Shards[Observed], variance: VarianceCurves) -> CredibilityCurves:
    expected, link = model.calibration * np.array(variance.prior_frequency), _power_link(model)
    return CredibilityCurves(
        prior_frequency=variance.prior_frequency,
        constant=_one_year(expected, variance.constant),
        power=_one_year(expected, variance.power) if variance.power else None,
        mean_second_factor=ratio(*total(shards.map(_second_factors, model, link))) if link else None,
    )
