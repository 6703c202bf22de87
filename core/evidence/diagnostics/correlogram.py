"""The correlogram shows how alike a policy's hidden risk is from one year to another."""

import numpy as np

from core.evidence.diagnostics.observed import Observed
from core.evidence.diagnostics.report import Correlogram
from core.model import Model
from core.numerics.arrays import Floats, pairs_within, sums
from core.numerics.shards import Shards, total
from core.numerics.significance import Z95

_LONGEST = 40  # years


def _lag_sums(rows: Observed, model: Model) -> Floats:
    """Sum, for each lag in whole years, the pairs, P and D over policies, then P², PD and D².

    P is a policy's sum of `r_s r_t` at that lag, and D its sum of `μ_s μ_t min(σ_s², σ_t²)`.
    """
    prior = rows.prior(model)
    expected = model.calibration * prior.take(rows.cell) * rows.exposure
    residual, variance = rows.claims - expected, model.risk.variance(prior).take(rows.cell)
    lags = min(round(float(np.ptp(rows.years))) if rows.policies else 0, _LONGEST) + 1
    pairs, (products, scales) = np.zeros(_LONGEST + 1), np.zeros((2, lags * rows.policies))
    for earlier, later in pairs_within(rows.policy):
        lag = np.rint(rows.years.take(later) - rows.years.take(earlier)).astype(np.intp)
        near = lag < lags
        earlier, later, lag = earlier[near], later[near], lag[near]
        place = lag * rows.policies + rows.policy.take(earlier)
        shared = np.minimum(variance.take(earlier), variance.take(later))
        pairs += np.bincount(lag, minlength=len(pairs))
        np.add.at(products, place, residual.take(earlier) * residual.take(later))
        np.add.at(scales, place, expected.take(earlier) * expected.take(later) * shared)
    p, d = products.reshape(lags, rows.policies), scales.reshape(lags, rows.policies)
    by_lag = (p.sum(axis=1), d.sum(axis=1), *(np.vecdot(*each) for each in ((p, p), (p, d), (d, d))))
    return np.array([pairs, *(sums(np.arange(lags), each, len(pairs)) for each in by_lag)])


def correlogram(model: Model, shards: Shards[Observed]) -> Correlogram | None:
    """Estimate the correlogram. Return None if no policy has two periods, or there is no hidden risk."""
    table = total(shards.map(_lag_sums, model))
    lag = np.flatnonzero(table[2] > 0)
    if not len(lag):
        return None
    pairs, products, scales, pp, pd, dd = table[:, lag]
    found = products / scales
    half = Z95 * np.sqrt(np.maximum(pp - 2 * found * pd + found**2 * dd, 0)) / scales
    return Correlogram(
        lag=lag.tolist(),
        correlation=found.tolist(),
        low=(found - half).tolist(),
        high=(found + half).tolist(),
        fitted=model.risk.correlation(lag.astype(np.float64)).tolist(),
        pairs=np.rint(pairs).astype(int).tolist(),
        in_range=(np.abs(found) <= 1).tolist(),
    )
