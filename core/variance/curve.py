"""The kernel link as a model stores it."""

from itertools import pairwise
from typing import Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from core.frozen import Frozen


class KernelCurve(Frozen):
    """The variance on a grid of frequencies: straight between points in log frequency, and flat beyond."""

    prior_frequency: tuple[PositiveFloat, ...] = Field(min_length=1)
    variance: tuple[NonNegativeFloat, ...]
    bandwidth: float | None = Field(None, description="The larger of the two, with which the curve is drawn.")
    first_moment_bandwidth: float | None = None
    second_moment_bandwidth: float | None = None
    raw_variance: tuple[float | None, ...] = Field((), description="With each moment's own bandwidth.")
    frequency: tuple[float | None, ...] = Field((), description="The smoothed observed frequency.")

    @model_validator(mode="after")
    def _is_a_curve(self) -> Self:
        if len(self.variance) != len(self.prior_frequency):
            raise ValueError("the kernel curve needs one `variance` for each `prior_frequency`")
        if any(low >= high for low, high in pairwise(self.prior_frequency)):
            raise ValueError("the kernel curve's `prior_frequency` must rise")
        return self
