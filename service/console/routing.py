"""This module gives the console its router, and holds what guards every page."""

import asyncio
import hashlib
import re
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar
from urllib.parse import parse_qsl

from fastapi import APIRouter, Depends, Path, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse
from pydantic import BaseModel, ValidationError
from starlette.datastructures import ImmutableMultiDict

from core.errors import BonusMalusError, InputError
from service.api.access import admit, authenticate, bearer
from service.api.large_bodies import LARGE_BYTES
from service.api.middleware import own_path
from service.api.problems import invalid, respond
from service.api.routing import CurrentService, RoleRoute, answer, caller_of, decode_path, service_of
from service.console.rendering import link, render
from service.console.wording import controls_of, worded
from service.errors import Forbidden, TooLarge, Unauthorized, problem_of
from service.usecases.access import keys, limits, sessions
from service.usecases.access.limits import Needs
from service.usecases.context import Caller, Role, Service
from service.usecases.jobs import Job

M = TypeVar("M", bound=BaseModel)

COOKIE = "bonusmalus_session"
UUID_PATTERN = r"^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$"
Uuid = Annotated[str, Path(pattern=UUID_PATTERN)]
Fields = ImmutableMultiDict[str, str]

_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src data:; "
        "connect-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'"
    ),
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def fields_under(fields: Fields, prefix: str) -> dict[str, str]:
    """Returns the fields whose names begin with `prefix`, under the rest of their names."""
    return {name.removeprefix(prefix): text for name, text in fields.items() if name.startswith(prefix)}


def field_error(name: str, message: str) -> InputError:
    """The refusal of what was typed in one control, which the page shows beside it."""
    return InputError("invalid_request", message, {"controls": [name]})


class _Unanswered(Exception):
    """Stops an action until the user has agreed to a question."""

    def __init__(self, visit: "Visit", question: str, agreed: str) -> None:
        self.visit, self.asked = visit, {"question": question, "agreed": agreed}

    def response(self) -> Response:
        if self.visit.is_scripted:
            return answer(self.asked)
        return self.visit.show("question.html", **self.asked)


@dataclass(frozen=True)
class Visit:
    """A visit is one request for a page, with the fields of its query and of its form."""

    request: Request
    service: Service
    fields: Fields

    @property
    def caller(self) -> Caller:
        return caller_of(self.request)

    @property
    def is_scripted(self) -> bool:
        """Whether the console's script sent the request, and so can show a question or a refusal in place."""
        return "x-console" in self.request.headers

    def may(self, role: Role, *operations: str) -> bool:
        """Whether the viewer has this role, and is denied none of these operations of the API."""
        viewer = self.request.scope.get("viewer")
        return viewer is not None and limits.may(viewer, role) and viewer.deny.isdisjoint(operations)

    def ask(self, question: str) -> None:
        """Returns only if the user has agreed to this very question. Otherwise the answer is the question."""
        agreed = hashlib.sha256(question.encode()).hexdigest()[:16]
        if self.fields.get("agreed") != agreed:
            raise _Unanswered(self, question, agreed)

    def given(self, kind: type[M], **more: Any) -> M:
        """Reads the fields that `kind` knows as one of that kind. A field left blank takes its default."""
        names = {field.alias or name for name, field in kind.model_fields.items()}
        filled = {name: text for name, text in self.fields.items() if name in names and text}
        return kind.model_validate(filled | more)

    def show(self, template: str, status: int = 200, /, **values: Any) -> Response:
        """Answers with a page. Call it from a thread, since a template draws its charts."""
        viewer = self.request.scope.get("viewer")
        values["viewer"] = None if viewer is keys.ANYONE else viewer
        values["may"] = self.may
        return HTMLResponse(
            render(template, self.service.settings.path_prefix, fields=self.fields, **values), status
        )

    def ticked(self, *names: str) -> dict[str, bool]:
        """Reads these tick boxes, for a request that takes only true or false."""
        return {name: self.fields.get(name) == "true" for name in names}

    def go(self, location: str, *messages: str) -> Response:
        """Redirects, after telling the user any messages. The console's script gets 204, and goes there."""
        if messages:
            told = {
                "told": worded(" ".join(messages)),
                "location": self.service.settings.path_prefix + location,
            }
            return answer(told) if self.is_scripted else self.show("told.html", 200, **told)
        return Response(status_code=204 if self.is_scripted else 303, headers={"Location": location})

    def watch(self, job: Job, **query: object) -> Response:
        """Redirects to the page of a job."""
        return self.go(link("jobs", job.id, **query))


