"""Taking claims off a history. A quote lists each one that it leaves out, with the reason.

`leave_out` works on one period and `leave_out_of` on a shard's tables. Both lower the counts, by type too,
and any `amount`. They drop the claims from those listed, so a claim is left out once: for the first reason
that is applied.
"""

import datetime as dt
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Literal, TypeVar

import polars as pl
from pydantic import Field

from core.history.periods import Claim, History, Period, When, type_column
from core.text import level_key

Reason = Literal[
    "waived",
    "after_as_of",
    "no_period",
    "beyond_count",
    "not_at_fault",
    "excluded_type",
    "below_minimum_cost",
    "same_accident",
    "before_lookback",
    "after_cutoff",
]
KEYS = ["policy_id", "period"]
_TYPED = type_column("")
_Total = TypeVar("_Total", int, float)


@dataclass(slots=True)
class ClaimLeftOut:
    """A known claim from before the quoted period that did not count."""

    claim_id: Annotated[str | None, Field(description="Null for claims known only as a count.")]
    period: Annotated[When | None, Field(description="Null for a claim that falls in no period.")]
    claims: int
    reason: Reason


class LeftOut:
    """Collects the claims that one quote leaves out."""

    __slots__ = ("_found",)

    def __init__(self) -> None:
        self._found: list[tuple[When, tuple[dt.date, str], ClaimLeftOut]] = []

    def add(
        self, moment: When, claim: Claim, reason: Reason, claims: int = 1, *, placed: bool = True
    ) -> None:
        """Notes a claim of the period `moment`, or one that is not `placed` in any and waits there."""
        entry = ClaimLeftOut(claim.claim_id, moment if placed else None, claims, reason)
        self._found.append((moment, _order(claim), entry))

    def before(self, quoted: When | None) -> list[ClaimLeftOut]:
        """Those from before the quoted period, in order of period, date and id."""
        if not self._found:
            return []
        found = sorted(self._found, key=lambda each: each[:2])
        return [entry for moment, _, entry in found if quoted is None or moment < quoted]  # type: ignore[operator]


def _order(claim: Claim) -> tuple[dt.date, str]:
    return claim.date or dt.date.max, claim.claim_id or ""


def in_claim_order(claims: Iterable[Claim]) -> list[Claim]:
    """Sorts claims by date and then id. Those with no date come last."""
    return sorted(claims, key=_order)


def place_in_period() -> pl.Expr:
    """Numbers the claims of each period from 0, as `in_claim_order` sorts them."""
    order = pl.col("date").fill_null(dt.date.max), pl.col("claim_id").fill_null("")
    return pl.struct(*order).rank("ordinal").over(KEYS) - 1


def with_counts(period: Period, claims: Sequence[Claim], *, keep: bool) -> Period:
    """The period counting only these claims if `keep`, and else counting all but them."""

    def count(whole: _Total, these: _Total) -> _Total:
        return min(whole, these) if keep else whole - min(whole, these)

    if by_type := period.claims_by_type:
        types = [level_key(claim.type) for claim in claims if claim.type is not None]
        by_type = {name: count(whole, types.count(level_key(name))) for name, whole in by_type.items()}
    amount = period.amount and count(period.amount, sum((claim.cost or 0.0 for claim in claims), 0.0))
    return replace(period, claims=count(period.claims, len(claims)), claims_by_type=by_type, amount=amount)


def leave_out(
    period: Period, left_out: LeftOut, reason: Reason, where: Callable[[Claim], bool], unlisted: bool = False
) -> Period:
    """The period without the listed claims that meet `where`, which are noted in `left_out`.

    With `unlisted`, the claims that are known only as a count go too.
    """
    gone: list[Claim] = []
    kept: list[Claim] = []
    for claim in period.claim_details:
        (gone if where(claim) else kept).append(claim)
    if not gone and not unlisted:
        return period
    for claim in gone:
        left_out.add(period.period, claim, reason)
    if unlisted and (counted_only := period.claims - len(period.claim_details)) > 0:
        left_out.add(period.period, Claim(), reason, counted_only)
    period = with_counts(period, gone, keep=False)
    period.claim_details = tuple(kept)
    return with_counts(period, kept, keep=True) if unlisted else period


def count_columns(periods: pl.DataFrame) -> list[str]:
    """The columns that add claims up: their count, any for each type, and any `amount`."""
    return [name for name in periods.columns if name in ("claims", "amount") or name.startswith(_TYPED)]


def counts_of(periods: pl.DataFrame, claims: pl.DataFrame) -> pl.DataFrame:
    """For each row of the periods, what these claims add up to in each of its `count_columns`."""
    spellings = claims["type"].drop_nulls().unique().to_list()
    counts = {}
    for name in count_columns(periods):
        same = [each for each in spellings if level_key(each) == level_key(name.removeprefix(_TYPED))]
        totals = {"claims": pl.len(), "amount": pl.sum("cost")}
        counts[name] = totals.get(name, pl.col("type").is_in(same).sum()).cast(periods.schema[name])
    found = periods.select(KEYS).join(
        claims.group_by(KEYS).agg(**counts), on=KEYS, how="left", maintain_order="left"
    )
    return found.select(pl.col(*counts).fill_null(0))


def leave_out_of(history: History, where: pl.Expr, unlisted: pl.Expr | None = None) -> History:
    """The history without the listed claims that meet `where`, an expression on the table of claims.

    In the periods that meet `unlisted`, the claims that are known only as a count go too. The periods keep
    their order, so a `Rows` stays valid.
    """
    periods, claims = history.periods, history.claims
    if claims is not None and (gone := claims.select(where.fill_null(False)).to_series()).any():
        taken = counts_of(periods, claims.filter(gone))
        periods = periods.with_columns((pl.col(each.name) - each).clip(0) for each in taken)
        claims = claims.filter(~gone)
    if unlisted is not None and periods.select(unlisted.any()).item():
        listed = None if claims is None else counts_of(periods, claims)
        periods = periods.with_columns(
            pl.when(unlisted)
            .then(pl.col(name).clip(0, 0 if listed is None else listed[name]))
            .otherwise(name)
            for name in count_columns(periods)
        )
    return History(periods, claims, history.starts)
