"""Answers the two routes that are called thousands of times a second, before FastAPI sees them.

FastAPI's routing and parameter handling cost more than the quote. Only a well-formed request takes this way;
any other goes on to the declared route, which words the refusal.
"""

import json
from functools import partial
from urllib.parse import unquote

from fastapi import Request
from pydantic import TypeAdapter
from starlette.types import ASGIApp, Receive, Scope, Send

from core.errors import BonusMalusError
from service.api.access import authenticate, key_holder
from service.api.middleware import own_path
from service.api.problems import respond
from service.api.routes.quotes import record_quote, router
from service.api.routing import GuardedRoute, caller_of, take_json, written
from service.errors import problem_of
from service.usecases.access.limits import Needs
from service.usecases.context import Service
from service.usecases.portfolios import Query
from service.usecases.rating import coefficients
from service.usecases.rating.coefficients import Asked
from service.usecases.rating.quotes import QuoteOptions, QuoteRequest
from service.usecases.values import Id, Slug

_ROUTES = {route.name: route for route in router.routes if isinstance(route, GuardedRoute)}
_READ, _RECORD = _ROUTES["read_coefficient"], _ROUTES["record_quote"]
_TO_READ, _TO_RECORD = (route.needs or Needs("admin") for route in (_READ, _RECORD))
_PORTFOLIO: TypeAdapter[str] = TypeAdapter(Slug)
_NAMES: TypeAdapter[tuple[str, str]] = TypeAdapter(tuple[Slug, Id])
_DEFAULTS = QuoteOptions.model_validate({})


def _options(request: Request) -> QuoteOptions:
    if not request.scope["query_string"]:
        return _DEFAULTS
    pairs = request.query_params.multi_items()
    if len(given := dict(pairs)) < len(pairs):
        raise ValueError("a parameter is given twice")
    return QuoteOptions.model_validate(given)


def _admit(service: Service, request: Request, portfolio: str, query: Query) -> None:
    """Checks the key in the read that makes the quote, so that a remote database costs one thread hop."""
    request.scope["caller"] = key_holder(query, service, request, _TO_READ, {"portfolio": portfolio})


class QuoteShortcut:
    """The middleware that does so. It checks the key and its limits as the declared route would."""

    def __init__(self, app: ASGIApp, service: Service) -> None:
        self.app = app
        self.service = service

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if (method := scope.get("method")) not in ("GET", "POST"):
            return await self.app(scope, receive, send)
        path = own_path(scope)
        try:
            if method == "GET" and (match := _READ.path_regex.match(path)):
                respond_with = await self._read(Request(scope), unquote(match[1]), unquote(match[2]))
            elif method == "POST" and not scope["query_string"] and (match := _RECORD.path_regex.match(path)):
                respond_with = await self._record(Request(scope, receive), unquote(match[1]))
            else:
                respond_with = self.app
        except BonusMalusError as error:
            respond_with = respond(problem_of(error))
        return await respond_with(scope, receive, send)

    async def _read(self, request: Request, portfolio: str, policy_id: str) -> ASGIApp:
        try:
            portfolio, policy_id = _NAMES.validate_python((portfolio, policy_id))
            asked = Asked(policy_id, _options(request), partial(_admit, self.service, request, portfolio))
        except ValueError:
            return self.app
        request.scope["route"] = _READ
        return written(await coefficients.one(self.service, portfolio, asked))

    async def _record(self, request: Request, portfolio: str) -> ASGIApp:
        request.scope.update(route=_RECORD, path_params={"portfolio": portfolio})
        request.scope["caller"] = await authenticate(request, self.service, _TO_RECORD)
        request = await take_json(request, self.service.settings.max_json_bytes)
        try:
            portfolio = _PORTFOLIO.validate_python(portfolio)
            body = QuoteRequest.model_validate(json.loads(await request.body()))
        except ValueError:
            return lambda scope, _, send: self.app(scope, request.receive, send)
        return await record_quote(self.service, caller_of(request), portfolio, body)
