"""What rating answers. The API's schema, the recorded quotes and the console all come from these types."""

import datetime as dt
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Annotated, Any

from pydantic import ConfigDict, Field, TypeAdapter
from typing_extensions import TypedDict  # pydantic brings it, and takes no other before Python 3.12

from core.errors import Notice
from core.frozen import Frozen, Sparse
from core.history.periods import When
from core.history.scope import Reason
from core.rating.costs import CostHistory, SevereHistory
from core.risk.base import Coefficient
from core.risk.claim_types import TypeQuote
from core.risk.members import GroupPart
from core.rules.scales.results import Step

Refer = Annotated[bool, Field(description="Whether any warning says that a person should look first.")]


@dataclass(slots=True)  # not pydantic's: a quote makes one for each period, and these cost a tenth as much
class _Part:
    claims: Annotated[int | float, Field(description="A count, or with amounts their capped total.")]
    expected_claims: Annotated[float, Field(description="Under the tariff alone.")]
    weight: Annotated[float, Field(description="Its part of `credibility`.")]
    contribution: Annotated[float, Field(description="Its part of `unbounded_coefficient` − 1.")]


@dataclass(slots=True)
class RatedPeriod(_Part):
    """The part that one past period plays in a quote."""

    period: When
    exposure: Annotated[float, Field(description="In years; if dated, what had been earned by `as_of`.")]


@dataclass(slots=True)
class Member(_Part):
    """The part that one member plays in its group's quote."""

    policy_id: str


@dataclass(slots=True)
class BillingStep:
    """One step from the credibility coefficient to the billed one, with its result."""

    step: str
    coefficient: float


@dataclass(slots=True)
class ClaimLeftOut:
    """A known claim from before the quoted period that did not count."""

    claim_id: Annotated[str | None, Field(description="Null for claims known only as a count.")]
    period: Annotated[When | None, Field(description="Null for a claim that falls in no period.")]
    claims: int
    reason: Reason


def _optional(description: str | None = None) -> Any:
    """A field that is left out of the JSON while it is None. `Sparse` takes twice as long to write."""
    return Field(None, description=description, exclude_if=partial(operator.is_, None))


_NO_GROUPS: Any = False  # as falsy as None, which a model with groups sends as null
_NO_MEMORY: Any = False  # the same, for a model with neither limits nor a scale


class Quote(Coefficient):
    """A policy's coefficient for one period, with the part that each period of its history plays in it."""

    model_config = ConfigDict(allow_inf_nan=True)  # a cost that overflows is sent as null

    policy_id: str | None
    model_version: int
    period: When | None = Field(description="Null for a newcomer with no history who names none.")
    as_of: dt.date | None = _optional("In a dated portfolio, the last day observed.")
    posterior_standard_deviation: float | None = _optional("Of the hidden risk, given this policy's claims.")
    interval: tuple[float, float] | None = _optional("The central 95% of the hidden risk, before any rule.")
    prior_frequency: float | None = Field(description="Claims a year under the tariff. Null with amounts.")
    posterior_frequency: float | None = Field(
        description="Calibration × any `trend` × `prior_frequency` × `coefficient`."
    )
    prior_rate: float | None = _optional("With amounts: the tariff's capped amount per unit of exposure.")
    posterior_rate: float | None = _optional("`excess_load` × calibration × `prior_rate` × `coefficient`.")
    trend: float | None = _optional(
        "With a trend, its factor in the quoted period, which the posterior holds."
    )
    history: list[RatedPeriod] = Field(description="The earlier periods that have exposure or claims.")
    group: GroupPart | None = Field(
        default_factory=lambda: _NO_GROUPS,
        exclude_if=lambda group: group is _NO_GROUPS,
        description="With `groups`; null for a policy that is in none.",
    )
    claim_types: dict[str, TypeQuote] | None = _optional("With `claim_types`.")
    prior_cost: float | None = _optional("With `costs`: of a claim, under the cost tariff.")
    cost_coefficient: float | None = _optional()
    pure_premium_coefficient: float | None = _optional("`coefficient` × `cost_coefficient`.")
    expected_cost: float | None = _optional(
        "A year: `posterior_frequency` × `prior_cost` × `cost_coefficient`."
    )
    cost_history: CostHistory | None = _optional()
    severe_share: float | None = _optional("The chance that the next claim is severe.")
    severe_history: SevereHistory | None = _optional()
    steps: list[BillingStep] = Field(
        default_factory=list, description="The coefficient after `credibility`, and after each later rule."
    )
    previous_coefficient: float | None = Field(
        default_factory=lambda: _NO_MEMORY,
        exclude_if=lambda previous: previous is _NO_MEMORY,
        description="With limits or a scale: of the term before, billed or replayed; null in a first term.",
    )
    level: str | None = _optional("With a scale.")
    path: list[Step] | None = _optional("With a scale: each year that led to `level`.")
    billed_coefficient: float | None = _optional("If the quoted day begins a term that has a bill already.")
    claims_left_out: list[ClaimLeftOut] = Field(
        default_factory=list, description="Each known claim from before `period` that did not count."
    )
    refer: Refer = False
    warnings: list[Notice]


