"""What a model predicts of a period, its count of claims or its amount, and how much of that is chance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from core.errors import Notice
from core.history.amounts import Target, any_incomplete, period_amount, period_amounts
from core.history.periods import Period
from core.history.rows import Rows
from core.numerics.arrays import Floats

AMOUNT_INCOMPLETE = Notice(
    code="amount_incomplete",
    message="A period has claims whose cost is not known, or an `amount` below the costs of its claims, so "
    "the history looks cheaper than it is. Give each claim its `cost`, or bring the `amount` up to date.",
)


@dataclass(frozen=True)
class Outcome:
    """Given the hidden risk U, a period's outcome `n` has the mean `μU` and the variance `dispersion × μU`.

    So `n / dispersion` scatters as a Poisson count does, and the solver needs to know nothing else.
    """

    target: Target = "claims"
    dispersion: float = 1.0
    cap: float | None = None
    usual_exposure: float = 1.0  # of a year in charts and tables: 1, unless exposure is a volume

    @property
    def is_amount(self) -> bool:
        return self.target == "amount"

    @property
    def rate_name(self) -> str:
        """The word for the outcome per unit of exposure."""
        return "rate" if self.target == "amount" else "frequency"

    def one(self, periods: Sequence[Period]) -> list[float]:
        """The outcome of each period of one history."""
        if self.target == "amount":
            return [period_amount(row, self.cap) for row in periods]
        return [row.claims for row in periods]

    def many(self, rows: Rows) -> Floats:
        """The outcome of each row of a shard."""
        if self.target == "amount":
            return period_amounts(rows, self.cap).capped
        return np.asarray(rows["claims"], np.float64)

    def warnings(self, periods: Sequence[Period]) -> list[Notice]:
        """What to say about the outcomes of one history."""
        return [AMOUNT_INCOMPLETE] if self.target == "amount" and any_incomplete(periods) else []
