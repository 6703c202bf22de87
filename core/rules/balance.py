"""The rule that multiplies every coefficient by one factor, to make up what the other rules cost."""

from dataclasses import dataclass

from core.numerics.arrays import Floats
from core.rules.rule import Rule


@dataclass(frozen=True)
class Balance(Rule):
    """The factor applies in every term, so new business pays it too."""

    name = "balance"

    factor: float

    @property
    def statement(self) -> str:
        return f"The coefficient is multiplied by the balance factor, {self.factor:.10g}."

    def one(self, coefficient: float, previous: float | None) -> float:
        return coefficient * self.factor

    def many(self, coefficients: Floats, previous: Floats) -> Floats:
        return coefficients * self.factor
