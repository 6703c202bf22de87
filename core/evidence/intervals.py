"""These helpers make intervals and ratios, and keep NaN out of a report."""

import math

from core.frozen import Frozen
from core.numerics.significance import Z95


class Interval(Frozen):
    low: float
    high: float


def ratio(top: float, bottom: float) -> float | None:
    return float(top / bottom) if bottom > 0 else None


def interval(centre: float, variance: float, low: float = -math.inf, high: float = math.inf) -> Interval:
    half = Z95 * math.sqrt(max(variance, 0.0))
    return Interval(low=min(max(centre - half, low), high), high=max(min(centre + half, high), low))
