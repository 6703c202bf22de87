"""The rule that limits how far a coefficient moves at a renewal."""

from dataclasses import dataclass

from core.numerics.masks import Number, where
from core.rules.rule import BillRule


@dataclass(frozen=True)
class ChangeLimits(BillRule):
    """The largest fall and the largest rise from the previous coefficient, as shares. None is no limit.

    >>> ChangeLimits(-0.1, 0.25).apply(2.2, previous=0.8)
    1.0
    """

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

    def apply(self, coefficient: Number, previous: Number) -> Number:
        # In a first term `previous` is unknown, so neither comparison holds.
        if self.fall is not None:
            lowest = previous * (1 + self.fall)
            coefficient = where(coefficient < lowest, lowest, coefficient)
        if self.rise is not None:
            highest = previous * (1 + self.rise)
            coefficient = where(coefficient > highest, highest, coefficient)
        return coefficient