@dataclass(slots=True)
class NextRenewal:
    """The coefficient at the renewal after the quoted period, if that period has so many claims."""

    claims: int
    coefficient: float
    period: Annotated[
        When | None, Field(description="Of that renewal. Null if the quote has none, and no date.")
    ] = None


class PricedQuote(Quote):
    """A quote with its premium, and with what the quoted period's claims would do to the next one."""

    exposure: float
    predicted_claims: float | None = Field(description="`exposure` × `posterior_frequency`.")
    predicted_amount: float | None = _optional("With amounts: `exposure` × `posterior_rate`.")
    base_premium: float | None
    premium: float | None = Field(description="`base_premium` × `coefficient`, rounded half up to a cent.")
    next_renewal: list[NextRenewal] = Field(
        description="After 0, 1 and 2 claims in the quoted period; with amounts, only after 0."
    )


QuoteFields = dict[str, Any]  # what a `Quote` or a `PricedQuote` is made from


@cache
def _writer() -> Callable[[QuoteFields], bytes]:
    declared = {
        name: Annotated[field.annotation, Field(exclude_if=field.exclude_if)]
        for name, field in PricedQuote.model_fields.items()
    }
    return TypeAdapter(TypedDict("QuoteFields", declared, total=False)).serializer.to_json  # type: ignore[operator]


def quote_json(fields: QuoteFields) -> bytes:
    """The JSON that a quote with these fields would write of itself, without the cost of making it."""
    return _writer()(fields)


class GroupQuote(Coefficient, Sparse):
    """The risk that a group's members share, which is what a new member with no history is quoted."""

    group: str
    model_version: int
    period: When | None = Field(description="Null if all that has been observed counts.")
    as_of: dt.date | None = None
    members: list[Member] = Field(description="Every policy that has a period in the group.")
    refer: Refer = False
    warnings: list[Notice]


class RenewalSummary(Frozen):
    """A renewal in a few figures. Shares and `off_balance` are of the policies that were rated."""

    policies: int
    errors: int = Field(description="The policies that could not be rated.")
    referred: int = Field(0, description="The policies that a person should look at before they are billed.")
    cancelled: int = Field(
        0, description="The policies that would have been due, had they not been cancelled."
    )
    bounds: tuple[float, float] | None
    share_at_lower_bound: float
    share_at_upper_bound: float
    share_at_lower_limit: float | None = Field(None, description="With `change_limits`: held by the fall's.")
    share_at_upper_limit: float | None = Field(None, description="With `change_limits`: held by the rise's.")
    off_balance: float | None = Field(
        description="The mean coefficient, weighted by prior frequency times any volume."
    )
