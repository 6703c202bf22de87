"""What a policy's own claims say of the cost of its next one, and of the chance that it is severe."""

import math
from typing import Any

import numpy as np
import polars as pl
from pydantic import Field

from core.frozen import Frozen
from core.history.rows import Rows
from core.numerics.arrays import Floats, sums
from core.risk.base import Case
from core.risk.batch import Batch
from core.risk.parameters import Amounts, Costs, Severe
from core.risk.solver import Number
from core.tariff.evaluation import NO_NOTES


class CostHistory(Frozen):
    """The claims behind a cost coefficient."""

    claims: int = Field(description="Those with a cost above 0.")
    mean_residual: float | None = Field(description="Of their log costs.")
    credibility: float


class SevereHistory(Frozen):
    """The claims behind a policy's share of severe ones."""

    claims: int = Field(description="Those known to be severe or not.")
    severe_claims: int
    credibility: float


def _cost_credibility(amounts: Amounts, claims: Number) -> Any:
    signal = claims * amounts.policy_variance
    return signal / np.maximum(signal + amounts.claim_variance, 1e-300)


def _amounts(
    amounts: Amounts,
    linear: Number,
    claims: Number,
    residuals: Number,
    coefficient: Number,
    frequency: Number,
) -> dict[str, Number]:
    """The cost fields of one quote or of many. `coefficient` and `frequency` are those of the claim count."""
    mean = residuals / np.maximum(claims, 1)
    cost_coefficient = np.exp(_cost_credibility(amounts, claims) * (mean - amounts.policy_variance / 2))
    prior = amounts.scale * np.exp(linear)
    return {
        "prior_cost": prior,
        "cost_coefficient": cost_coefficient,
        "pure_premium_coefficient": coefficient * cost_coefficient,
        "expected_cost": frequency * prior * cost_coefficient,
    }


def _severe_share(severe: Severe, claims: Number, severe_claims: Number) -> Number:
    if severe.precision is None:
        return severe.share + 0 * claims
    return (severe.precision * severe.share + severe_claims) / (severe.precision + claims)


def cost_fields(costs: Costs, case: Case, coefficient: float, frequency: float) -> dict[str, object]:
    """The fields that `costs` adds to one quote, given its coefficient and its posterior frequency."""
    fields: dict[str, object] = {}
    if amounts := costs.amounts:
        linear, residuals = amounts.tariff.linear(case.quoted.factors), []
        for row, prior in zip(case.past.periods, case.past.priors, strict=True):
            centre = amounts.tariff.linear(prior.factors)
            residuals += [
                math.log(each.cost) - centre for each in row.claim_details if each.cost and each.cost > 0
            ]
        fields |= _amounts(amounts, linear, len(residuals), sum(residuals), coefficient, frequency)
        fields["cost_history"] = CostHistory(
            claims=len(residuals),
            mean_residual=sum(residuals) / len(residuals) if residuals else None,
            credibility=_cost_credibility(amounts, len(residuals)),
        )
    if severe := costs.severe:
        claims = (each for row in case.past.periods for each in row.claim_details)
        flags = [each.severe for each in claims if each.severe is not None]
        fields["severe_share"] = _severe_share(severe, len(flags), sum(flags))
        fields["severe_history"] = SevereHistory(
            claims=len(flags),
            severe_claims=sum(flags),
            credibility=len(flags) / (severe.precision + len(flags)) if severe.precision else 0.0,
        )
    return fields


def cost_columns(
    costs: Costs, batch: Batch, coefficient: Floats, frequency: Floats
) -> tuple[dict[str, Floats], pl.DataFrame]:
    """The columns that `costs` adds to a table of quotes, and the errors of rows that it cannot rate."""
    rows, errors = batch.priors.rows, NO_NOTES
    columns: dict[str, Floats] = {}
    if amounts := costs.amounts:
        found = amounts.tariff.linears(rows.table)
        linear, errors = np.nan_to_num(found.values), found.errors
        paid, logs = _by_row(rows, pl.col("cost") > 0, pl.col("cost").log())
        history = batch.total(paid), batch.total(logs - paid * linear)
        columns |= _amounts(amounts, linear.take(batch.source), *history, coefficient, frequency)
    if costs.severe:
        flagged, severe = _by_row(rows, pl.col("severe").is_not_null(), pl.col("severe"))
        columns["severe_share"] = _severe_share(costs.severe, batch.total(flagged), batch.total(severe))
    return columns, errors


def _by_row(rows: Rows, where: pl.Expr, value: pl.Expr) -> tuple[Floats, Floats]:
    """For each period, the number of its listed claims that meet `where`, and the sum of their `value`."""
    size = rows.table.height
    if rows.listed is None:
        return np.zeros(size), np.zeros(size)
    places, values = (each.to_numpy() for each in rows.listed.filter(where).select("row", value.cast(float)))
    return sums(places, np.ones(len(places)), size), sums(places, values, size)
