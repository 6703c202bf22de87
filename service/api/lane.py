"""A short way to the stored policy's coefficient, the one route that is called thousands of times a second.

FastAPI's routing and parameter handling cost more than the quote. Only a well-formed request takes this way;
any other goes on to the declared route, which words the refusal.
"""

from typing import Any
from urllib.parse import unquote

from fastapi import Request
from pydantic import TypeAdapter
from starlette.types import ASGIApp, Receive, Scope, Send

from core.errors import BonusMalusError
from service.api.access import admit, bearer
from service.api.problems import respond
from service.api.routes.quotes import COEFFICIENT
from service.api.routing import answer
from service.errors import problem_of
from service.usecases.access import keys
from service.usecases.context import Service
from service.usecases.portfolios import Query
from service.usecases.rating import quotes
from service.usecases.rating.quotes import QuoteOptions
from service.usecases.values import Id, Slug

_NAMES: TypeAdapter[tuple[str, str]] = TypeAdapter(tuple[Slug, Id])
_DEFAULTS = QuoteOptions.model_validate({})


def _options(request: Request) -> QuoteOptions:
    if not request.scope["query_string"]:
        return _DEFAULTS
    pairs = request.query_params.multi_items()
    if len(given := dict(pairs)) < len(pairs):
        raise ValueError("a parameter is given twice")
    return QuoteOptions.model_validate(given)


def _quote(query: Query, service: Service, request: Request, *asked: Any) -> dict[str, Any]:
    """The key and the quote in one read, so that a database across the network costs one hop to a thread."""
    caller = keys.identify(query, service.settings, bearer(request))
    request.scope["caller"] = admit(request, caller, COEFFICIENT.role or "admin")
    return quotes.coefficient(query, service, *asked)


class QuoteLane:
    def __init__(self, app: ASGIApp, service: Service) -> None:
        self.app = app
        self.service = service

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("method") != "GET" or not (match := COEFFICIENT.path_regex.match(scope["path"])):
            return await self.app(scope, receive, send)
        request = Request(scope)
        try:
            asked = *_NAMES.validate_python((unquote(match[1]), unquote(match[2]))), _options(request)
        except ValueError:
            return await self.app(scope, receive, send)
        scope["route"] = COEFFICIENT
        try:
            response = answer(await self.service.quick.run(_quote, self.service, request, *asked))
        except BonusMalusError as error:
            response = respond(problem_of(error))
        return await response(scope, receive, send)
