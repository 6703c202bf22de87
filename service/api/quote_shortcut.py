"""Answers the three routes that are called thousands of times a second, before FastAPI sees them.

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
from service.api.large_bodies import LARGE_BYTES
from service.api.middleware import own_path
from service.api.problems import respond
from service.api.routes.quotes import read_coefficients, record_quote, router
from service.api.routing import GuardedRoute, caller_of, take_json, written
from service.errors import problem_of
from service.usecases.access.keys import Holders
from service.usecases.access.limits import Needs
from service.usecases.context import Service
from service.usecases.rating import coefficients
from service.usecases.rating.coefficients import Asked, BatchRequest
from service.usecases.rating.quotes import QuoteOptions, QuoteRequest
from service.usecases.values import Id, Slug

_ROUTES = {route.name: route for route in router.routes if isinstance(route, GuardedRoute)}
_READ, _BATCH, _RECORD = (_ROUTES[name] for name in ("read_coefficient", "read_coefficients", "record_quote"))
_NEEDS = {name: route.needs or Needs("admin") for name, route in _ROUTES.items()}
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


def _admit(request: Request, portfolio: str, holders: Holders) -> None:
    """Checks the key in the read that makes the quote, so that a remote database costs one thread hop."""
    request.scope["caller"] = key_holder(holders, request, _NEEDS[_READ.name], {"portfolio": portfolio})


class QuoteShortcut:
    """The middleware that does so. It checks the key and its limits as the declared route would."""

    def __init__(self, app: ASGIApp, service: Service) -> None:
        self.app = app
        self.service = service

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            respond_with = await self._choose(scope, receive) if scope["type"] == "http" else self.app
        except BonusMalusError as error:
            respond_with = respond(problem_of(error))
        await respond_with(scope, receive, send)

    async def _choose(self, scope: Scope, receive: Receive) -> ASGIApp:
        """The answer, or else the application that is to give it."""
        method, path = scope["method"], own_path(scope)
        if method == "GET" and (match := _READ.path_regex.match(path)):
            return await self._read(Request(scope), unquote(match[1]), unquote(match[2]))
        for route in (_RECORD, _BATCH) if method == "POST" and not scope["query_string"] else ():
            if match := route.path_regex.match(path):
                return await self._post(route, Request(scope, receive), unquote(match[1]))
        return self.app

    async def _read(self, request: Request, portfolio: str, policy_id: str) -> ASGIApp:
        try:
            portfolio, policy_id = _NAMES.validate_python((portfolio, policy_id))
            asked = Asked(policy_id, _options(request), partial(_admit, request, portfolio))
        except ValueError:
            return self.app
        request.scope["route"] = _READ
        return written(await coefficients.one(self.service, portfolio, asked))

    async def _post(self, route: GuardedRoute, request: Request, portfolio: str) -> ASGIApp:
        request.scope.update(route=route, path_params={"portfolio": portfolio})
        request.scope["caller"] = await authenticate(request, self.service, _NEEDS[route.name])
        route.check_preconditions(request)
        request = await take_json(request, self.service.settings.max_json_bytes)
        try:
            if len(await request.body()) > LARGE_BYTES:
                raise ValueError("the declared route checks a large body off the event loop")
            portfolio = _PORTFOLIO.validate_python(portfolio)
            given = json.loads(await request.body())
            body = (
                BatchRequest.model_validate(given) if route is _BATCH else QuoteRequest.model_validate(given)
            )
        except ValueError:
            return lambda scope, _, send: self.app(scope, request.receive, send)
        if isinstance(body, BatchRequest):
            return await read_coefficients(self.service, portfolio, body)
        return await record_quote(self.service, caller_of(request), portfolio, body)
