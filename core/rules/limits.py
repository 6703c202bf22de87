"""The rule that limits how far a coefficient moves at a renewal."""

from dataclasses import dataclass

import numpy as np

from core.numerics.arrays import Floats
from core.rules.rule import Rule


@dataclass(frozen=True)
class ChangeLimits(Rule):
    """The largest fall and the largest rise from the previous coefficient, as shares. None is no limit."""

    name = "change_limits"
    needs_previous = True

    fall: float | None
    rise: float | None

    def __post_init__(self) -> None:
        if not -1 <= (self.fall or 0) <= 0 <= (self.rise or 0):
            given = ", ".join("null" if limit is None else f"{limit:g}" for limit in (self.fall, self.rise))
            raise ValueError(
                f"`change_limits` is [{given}]: give the largest fall, from -1 to 0, and then the largest "
                "rise, 0 or more, such as [-0.1, 0.25]"
            )

    @property
    def statement(self) -> str:
        limits = {"fall": self.fall, "rise": self.rise}
        moves = [f"{way} by at most {abs(x) * 100:g}%" for way, x in limits.items() if x is not None]
        return (
            f"At a renewal the coefficient may {' and '.join(moves) or 'move freely'} from that of the "
            "term before, and between renewals it stays as it is. A first term has no limit."
        )

    def one(self, coefficient: float, previous: float | None) -> float:
        if previous is None:
            return coefficient
        if self.fall is not None and coefficient < (lowest := previous * (1 + self.fall)):
            return lowest
        if self.rise is not None and coefficient > (highest := previous * (1 + self.rise)):
            return highest
        return coefficient

    def many(self, coefficients: Floats, previous: Floats) -> Floats:
        # `fmax` and `fmin` pass over the NaN of a first term.
        if self.fall is not None:
            coefficients = np.fmax(coefficients, previous * (1 + self.fall))
        if self.rise is not None:
            coefficients = np.fmin(coefficients, previous * (1 + self.rise))
        return coefficients
