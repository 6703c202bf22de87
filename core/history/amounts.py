"""What a period cost: its `amount` if it has one, else the costs of its listed claims added up.

A cap limits each listed claim's cost. Where a period lists none with a cost, it limits the period's amount.
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import polars as pl

from core.history.periods import Period
from core.numerics.arrays import Bools, Floats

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


def period_amounts(periods: pl.DataFrame, claims: pl.DataFrame | None, cap: float | None) -> PeriodAmounts:
    """Every period's amount within the cap, as `period_amount` gives it for one."""
    keys, limit, cost = ["policy_id", "period"], cap or math.inf, pl.col("cost")
    amount = pl.col("amount") if "amount" in periods.columns else pl.lit(None, pl.Float64)
    if claims is None:
        table = periods.with_columns(costed=0, costs=0.0, within=0.0)
    else:
        listed = claims.drop_nulls("cost").group_by(keys)
        listed_sums = listed.agg(costed=pl.len(), costs=cost.sum(), within=cost.clip(None, limit).sum())
        table = periods.join(listed_sums, on=keys, how="left", maintain_order="left")
    costed, costs, within = (pl.col(name).fill_null(0) for name in ("costed", "costs", "within"))
    found = table.with_columns(
        capped=pl.when(amount.is_null())
        .then(within)
        .when(costed == 0)
        .then(amount.clip(None, limit))
        .otherwise(pl.min_horizontal(amount, within) + (amount - costs).clip(0)),
        incomplete=(costs > amount * _ROUNDING).fill_null(pl.col("claims") > costed),
    )
    return PeriodAmounts(found["capped"].to_numpy(), found["incomplete"].to_numpy())
