"""What every rule that adjusts a coefficient offers."""

from abc import ABC, abstractmethod
from typing import ClassVar

from core.numerics.arrays import Floats


class Rule(ABC):
    """One step from the predicted coefficient to the billed one. A contract test holds both forms equal.

    A rule that sets `needs_previous` is given the coefficient of the term before, billed or replayed, and
    the contract then moves only at a renewal. In a policy's first term that is None, or NaN in a table.
    """

    name: ClassVar[str]  # of its step in a quote
    needs_previous: ClassVar[bool] = False

    @property
    @abstractmethod
    def statement(self) -> str:
        """A sentence that tells an actuary what the rule does to a coefficient."""

    @abstractmethod
    def one(self, coefficient: float, previous: float | None) -> float:
        """Applies the rule to one quote."""

    @abstractmethod
    def many(self, coefficients: Floats, previous: Floats) -> Floats:
        """Applies the rule to a table of quotes."""
