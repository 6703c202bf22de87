"""The rule that says which claims count. The tariff must expect the claims that a quote counts, so training
applies it too.
"""

import datetime as dt
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Annotated

import polars as pl
from pydantic import Field

from core.errors import Notice
from core.frozen import Caching
from core.history.definition import Name
from core.history.left_out import LeftOut, Reason, counts_of, in_claim_order, leave_out, leave_out_of
from core.history.periods import Claim, History, Period, type_column
from core.text import level_key

_TYPED = type_column("")
_ACCIDENT = "policy_id", "accident_id", pl.col("period").is_null()
_ROUNDING = 1e-9  # costs that add up to the minimum must reach it, whatever floats make of their sum

FAULTLESS_CLAIM_COUNTED = Notice(
    code="faultless_claim_counted",
    message="A claim with `fault_share` 0 counts like any other. To leave such claims out, give the model "
    '`counted`, such as {"minimum_fault": 0.01}.',
)


class Counted(Caching):
    """Which claims count. One that lacks a field passes its test, and so does one known only as a count."""

    minimum_fault: Annotated[float, Field(ge=0, le=1, strict=True)] | None = Field(
        None, description="A claim with a lower `fault_share` is left out."
    )
    exclude_types: tuple[Name, ...] = Field((), max_length=200, description="Types that are left out.")
    minimum_cost: Annotated[float, Field(ge=0, strict=True)] | None = Field(
        None, description="A claim that cost less is left out; with `per_accident`, an accident that did."
    )
    per_accident: bool = Field(
        False, description="Of the claims with one `accident_id`, the first counts, at the cost of them all."
    )

    @cached_property
    def _excluded(self) -> frozenset[str]:
        return frozenset(map(level_key, self.exclude_types))

    @property
    def statement(self) -> str:
        """A sentence that tells an actuary which claims are left out. It is empty if none is."""
        unit = "accident" if self.per_accident else "claim"
        parts = [
            self.minimum_fault and f"its `fault_share` is below {self.minimum_fault:g}",
            self.exclude_types and f"its type is {' or '.join(self.exclude_types)}",
            self.minimum_cost and f"the {unit} cost less than {self.minimum_cost:,.10g}",
            self.per_accident and "an earlier claim of the same accident counts",
        ]
        said = [part for part in parts if part]
        return f"A claim does not count if {', or if '.join(said)}." if said else ""

    def one(self, periods: Sequence[Period], left_out: LeftOut) -> list[Period]:
        """One policy's periods, in order, without the claims that do not count."""
        claims = [
            claim for row in periods if row.claim_details for claim in in_claim_order(row.claim_details)
        ]
        (reasons, merged), kept = self._judged(claims), []
        for row in periods:
            row = _with_claims_replaced(row, merged) if merged else row
            for reason in {reasons.get(id(claim)) for claim in row.claim_details}:
                if reason:
                    row = leave_out(row, left_out, reason, lambda claim: reasons.get(id(claim)) == reason)  # noqa: B023
            kept.append(self._without_excluded_counts(row, left_out) if row.claims_by_type else row)
        return kept

    def _judged(self, claims: Sequence[Claim]) -> tuple[dict[int, Reason], dict[int, Claim]]:
        """Why each claim is left out, and what each that stands for its whole accident becomes.

        Both go by a claim's identity: two claims may be equal in every field.
        """
        reasons: dict[int, Reason] = {}
        merged: dict[int, Claim] = {}
        accidents: dict[str | int, list[Claim]] = defaultdict(list)
        for claim in claims:
            if claim.fault_share is not None and claim.fault_share < (self.minimum_fault or 0):
                reasons[id(claim)] = "not_at_fault"
            elif claim.type is not None and level_key(claim.type) in self._excluded:
                reasons[id(claim)] = "excluded_type"
            else:
                accidents[(self.per_accident and claim.accident_id) or id(claim)].append(claim)
        for alike in accidents.values():
            costs = [claim.cost for claim in alike if claim.cost is not None]
            if self.minimum_cost and len(costs) == len(alike) and sum(costs) + _ROUNDING < self.minimum_cost:
                reasons.update((id(claim), "below_minimum_cost") for claim in alike)
            elif len(alike) > 1:
                reasons.update((id(claim), "same_accident") for claim in alike[1:])
                severe = max((claim.severe for claim in alike if claim.severe is not None), default=None)
                merged[id(alike[0])] = replace(alike[0], cost=sum(costs) if costs else None, severe=severe)
        return reasons, merged

    def _without_excluded_counts(self, row: Period, left_out: LeftOut) -> Period:
        """A count column for each type tells the type of claims that are not listed."""
        by_type = row.claims_by_type or {}
        gone = {name: count for name, count in by_type.items() if level_key(name) in self._excluded}
        if not (count := min(sum(gone.values()), row.claims)):
            return row
        left_out.add(row.period, Claim(), "excluded_type", count)
        return replace(row, claims=row.claims - count, claims_by_type={**by_type, **dict.fromkeys(gone, 0)})

    def many(self, history: History) -> History:
        """A shard without the claims that do not count. The periods keep their order."""
        if history.claims is not None:
            spellings = history.claims["type"].drop_nulls().unique()
            excluded = pl.col("type").is_in([each for each in spellings if level_key(each) in self._excluded])
            faultless = pl.col("fault_share") < (self.minimum_fault or 0)
            placed = pl.col("period").is_not_null()
            by_accident = self.per_accident and "accident_id" in history.claims.columns
            history = leave_out_of(history, placed & (faultless | excluded))
            history = leave_out_of(history, placed & self._small(by_accident))
            history = _with_accidents_merged(history) if by_accident else history
        typed = {
            name: name.removeprefix(_TYPED) for name in history.periods.columns if name.startswith(_TYPED)
        }
        if not (gone := [name for name, kind in typed.items() if level_key(kind) in self._excluded]):
            return history
        counts = (pl.col("claims") - pl.sum_horizontal(gone)).clip(0), pl.col(gone) * 0
        return replace(history, periods=history.periods.with_columns(counts))

    def _small(self, by_accident: bool) -> pl.Expr:
        cost, minimum = pl.col("cost"), self.minimum_cost or -math.inf
        alone = cost + _ROUNDING < minimum
        if not by_accident:
            return alone
        together = (cost.is_not_null().all() & (cost.sum() + _ROUNDING < minimum)).over(_ACCIDENT)
        return pl.when(pl.col("accident_id").is_null()).then(alone).otherwise(together)


