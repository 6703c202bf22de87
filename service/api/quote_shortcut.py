"""Answers `read_coefficient`, the one route called thousands of times a second, before FastAPI sees it.

FastAPI's routing and parameter handling cost more than the quote. Only a well-formed request takes this way;
any other goes on to the declared route, which words the refusal.
"""

from typing import Any
from urllib.parse import unquote

from fastapi import Request
from pydantic import TypeAdapter
from starlette.types import ASGIApp, Receive, Scope, Send

from core.errors import BonusMalusError
from core.rating.answers import Quote
from service.api.access import key_holder
from service.api.middleware import own_path
from service.api.problems import respond
from service.api.routes.quotes import router
from service.api.routing import GuardedRoute, answer
from service.errors import problem_of
from service.usecases.access.limits import Needs
from service.usecases.context import Service
from service.usecases.portfolios import Query
from service.usecases.rating import quotes
from service.usecases.rating.quotes import QuoteOptions
from service.usecases.values import Id, Slug

(_ROUTE,) = (
    each for each in router.routes if isinstance(each, GuardedRoute) and each.name == "read_coefficient"
)
_NEEDS = _ROUTE.needs or Needs("admin")
_NAMES: TypeAdapter[tuple[str, str]] = TypeAdapter(tuple[Slug, Id])
_DEFAULTS = QuoteOptions.model_validate({})


def _options(request: Request) -> QuoteOptions:
    if not request.scope["query_string"]:
        return _DEFAULTS
    pairs = request.query_params.multi_items()
    if len(given := dict(pairs)) < len(pairs):
        raise ValueError("a parameter is given twice")
    return QuoteOptions.model_validate(given)


def _quote(query: Query, service: Service, request: Request, portfolio: str, *asked: Any) -> Quote:
    """Checks the key and quotes in one read, so that a remote database costs one hop to a thread."""
    request.scope["caller"] = key_holder(query, service, request, _NEEDS, {"portfolio": portfolio})
    return quotes.coefficient(query, service, portfolio, *asked)


class QuoteShortcut:
    """The middleware that does so. It checks the key and its limits as the declared route would."""

    def __init__(self, app: ASGIApp, service: Service) -> None:
        self.app = app
        self.service = service

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("method") != "GET" or not (match := _ROUTE.path_regex.match(own_path(scope))):
            return await self.app(scope, receive, send)
        request = Request(scope)
        try:
            asked = *_NAMES.validate_python((unquote(match[1]), unquote(match[2]))), _options(request)
        except ValueError:
            return await self.app(scope, receive, send)
        scope["route"] = _ROUTE
        try:
            response = answer(await self.service.quick.run(_quote, self.service, request, *asked))
        except BonusMalusError as error:
            response = respond(problem_of(error))
        return await response(scope, receive, send)
