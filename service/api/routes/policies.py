"""Routes for one policy's history."""

from typing import Annotated

from fastapi import Path, Request

from service.api.access import ADMIN, QUOTE, WRITE
from service.api.openapi import IDEMPOTENCY_KEY
from service.api.routing import (
    PORTFOLIO,
    CurrentCaller,
    CurrentService,
    Listing,
    PolicyId,
    PortfolioName,
    api_router,
    keyed,
)
from service.usecases.history import erasure, policies
from service.usecases.history.policies import PeriodRequest
from service.usecases.results import Erasure, Policy, PolicyEntry, StoredPeriod
from service.usecases.values import Moment, Page

router = api_router("History", f"{PORTFOLIO}/policies")
Start = Annotated[Moment, Path(description="A whole number or, if dated, the start date.", examples=[2024])]


@router.get("", dependencies=[QUOTE])
def list_policies(service: CurrentService, portfolio: PortfolioName, paging: Listing) -> Page[PolicyEntry]:
    """Lists the policies by id."""
    return policies.listed(service, portfolio, paging)


@router.get("/{policy_id}", dependencies=[QUOTE])
async def read_policy(service: CurrentService, portfolio: PortfolioName, policy_id: PolicyId) -> Policy:
    """Gives the policy's periods, as they are stored."""
    return await service.quick.run(policies.read, portfolio, policy_id)


@router.delete("/{policy_id}", dependencies=[WRITE], status_code=204)
def delete_policy(
    service: CurrentService, caller: CurrentCaller, portfolio: PortfolioName, policy_id: PolicyId
) -> None:
    """Deletes the policy's periods and claims. Recorded quotes stay."""
    policies.delete(service, caller, portfolio, policy_id)


@router.put("/{policy_id}/periods/{period}", dependencies=[WRITE])
def store_period(
    service: CurrentService,
    caller: CurrentCaller,
    portfolio: PortfolioName,
    policy_id: PolicyId,
    period: Start,
    body: PeriodRequest,
) -> StoredPeriod:
    """Adds or replaces one period; the next quote uses it. A coming period has exposure 0."""
    return policies.put_period(service, caller, portfolio, policy_id, period, body)


@router.delete("/{policy_id}/periods/{period}", dependencies=[WRITE], status_code=204)
def delete_period(
    service: CurrentService,
    caller: CurrentCaller,
    portfolio: PortfolioName,
    policy_id: PolicyId,
    period: Start,
) -> None:
    """Deletes one period. Claims stored one by one stay, and count again if the period comes back."""
    policies.delete_period(service, caller, portfolio, policy_id, period)


@router.post("/{policy_id}/erasure", dependencies=[ADMIN], openapi_extra={"parameters": [IDEMPOTENCY_KEY]})
def erase_policy(
    request: Request, service: CurrentService, portfolio: PortfolioName, policy_id: PolicyId
) -> Erasure:
    """Removes its history, claims and recorded quotes, and any stored file that may hold them."""
    return erasure.erase(service, keyed(request, ""), portfolio, policy_id)
