"""The rule that multiplies every coefficient by one factor, to make up what the other rules cost."""

from dataclasses import dataclass

from core.numerics.masks import Number
from core.rules.rule import BillRule


@dataclass(frozen=True)
class Balance(BillRule):
    """The factor applies in every term, so new business pays it too.

    >>> Balance(1.05).apply(2.0, previous=0.9)
    2.1
    """

    name = "balance"

    factor: float

    @property
    def statement(self) -> str:
        return f"The coefficient is multiplied by the balance factor, {self.factor:.10g}."

    def apply(self, coefficient: Number, previous: Number) -> Number:
        return coefficient * self.factor
