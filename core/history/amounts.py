"""What a period cost: its `amount` if it has one, else the costs of its listed claims added up.

A cap limits each listed claim's cost. Where a term lists none with a cost, it limits each period's amount.
"""

import math
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from core.history.periods import History
from core.history.rows import Rows, rows_of
from core.history.scope import Scope
from core.numerics.arrays import Bools, Floats, sums
from core.numerics.masks import Mask, Number, known, least, most, where

Target = Literal["claims", "amount"]
CAP = "With amounts, the most that one claim counts for; or one period, if its term lists no cost."
AMOUNT_ROUNDING = 1.001  # costs may add up to a little more than their period's rounded amount


def capped(amount: Number, costs: Number, capped_costs: Number, lists_costs: Mask, cap: float) -> Number:
    """A period's amount within the cap. Beside listed costs, the part that they do not explain is not cut.

    >>> capped(9000.0, costs=7000.0, capped_costs=5000.0, lists_costs=True, cap=5000.0)
    7000.0
    """
    return where(lists_costs, least(amount, capped_costs) + most(amount - costs, 0.0), least(amount, cap))


def _is_incomplete(stated: Mask, amount: Number, costs: Number, uncosted: Number) -> Mask:
    """Whether a period has an amount below its claims' costs, or else claims of unknown cost."""
    return where(stated, costs > amount * AMOUNT_ROUNDING, uncosted > 0)


def amounts_in(scope: Scope) -> list[Number]:
    """Each period's amount, less the costs of the claims that are left out."""
    totals = scope.totals([claim.amount for claim in scope.claims])
    return [most(total - short, 0.0) for total, short in zip(totals, scope.timeline.shortfalls, strict=True)]


def _costs(scope: Scope, cap: float) -> list[Number]:
    return scope.totals([where(known(x.cost), least(x.cost, cap), 0.0) for x in scope.claims])


def capped_amounts_in(scope: Scope, cap: float | None) -> list[Number]:
    """Each period's amount within the cap."""
    if cap is None:
        return amounts_in(scope)
    terms, costed = scope.timeline.terms, scope.totals([known(claim.cost) for claim in scope.claims])
    for place in range(1, len(terms)):
        costed[place] = costed[place] + costed[place - 1] * (terms[place].start == terms[place - 1].start)
    for place in reversed(range(1, len(terms))):
        costed[place - 1] = where(
            terms[place].start == terms[place - 1].start, costed[place], costed[place - 1]
        )
    parts = zip(amounts_in(scope), _costs(scope, math.inf), _costs(scope, cap), costed, strict=True)
    return [capped(amount, costs, within, count > 0, cap) for amount, costs, within, count in parts]


def incomplete_in(scope: Scope) -> list[Mask]:
    """Whether each period's amount is known to leave some cost out."""
    uncosted = scope.totals([where(known(claim.cost), 0, claim.count) for claim in scope.claims])
    parts = zip(scope.timeline.spans, amounts_in(scope), _costs(scope, math.inf), uncosted, strict=True)
    return [_is_incomplete(known(span.amount), *sums) for span, *sums in parts]


class PeriodAmounts(NamedTuple):
    """The amounts of a table's periods, and which of them are known to leave some cost out."""

    capped: Floats
    incomplete: Bools


def period_amounts(rows: Rows, cap: float | None) -> PeriodAmounts:
    """The amount within the cap of each period of a table from `earned`."""
    size, limit, table = rows.table.height, cap or math.inf, rows.table
    row, cost = np.zeros(0, np.intp), np.zeros(0)
    if rows.listed is not None:
        row, cost = (each.to_numpy() for each in rows.listed.drop_nulls("cost").select("row", "cost"))
    costed, costs, within = (sums(row, x, size) for x in (np.ones(len(row)), cost, np.minimum(cost, limit)))
    stated = rows["amount"] if "amount" in table.columns else np.full(size, np.nan)
    incomplete = _is_incomplete(known(stated), stated, costs, rows["claims"] - costed)
    if cap and "term_start" in table.columns:
        terms = table.select("policy_id", "term_start", costed=costed)
        costed = terms.select(pl.sum("costed").over("policy_id", "term_start")).to_series().to_numpy()
    return PeriodAmounts(
        np.where(known(stated), capped(stated, costs, within, costed > 0, limit), within), incomplete
    )


def with_amounts_as_claims(history: History, cap: float | None) -> History:
    """The history with each period's capped amount in the place of its count of claims."""
    rows = rows_of(history)
    return replace(
        history, periods=rows.table.with_columns(claims=period_amounts(rows, cap).capped), starts=None
    )
