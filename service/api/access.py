"""Who may call: a key's holder or, while there is no key, this machine's own user."""

import ipaddress
from urllib.parse import urlsplit

from fastapi import Depends, Request, Security
from fastapi.security import HTTPBearer

from service.errors import Forbidden
from service.usecases.access import keys
from service.usecases.context import Caller, Role, Service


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


def refuse_foreign(request: Request) -> None:
    """Keeps a web page from driving an open service, by a form or by pointing its own name at loopback."""
    host, origin = request.headers.get("host", ""), request.headers.get("origin")
    remedy = "With no API key, the service answers this machine only. Make one with `bonusmalus keys create`."
    if not is_loopback(_host_name(f"//{host}")):
        raise Forbidden("foreign_host", f"The Host is {host!r}. {remedy}")
    if request.client and not is_loopback(request.client.host):
        raise Forbidden("foreign_host", f"The request comes from {request.client.host}. {remedy}")
    if origin is not None and origin.partition("://")[2] != host:
        raise Forbidden("foreign_origin", f"The Origin is {origin!r}. {remedy}")


def bearer(request: Request) -> str | None:
    """The API key in the request's `Authorization` header, if there is one."""
    scheme, _, key = request.headers.get("authorization", "").partition(" ")
    return key.strip() if scheme.lower() == "bearer" else None


def admit(request: Request, caller: Caller, role: Role) -> Caller:
    """Returns the caller if they may use a route of this role, and refuses them otherwise."""
    if caller is keys.ANYONE:
        refuse_foreign(request)
    keys.require(caller, role)
    return caller


async def authenticate(request: Request, service: Service, role: Role) -> Caller:
    """Finds who holds the request's API key, and admits or refuses them."""
    return admit(request, await service.quick.run(keys.identify, service.settings, bearer(request)), role)


class RoleCheck(HTTPBearer):
    """The dependency by which a route declares the least role that may call it."""

    def __init__(self, role: Role) -> None:
        super().__init__(scheme_name="key")
        self.role = role

    async def __call__(self, request: Request) -> None:  # type: ignore[override]
        if "caller" not in request.scope:  # the route has usually asked already, before it read the body
            request.scope["caller"] = await authenticate(request, request.app.state.service, self.role)


async def _anyone() -> None:
    """Lets every request through."""


ROLE_CHECKS = {role: Security(RoleCheck(role)) for role in keys.ROLES}
# Every route lists exactly one of these four in its `dependencies`.
QUOTE = ROLE_CHECKS["quote"]
WRITE = ROLE_CHECKS["write"]
ADMIN = ROLE_CHECKS["admin"]
PUBLIC = Depends(_anyone)
