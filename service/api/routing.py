"""How a route is declared, and what every route does before its own work."""

import dataclasses
import hashlib
import json
from collections.abc import Callable, Coroutine
from typing import Annotated, Any, TypeVar
from urllib.parse import unquote

from fastapi import APIRouter, Depends, Path, Query, Request, Response
from fastapi.dependencies.utils import get_flat_params
from fastapi.routing import APIRoute
from pydantic_core import to_json

from core.errors import InputError
from service.api.access import PUBLIC, RoleCheck, authenticate
from service.errors import TooLarge
from service.strict_json import without_repeats
from service.usecases.context import Caller, Role, Service
from service.usecases.values import Id, Paging, Slug, Version

F = TypeVar("F", bound=Callable[..., Any])

PortfolioName = Annotated[Slug, Path(examples=["motor"])]
PolicyId = Annotated[Id, Path(description="Percent-encoded.", examples=["P000001"])]
ModelVersion = Annotated[Version, Path(examples=[1])]
Listing = Annotated[Paging, Query()]

_IDEMPOTENCY_KEY = {
    "name": "Idempotency-Key",
    "in": "header",
    "description": "Send the same request with the same key again, and nothing is made twice.",
    "schema": {"type": "string", "minLength": 1, "maxLength": 255},
}
_BINARY = {"type": "string", "format": "binary"}
_UPLOAD = {
    "required": True,
    "description": "The file, as the raw body or as the one file of a form.",
    "content": {
        "application/octet-stream": {"schema": _BINARY, "example": "policy,year,claims\nP1,2024,0\n"},
        "multipart/form-data": {
            "schema": {"type": "object", "properties": {"file": _BINARY}, "required": ["file"]}
        },
    },
}


def service_of(request: Request) -> Service:
    service: Service = request.scope["app"].state.service
    return service


def caller_of(request: Request) -> Caller:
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
    body = to_json(content, inf_nan_mode="null")
    return Response(body, status, {"Location": location} if location else None, "application/json")


def page(example: Any) -> dict[str, Any]:
    """The example of a list."""
    return {"items": [example], "next_cursor": None}


def no_content() -> Response:
    return Response(status_code=204)


def keyed(request: Request, body_digest: str) -> Caller:
    """The caller, with the request's `Idempotency-Key` and a digest of what it asks for."""
    if (key := request.headers.get("idempotency-key")) is None:
        return caller_of(request)
    if not 0 < len(key) <= 255:
        raise InputError(
            "invalid_idempotency_key", f"The Idempotency-Key has {len(key)} characters. Give 1 to 255."
        )
    query = sorted(item for item in request.query_params.multi_items() if item[0] != "wait")
    digest = hashlib.sha256(json.dumps([request.scope["path"], query, body_digest]).encode()).hexdigest()
    return dataclasses.replace(caller_of(request), idempotency_key=key, request=digest)


def _no_constant(name: str) -> None:
    raise ValueError(f"{name} is not a number that JSON allows")


async def _read_json(request: Request, most: int) -> tuple[Request, str]:
    """The request with its body checked and marked as JSON, whatever its Content-Type, and a digest."""
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > most:
            raise TooLarge("request_too_large", f"A JSON request may have {most} bytes. Send a file instead.")
    try:
        value = json.loads(body or b"{}", object_pairs_hook=without_repeats, parse_constant=_no_constant)
        content = json.dumps(value, ensure_ascii=False, allow_nan=False).encode()
        digest = hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
    except (ValueError, RecursionError) as error:
        raise InputError(
            "invalid_json", f"The body is not valid JSON: {error}. Mend it and send it again."
        ) from None

    async def receive() -> dict[str, Any]:
        return {"type": "http.request", "body": content}

    headers = [(name, text) for name, text in request.scope["headers"] if name != b"content-type"]
    request.scope["headers"] = [*headers, (b"content-type", b"application/json")]
    return Request(request.scope, receive), digest


