"""Routes for claims, one at a time."""

import datetime as dt
from typing import Annotated

from fastapi import Path, Query, Request, Response
from pydantic import BaseModel, Field

from core.errors import Notice
from service.api.routing import (
    PolicyId,
    PortfolioName,
    Routes,
    answer,
    caller_of,
    no_content,
    page,
    service_of,
)
from service.usecases.history import claims
from service.usecases.history.claims import ClaimFilter, ClaimRequest
from service.usecases.values import Id, Page

routes = Routes("Claims")
_CLAIM = "/v1/portfolios/{portfolio}/policies/{policy_id}/claims/{claim_id}"
ClaimId = Annotated[Id, Path(description="Unique in the portfolio. Percent-encoded.", examples=["C2024-117"])]


class Claim(BaseModel):
    policy_id: str
    claim_id: str | None = Field(description="Null for a claim from a file with no ids.")
    date: dt.date | None
    period: int | dt.date | None = Field(description="The period that holds it, or that it waits for.")
    matched: bool = Field(description="Whether that period is stored.")
    type: str | None
    cost: float | None
    fault_share: float | None
    severe: bool | None


class StoredClaim(Claim):
    warnings: list[Notice]


_FIELDS = {"date": "2024-03-18", "type": "collision", "cost": 1840.5, "fault_share": 1.0, "severe": False}
_EXAMPLE = {"policy_id": "P000001", "claim_id": "C2024-117", **_FIELDS, "period": 2024, "matched": True}


@routes("GET /v1/portfolios/{portfolio}/claims", "quote", Page[Claim], page(_EXAMPLE))
def list_claims(
    request: Request, portfolio: PortfolioName, wanted: Annotated[ClaimFilter, Query()]
) -> Response:
    """In the order in which they were stored."""
    return answer(claims.listed(service_of(request), portfolio, wanted))


@routes(f"GET {_CLAIM}", "quote", Claim, _EXAMPLE)
def read_claim(
    request: Request, portfolio: PortfolioName, policy_id: PolicyId, claim_id: ClaimId
) -> Response:
    """The claim, and the period that it falls in."""
    return answer(claims.read(service_of(request), portfolio, policy_id, claim_id))


@routes(
    f"PUT {_CLAIM}", "write", StoredClaim, _EXAMPLE | {"warnings": []}, status=201, also=200, given=_FIELDS
)
def store_claim(
    request: Request, portfolio: PortfolioName, policy_id: PolicyId, claim_id: ClaimId, body: ClaimRequest
) -> Response:
    """Adds a claim to its period's count, or corrects it. However often it is sent, it counts once."""
    claim, is_new = claims.put(service_of(request), caller_of(request), portfolio, policy_id, claim_id, body)
    return answer(claim, 201 if is_new else 200)


@routes(f"DELETE {_CLAIM}", "write", status=204)
def withdraw_claim(
    request: Request, portfolio: PortfolioName, policy_id: PolicyId, claim_id: ClaimId
) -> Response:
    """Takes it off its period's count."""
    claims.withdraw(service_of(request), caller_of(request), portfolio, policy_id, claim_id)
    return no_content()
