"""What the use cases on portfolios, history and quotes answer. The API publishes these as its schemas."""

import datetime as dt
from collections.abc import Mapping
from typing import Any, get_args

from pydantic import Field, field_serializer

from core.errors import Notice
from core.frozen import Frozen, Sparse, with_fields
from core.history import fields
from core.history.definition import ClaimColumns, Columns, ExposureKind, FactorKind
from core.history.periods import When
from core.rating.answers import PricedQuote, Quote
from service.ingest.results import RowError


class Problem(Sparse, extra="allow"):
    """A refusal or a failure, as an RFC 9457 problem document."""

    type: str
    title: str
    status: int
    code: str = Field(description="Stable: programs may rely on it.")
    detail: str = Field(description="Names the value and the remedy.")
    errors: list[RowError] = Field(default_factory=list, description="For a file, its first bad rows.")


class Portfolio(Sparse):
    """A portfolio's definition, and the model that quotes for it."""

    name: str
    columns: Columns
    factors: dict[str, FactorKind]
    claim_columns: ClaimColumns | None = None
    exposure_kind: ExposureKind = "time"
    observed_until: dt.date | None
    active_version: int | None

    @field_serializer("columns", "claim_columns")
    def _roles_in_use(self, roles: Frozen | None) -> dict[str, str | list[str]] | None:
        return None if roles is None else roles.model_dump(mode="json", exclude_none=True)


class HistoryTotals(Frozen):
    rows: int
    policies: int
    claims: int
    exposure: float = Field(
        description="In years, before `as_of` cuts any of it. An open period has its terms begun so far."
    )
    first_period: When | None
    last_period: When | None


class PortfolioWithTotals(Portfolio):
    history: HistoryTotals


def shown_fields(owner: type, declared: Mapping[str, fields.Declared], *, always: bool) -> dict[str, Any]:
    """The declared fields of a period or a claim, as the fields of an answer."""
    own = owner.__dataclass_fields__  # type: ignore[attr-defined]
    return {
        name: (get_args(own[name].type)[0], ... if always else own[name].default)
        for name in fields.roles(declared)
    }


@with_fields(shown_fields(fields.Period, fields.PERIOD_FIELDS, always=False))
class Period(Sparse):
    """One period of a policy, without the fields that it has no value for."""

    period: When
    claims: int
    exposure: float
    factors: dict[str, str | float | None]
    end: dt.date | None = None
    claims_by_type: dict[str, int] | None = None


class StoredPeriod(Period):
    policy_id: str
    warnings: list[Notice]


class PolicyEntry(Frozen):
    policy_id: str


@with_fields(shown_fields(fields.Claim, fields.CLAIM_FIELDS, always=True))
class Claim(Frozen):
    """One claim, and the period that it falls in."""

    policy_id: str
    claim_id: str | None = Field(description="Null for a claim from a file with no ids.")
    date: dt.date | None
    period: When | None = Field(description="The period that holds it, or that it waits for.")
    matched: bool = Field(description="Whether that period is stored.")


class StoredClaim(Claim):
    warnings: list[Notice]


class Policy(PolicyEntry):
    """A policy as it is stored. It can be sent back as it is."""

    periods: list[Period]
    claims: list[Claim] = Field(description="In order of time, with those that fall in no period.")


class StoredPolicy(Policy):
    warnings: list[Notice]


class Erasure(Frozen):
    erased: dict[str, int] = Field(description="How many periods, claims, quotes and files went.")
    audit_id: int = Field(description="The trail does not keep the policy's id, so keep this as proof.")
    warnings: list[Notice] = Field([], description="`rebuilding_pending`, if copies may remain for a while.")


class BatchItem(Frozen):
    """One policy of a batch, with its quote or the reason why it has none."""

    policy_id: str
    quote: Quote | None
    error: Problem | None


class Recomputation(Frozen):
    id: str
    matches: bool = Field(description="Whether every recorded number came out again, to 1e-12.")
    quote: PricedQuote
    note: str | None = Field(None, description="Why it does not match, if an earlier release recorded it.")
