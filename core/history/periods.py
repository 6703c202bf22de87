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
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import polars as pl

from core.history.definition import Definition
from core.numerics.arrays import Ints

When = int | dt.date
FactorValue = str | float | None  # None is a gap in a numeric factor or an age

CLAIM_SCHEMA: dict[str, pl.DataType] = {
    "policy_id": pl.String(),
    "claim_id": pl.String(),
    "date": pl.Date(),
    "type": pl.String(),
    "cost": pl.Float64(),
    "fault_share": pl.Float64(),
    "severe": pl.Boolean(),
}
OPTIONAL_CLAIM_SCHEMA: dict[str, pl.DataType] = {
    "reported": pl.Date(),
    "accident_id": pl.String(),
    "waived": pl.Boolean(),
}
OPTIONAL_PERIOD_SCHEMA: dict[str, pl.DataType] = {
    "term_end": pl.Date(),
    "cancelled": pl.Boolean(),
    "external": pl.Boolean(),
    "billed_coefficient": pl.Float64(),
    "billed_level": pl.String(),
    "amount": pl.Float64(),
    "scale_version": pl.Int64(),
}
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
    roles = {
        "prior_frequency": pl.Float64(),
        "base_premium": pl.Float64(),
        "group": pl.String(),
    }
    schema |= {role: dtype for role, dtype in roles.items() if getattr(columns, role)}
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


@dataclass(frozen=True, slots=True)
class Claim:
    """One claim that is listed on its own. Any of its fields may be unknown."""

    claim_id: str | None = None
    date: dt.date | None = None
    type: str | None = None
    cost: float | None = None
    fault_share: float | None = None
    severe: bool | None = None
    reported: dt.date | None = None  # the day that the insurer learnt of it
    accident_id: str | None = None  # shared by a policy's claims that come from one event
    waived: bool = False  # forgiven or paid back: it counts in training, and in no quote


@dataclass(frozen=True, slots=True)
class PlacedClaim:
    """A claim with its place in time. It falls in the period that holds `moment`, if there is one."""

    moment: When  # its date, or else the period that it names; with numbered periods, always a number
    claim: Claim
    live: bool = False  # it came by a call of its own, so a period that is sent again cannot cancel it


@dataclass(slots=True)  # not frozen: that triples the cost of making one, on the path of every quote
class Period:
    """One row of `History.periods`, with the claims that fall in it."""

    period: When
    exposure: float
    claims: int
    factors: Mapping[str, FactorValue] = field(default_factory=dict)
    end: dt.date | None = None
    prior_frequency: float | None = None
    base_premium: float | None = None
    group: str | None = None
    claims_by_type: Mapping[str, int] | None = None
    claim_details: tuple[Claim, ...] = ()
    term_end: dt.date | None = None  # the last day of its term
    cancelled: bool = False  # the policy ends with this period
    external: bool = False  # it was with another insurer: it counts in quotes, and not in training
    billed_coefficient: float | None = None
    billed_level: str | None = None
    amount: float | None = None  # the total of its claims, in money
    scale_version: int | None = None  # the model whose scale `billed_level` belongs to

    @property
    def informs(self) -> bool:
        """Whether it says anything of the policy's risk. A claim does, even before any exposure is earned."""
        return bool(self.exposure > 0 or self.claims or self.amount)


@dataclass(slots=True)
class PolicyHistory:
    """One policy's periods in order of time, and its claims that fall in none of them."""

    periods: list[Period]
    unmatched: tuple[PlacedClaim, ...] = ()


def holder(periods: Sequence[Period], moment: When) -> Period | None:
    """The period in which a day, or a period's number, falls. None if there is none."""
    for period in periods:
        if period.period <= moment <= (period.end or period.period):  # type: ignore[operator]
            return period
    return None
