"""A portfolio's history in its one checked form: as tables for bulk work, as rows for one quote.

`History.periods` always has

    policy_id   String
    period      Int64, or the start Date in a dated portfolio
    exposure    Float64, in years; when dated, that of the whole period, before `as_of` cuts it
    claims      Int64, of all types

and, where the definition has the role: `end` (Date, the last day covered), `prior_frequency` and
`base_premium` (Float64), `group` (String, null for a policy on its own), `factor:<name>` (String or
Float64), and `claims:<type>` (Int64) for each of several count columns. A policy and period occur once.
Training and renewals also take a factor's levels as an Enum. An age is a String until `ages.py` reads it.
A gap in an age or a numeric factor is a null.

`History.claims` has the columns of `CLAIM_SCHEMA` and `period`, that of the row which the claim falls in.
A stored claim that falls in no period has a null `period`, and its `moment` says where it waits.

The tables may also have any of `OPTIONAL_PERIOD_SCHEMA` and `OPTIONAL_CLAIM_SCHEMA`, whatever the definition
says, because live calls send those fields with no column. A missing column or a null means unknown, or false.
"""

import datetime as dt
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import polars as pl

from core.history.definition import Definition
from core.history.fields import CLAIM_FIELDS, PERIOD_FIELDS, dtypes
from core.history.fields import Claim as Claim
from core.history.fields import FactorValue as FactorValue
from core.history.fields import Period as Period
from core.history.fields import When as When
from core.numerics.arrays import Ints

CLAIM_SCHEMA = {"policy_id": pl.String(), **dtypes(CLAIM_FIELDS, kept=False)}
OPTIONAL_CLAIM_SCHEMA = dtypes(CLAIM_FIELDS, kept=True)
OPTIONAL_PERIOD_SCHEMA = dtypes(PERIOD_FIELDS, kept=True)
PERIOD_KEY = ["policy_id", "period"]
# The `end` of a dated period that was given none.
OPEN_END = dt.date.max


def factor_column(name: str) -> str:
    return f"factor:{name}"


def type_column(name: str) -> str:
    return f"claims:{name}"


def period_schema(definition: Definition) -> dict[str, pl.DataType]:
    """The columns of `History.periods` in a portfolio with this definition."""
    columns = definition.columns
    schema: dict[str, pl.DataType] = {
        "policy_id": pl.String(),
        "period": pl.Date() if definition.dated else pl.Int64(),
        "exposure": pl.Float64(),
        "claims": pl.Int64(),
    }
    if definition.dated:
        schema["end"] = pl.Date()
    schema |= {x: dtype for x, dtype in dtypes(PERIOD_FIELDS, kept=False).items() if getattr(columns, x)}
    for name, kind in definition.factors.items():
        schema[factor_column(name)] = pl.Float64() if kind == "numeric" else pl.String()
    return schema | {type_column(name): pl.Int64() for name in definition.type_columns}


@dataclass(frozen=True)
class History:
    """The periods and claims of whole policies and whole groups: all of a portfolio, or one shard.

    `starts` is each policy's first row, where its maker knows that a policy's rows lie together.
    """

    periods: pl.DataFrame
    claims: pl.DataFrame | None = None
    starts: Ints | None = None

    @cached_property
    def overlisted(self) -> pl.DataFrame | None:
        """The periods that list more claims than they count, if there are any."""
        if self.claims is None:
            return None
        counts = self.periods.select(*PERIOD_KEY, "claims").filter(pl.col("claims") > 0)
        listed = self.claims.drop_nulls("period").group_by(PERIOD_KEY).len().join(counts, PERIOD_KEY, "left")
        over = listed.filter(pl.col("len") > pl.col("claims").fill_null(0))
        return self.periods.join(over, PERIOD_KEY, "semi") if over.height else None


@dataclass(frozen=True, slots=True)
class PlacedClaim:
    """A claim with its place in time. It falls in the period that holds `moment`, if there is one."""

    moment: When  # its date, or else the period that it names; with numbered periods, always a number
    claim: Claim
    live: bool = False  # it came by a call of its own, so a period that is sent again cannot cancel it


@dataclass(slots=True)
class PolicyHistory:
    """One policy's periods in order of time, and its claims that fall in none of them."""

    periods: list[Period]
    unmatched: tuple[PlacedClaim, ...] = ()

    def hold(self, claims: Sequence[PlacedClaim]) -> None:
        """Gives each of the policy's claims to its period, or leaves it unmatched."""
        own = by_period(self.periods, claims)
        for period in self.periods:
            period.claim_details = tuple([each.claim for each in own.get(period.period, ())])
        self.unmatched = tuple(own.get(None, ()))


def holder(periods: Sequence[Period], moment: When) -> Period | None:
    """The period in which a day, or a period's number, falls. None if there is none."""
    for period in periods:
        if period.period <= moment <= (period.end or period.period):  # type: ignore[operator]
            return period
    return None


def holders(periods: Sequence[Period], claims: Iterable[PlacedClaim]) -> list[When | None]:
    """For each claim, the start of its `holder` or None. The periods must not overlap."""
    ends = {period.period: period.end or period.period for period in periods}
    starts: list[Any] = sorted(ends)
    found = []
    for claim in claims:
        start = starts[at - 1] if (at := bisect_right(starts, claim.moment)) else None
        found.append(start if start is not None and claim.moment <= ends[start] else None)  # type: ignore[operator]
    return found


def by_period(
    periods: Sequence[Period], claims: Sequence[PlacedClaim]
) -> defaultdict[When | None, list[PlacedClaim]]:
    """The claims of each period by its start, and under None those of no period."""
    found = defaultdict[When | None, list[PlacedClaim]](list)
    for start, claim in zip(holders(periods, claims), claims, strict=True):
        found[start].append(claim)
    return found
