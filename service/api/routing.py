"""The routers, dependencies and guards that all of the API's routes share.

Declare a route on an `api_router`, with `QUOTE`, `WRITE`, `ADMIN` or `PUBLIC` in its `dependencies`: the
service does not start without one. Its example goes in `examples.json`, under the handler's name.

A key's limits hold on a new route by themselves. If its path names no `{portfolio}`, `{job_id}` or
`{quote_id}`, it is closed to keys with `portfolios` until it filters by `caller.portfolios` and lists
`FILTERS`. A page of the console is closed to keys with a `deny` until it lists `stands_for("OPERATION")`.
"""

import asyncio
import dataclasses
import hashlib
import json
from collections.abc import Callable, Coroutine, Iterable
from typing import Annotated, Any
from urllib.parse import unquote

from fastapi import APIRouter, Depends, Path, Query, Request, Response
from fastapi.dependencies.utils import get_flat_params
from fastapi.routing import APIRoute
from pydantic_core import to_json
from starlette.types import Message

from core.errors import InputError
from service.api.access import FILTERS, PUBLIC, Operations, RoleCheck, authenticate
from service.api.large_bodies import LARGE_BYTES, check_objects, refuse_many_faults
from service.api.middleware import own_path
from service.errors import TooLarge
from service.strict_json import without_repeats
from service.usecases.access.limits import Needs
from service.usecases.context import Caller, Role, Service
from service.usecases.values import Id, Paging, Slug, Version

PORTFOLIO = "/v1/portfolios/{portfolio}"
PortfolioName = Annotated[Slug, Path(examples=["motor"])]
PolicyId = Annotated[Id, Path(description="Percent-encoded.", examples=["P000001"])]
ModelVersion = Annotated[Version, Path(examples=[1])]
Listing = Annotated[Paging, Query()]
_PRECONDITIONS = {b"if-match", b"if-none-match", b"if-unmodified-since"}


def service_of(request: Request) -> Service:
    service: Service = request.scope["app"].state.service
    return service


def caller_of(request: Request) -> Caller:
    """Who made the request, as the route's guard found."""
    caller: Caller = request.scope["caller"]
    return caller


# These two are async so that FastAPI does not send them to a thread.
async def _service(request: Request) -> Service:
    return service_of(request)


async def _caller(request: Request) -> Caller:
    return caller_of(request)


CurrentService = Annotated[Service, Depends(_service)]
CurrentCaller = Annotated[Caller, Depends(_caller)]


def answer(content: Any, status: int = 200, location: str | None = None) -> Response:
    """Writes a JSON answer as it is, without the check against `response_model` that FastAPI would make."""
    return written(to_json(content, inf_nan_mode="null"), status, location)


def written(body: bytes, status: int = 200, location: str | None = None) -> Response:
    """An answer whose JSON has been written already."""
    return Response(body, status, {"Location": location} if location else None, "application/json")


def keyed(request: Request, body_digest: str) -> Caller:
    """The caller, with the request's `Idempotency-Key` and a digest of what it asks for."""
    if (key := request.headers.get("idempotency-key")) is None:
        return caller_of(request)
    if not 0 < len(key) <= 255:
        raise InputError(
            "invalid_idempotency_key", f"The Idempotency-Key has {len(key)} characters. Give 1 to 255."
        )
    query = sorted(item for item in request.query_params.multi_items() if item[0] != "wait")
    digest = hashlib.sha256(json.dumps([own_path(request.scope), query, body_digest]).encode()).hexdigest()
    return dataclasses.replace(caller_of(request), idempotency_key=key, request=digest)


def _no_constant(name: str) -> None:
    raise ValueError(f"{name} is not a number that JSON allows")


def _strict(body: bytearray) -> tuple[bytes, str]:
    """The body as strict JSON, and its digest."""
    try:
        value = json.loads(body or b"{}", object_pairs_hook=without_repeats, parse_constant=_no_constant)
        content = json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":")).encode()
        digest = hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
    except (ValueError, RecursionError) as error:
        raise InputError(
            "invalid_json", f"The body is not valid JSON: {error}. Mend it and send it again."
        ) from None
    return content, digest


