"""These curves show the hidden risk's variance, and the credibility it earns, by prior frequency."""

import math

import numpy as np

from core.evidence.diagnostics.observed import Observed
from core.evidence.diagnostics.relativities import nearest
from core.evidence.diagnostics.report import CredibilityCurves, MomentPower, OneYear, VarianceCurves
from core.evidence.intervals import ratio
from core.evidence.sketch import Sketch, merge, sketch, tenths
from core.model import Model
from core.numerics.arrays import Floats, gapped
from core.numerics.masks import Number
from core.numerics.shards import Shards, total
from core.rating.typical import typical, typical_credibility
from core.tariff.report import Parameters
from core.variance.curve import KernelCurve
from core.variance.kernel import Points, fit_kernel
from core.variance.power import PowerLink

_POINTS = 101
_SMALLEST_GROUP = 100
_FEWEST_GROUPS = 3


def _drawn_models(model: Model) -> dict[str, Model]:
    """Return the model behind each curve. The curve of the model's own kind is the model itself."""
    assert model.fit
    plain = {"estimator": "pooled", "groups": None, "claim_types": None, "prior_frequency_range": None}
    links: dict[str, dict[str, object]] = {"constant": {"variance": "constant"}}
    if power := model.fit.power_link:
        links["power"] = {"variance": "power", "a": power.a, "e": power.e}
    own = model.variance if model.variance in links or model.link.constant is None else "constant"
    return {name: model.model_copy(update=plain | link) for name, link in links.items()} | {own: model}


def _points(rows: Observed) -> Points:
    cell, exposure, claims, weight = rows.collapsed
    return Points(np.log(rows.frequency / rows.level).take(cell), exposure, claims, weight)


def _kernel(model: Model, shards: Shards[Observed]) -> KernelCurve:
    assert model.fit
    if model.kernel and model.kernel.raw_variance:
        return model.kernel
    link = model.fit.power_link or model.fit.negative_binomial
    a, e = (link.a, link.e) if link else (None, None)
    return fit_kernel(shards.derive(_points), a or math.inf, e or 0.0, model.poisson_level)


def _by_frequency(rows: Observed) -> Sketch:
    """Sum periods, exposure, expected claims and Σ[t(Y − λ)² − λ] by uncalibrated prior frequency."""
    cell, t, n, weight = rows.collapsed
    frequency = rows.frequency.take(cell)
    terms = t, t * frequency, (n - t * frequency) ** 2 / t - frequency
    return sketch(frequency / rows.level, weight, *(weight * term for term in terms))


def power_by_moments(frequency: Floats, excess: Floats, size: Floats) -> tuple[float, float]:
    """Estimate `p` and `ξ` of `excess = ξ λ^p` by regression on the logarithms, weighted by `size`."""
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
    kernel, risks = _kernel(model, shards), {name: x.risk for name, x in _drawn_models(model).items()}
    shown = np.unique(np.linspace(0, len(kernel.variance) - 1, _POINTS).round().astype(np.intp))
    grid, variance, raw, frequency = (
        np.array(values, np.float64)[shown]
        for values in (kernel.prior_frequency, kernel.variance, kernel.raw_variance, kernel.frequency)
    )
    by_frequency = merge(shards.map(_by_frequency))
    return VarianceCurves(
        prior_frequency=grid.tolist(),
        exposure=nearest(grid, by_frequency.values, by_frequency.sums[2] * model.dispersion).tolist(),
        constant=risks["constant"].variance(grid).tolist(),
        power=risks["power"].variance(grid).tolist() if "power" in risks else None,
        kernel=variance.tolist() if "power" in risks else None,
        kernel_raw=gapped(raw),
        kernel_frequency=gapped(frequency / model.poisson_level),
        frequency_bandwidth=kernel.first_moment_bandwidth,
        second_moment_bandwidth=kernel.second_moment_bandwidth,
        moment_power=_moment_power(by_frequency),
    )


def _one_year(model: Model, frequencies: list[float]) -> OneYear:
    def listed(values: Number) -> list[float]:
        return np.broadcast_to(values, len(frequencies)).tolist()  # type: ignore[no-any-return]

    grid = np.array(frequencies)
    return OneYear(
        credibility=listed(typical_credibility(model, grid, 1)),
        claim_free_discount=listed(1 - typical(model, grid, [0]).coefficient),
        one_claim_malus=[] if model.outcome.is_amount else listed(typical(model, grid, [1]).coefficient - 1),
    )


def _second_factors(rows: Observed, model: Model, fit: Parameters) -> tuple[float, int]:
    variance = PowerLink.of_fit(fit).at(rows.prior(model.with_beta(fit.beta))).take(rows.cell)
    factors = np.minimum(variance[1:] / variance[:-1], 1)[rows.policy[1:] == rows.policy[:-1]]
    return float(factors.sum()), len(factors)


def credibility_curves(model: Model, shards: Shards[Observed], frequencies: list[float]) -> CredibilityCurves:
    """Show what one year does to a policy at each prior frequency, under the model and the usual links."""
    assert model.fit
    drawn, power = _drawn_models(model), model.fit.power_link
    curves = {name: _one_year(each, frequencies) for name, each in drawn.items()}
    return CredibilityCurves(
        prior_frequency=frequencies,
        model=next(curves[name] for name, each in drawn.items() if each is model),
        constant=curves["constant"],
        power=curves.get("power"),
        mean_second_factor=ratio(*total(shards.map(_second_factors, model, power))) if power else None,
    )
