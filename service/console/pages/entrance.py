"""These pages need no key: signing in and out, and the console's style and script."""

import re
from typing import Literal

from fastapi import Response

from service.api.access import PUBLIC
from service.console.rendering import HOME
from service.console.routing import COOKIE, CurrentVisit, page_router
from service.errors import Unauthorized
from service.usecases.access import keys, sessions

router = page_router()
_MEDIA_TYPES = {"console.css": "text/css", "console.js": "text/javascript"}


@router.get("/console/assets/{name}", dependencies=[PUBLIC])
def asset(name: Literal["console.css", "console.js"]) -> Response:
    return Response((HOME / "assets" / name).read_bytes(), media_type=_MEDIA_TYPES[name])


@router.get("/console/sign-in", dependencies=[PUBLIC])
def sign_in_form(visit: CurrentVisit) -> Response:
    return visit.show("sign_in.html") if keys.has_keys(visit.service) else visit.go("/")


@router.post("/console/sign-in", dependencies=[PUBLIC])
def sign_in(visit: CurrentVisit) -> Response:
    request, service, fields = visit.request, visit.service, visit.fields
    then = fields.get("then", "")
    response = visit.go(then if re.fullmatch(r"/console/[!-~]*", then) else "/")
    if not (key := fields.get("key", "").strip()):
        raise Unauthorized("invalid_key", "The API key is empty. Paste it in.")
    if keys.has_keys(service):
        response.set_cookie(
            COOKIE,
            sessions.begin(service, key),
            max_age=round(sessions.LIFETIME.total_seconds()),
            secure=request.url.scheme == "https" or request.headers.get("origin", "").startswith("https:"),
            path=service.settings.path_prefix or "/",
            httponly=True,
            samesite="lax",
        )
    return response


@router.post("/console/sign-out", dependencies=[PUBLIC])
def sign_out(visit: CurrentVisit) -> Response:
    if token := visit.request.cookies.get(COOKIE):
        sessions.end(visit.service, token)
    response = visit.go("/")
    response.delete_cookie(COOKIE, visit.service.settings.path_prefix or "/")
    return response
