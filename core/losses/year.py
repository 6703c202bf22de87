"""The total that a policy's accidents pay in a year, from their number and the law of one payment."""

import math
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from core.errors import Notice
from core.frozen import Frozen
from core.losses.accident import Payment
from core.numerics.arrays import Floats

_LEVELS = (0.995, 0.99, 0.9)
_FEWEST_STEPS, _MOST_STEPS = 500, 2**16  # of the grid, below a quantile
_DAMPING = 20.0  # what wraps around the padded grid is damped by e to this power


class YearOfLosses(Frozen):
    """The distribution of what a year's accidents pay, after the deductible and the limit of each."""

    expected_accidents: float
    expected_loss: float | None = Field(description="Null if it is infinite.")
    standard_deviation: float | None = Field(description="Null if it is infinite.")
    probability_of_no_loss: float
    quantiles: dict[str, float] = Field(description="At 0.9, 0.99 and 0.995.")
    by_type: dict[str, float | None] = Field(description="Each type's part of `expected_loss`.")
    warnings: list[Notice]


class Accidents(NamedTuple):
    """The number of accidents is negative binomial with size `1 / spread`, or Poisson if `spread` is 0."""

    mean: float
    spread: float

    def generating(self, z: Any) -> Any:
        """E[z^N], for a number or an array."""
        from scipy.special import log1p

        rest = self.mean * (1 - z)
        return np.exp(-log1p(self.spread * rest) / self.spread if self.spread > 1e-12 else -rest)


def _cumulated(accidents: Accidents, payment: Payment, step: float, size: int) -> Floats:
    """P(total ≤ x) on a grid, by FFT. Each payment is split between the grid points on either side of it.

    A payment beyond the grid is dropped with its chance, since it puts the total beyond the grid too.
    """
    place = np.minimum(payment.values / step, size)
    below = place.astype(np.intp)
    upper = payment.chances * (place - below)
    masses = np.bincount(below, payment.chances - upper, size + 1)[:size]
    masses[1:] += np.bincount(below, upper, size + 1)[: size - 1]
    masses[0] += 1 - payment.chances.sum()
    damping = np.exp(-_DAMPING / (2 * size) * np.arange(size))
    total = np.fft.irfft(accidents.generating(np.fft.rfft(masses * damping, 2 * size)))
    return np.asarray(np.cumsum(total[:size] / damping))


def _quantiles(accidents: Accidents, payment: Payment, limit: float | None) -> dict[str, float]:
    """Finds each quantile on a grid, which is widened until it reaches it and narrowed until it is fine."""
    found = dict.fromkeys(sorted(_LEVELS), 0.0)
    nothing = accidents.generating(1 - payment.chances.sum())
    if levels := [level for level in _LEVELS if level > nothing]:
        # Splitting payments blurs their sum, so the more there are, the finer the grid must be.
        fine = min(max(200 * math.sqrt(accidents.mean), _FEWEST_STEPS), _MOST_STEPS)
        size = 2 ** math.ceil(math.log2(max(4 * fine, 8 * _FEWEST_STEPS)))
        usual = math.exp(np.average(np.log(payment.values), weights=payment.chances))
        top = 16 * (1 + accidents.mean * payment.chances.sum()) * usual
    while levels:
        step = top / size
        if limit and limit > step:  # the limit is a likely total, so it must be a point of the grid
            step = limit / math.ceil(limit / step)
        cumulated = _cumulated(accidents, payment, step, size)
        while levels:
            steps = int(np.argmax(cumulated >= levels[0])) if cumulated[-1] >= levels[0] else size
            if steps == size or (steps < fine and step > 1e-9 * usual):
                top = 4 * top if steps == size else 3 * (steps + 1) * step
                break
            found[levels.pop(0)] = float(f"{steps * step:.12g}")
    return {str(level): value for level, value in found.items()}


def year_of_losses(accidents: Accidents, payment: Payment, limit: float | None) -> YearOfLosses:
    """Compounds the payments of a year's accidents."""
    count = accidents.mean
    by_type = {name: count * mean if count else 0.0 for name, mean in payment.mean_by_type.items()}
    mean = sum(by_type.values())
    variance = count * payment.mean_square + accidents.spread * mean * mean if count else 0.0
    warnings = []
    if not math.isfinite(variance):
        what = "standard deviation is" if math.isfinite(mean) else "mean and its standard deviation are"
        message = f"A type's costs have so heavy a tail that the loss's {what} infinite. Give a `limit`."
        code = "infinite_deviation" if math.isfinite(mean) else "infinite_mean"
        warnings.append(Notice(code=code, message=message))
    return YearOfLosses(
        expected_accidents=count,
        expected_loss=_finite(mean),
        standard_deviation=_finite(math.sqrt(variance)),
        probability_of_no_loss=accidents.generating(1 - payment.chance_of_any),
        quantiles=_quantiles(accidents, payment, limit),
        by_type={name: _finite(value) for name, value in by_type.items()},
        warnings=warnings,
    )


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
