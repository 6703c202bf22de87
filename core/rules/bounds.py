"""The rule that holds a coefficient between a lowest and a highest value."""

from dataclasses import dataclass

from core.numerics.masks import Number, least, most
from core.rules.rule import BillRule

NO_HIGHEST = 1e6  # stands for no upper bound, since JSON has no infinity


@dataclass(frozen=True)
class Bounds(BillRule):
    """The lowest and the highest coefficient. They lie either side of 1, which a newcomer is quoted.

    >>> Bounds(0.5, 3.5).apply(4.2, previous=3.0)
    3.5
    """

    name = "bounds"

    lowest: float
    highest: float

    def __post_init__(self) -> None:
        if not 0 <= self.lowest <= 1 <= self.highest:
            given = [self.lowest, self.highest]
            raise ValueError(f"bounds {given} must lie either side of 1 and not below 0, such as [0.5, 3.5]")

    @property
    def statement(self) -> str:
        if self.highest >= NO_HIGHEST:
            return f"The coefficient is held at {self.lowest:g} or above."
        return f"The coefficient is held between {self.lowest:g} and {self.highest:g}."

    def apply(self, coefficient: Number, previous: Number) -> Number:
        return least(most(coefficient, self.lowest), self.highest)
