"""The rules that a user can choose, and the order in which they apply."""

from dataclasses import dataclass

from pydantic import Field, field_validator

from core.frozen import Frozen
from core.numerics.arrays import Floats
from core.risk.base import Bounding
from core.rules.bounds import Bounds
from core.rules.rule import Rule


class RuleOptions(Frozen):
    """The choice of rules. A training takes these fields as options, and its model keeps them."""

    bounds: tuple[float, float] | None = Field(None, description="The lowest and highest coefficient.")

    @field_validator("bounds")
    @classmethod
    def _bounds_make_sense(cls, bounds: tuple[float, float] | None) -> tuple[float, float] | None:
        if bounds:
            Bounds(*bounds)
        return bounds


@dataclass(frozen=True)
class Contract(Bounding):
    """Turns a predicted coefficient into the billed one, by applying a model's rules in order."""

    rules: tuple[Rule, ...]

    def one(self, coefficient: float) -> float:
        for rule in self.rules:
            coefficient = rule.one(coefficient)
        return coefficient

    def many(self, coefficients: Floats) -> Floats:
        for rule in self.rules:
            coefficients = rule.many(coefficients)
        return coefficients


def contract_of(options: RuleOptions) -> Contract:
    """The rules that were chosen, in the order in which they apply."""
    rules = [options.bounds and Bounds(*options.bounds)]
    return Contract(tuple(rule for rule in rules if rule))
