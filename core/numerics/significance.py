"""These tests of significance use the chi-squared and the normal law."""

import math

import numpy as np
from pydantic import Field

from core.frozen import Frozen
from core.numerics.arrays import Floats

Z95 = 1.959963984540054  # a 95% interval reaches this many standard errors to each side


class Significance(Frozen):
    """This is the result of a chi-squared test."""

    statistic: float = Field(description="Chi-squared.")
    degrees_of_freedom: int
    p_value: float
    approximate: bool = Field(False, description="It takes a policy's periods as independent.")


def upper_tail(z: float) -> float:
    """Return the chance that a standard normal variable exceeds `z`."""
    return 0.5 * math.erfc(z / math.sqrt(2))


def chi_squared(
    statistic: float, freedom: int, *, approximate: bool = False, boundary: bool = False
) -> Significance:
    """Test a chi-squared statistic. On the `boundary` of the parameters, half of its law sits at 0."""
    statistic = max(statistic, 0.0)
    if freedom == 0:
        p_value = 1.0
    elif freedom == 1:  # every training needs this one, and SciPy is slow to import
        p_value = math.erfc(math.sqrt(statistic / 2))
    else:
        from scipy.special import chdtrc

        p_value = float(chdtrc(freedom, statistic))
    return Significance(
        statistic=statistic,
        degrees_of_freedom=freedom,
        p_value=p_value / 2 if boundary else p_value,
        approximate=approximate,
    )


def wald(values: Floats, covariance: Floats) -> Significance | None:
    """Test that all the values are 0. Return None if the covariance is singular, as with few policies."""
    variances = np.diag(covariance)
    if not len(values) or not (variances > 0).all():
        return None
    scale = np.sqrt(variances)
    correlation = covariance / np.outer(scale, scale)
    if np.linalg.eigvalsh(correlation)[0] < 1e-10:
        return None
    return chi_squared(float((values / scale) @ np.linalg.solve(correlation, values / scale)), len(values))
