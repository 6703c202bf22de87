"""What a period cost: its `amount` if it has one, else the costs of its listed claims added up.

A cap limits each listed claim's cost. Where a period lists none with a cost, it limits the period's amount.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from core.history.periods import History, Period
from core.history.rows import Rows
from core.numerics.arrays import Bools, Floats, sums

Target = Literal["claims", "amount"]
CAP = "With amounts, the most that one claim counts for; or one period, if it lists no claim with a cost."

_ROUNDING = 1.001  # costs may add up to a little more than their period's rounded amount


class PeriodAmounts(NamedTuple):
    """The amounts of a table's periods, and which of them are known to leave some cost out."""

    capped: Floats
    incomplete: Bools


def _costs(period: Period) -> list[float]:
    return [claim.cost for claim in period.claim_details if claim.cost is not None]


def period_amount(period: Period, cap: float | None) -> float:
    """One period's amount, within the cap."""
    costs, limit = _costs(period), cap or math.inf
    within = sum((min(cost, limit) for cost in costs), 0.0)
    if period.amount is None:
        return within
    if not costs:
        return min(period.amount, limit)
    # The part of the amount that no listed claim accounts for is not cut.
    return min(period.amount, within) + max(period.amount - sum(costs), 0.0)


def any_incomplete(periods: Sequence[Period]) -> bool:
    """Whether a period has claims of unknown cost and no amount, or an amount below its claims' costs."""
    return any(
        row.claims > len(_costs(row)) if row.amount is None else sum(_costs(row)) > row.amount * _ROUNDING
        for row in periods
    )


def period_amounts(rows: Rows, cap: float | None) -> PeriodAmounts:
    """Every period's amount within the cap, as `period_amount` gives it for one."""
    size, limit = rows.table.height, cap or math.inf
    amount = rows["amount"] if "amount" in rows.table.columns else np.full(size, np.nan)
    row, cost = np.zeros(0, np.intp), np.zeros(0)
    if rows.listed is not None:
        row, cost = (each.to_numpy() for each in rows.listed.drop_nulls("cost").select("row", "cost"))
    costed, costs, within = (sums(row, x, size) for x in (np.ones(len(row)), cost, np.minimum(cost, limit)))
    stated = np.minimum(amount, within) + np.maximum(amount - costs, 0.0)
    stated, unknown = np.where(costed > 0, stated, np.minimum(amount, limit)), np.isnan(amount)
    incomplete = np.where(unknown, rows["claims"] > costed, costs > amount * _ROUNDING)
    return PeriodAmounts(np.where(unknown, within, stated), incomplete)


def with_amounts_as_claims(history: History, cap: float | None) -> History:
    """The history with each period's capped amount in the place of its count of claims."""
    unsorted = Rows(history.periods, history.claims, np.zeros(1, np.intp))  # policies play no part here
    return replace(history, periods=history.periods.with_columns(claims=period_amounts(unsorted, cap).capped))
