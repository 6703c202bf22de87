"""What a policy's own claims say of the cost of its next one, and of the chance that it is severe."""

import math
from typing import Any

import numpy as np
import polars as pl

from core.numerics.arrays import Floats, sums
from core.rating.batch import Batch, Book
from core.rating.case import Past, Risk
from core.risk.parameters import Amounts, Costs, Severe
from core.tariff.evaluation import NO_NOTES


def _cost_credibility(amounts: Amounts, claims: Any) -> Any:
    signal = claims * amounts.policy_variance
    return signal / np.maximum(signal + amounts.claim_variance, 1e-300)


def _amounts(
    amounts: Amounts, linear: Any, claims: Any, residuals: Any, coefficient: Any, frequency: Any
) -> dict[str, Any]:
    """For floats or arrays. `coefficient` and `frequency` are the posterior ones of the claim count."""
    mean = residuals / np.maximum(claims, 1)
    cost_coefficient = np.exp(_cost_credibility(amounts, claims) * (mean - amounts.policy_variance / 2))
    prior = amounts.scale * np.exp(linear)
    return {
        "prior_cost": prior,
        "cost_coefficient": cost_coefficient,
        "pure_premium_coefficient": coefficient * cost_coefficient,
        "expected_cost": frequency * prior * cost_coefficient,
    }


def _severe_share(severe: Severe, claims: Any, severe_claims: Any) -> Any:
    if severe.precision is None:
        return severe.share + 0 * claims
    return (severe.precision * severe.share + severe_claims) / (severe.precision + claims)


def explain(costs: Costs, past: Past, quoted: Risk, coefficient: float, frequency: float) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    if amounts := costs.amounts:
        linear, residuals = amounts.tariff.linear(quoted.factors), []
        for row, risk in zip(past.periods, past.risks, strict=True):
            centre = amounts.tariff.linear(risk.factors)
            residuals += [
                math.log(each.cost) - centre for each in row.claim_details if each.cost and each.cost > 0
            ]
        found = _amounts(amounts, linear, len(residuals), sum(residuals), coefficient, frequency)
        fields |= {name: float(value) for name, value in found.items()}
        fields["cost_history"] = {
            "claims": len(residuals),
            "mean_residual": sum(residuals) / len(residuals) if residuals else None,
            "credibility": float(_cost_credibility(amounts, len(residuals))),
        }
    if severe := costs.severe:
        flags = [each.severe for row in past.periods for each in row.claim_details if each.severe is not None]
        fields["severe_share"] = _severe_share(severe, len(flags), sum(flags))
        fields["severe_history"] = {
            "claims": len(flags),
            "severe_claims": sum(flags),
            "credibility": len(flags) / (severe.precision + len(flags)) if severe.precision else 0.0,
        }
    return fields


class Paid:
    """A shard's listed claims, summed by row."""

    def __init__(self, book: Book, costs: Costs) -> None:
        self.costs, self.rows, self.errors = costs, book.rows, NO_NOTES
        if costs.amounts:
            found = costs.amounts.tariff.linears(book.rows.table)
            self.linear, self.errors = np.nan_to_num(found.values), found.errors
            self.paid, logs = self._by_row(pl.col("cost") > 0, pl.col("cost").log())
            self.residuals = logs - self.paid * self.linear
        if costs.severe:
            self.flagged, self.severe = self._by_row(pl.col("severe").is_not_null(), pl.col("severe"))

    def _by_row(self, where: pl.Expr, value: pl.Expr) -> tuple[Floats, Floats]:
        size = self.rows.table.height
        if self.rows.listed is None:
            return np.zeros(size), np.zeros(size)
        rows, values = self.rows.listed.filter(where).select("row", value.cast(pl.Float64))
        return sums(rows.to_numpy(), np.ones(len(rows)), size), sums(rows.to_numpy(), values.to_numpy(), size)

    def columns(self, batch: Batch, coefficient: Floats, frequency: Floats) -> dict[str, Floats]:
        found: dict[str, Floats] = {}
        if amounts := self.costs.amounts:
            history = batch.total(self.paid), batch.total(self.residuals)
            found |= _amounts(amounts, self.linear.take(batch.source), *history, coefficient, frequency)
        if severe := self.costs.severe:
            found["severe_share"] = _severe_share(severe, batch.total(self.flagged), batch.total(self.severe))
        return found
