"""API keys and what each may do."""

import hashlib
import hmac
import secrets
from typing import get_args

from pydantic import Field

from service.errors import Forbidden, NotFound, Unauthorized
from service.settings import Settings
from service.store.database import Connection, Query, query_of
from service.store.tables import audit, keys
from service.store.tables.keys import Key as Key
from service.usecases.context import Caller, Role, Service, once
from service.usecases.values import Page, Paging

ROLES: tuple[Role, ...] = get_args(Role)
# Whoever reaches a service that has no key.
ANYONE = Caller("anonymous", "admin")
COMMAND_LINE = Caller("command line", "admin")


class NewKey(Key):
    key: str | None = Field(description="Shown once and never stored, so null when a request is repeated.")


def _digest(key: str) -> str:
    # A key is 256 random bits, so a slow hash would add nothing but time.
    return hashlib.sha256(key.encode(errors="replace")).hexdigest()


def is_open(query: Query, settings: Settings) -> bool:
    return settings.admin_key is None and not keys.any_made(query)


def has_keys(service: Service) -> bool:
    with service.database.read() as connection:
        return not is_open(query_of(connection), service.settings)


def identify(query: Query, settings: Settings, key: str | None) -> Caller:
    """Finds who holds a key, afresh for each request, so that a revocation holds at once everywhere."""
    if key:
        digest = _digest(key)
        if settings.admin_key and hmac.compare_digest(digest, _digest(settings.admin_key.get_secret_value())):
            return Caller("BONUSMALUS_ADMIN_KEY", "admin")
        if found := keys.holder(query, digest):
            key_id, name, role = found
            return Caller(f"{name} ({key_id})", next(known for known in ROLES if known == role))
    if is_open(query, settings):
        return ANYONE
    if key:
        raise Unauthorized("invalid_key", "This API key is unknown or revoked. Ask an administrator for one.")
    raise Unauthorized("missing_key", "This service needs an API key. Send `Authorization: Bearer KEY`.")


def may(caller: Caller, role: Role) -> bool:
    return ROLES.index(caller.role) >= ROLES.index(role)


def require(caller: Caller, role: Role) -> None:
    if not may(caller, role):
        raise Forbidden(
            "insufficient_role",
            f"This needs the role {role!r}, and the key has {caller.role!r}. Use another key.",
        )


def _find(connection: Connection, key_id: str) -> Key:
    if found := keys.find(connection, key_id):
        return found
    raise NotFound("unknown_key", f"No key has the id {key_id!r}. List the keys to find it.")


def create(service: Service, caller: Caller, name: str, role: Role) -> NewKey:
    """Makes an API key. The key itself is in the first answer only: it is not stored."""
    key_id, key = secrets.token_hex(6), f"bm_{secrets.token_urlsafe(32)}"
    with service.database.write() as connection:

        def make() -> str:
            keys.add(connection, id=key_id, name=name, role=role, digest=_digest(key), created_by=caller.name)
            audit.add(connection, caller.name, "key_created", key_id=key_id, name=name, role=role)
            return key_id

        made = once(connection, caller, make)
        return NewKey(**dict(_find(connection, made)), key=key if made == key_id else None)


def listed(service: Service, paging: Paging) -> Page[Key]:
    with service.database.read() as connection:
        return paging.of(keys.listed(connection, paging.cursor or "", paging.limit + 1), lambda key: key.id)


def revoke(service: Service, caller: Caller, key_id: str) -> None:
    with service.database.write() as connection:
        _find(connection, key_id)
        if keys.revoke(connection, key_id):
            audit.add(connection, caller.name, "key_revoked", key_id=key_id)
