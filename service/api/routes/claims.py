"""Routes for claims, one at a time."""

from typing import Annotated

from fastapi import Path, Query, Response

from service.api.access import QUOTE, WRITE
from service.api.routing import PORTFOLIO, CurrentCaller, CurrentService, PolicyId, PortfolioName, api_router
from service.usecases.history import claims
from service.usecases.history.claims import ClaimFilter, ClaimRequest
from service.usecases.results import Claim, StoredClaim
from service.usecases.values import Id, Page

router = api_router("Claims", PORTFOLIO)
_CLAIM = "/policies/{policy_id}/claims/{claim_id}"
ClaimId = Annotated[Id, Path(description="Unique in the portfolio. Percent-encoded.", examples=["C2024-117"])]


@router.get("/claims", dependencies=[QUOTE])
def list_claims(
    service: CurrentService, portfolio: PortfolioName, wanted: Annotated[ClaimFilter, Query()]
) -> Page[Claim]:
    """Lists the claims in the order in which they were stored."""
    return claims.listed(service, portfolio, wanted)


@router.get(_CLAIM, dependencies=[QUOTE])
def read_claim(
    service: CurrentService, portfolio: PortfolioName, policy_id: PolicyId, claim_id: ClaimId
) -> Claim:
    """Gives the claim, and the period that it falls in."""
    return claims.read(service, portfolio, policy_id, claim_id)


@router.put(_CLAIM, dependencies=[WRITE], status_code=201, responses={200: {"model": StoredClaim}})
def store_claim(
    service: CurrentService,
    caller: CurrentCaller,
    portfolio: PortfolioName,
    policy_id: PolicyId,
    claim_id: ClaimId,
    body: ClaimRequest,
    response: Response,
) -> StoredClaim:
    """Adds a claim to its period's count, or corrects it. However often it is sent, it counts once."""
    claim, is_new = claims.put(service, caller, portfolio, policy_id, claim_id, body)
    response.status_code = 201 if is_new else 200
    return claim


@router.delete(_CLAIM, dependencies=[WRITE], status_code=204)
def withdraw_claim(
    service: CurrentService,
    caller: CurrentCaller,
    portfolio: PortfolioName,
    policy_id: PolicyId,
    claim_id: ClaimId,
) -> None:
    """Removes a claim, and takes it off its period's count."""
    claims.withdraw(service, caller, portfolio, policy_id, claim_id)
