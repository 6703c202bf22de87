"""What surrounds every request: its id, its log line, its metrics, and the last resort for faults."""

import random
import re
import time
from urllib.parse import unquote

from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from core.limits import start_request
from service.api.metrics import Metrics
from service.api.problems import respond
from service.errors import NoRoom, is_full_disk, problem, problem_of
from service.logs import failure, log

_REQUEST_ID = re.compile(rb"[\w.:-]{1,64}")


def _keep_slashes(raw_path: bytes) -> str:
    """The decoded path, but with `%2F` still apart from `/`, so that an id may hold one."""
    parts = (unquote(part, errors="replace") for part in raw_path.split(b"/"))
    return "/".join(part.replace("%", "%25").replace("/", "%2F").replace("\n", "%0A") for part in parts)


def _request_id(scope: Scope) -> str:
    """The id that the caller gave the request, if it is fit for a log, and else a new one."""
    for name, given in scope["headers"]:
        if name == b"x-request-id" and _REQUEST_ID.fullmatch(given):
            return str(given, "ascii")
    return random.randbytes(8).hex()


def own_path(scope: Scope) -> str:
    """The request's path without the prefix that the service is published under."""
    path: str = scope["path"]
    return path.removeprefix(scope.get("root_path", ""))


class Prefix:
    """Publishes the service under a path. A request may lack it, as when a proxy has stripped it."""

    def __init__(self, app: ASGIApp, prefix: str) -> None:
        self.app = app
        self.prefix = prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        prefix = scope["root_path"] = self.prefix
        if scope["path"] == prefix:
            scope["path"] += "/"
        elif not scope["path"].startswith(f"{prefix}/"):
            scope["path"], scope["raw_path"] = prefix + scope["path"], prefix.encode() + scope["raw_path"]

        async def relocated(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [
                    (name, prefix.encode() + value if name == b"location" else value)
                    for name, value in message["headers"]
                ]
            await send(message)

        await self.app(scope, receive, relocated)


class Observe:
    """The outermost middleware, through which every request passes."""

    def __init__(self, app: ASGIApp, metrics: Metrics) -> None:
        self.app = app
        self.metrics = metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self.app(scope, receive, send)
            return
        started = time.perf_counter()
        start_request()
        method = scope["method"]
        if method == "HEAD":
            scope = {**scope, "method": "GET"}  # the server keeps its own, and so leaves the body out
        if b"%" in scope["raw_path"]:
            scope["path"] = _keep_slashes(scope["raw_path"])
        request_id, status = _request_id(scope), 0

        async def tagged(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [*message["headers"], (b"x-request-id", request_id.encode())]
            await send(message)

        try:
            await self.app(scope, receive, tagged)
        except ClientDisconnect:
            status = 499
        except Exception as error:
            log.error("request_crashed", request_id=request_id, **failure(error))
            if not status:
                detail = f"The service met a fault. Look for the request id {request_id} in its log."
                fault = problem(500, "internal_error", detail)
                told = problem_of(NoRoom.for_files()) if is_full_disk(error) else fault
                await respond(told)(scope, receive, tagged)
        seconds = time.perf_counter() - started
        # The route's pattern, never the path, which holds a policy's id.
        route = getattr(scope.get("route"), "path", "other")
        method = method if route != "other" else "other"
        self.metrics.observe(method, route, status, seconds)
        caller = scope["caller"].name if "caller" in scope else None
        ms = round(seconds * 100_000) / 100
        log.info(
            "request", request_id=request_id, method=method, route=route, status=status, ms=ms, caller=caller
        )