def _refuse_cross_site(request: Request) -> None:
    """Refuses a form from another site. A browser says where it came from, in headers no page can set."""
    site, origin = request.headers.get("sec-fetch-site"), request.headers.get("origin")
    if site is not None:
        own = site == "same-origin"
    elif origin is not None:
        own = origin.partition("://")[2] == request.headers.get("host")
    else:
        own = COOKIE not in request.cookies
    if not own:
        raise Forbidden("cross_site_form", "This form did not come from the console. Open it there instead.")


async def _caller(request: Request, needs: Needs) -> Caller:
    service = service_of(request)
    if bearer(request):
        return await authenticate(request, service, needs)
    caller = await asyncio.to_thread(sessions.identify, service, request.cookies.get(COOKIE))
    request.scope["viewer"] = caller  # so that a page refused for its role still offers to sign out
    return await service.quick.run(admit, request, caller, needs, request.path_params)


def _fields(request: Request, body: bytearray) -> Fields:
    form = parse_qsl(body.decode(errors="replace"), keep_blank_values=True)
    return Fields(request.query_params.multi_items() + form)


async def _visit(request: Request, service: CurrentService) -> Visit:
    """Gathers the fields of the query and of a posted form, which must come from the console itself."""
    body, most = bytearray(), service.settings.max_json_bytes
    if request.method == "POST":
        _refuse_cross_site(request)
        if request.headers.get("content-type", "").startswith("application/x-www-form-urlencoded"):
            async for chunk in request.stream():
                body += chunk
                if len(body) > most:
                    detail = f"A form may have {most} bytes. Shorten what it holds."
                    raise TooLarge("request_too_large", detail)
    if len(body) > LARGE_BYTES:  # a megabyte of fields would hold the event loop for a third of a second
        fields = await asyncio.to_thread(_fields, request, body)
    else:
        fields = _fields(request, body)
    if "caller" in request.scope:
        for name in filter(None, fields.getlist("portfolio")):
            limits.require_portfolio(caller_of(request), name)
    return Visit(request, service, fields)


CurrentVisit = Annotated[Visit, Depends(_visit)]


async def _refusal(request: Request, error: BonusMalusError) -> Response:
    problem, visit = problem_of(error), Visit(request, service_of(request), Fields())
    if "text/html" not in request.headers.get("accept", ""):
        detail = problem["detail"]
        return respond({"controls": controls_of(detail)} | problem | {"detail": worded(detail)})
    if isinstance(error, Unauthorized) and own_path(request.scope) != link("sign-in"):
        asked = (request.scope["raw_path"] + b"?" + request.scope["query_string"]).decode("latin-1")
        asked = asked.removeprefix(visit.service.settings.path_prefix)
        return visit.go(link("sign-in", then=asked.rstrip("?") if request.method == "GET" else None))
    return await asyncio.to_thread(visit.show, "refusal.html", problem["status"], problem=problem)


def explained(error: RequestValidationError | ValidationError) -> str:
    """Says why fields were refused, with no word of where they would stand in a request to the API."""
    detail = re.sub(r"(?:^|(?<=[.?] ))(The request|`[\w.]+`): ", "", invalid(error).detail)
    detail = re.sub(r", unable to parse[^.]*|(?<=[a-z])\.\d+(?=[.`])", "", detail).replace(
        "input should", "it must"
    )
    detail = re.sub(
        r"string should match pattern '\^\[\^\\x00-\\x1f/\S*'", "it must have no `/` and no tab", detail
    )
    return detail[:1].upper() + detail[1:]


class Page(RoleRoute):
    """A page is a route that also admits a signed-in browser, and shows a refusal as HTML."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle, needs = super().get_route_handler(), self.needs

        async def guarded(request: Request) -> Response:
            try:
                decode_path(request)
                if needs:
                    request.scope["caller"] = request.scope["viewer"] = await _caller(request, needs)
                response = await handle(request)
            except (RequestValidationError, ValidationError) as error:
                response = await _refusal(request, InputError("invalid_request", explained(error)))
            except _Unanswered as unanswered:
                response = await asyncio.to_thread(unanswered.response)
            except BonusMalusError as error:
                response = await _refusal(request, error)
            response.headers.update(_HEADERS)
            return response

        return guarded


def page_router(prefix: str = "") -> APIRouter:
    """Returns a router whose pages are all guarded, and none of which can be declared without a role."""
    return APIRouter(prefix=prefix, route_class=Page, dependencies=[Depends(_visit)], include_in_schema=False)
