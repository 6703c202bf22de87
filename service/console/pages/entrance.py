"""The pages that need no key: signing in and out, and the console's style and script."""

import re
from typing import Literal

from fastapi import Request, Response

from service.api.routing import service_of
from service.console.rendering import HOME, show
from service.console.routing import COOKIE, Pages, fields_of, go
from service.errors import Unauthorized
from service.usecases.access import keys, sessions

pages = Pages()
_MEDIA_TYPES = {"console.css": "text/css", "console.js": "text/javascript"}


@pages("GET /console/assets/{name}", None)
def asset(name: Literal["console.css", "console.js"]) -> Response:
    return Response((HOME / "assets" / name).read_bytes(), media_type=_MEDIA_TYPES[name])


@pages("GET /console/sign-in", None)
def sign_in_form(request: Request) -> Response:
    return show(request, "sign_in.html") if keys.has_keys(service_of(request)) else go(request, "/")


@pages("POST /console/sign-in", None)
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


@pages("POST /console/sign-out", None)
def sign_out(request: Request) -> Response:
    if token := request.cookies.get(COOKIE):
        sessions.end(service_of(request), token)
    response = go(request, "/")
    response.delete_cookie(COOKIE)
    return response
