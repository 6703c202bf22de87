"""Who may call: a key's holder or, while there is no key, this machine's own user."""

import ipaddress
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any
from urllib.parse import urlsplit

from fastapi import Depends, Request, Security
from fastapi.security import HTTPBearer

from service.errors import Forbidden
from service.usecases.access import keys, limits
from service.usecases.access.limits import Needs
from service.usecases.context import Caller, Role, Service
from service.usecases.portfolios import Query
from service.usecases.together import Unanswered, each


def is_loopback(host: str) -> bool:
    try:
        return host.lower() == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def _host_name(address: str) -> str:
    try:
        return urlsplit(address).hostname or ""
    except ValueError:
        return ""


def _sign_of_proxy(request: Request) -> str | None:
    for name in request.headers:
        if name in ("forwarded", "via", "x-real-ip") or name.startswith("x-forwarded-"):
            return f"has the header {name!r}"
    # Unless it is told otherwise, nginx adds no header, and speaks this.
    return "is in HTTP/1.0" if request.scope["http_version"] == "1.0" else None


def refuse_foreign(request: Request) -> None:
    """Keeps an open service from a proxy's clients, and from web pages that post to it or take its name."""
    host, origin = request.headers.get("host", ""), request.headers.get("origin")
    remedy = "With no API key, the service answers this machine only. Make one with `bonusmalus keys create`."
    if not is_loopback(_host_name(f"//{host}")):
        raise Forbidden("foreign_host", f"The Host is {host!r}. {remedy}")
    if sign := _sign_of_proxy(request):
        raise Forbidden("foreign_host", f"The request {sign}, so it seems to come through a proxy. {remedy}")
    # After the proxy's signs: given a forwarding header, older uvicorn may leave the client with no host.
    if request.client and not is_loopback(request.client.host):
        raise Forbidden("foreign_host", f"The request comes from {request.client.host}. {remedy}")
    if origin is not None and origin.partition("://")[2] != host:
        raise Forbidden("foreign_origin", f"The Origin is {origin!r}. {remedy}")


def bearer(request: Request) -> str | None:
    """The API key in the request's `Authorization` header, if there is one."""
    scheme, _, key = request.headers.get("authorization", "").partition(" ")
    return key.strip() if scheme.lower() == "bearer" else None


def admit(query: Query, request: Request, caller: Caller, needs: Needs, path: Mapping[str, str]) -> Caller:
    """Returns the caller if they may use a route with these parameters in its path, and else refuses them."""
    if caller is keys.ANYONE:
        refuse_foreign(request)
    limits.require(query, caller, needs, path)
    return caller


def key_holder(holders: keys.Holders, request: Request, needs: Needs, path: Mapping[str, str]) -> Caller:
    """Finds who holds the request's API key, and admits or refuses them."""
    return admit(holders.query, request, holders[bearer(request)], needs, path)


def _key_holders(
    query: Query, service: Service, group: list[tuple[Request, Needs]]
) -> list[Caller | Unanswered]:
    holders = keys.Holders(query, service.settings)
    return each(group, lambda asked: key_holder(holders, *asked, asked[0].path_params))


async def authenticate(request: Request, service: Service, needs: Needs) -> Caller:
    """Does what `key_holder` does, in a read that is shared with the requests that wait for the same."""
    serve = partial(service.quick.run, _key_holders, service)
    return await service.together.join("keys", serve, (request, needs))


class RoleCheck(HTTPBearer):
    """The dependency by which a route declares the least role that may call it."""

    def __init__(self, role: Role) -> None:
        super().__init__(scheme_name="key")
        self.role = role

    async def __call__(self, request: Request) -> None:  # type: ignore[override]
        if "caller" not in request.scope:  # the route has usually asked already, before it read the body
            request.scope["caller"] = await authenticate(request, request.app.state.service, Needs(self.role))


async def _anyone() -> None:
    """Lets every request through."""


ROLE_CHECKS = {role: Security(RoleCheck(role)) for role in limits.ROLES}
# Every route lists exactly one of these four in its `dependencies`.
QUOTE = ROLE_CHECKS["quote"]
WRITE = ROLE_CHECKS["write"]
ADMIN = ROLE_CHECKS["admin"]
PUBLIC = Depends(_anyone)


async def _filters() -> None:
    """Does nothing: it is there to be found among a route's dependencies."""


# A route whose path names no portfolio, job or quote is closed to a key with `portfolios`, unless it lists
# this too. It then promises to show and change only what is in `caller.portfolios`.
FILTERS = Depends(_filters)


@dataclass(frozen=True)
class Operations:
    """The dependency by which a page declares the operations of the API that it stands for."""

    ids: frozenset[str]

    async def __call__(self) -> None:
        """Does nothing: the page's guard has checked them."""


def stands_for(*operations: str) -> Any:
    """Closes a page to keys that are denied any of these. Without it, it is closed to all with a `deny`."""
    return Depends(Operations(frozenset(operations)))
