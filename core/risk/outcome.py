"""What a model predicts of a period, its count of claims or its amount, and how much of that is chance."""

from dataclasses import dataclass

import numpy as np

from core.errors import Notice
from core.history.amounts import Target, capped_amounts_in, period_amounts
from core.history.rows import Rows
from core.history.scope import Scope
from core.numerics.arrays import Floats
from core.numerics.masks import Number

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

    def of(self, scope: Scope) -> list[Number]:
        """The outcome of each period of a timeline."""
        return capped_amounts_in(scope, self.cap) if self.target == "amount" else scope.counts

    def of_rows(self, rows: Rows) -> Floats:
        """The outcome of each row of a table from `earned`."""
        return (
            period_amounts(rows, self.cap).capped
            if self.target == "amount"
            else np.asarray(rows["claims"], float)
        )