class RoleRoute(APIRoute):
    """A route that cannot be declared without a role, so that none is left open by an oversight."""

    @property
    def role(self) -> Role | None:
        """The least role that may call the route, or None if it is public."""
        if "x-role" in (self.openapi_extra or {}):  # OLD
            return self.openapi_extra["x-role"]  # type: ignore  # OLD
        roles: list[Role | None] = [None] if PUBLIC in self.dependencies else []
        roles += [
            each.dependency.role for each in self.dependencies if isinstance(each.dependency, RoleCheck)
        ]
        if len(roles) != 1:
            raise TypeError(f"{self.path} needs one of QUOTE, WRITE, ADMIN and PUBLIC in its `dependencies`")
        return roles[0]


class GuardedRoute(RoleRoute):
    """A route of the API. It checks the key first, then refuses what a handler would silently ignore.

    FastAPI reads a request's body before it runs any dependency, so these guards cannot be dependencies.
    """

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()
        role, has_body = self.role, self.body_field is not None
        known = {field.alias for field in get_flat_params(self.dependant)} - set(self.param_convertors)

        async def guarded(request: Request) -> Response:
            service = service_of(request)
            if role:
                request.scope["caller"] = await authenticate(request, service, role)
            check_query(request, known)
            decode_path(request)
            if has_body:
                request, digest = await _read_json(request, service.settings.max_json_bytes)
                request.scope["caller"] = keyed(request, digest)
            return await handle(request)

        return guarded


Route = GuardedRoute  # OLD


def api_router(tag: str, prefix: str = "") -> APIRouter:
    """A router whose routes are guarded, and whose operation ids are the names of their handlers."""
    return APIRouter(
        prefix=prefix,
        tags=[tag],
        route_class=GuardedRoute,
        generate_unique_id_function=lambda route: route.name,
    )


def check_query(request: Request, known: set[str]) -> None:
    """A misspelt `model_version` would otherwise be answered from another model."""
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


class Routes(list[Route]):
    """A module's routes. None can be declared without a role and an example."""

    def __init__(self, tag: str) -> None:
        self.tag = tag

    def __call__(
        self,
        line: str,
        role: Role | None,
        schema: Any = None,
        example: Any = None,
        *,
        status: int = 200,
        given: Any = None,
        also: int | None = None,
        media: tuple[str, ...] = (),
        upload: bool = False,
        creates: bool = False,
        route: type[Route] = Route,
    ) -> Callable[[F], F]:
        """`line` is as in "GET /v1/jobs". `schema` documents the answer, which the handler builds itself.

        `role` None is a public route. `given` is an example of the request's body. `media` are the types
        of a download. `creates` takes an Idempotency-Key; statuses 201 and 202 of a POST imply it.
        `also` is a second status of success.
        """
        method, path = line.split()
        if status != 204 and example is None:
            raise TypeError(f"{line} has no example")
        content = {kind: {"schema": _BINARY} for kind in media} or {"application/json": {}}
        next(iter(content.values()))["example"] = example
        success = {"content": content} if status != 204 else {}
        extra: dict[str, Any] = {"x-role": role, "security": [{"key": []}] if role else []}
        if creates or (method == "POST" and status in (201, 202)):
            extra["parameters"] = [_IDEMPOTENCY_KEY]
        if upload:
            extra["requestBody"] = _UPLOAD
        if given is not None:
            extra["requestBody"] = {"content": {"application/json": {"example": given}}}
        responses: dict[int | str, dict[str, Any]] = {status: success}
        if also:
            responses[also] = success | {"model": schema}

        def declare(handler: F) -> F:
            options: dict[str, Any] = {"response_class": Response} if media else {}
            self.append(
                route(
                    path,
                    handler,
                    methods=[method],
                    status_code=status,
                    response_model=schema,
                    responses=responses,
                    tags=[self.tag],
                    operation_id=handler.__name__,
                    openapi_extra=extra,
                    **options,
                )
            )
            return handler

        return declare
