"""The constant link, which gives every policy the same variance."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from core.numerics.masks import Number
from core.variance.link import Link, LinkParameters


@dataclass(frozen=True)
class ConstantLink(Link):
    """σ²(λ) = σ̂², the moment estimate around the Poisson tariff. It is 0 where there is no hidden risk."""

    label = "Constant variance"
    formula = "σ̂², whatever λ is"
    needs = ("sigma2",)

    variance: float

    @classmethod
    def of(cls, parameters: LinkParameters) -> Self:
        return cls(parameters.sigma2 or 0.0)

    def at(self, frequency: Number) -> Number:
        return np.full(frequency.shape, self.variance) if isinstance(frequency, np.ndarray) else self.variance

    @property
    def constant(self) -> float:
        return self.variance
