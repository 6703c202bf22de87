"""Who may call: a key's holder or, while there is no key, this machine's own user."""

import ipaddress
from urllib.parse import urlsplit

from fastapi import Request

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
    scheme, _, key = request.headers.get("authorization", "").partition(" ")
    return key.strip() if scheme.lower() == "bearer" else None


def admit(request: Request, caller: Caller, role: Role) -> Caller:
    if caller is keys.ANYONE:
        refuse_foreign(request)
    keys.require(caller, role)
    return caller


async def authenticate(request: Request, service: Service, role: Role) -> Caller:
    return admit(request, await service.quick.run(keys.identify, service.settings, bearer(request)), role)
