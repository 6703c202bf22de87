"""The rule that says which claims count. The tariff must expect the claims that a quote counts, so training
applies it too.
"""

import datetime as dt
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Annotated

import polars as pl
from pydantic import Field

from core.errors import Notice
from core.frozen import Caching
from core.history.definition import Name
from core.history.left_out import LeftOut, Reason, in_claim_order, leave_out, leave_out_of
from core.history.periods import Claim, History, Period, type_column
from core.text import level_key

_TYPED = type_column("")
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
    per_accident: bool = Field(False, description="Of the claims with one `accident_id`, the first counts.")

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
        reasons, kept = self._reasons(claims), []
        for row in periods:
            for reason in {reasons.get(id(claim)) for claim in row.claim_details}:
                if reason:
                    row = leave_out(row, left_out, reason, lambda claim: reasons.get(id(claim)) == reason)  # noqa: B023
            kept.append(self._without_excluded_counts(row, left_out) if row.claims_by_type else row)
        return kept

    def _reasons(self, claims: Sequence[Claim]) -> dict[int, Reason]:
        """Why each claim is left out, by its identity: two claims may be equal in every field."""
        reasons: dict[int, Reason] = {}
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
            else:
                reasons.update((id(claim), "same_accident") for claim in alike[1:])
        return reasons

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
            history = leave_out_of(history, placed & (faultless | excluded))
            history = leave_out_of(history, placed & self._small_or_repeated(history))
        typed = {
            name: name.removeprefix(_TYPED) for name in history.periods.columns if name.startswith(_TYPED)
        }
        if not (gone := [name for name, kind in typed.items() if level_key(kind) in self._excluded]):
            return history
        counts = (pl.col("claims") - pl.sum_horizontal(gone)).clip(0), pl.col(gone) * 0
        return replace(history, periods=history.periods.with_columns(counts))

    def _small_or_repeated(self, history: History) -> pl.Expr:
        cost, minimum = pl.col("cost"), self.minimum_cost or -math.inf
        if not self.per_accident or history.claims is None or "accident_id" not in history.claims.columns:
            return cost + _ROUNDING < minimum
        accident = "policy_id", "accident_id", pl.col("period").is_null()
        order = pl.struct("period", pl.col("date").fill_null(dt.date.max), pl.col("claim_id").fill_null(""))
        small = (cost.is_not_null().all() & (cost.sum() + _ROUNDING < minimum)).over(accident)
        repeated = order.rank("ordinal").over(accident) > 1
        return (
            pl.when(pl.col("accident_id").is_null())
            .then(cost + _ROUNDING < minimum)
            .otherwise(small | repeated)
        )
