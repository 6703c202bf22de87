"""`ETag` and the preconditions, as every route that writes to a policy takes and gives them."""

from typing import Annotated, Any, TypeVar

from fastapi import Depends, Request, Response

from core.errors import InputError
from service.api.routing import PolicyId, PortfolioName, caller_of, service_of
from service.usecases.history.editing import Tagged, Target

T = TypeVar("T")

IF_MATCH = {
    "name": "If-Match",
    "in": "header",
    "description": "The policy's ETag. If the policy has changed since, the answer is a 412.",
    "schema": {"type": "string"},
}
_IF_NONE_MATCH = {
    "name": "If-None-Match",
    "in": "header",
    "description": "`*` only creates: if what the path names is there already, the answer is a 412.",
    "schema": {"type": "string", "enum": ["*"]},
}
_ETAG = {"ETag": {"description": "The policy's tag, for `If-Match`.", "schema": {"type": "string"}}}


def gives_tag(*statuses: int, conditional: bool = True) -> dict[str, Any]:
    """The `openapi_extra` of a route that answers with an ETag and, if `conditional`, takes `If-Match`."""
    responses = {"responses": {str(status): {"headers": _ETAG} for status in statuses}}
    return responses | ({"parameters": [IF_MATCH]} if conditional else {})


def creates(*statuses: int) -> dict[str, Any]:
    """The `openapi_extra` of a PUT that also takes `If-None-Match`. Its use case must call `check_new`."""
    return gives_tag(*statuses) | {"parameters": [IF_MATCH, _IF_NONE_MATCH]}


async def _target(request: Request, portfolio: PortfolioName, policy_id: PolicyId) -> Target:
    tags = request.headers.getlist("if-match")
    if_match = ", ".join(tags) if tags else None
    unwanted = request.headers.getlist("if-none-match")
    if unwanted not in ([], ["*"]):
        raise InputError(
            "unsupported_precondition",
            f"If-None-Match is {', '.join(unwanted)[:100]}. Send `*` to create only, or a tag in If-Match.",
        )
    return Target(service_of(request), caller_of(request), portfolio, policy_id, if_match, bool(unwanted))


PolicyTarget = Annotated[Target, Depends(_target)]


def with_tag(response: Response, written: Tagged[T]) -> T:
    response.headers["ETag"] = written.tag
    return written.answer
