"""What every rule of a contract offers."""

from abc import ABC, abstractmethod

from core.numerics.arrays import Floats


class Rule(ABC):
    """One step from the predicted coefficient to the billed one. A contract test holds both forms equal."""

    @abstractmethod
    def one(self, coefficient: float) -> float:
        """Applies the rule to one quote."""

    @abstractmethod
    def many(self, coefficients: Floats) -> Floats:
        """Applies the rule to a table of quotes."""