def _with_claims_replaced(row: Period, merged: Mapping[int, Claim]) -> Period:
    """The period with these claims in the place of its own. Its amount gains what their costs do."""
    claims = tuple(merged.get(id(claim), claim) for claim in row.claim_details)
    gain = sum((new.cost or 0) - (old.cost or 0) for new, old in zip(claims, row.claim_details, strict=True))
    return replace(row, claim_details=claims, amount=None if row.amount is None else row.amount + gain)


def _with_accidents_merged(history: History) -> History:
    """The shard with one claim for each accident: the first, at the cost of all, and severe if any is."""
    periods, claims, cost = history.periods, history.claims, pl.col("cost")
    assert claims is not None
    order = pl.struct("period", pl.col("date").fill_null(dt.date.max), pl.col("claim_id").fill_null(""))
    named = pl.col("period").is_not_null() & pl.col("accident_id").is_not_null()
    place = order.rank("ordinal").over(_ACCIDENT)
    first = pl.when(named & (place == 1) & (pl.len().over(_ACCIDENT) > 1))
    whole = pl.when(cost.is_not_null().any()).then(cost.sum()).over(_ACCIDENT)
    if "amount" in periods.columns:
        gains = claims.with_columns(cost=first.then(whole - cost.fill_null(0)))
        periods = periods.with_columns(pl.col("amount") + counts_of(periods, gains)["amount"])
    claims = claims.with_columns(
        cost=first.then(whole).otherwise(cost),
        severe=first.then(pl.col("severe").max().over(_ACCIDENT)).otherwise("severe"),
    )
    return leave_out_of(replace(history, periods=periods, claims=claims), named & (place > 1))
