"""The pages that need no key: signing in and out, and the console's style and script."""

import re
from typing import Literal

from fastapi import Request, Response

from service.api.access import PUBLIC
from service.api.routing import service_of
from service.console.rendering import HOME, show
from service.console.routing import COOKIE, fields_of, go, page_router
from service.errors import Unauthorized
from service.usecases.access import keys, sessions

router = page_router()
_MEDIA_TYPES = {"console.css": "text/css", "console.js": "text/javascript"}


@router.get("/console/assets/{name}", dependencies=[PUBLIC])
def asset(name: Literal["console.css", "console.js"]) -> Response:
    return Response((HOME / "assets" / name).read_bytes(), media_type=_MEDIA_TYPES[name])


@router.get("/console/sign-in", dependencies=[PUBLIC])
def sign_in_form(request: Request) -> Response:
    return show(request, "sign_in.html") if keys.has_keys(service_of(request)) else go(request, "/")


@router.post("/console/sign-in", dependencies=[PUBLIC])
def sign_in(request: Request) -> Response:
    service, fields = service_of(request), fields_of(request)
    then = fields.get("then", "")
    response = go(request, then if re.fullmatch(r"/console/[!-~]*", then) else "/")
    if not (key := fields.get("key", "").strip()):
        raise Unauthorized("invalid_key", "The API key is empty. Paste it in.")
    if keys.has_keys(service):
        response.set_cookie(
            COOKIE,
            sessions.begin(service, key),
            max_age=round(sessions.LIFETIME.total_seconds()),
            secure=request.url.scheme == "https" or request.headers.get("origin", "").startswith("https:"),
            httponly=True,
            samesite="lax",
        )
    return response


@router.post("/console/sign-out", dependencies=[PUBLIC])
def sign_out(request: Request) -> Response:
    if token := request.cookies.get(COOKIE):
        sessions.end(service_of(request), token)
    response = go(request, "/")
    response.delete_cookie(COOKIE)
    return response