async def take_json(request: Request, most: int) -> Request:
    """Reads the body as strict JSON, whatever its Content-Type, and makes the caller `keyed` by it.

    Returns a request from which the body can be read again.
    """
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > most:
            raise TooLarge("request_too_large", f"A JSON request may have {most} bytes. Send a file instead.")
    if len(body) <= LARGE_BYTES:
        content, digest = _strict(body)
    else:
        check_objects(body, most)
        content, digest = await asyncio.to_thread(_strict, body)

    async def receive() -> Message:
        return {"type": "http.request", "body": content}

    headers = [(name, text) for name, text in request.scope["headers"] if name != b"content-type"]
    request.scope["headers"] = [*headers, (b"content-type", b"application/json")]
    request.scope["caller"] = keyed(request, digest)
    return Request(request.scope, receive)


class RoleRoute(APIRoute):
    """A route that cannot be declared without a role, so that none is left open by an oversight."""

    @property
    def role(self) -> Role | None:
        """The least role that may call the route, or None if it is public."""
        roles: list[Role | None] = [None] if PUBLIC in self.dependencies else []
        roles += [
            each.dependency.role for each in self.dependencies if isinstance(each.dependency, RoleCheck)
        ]
        if len(roles) != 1:
            raise TypeError(f"{self.path} needs one of QUOTE, WRITE, ADMIN and PUBLIC in its `dependencies`")
        return roles[0]

    @property
    def operations(self) -> frozenset[str] | None:
        """The ids of the API's operations that the route stands for, or None if it has not said."""
        declared = (each.dependency for each in self.dependencies)
        return next((each.ids for each in declared if isinstance(each, Operations)), None)

    @property
    def needs(self) -> Needs | None:
        """All that the route asks of a caller, or None if it is public."""
        return Needs(self.role, self.operations, FILTERS in self.dependencies) if self.role else None


class GuardedRoute(RoleRoute):
    """A route of the API. It checks the key first, then refuses what a handler would silently ignore.

    FastAPI reads a request's body before it runs any dependency, so these guards cannot be dependencies.
    """

    @property
    def operations(self) -> frozenset[str]:
        return frozenset([self.name, *(super().operations or ())])

    def check_preconditions(self, request: Request) -> None:
        """Refuses a precondition that the route does not declare: the write would be made regardless."""
        for name, _ in request.scope["headers"] if request.method != "GET" else ():
            if name in _PRECONDITIONS:
                declared = (self.openapi_extra or {}).get("parameters", ())
                if (header := name.decode().title()) not in (each["name"] for each in declared):
                    raise InputError(
                        "unsupported_precondition",
                        f"This route does not evaluate {header}, so nothing was done. Leave that header out.",
                    )

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()
        needs, has_body = self.needs, self.body_field is not None
        known = {field.alias for field in get_flat_params(self.dependant)} - set(self.param_convertors)

        async def guarded(request: Request) -> Response:
            service = service_of(request)
            decode_path(request)
            if needs:
                request.scope["caller"] = await authenticate(request, service, needs)
            check_query(request, known)
            self.check_preconditions(request)
            if has_body:
                request = await take_json(request, service.settings.max_json_bytes)
                if self.body_field and len(body := await request.body()) > LARGE_BYTES:
                    await asyncio.to_thread(refuse_many_faults, self.body_field.field_info.annotation, body)
            return await handle(request)

        return guarded


def deniable(routes: Iterable[object]) -> set[str]:
    """The ids of the operations that need a key, and so can be denied to one."""
    return {route.name for route in routes if isinstance(route, GuardedRoute) and route.role}


def api_router(tag: str, prefix: str = "") -> APIRouter:
    """A router whose routes are guarded, and whose operation ids are the names of their handlers."""
    return APIRouter(
        prefix=prefix,
        tags=[tag],
        route_class=GuardedRoute,
        generate_unique_id_function=lambda route: route.name,
    )


def check_query(request: Request, known: set[str]) -> None:
    """Refuses unknown and repeated parameters: a misspelt `model_version` would quote another model."""
    if request.scope["query_string"]:
        for name in request.query_params:
            if name not in known:
                takes = ", ".join(sorted(known)) or "none"
                raise InputError(
                    "unknown_parameter", f"{name!r} is no parameter of this route. It takes: {takes}."
                )
            if len(request.query_params.getlist(name)) > 1:
                raise InputError(
                    "repeated_parameter", f"The parameter {name!r} is given twice. Give it once."
                )


def decode_path(request: Request) -> None:
    """Undoes the escaping with which the middleware kept an id's `/` apart from the path's."""
    if "%" in request.scope["path"]:
        request.scope["path_params"] = {name: unquote(text) for name, text in request.path_params.items()}
