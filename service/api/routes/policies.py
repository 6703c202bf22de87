"""Routes for one policy's history."""

from dataclasses import replace
from typing import Annotated

from fastapi import Path, Request, Response

from service.api.access import ADMIN, QUOTE, WRITE, stands_for
from service.api.openapi import IDEMPOTENCY_KEY
from service.api.routing import (
    PORTFOLIO,
    CurrentService,
    Listing,
    PolicyId,
    PortfolioName,
    api_router,
    keyed,
)
from service.api.tagging import IF_MATCH, PolicyTarget, creates, gives_tag, with_tag
from service.usecases.history import erasure, lives, periods, policies
from service.usecases.history.sent import PeriodRequest
from service.usecases.results import Erasure, Policy, PolicyEntry, StoredPeriod, StoredPolicy
from service.usecases.values import Moment, Page

router = api_router("History", f"{PORTFOLIO}/policies")
_PERIOD = "/{policy_id}/periods/{period}"
_ONCE = gives_tag(200) | {"parameters": [IDEMPOTENCY_KEY, IF_MATCH]}
Start = Annotated[Moment, Path(description="A whole number or, if dated, the start date.", examples=[2024])]


@router.get("", dependencies=[QUOTE])
def list_policies(service: CurrentService, portfolio: PortfolioName, paging: Listing) -> Page[PolicyEntry]:
    """Lists the policies by id."""
    return policies.listed(service, portfolio, paging)


@router.get("/{policy_id}", dependencies=[QUOTE], openapi_extra=gives_tag(200, conditional=False))
async def read_policy(
    service: CurrentService, portfolio: PortfolioName, policy_id: PolicyId, response: Response
) -> Policy:
    """Gives the policy's periods and claims, as they are stored."""
    policy = await service.quick.run(policies.read, portfolio, policy_id)
    response.headers["ETag"] = policies.tag_of(policy)
    return policy


@router.put("/{policy_id}", dependencies=[WRITE], openapi_extra=creates(200))
def store_policy(target: PolicyTarget, body: lives.PolicyRequest, response: Response) -> StoredPolicy:
    """Replaces the policy's whole history, and its claims if they are given."""
    return with_tag(response, lives.put(target, body))


@router.post("/{policy_id}/changes", dependencies=[WRITE], openapi_extra=_ONCE)
def change_policy(target: PolicyTarget, body: lives.ChangeRequest, response: Response) -> StoredPolicy:
    """Splits the period in force on a day. Each field carries forward until another value or change."""
    return with_tag(response, lives.change(target, body))


@router.post("/{policy_id}/cancellation", dependencies=[WRITE], openapi_extra=_ONCE)
def cancel_policy(target: PolicyTarget, body: lives.CancellationRequest, response: Response) -> StoredPolicy:
    """Removes the cover from a day on, so that the policy is not renewed."""
    return with_tag(response, lives.cancel(target, body))


@router.post("/{policy_id}/reinstatement", dependencies=[WRITE], openapi_extra=_ONCE)
def reinstate_policy(
    target: PolicyTarget, body: lives.ReinstatementRequest, response: Response
) -> StoredPolicy:
    """Undoes a cancellation: that period runs on to its `term_end`, and its claims count again."""
    return with_tag(response, lives.reinstate(target))


@router.delete("/{policy_id}", dependencies=[WRITE], status_code=204, openapi_extra=gives_tag())
def delete_policy(target: PolicyTarget) -> None:
    """Deletes the policy's periods and claims. Recorded quotes stay."""
    lives.delete(target)


@router.put(_PERIOD, dependencies=[WRITE], openapi_extra=creates(200))
def store_period(
    target: PolicyTarget, period: Start, body: PeriodRequest, response: Response
) -> StoredPeriod:
    """Adds or replaces one period; the next quote uses it. A coming period has exposure 0."""
    return with_tag(response, periods.put(target, period, body))


@router.patch(_PERIOD, dependencies=[WRITE, stands_for("store_period")], openapi_extra=gives_tag(200))
def patch_period(
    target: PolicyTarget, period: Start, body: PeriodRequest, response: Response
) -> StoredPeriod:
    """Changes the fields that are sent, as a JSON merge patch: null clears one, and the others stay."""
    return with_tag(response, periods.patch(target, period, body))


@router.delete(_PERIOD, dependencies=[WRITE], status_code=204, openapi_extra=gives_tag(204))
def delete_period(target: PolicyTarget, period: Start, response: Response) -> None:
    """Deletes one period. Claims stored one by one stay, and count again if the period comes back."""
    response.headers["ETag"] = periods.delete(target, period)


@router.post(
    "/{policy_id}/erasure", dependencies=[ADMIN], openapi_extra={"parameters": [IDEMPOTENCY_KEY, IF_MATCH]}
)
def erase_policy(request: Request, target: PolicyTarget) -> Erasure:
    """Removes its history, claims and recorded quotes, and any stored file that may hold them."""
    return erasure.erase(replace(target, caller=keyed(request, "")))
