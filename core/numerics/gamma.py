"""The central 95% of a gamma law, in a few microseconds and without SciPy, which is slow to import.

Both ends are smooth functions of the shape. For each doubling of the shape they are solved exactly at a few
points when first needed, and read from a polynomial through those points from then on.
"""

import math
from functools import cache

import numpy as np

from core.numerics.significance import Z95

_DEGREE = 11
_LARGE_SHAPE = 2.0**14  # from here on, the cube root of a gamma is normal to eight digits
_SMALL_SHAPE = 2.0**-16  # below this, both ends are too small for a float


def _log_quantile(shape: float, chance: float) -> float:
    """Solves `log P(shape, x) = log chance` for `log x`. It is concave, so Newton's steps find the root."""
    log_gamma = math.lgamma(shape + 1)
    log_x = (math.log(chance) + log_gamma) / shape
    if shape > 4:
        log_x = math.log(shape - Z95 * math.sqrt(shape))
    for _ in range(100):
        # P(shape, x) = x^shape exp(−x) / Γ(shape + 1) × series
        x = math.exp(log_x)
        terms = np.cumprod(x / (shape + np.arange(1, 40 + 12 * math.sqrt(x + shape))))
        series = 1 + float(terms.sum())
        step = (math.log(chance / series) + log_gamma + x - shape * log_x) * series / shape
        log_x += step
        if abs(step) < 1e-9 * max(abs(log_x), 1):
            break
    return log_x


@cache
def _polynomial(exponent: int) -> list[complex]:
    """The coefficients, highest first, for shapes from `2^(exponent − 1)` to `2^exponent`.

    The real parts give the lower end and the imaginary ones the upper, so that one pass finds both.
    """
    nodes = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    ends = [
        [(_log_quantile(shape, chance) - math.log(shape)) * shape / (1 + shape) for chance in (0.025, 0.975)]
        for shape in np.ldexp((nodes + 3) / 4, exponent).tolist()
    ]
    return [complex(*row) for row in np.linalg.solve(np.vander(nodes), np.array(ends))]


def central_interval(mean: float, deviation: float) -> tuple[float, float]:
    """The 2.5% and the 97.5% quantile of the gamma law with this mean and standard deviation."""
    if deviation * deviation * _LARGE_SHAPE <= mean * mean:
        ninth = (deviation / mean) ** 2 / 9
        return mean * (1 - ninth - Z95 * ninth**0.5) ** 3, mean * (1 - ninth + Z95 * ninth**0.5) ** 3
    if (shape := (mean / deviation) ** 2) < _SMALL_SHAPE:
        return 0.0, 0.0
    fraction, exponent = math.frexp(shape)
    x, ends = complex(4 * fraction - 3), 0j
    for coefficient in _polynomial(exponent):
        ends = ends * x + coefficient
    scale = 1 + 1 / shape
    return mean * math.exp(ends.real * scale), mean * math.exp(ends.imag * scale)
