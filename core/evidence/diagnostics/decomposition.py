"""The decomposition splits the variance of `Y = n/t` into explained, hidden and Poisson noise.

Intervals are by the delta method over policies. The tariff is estimated from the same claims, so each
policy's influence includes its pull on `beta`. Without that, the interval of R² would be far too narrow.
"""

import math
from typing import NamedTuple

import numpy as np

from core.evidence.diagnostics.observed import Observed
from core.evidence.diagnostics.report import Decomposition, DecompositionIntervals, RSquaredByYears
from core.evidence.intervals import Interval, interval, ratio
from core.numerics.arrays import Floats, Ints
from core.numerics.shards import Shards, total

_YEARS = (1, 2, 3, 4, 5, 7, 10, 15, 20, 30, 40)


class _Units(NamedTuple):
    """These are the units that are decomposed, periods or policies. `of_row` is each period's unit."""

    of_row: slice | Ints
    exposure: Floats
    claims: Floats
    frequency: Floats


def _units(rows: Observed, per_policy: bool) -> _Units:
    if not per_policy:
        return _Units(slice(None), rows.exposure, rows.claims, rows.frequency.take(rows.cell))
    exposure, claims, expected = map(rows.by_policy, (rows.exposure, rows.claims, rows.expected))
    return _Units(rows.policy, exposure, claims, expected / exposure)


def _slopes(rows: Observed, per_policy: bool, mean: float) -> Floats:
    """Return the derivatives in `beta` of Σt(λ − λ̄)² and of Σλ."""
    of_row, exposure, _, frequency = _units(rows, per_policy)
    by_row = (2 * (frequency - mean)[of_row] * rows.expected, rows.expected / exposure[of_row])
    return np.array([rows.design.transpose_times(rows.by_cell(each)) for each in by_row])


def _sums(rows: Observed, per_policy: bool, mean: float, pulls: Floats | None) -> tuple[Floats, ...]:
    """Total t, t(λ − λ̄)², λ, t(Y − λ)² and Y, with the policies' influences on them and the tests' sums."""
    of_row, t, n, frequency = _units(rows, per_policy)
    square = (n - t * frequency) ** 2 / t
    terms = [t, t * (frequency - mean) ** 2, frequency, square, n / t]
    by_policy = np.array(terms if per_policy else [rows.by_policy(term) for term in terms])
    totals = by_policy.sum(axis=1)
    residual = rows.claims - rows.expected
    if rows.shrunk:
        # Shrunk levels follow their claims only in part. Taking them as free errs on the wide side.
        by_policy[1] += rows.by_policy(2 * (frequency - mean)[of_row] * residual)
        by_policy[2] += rows.by_policy(residual / t[of_row])
    elif pulls is not None:
        for influence, pull in zip(by_policy[1:3], pulls, strict=True):
            influence += rows.by_policy(rows.design.times(pull).take(rows.cell) * residual)
    tests = np.array([len(t), frequency @ frequency, np.sum(square / frequency), rows.policies])
    return totals, by_policy.sum(axis=1), by_policy @ by_policy.T, tests


def shares(explained: float, unexplained: float, noise: float, mean: float) -> dict[str, float | None]:
    """Return the ratios of the three variances. A negative hidden one counts as none in `cid`."""
    hidden = max(unexplained, 0.0)
    return {
        "r_squared": ratio(explained, explained + unexplained + noise),
        "cid": ratio(explained, explained + hidden),
        "ceiv": math.sqrt(explained) / mean,
        "cuiv": math.sqrt(hidden) / mean,
        "cnv": math.sqrt(noise) / mean,
    }


def decomposition(
    shards: Shards[Observed],
    mean: float,
    covariance: Floats | None,
    *,
    per_policy: bool = False,
    year: float = 1.0,
) -> Decomposition:
    """Decompose the variance. `mean` is λ̄, and `covariance` that of the Poisson fit, if there was one.

    `year` is the exposure of a usual year, divided by the dispersion as that of `shards` is.
    """
    pulls = None if covariance is None else total(shards.map(_slopes, per_policy, mean)) @ covariance
    totals, influence, products, tests = total(shards.map(_sums, per_policy, mean, pulls))
    exposure, between, poisson, squares, observed = totals
    units, frequency_squares, pearson, policies = tests
    scatter = products - np.outer(influence, influence) / policies

    def band(top: list[int], bottom: list[int], high: float) -> Interval | None:
        value = ratio(totals @ top, totals @ bottom)
        if value is None or policies < 2:
            return None
        slope = (np.array(top) - value * np.array(bottom)) / (totals @ bottom)
        return interval(value, slope @ scatter @ slope, 0, high)

    explained, unexplained, noise = between / exposure, (squares - poisson) / exposure, poisson / exposure
    intervals = DecompositionIntervals(
        r_squared=band([0, 1, 0, 0, 0], [0, 1, 0, 1, 0], 1),
        cid=band([0, 1, 0, 0, 0], [0, 1, -1, 1, 0], 1),
        phi=band([0, 0, 0, 1, 0], [0, 0, 0, 0, 1], math.inf),
    )
    hidden = max(unexplained, 0.0)
    return Decomposition(
        explained=explained,
        unexplained=unexplained,
        noise=noise,
        **shares(explained, unexplained, noise, mean),
        phi=ratio(squares, observed),
        excess_variance_z=(squares - observed) / math.sqrt(2 * frequency_squares),
        pearson_phi=pearson / units,
        pearson_z=(pearson - units) / math.sqrt(2 * units),
        mean_frequency=mean,
        intervals=intervals,
        # Whole years: a policy seen for `years` has the noise λ̄ / years.
        r_squared_by_years=RSquaredByYears(
            years=list(_YEARS),
            r_squared=[ratio(explained, explained + hidden + mean / (year * years)) for years in _YEARS],
        ),
    )
