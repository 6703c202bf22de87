"""The rule that holds a coefficient between a lowest and a highest value."""

from dataclasses import dataclass

import numpy as np

from core.numerics.arrays import Floats
from core.rules.rule import Rule


@dataclass(frozen=True)
class Bounds(Rule):
    """The lowest and the highest coefficient. They lie either side of 1, which a newcomer is quoted."""

    lowest: float
    highest: float

    def __post_init__(self) -> None:
        if not 0 <= self.lowest <= 1 <= self.highest:
            given = [self.lowest, self.highest]
            raise ValueError(f"bounds {given} must lie either side of 1 and not below 0, such as [0.5, 3.5]")

    def one(self, coefficient: float) -> float:
        return min(max(coefficient, self.lowest), self.highest)

    def many(self, coefficients: Floats) -> Floats:
        return np.clip(coefficients, self.lowest, self.highest)
