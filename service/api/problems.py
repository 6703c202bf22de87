"""Every error as an RFC 9457 problem document."""

import json
from typing import Any

from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import ValidationError
from starlette.exceptions import HTTPException
from starlette.routing import Match

from core.errors import BonusMalusError, InputError
from service.errors import problem, problem_of

MEDIA_TYPE = "application/problem+json"
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "2"}}


def respond(document: dict[str, Any], headers: dict[str, str] | None = None) -> Response:
    status = document["status"]
    return Response(json.dumps(document, default=str), status, headers or _HEADERS.get(status), MEDIA_TYPE)


def _sentence(error: Any) -> str:
    place = [str(part) for part in error["loc"] if "[" not in str(part)]
    name = ".".join(place[1:] if place[:1] in (["body"], ["query"], ["path"]) else place)
    if error["type"] == "extra_forbidden":
        return f"`{name}` is not a known field: check its spelling in /docs, or leave it out."
    subject = f"`{name}`" if name else "The request"
    if error["type"] == "missing":
        return f"{subject} is missing: give it."
    message = error["msg"].removeprefix("Value error, ").rstrip(".")
    value = "" if isinstance(error["input"], dict) else f" is {repr(error['input'])[:100]}"
    return f"{subject}{value}: {message[:1].lower()}{message[1:]}."


def invalid(error: RequestValidationError | ValidationError) -> InputError:
    return InputError("invalid_request", " ".join(dict.fromkeys(map(_sentence, error.errors()[:10]))))


def _unrouted(request: Request, error: HTTPException) -> Response:
    path = request.scope["path"]
    if error.status_code == 405:
        routes = (route for route in request.app.routes if route.matches(request.scope)[0] != Match.NONE)
        methods = {method for route in routes for method in getattr(route, "methods", ["GET"])}
        allowed = ", ".join(sorted(methods | {"HEAD"} if "GET" in methods else methods))
        detail = f"{path} does not take {request.method}. It takes {allowed}."
        return respond(problem(405, "method_not_allowed", detail), {"Allow": allowed})
    if error.status_code == 404:
        detail = f"There is no route {path}. See /docs; a `/` inside an id is written %2F."
        return respond(problem(404, "unknown_route", detail))
    return respond(problem(error.status_code, "bad_request", str(error.detail)))


async def handle(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return _unrouted(request, error)
    if isinstance(error, RequestValidationError):
        error = invalid(error)
    assert isinstance(error, BonusMalusError)
    return respond(problem_of(error))


HANDLERS: dict[Any, Any] = dict.fromkeys((BonusMalusError, RequestValidationError, HTTPException), handle)
