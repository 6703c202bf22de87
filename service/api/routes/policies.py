"""Routes for one policy's history."""

import datetime as dt
from typing import Annotated

from fastapi import Path, Request, Response
from pydantic import BaseModel, Field

from core.errors import Notice
from service.api.routing import (
    Listing,
    PolicyId,
    PortfolioName,
    Routes,
    answer,
    caller_of,
    keyed,
    no_content,
    page,
    service_of,
)
from service.usecases.history import erasure, policies
from service.usecases.history.policies import PeriodRequest
from service.usecases.values import Moment, Page

routes = Routes("History")
_POLICY = "/v1/portfolios/{portfolio}/policies/{policy_id}"
Start = Annotated[Moment, Path(description="A whole number or, if dated, the start date.", examples=[2024])]


class Period(BaseModel):
    period: int | dt.date
    claims: int
    exposure: float
    factors: dict[str, str | float]
    end: dt.date | None = None
    prior_frequency: float | None = None
    base_premium: float | None = None
    group: str | None = None
    claims_by_type: dict[str, int] | None = None


class StoredPeriod(Period):
    policy_id: str
    warnings: list[Notice]


class PolicyEntry(BaseModel):
    policy_id: str


class Policy(PolicyEntry):
    periods: list[Period]


class Erasure(BaseModel):
    erased: dict[str, int] = Field(description="How many periods, claims, quotes and files went.")
    audit_id: int = Field(description="The trail does not keep the policy's id, so keep this as proof.")


_FIELDS = {"claims": 1, "exposure": 1.0, "factors": {"usage": "private", "age": 42.0}}
_PERIOD = {"period": 2024, **_FIELDS}
_ID = {"policy_id": "P000001"}
_ERASED = {"erased": {"periods": 3, "claims": 1, "quotes": 2, "files": 0}, "audit_id": 57}


@routes("GET /v1/portfolios/{portfolio}/policies", "quote", Page[PolicyEntry], page(_ID))
def list_policies(request: Request, portfolio: PortfolioName, paging: Listing) -> Response:
    """By id."""
    return answer(policies.listed(service_of(request), portfolio, paging))


@routes(f"GET {_POLICY}", "quote", Policy, _ID | {"periods": [_PERIOD]})
async def read_policy(request: Request, portfolio: PortfolioName, policy_id: PolicyId) -> Response:
    """Its periods, as stored."""
    return answer(await service_of(request).quick.run(policies.read, portfolio, policy_id))


@routes(f"DELETE {_POLICY}", "write", status=204)
def delete_policy(request: Request, portfolio: PortfolioName, policy_id: PolicyId) -> Response:
    """Its periods and claims. Recorded quotes stay."""
    policies.delete(service_of(request), caller_of(request), portfolio, policy_id)
    return no_content()


@routes(
    f"PUT {_POLICY}/periods/{{period}}",
    "write",
    StoredPeriod,
    _ID | _PERIOD | {"warnings": []},
    given=_FIELDS,
)
def store_period(
    request: Request, portfolio: PortfolioName, policy_id: PolicyId, period: Start, body: PeriodRequest
) -> Response:
    """Adds or replaces one period; the next quote uses it. A coming period has exposure 0."""
    service, caller = service_of(request), caller_of(request)
    return answer(policies.put_period(service, caller, portfolio, policy_id, period, body))


@routes(f"DELETE {_POLICY}/periods/{{period}}", "write", status=204)
def delete_period(request: Request, portfolio: PortfolioName, policy_id: PolicyId, period: Start) -> Response:
    """Claims stored one by one stay, and count again if the period comes back."""
    policies.delete_period(service_of(request), caller_of(request), portfolio, policy_id, period)
    return no_content()


@routes(f"POST {_POLICY}/erasure", "admin", Erasure, _ERASED, creates=True)
def erase_policy(request: Request, portfolio: PortfolioName, policy_id: PolicyId) -> Response:
    """Removes its history, claims and recorded quotes, and any stored file that may hold them."""
    return answer(erasure.erase(service_of(request), keyed(request, ""), portfolio, policy_id))
