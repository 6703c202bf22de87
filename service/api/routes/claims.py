"""Routes for claims, one at a time."""

from typing import Annotated

from fastapi import Path, Query, Response

from service.api.access import QUOTE, WRITE, stands_for
from service.api.routing import PORTFOLIO, CurrentService, PolicyId, PortfolioName, api_router
from service.api.tagging import PolicyTarget, creates, gives_tag, with_tag
from service.usecases.history import claims
from service.usecases.history.claims import ClaimFilter
from service.usecases.history.sent import ClaimPatch, ClaimRequest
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


@router.put(
    _CLAIM,
    dependencies=[WRITE],
    status_code=201,
    responses={200: {"model": StoredClaim}},
    openapi_extra=creates(200, 201),
)
def store_claim(
    target: PolicyTarget, claim_id: ClaimId, body: ClaimRequest, response: Response
) -> StoredClaim:
    """Adds a claim to its period's count, or corrects it. However often it is sent, it counts once."""
    written, is_new = claims.put(target, claim_id, body)
    response.status_code = 201 if is_new else 200
    return with_tag(response, written)


@router.patch(_CLAIM, dependencies=[WRITE, stands_for("store_claim")], openapi_extra=gives_tag(200))
def patch_claim(target: PolicyTarget, claim_id: ClaimId, body: ClaimPatch, response: Response) -> StoredClaim:
    """Changes the fields that are sent, as a JSON merge patch: null clears one, and the others stay."""
    return with_tag(response, claims.patch(target, claim_id, body))


@router.delete(_CLAIM, dependencies=[WRITE], status_code=204, openapi_extra=gives_tag(204))
def withdraw_claim(target: PolicyTarget, claim_id: ClaimId, response: Response) -> None:
    """Removes a claim, and takes it off its period's count."""
    response.headers["ETag"] = claims.withdraw(target, claim_id)
