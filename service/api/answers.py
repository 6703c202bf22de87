"""What the quote routes answer, for the OpenAPI document. The answers themselves are plain dictionaries."""

import datetime as dt
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from core.errors import Notice

Start = int | dt.date


class _Answer(BaseModel):
    model_config = ConfigDict(defer_build=True, protected_namespaces=())


class _Part(_Answer):
    claims: int
    expected_claims: float = Field(description="Under the tariff alone.")
    weight: float = Field(description="Its part of `credibility`.")
    contribution: float = Field(description="Its part of `unbounded_coefficient` − 1.")


class RatedPeriod(_Part):
    period: Start
    exposure: float = Field(description="In years; if dated, what had been earned by `as_of`.")


class GroupPart(_Part):
    """The counts, weight and contribution are those of the other members together."""

    id: str
    coefficient: float = Field(description="Of the risk that the members share, before any bounds.")
    credibility: float
    other_members: int = Field(description="Those with history in the group.")


class _Coefficient(_Answer):
    coefficient: float = Field(description="The bonus-malus coefficient, within the model's bounds.")
    unbounded_coefficient: float
    credibility: float = Field(description="The discount that a claim-free history would earn.")
    standard_error: float = Field(description="Of the coefficient, as a prediction of the hidden risk.")


class TypeQuote(_Coefficient):
    prior_frequency: float
    posterior_frequency: float
    claims: float
    expected_claims: float
    contributions: dict[str, float] = Field(description="What each type's history adds to this coefficient.")


class CostHistory(_Answer):
    claims: int = Field(description="Those with a cost above 0.")
    mean_residual: float | None = Field(description="Of their log costs.")
    credibility: float


class SevereHistory(_Answer):
    claims: int = Field(description="Those known to be severe or not.")
    severe_claims: int
    credibility: float


class Quote(_Coefficient):
    policy_id: str | None
    model_version: int
    period: Start | None = Field(description="Null for a newcomer with no history who names none.")
    as_of: dt.date | None = Field(None, description="In a dated portfolio, the last day observed.")
    prior_frequency: float = Field(description="Claims a year under the tariff.")
    posterior_frequency: float = Field(description="Calibration × `prior_frequency` × `coefficient`.")
    history: list[RatedPeriod] = Field(description="The earlier periods that have exposure.")
    group: GroupPart | None = Field(None, description="With `groups`.")
    claim_types: dict[str, TypeQuote] | None = Field(None, description="With `claim_types`.")
    prior_cost: float | None = Field(None, description="With `costs`: of a claim, under the cost tariff.")
    cost_coefficient: float | None = None
    pure_premium_coefficient: float | None = Field(None, description="`coefficient` × `cost_coefficient`.")
    expected_cost: float | None = Field(
        None, description="A year: `posterior_frequency` × `prior_cost` × `cost_coefficient`."
    )
    cost_history: CostHistory | None = None
    severe_share: float | None = Field(None, description="The chance that the next claim is severe.")
    severe_history: SevereHistory | None = None
    warnings: list[Notice]


class NextRenewal(_Answer):
    claims: int
    coefficient: float


class PricedQuote(Quote):
    exposure: float
    predicted_claims: float = Field(description="`exposure` × `posterior_frequency`.")
    base_premium: float | None
    premium: float | None = Field(description="`base_premium` × `coefficient`, rounded half up to a cent.")
    next_renewal: list[NextRenewal] = Field(description="After 0, 1 and 2 claims in the quoted period.")


class RecordedQuote(PricedQuote):
    id: str
    portfolio: str
    created_at: dt.datetime
    created_by: str | None
    job_id: str | None = Field(description="The renewal that recorded it, if one did.")
    inputs: dict[str, Any] = Field(description="All that it was computed from, but for the model.")


class Member(_Part):
    policy_id: str


class GroupQuote(_Coefficient):
    group: str
    model_version: int
    period: Start | None = Field(description="Null if all that has been observed counts.")
    as_of: dt.date | None = None
    members: list[Member] = Field(description="Every policy that has a period in the group.")
    warnings: list[Notice]
