"""`If-Match` and `ETag`, as every route that writes to a policy takes and gives them."""

from typing import Annotated, Any, TypeVar

from fastapi import Depends, Request, Response

from service.api.routing import PolicyId, PortfolioName, caller_of, service_of
from service.usecases.history.editing import Tagged, Target

T = TypeVar("T")

IF_MATCH = {
    "name": "If-Match",
    "in": "header",
    "description": "The policy's ETag. If the policy has changed since, the answer is a 412.",
    "schema": {"type": "string"},
}
_ETAG = {"ETag": {"description": "The policy's tag, for `If-Match`.", "schema": {"type": "string"}}}


def gives_tag(*statuses: int, conditional: bool = True) -> dict[str, Any]:
    """The `openapi_extra` of a route that answers with an ETag and, if `conditional`, takes `If-Match`."""
    responses = {"responses": {str(status): {"headers": _ETAG} for status in statuses}}
    return responses | ({"parameters": [IF_MATCH]} if conditional else {})


async def _target(request: Request, portfolio: PortfolioName, policy_id: PolicyId) -> Target:
    tags = request.headers.getlist("if-match")
    if_match = ", ".join(tags) if tags else None
    return Target(service_of(request), caller_of(request), portfolio, policy_id, if_match)


PolicyTarget = Annotated[Target, Depends(_target)]


def with_tag(response: Response, written: Tagged[T]) -> T:
    response.headers["ETag"] = written.tag
    return written.answer
