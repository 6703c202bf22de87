"""The rounding of a premium."""

import math
from collections.abc import Iterable
from decimal import ROUND_HALF_UP, Context, Decimal

import numpy as np

from core.numerics.arrays import Floats

_EXACT = Context(prec=700, rounding=ROUND_HALF_UP)  # room for the product of any two floats
_CENT = Decimal("0.01")


def premium(base: float, coefficient: float) -> float:
    """The product of the two decimal numbers as they are printed, rounded half up to a cent."""
    return float(_EXACT.quantize(_EXACT.multiply(Decimal(str(base)), Decimal(str(coefficient))), _CENT))


def difference(these: Iterable[float], those: Iterable[float]) -> float:
    """The total of these premiums less that of those, to the cent."""
    return round(math.fsum(these) - math.fsum(those), 2) + 0.0  # adding zero turns −0.0 into 0.0


def premiums(bases: Floats, coefficients: Floats) -> Floats:
    """Many premiums at once. Floats decide, but for the few products that lie close to half a cent."""
    cents = bases * coefficients * 100
    rounded = np.floor(cents + 0.5) / 100
    for row in np.flatnonzero(np.abs(cents - np.floor(cents) - 0.5) <= 1e-14 * cents):
        rounded[row] = premium(float(bases[row]), float(coefficients[row]))
    return rounded
