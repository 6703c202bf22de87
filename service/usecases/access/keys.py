"""Making, finding and revoking API keys."""

import datetime as dt
import difflib
import hashlib
import hmac
import secrets
from collections.abc import Collection

from pydantic import Field

from core.errors import InputError
from core.frozen import Frozen
from service.errors import Forbidden, NotFound, Unauthorized
from service.settings import Settings
from service.store.database import Connection, Query, query_of
from service.store.schema import now
from service.store.tables import audit, keys
from service.store.tables.keys import Key as Key
from service.usecases.context import Caller, Role, Service, once
from service.usecases.values import Instant, Page, Paging, Slug

# Whoever reaches a service that has no key.
ANYONE = Caller("anonymous", "admin")
COMMAND_LINE = Caller("command line", "admin")


class KeyRequest(Frozen):
    name: Slug = Field(description="Who or what holds it. The audit trail shows this.")
    role: Role
    portfolios: list[Slug] | None = Field(
        None, min_length=1, max_length=1000, description="The only ones it may use. By default, all."
    )
    expires_at: Instant | None = Field(None, description="A date alone is the end of that day, in UTC.")
    deny: list[Slug] = Field([], max_length=1000, description="The ids of operations that it may not use.")


class NewKey(Key):
    key: str | None = Field(description="Shown once and never stored, so null when a request is repeated.")


def _digest(key: str) -> str:
    # A key is 256 random bits, so a slow hash would add nothing but time.
    return hashlib.sha256(key.encode(errors="replace")).hexdigest()


def _written(instant: dt.datetime) -> str:
    return f"{instant.astimezone(dt.UTC):%Y-%m-%dT%H:%M:%SZ}"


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
            if found.expires_at and found.expires_at <= now():
                detail = f"This API key expired at {_written(found.expires_at)}. Ask for a new one."
                raise Unauthorized("invalid_key", detail)
            return Caller(*found)
    if is_open(query, settings):
        return ANYONE
    if key:
        raise Unauthorized("invalid_key", "This API key is unknown or revoked. Ask an administrator for one.")
    raise Unauthorized("missing_key", "This service needs an API key. Send `Authorization: Bearer KEY`.")


class Holders(dict[str | None, Caller]):
    """Who holds each key, for requests that share one read. Each is identified when first asked for."""

    def __init__(self, query: Query, settings: Settings) -> None:
        self.query, self._settings = query, settings

    def __missing__(self, key: str | None) -> Caller:
        self[key] = caller = identify(self.query, self._settings, key)
        return caller


def _within(caller: Caller, portfolios: list[str] | None) -> bool:
    """Whether a key for these portfolios is for none but the caller's."""
    return caller.portfolios is None or (portfolios is not None and caller.portfolios.issuperset(portfolios))


def _find(connection: Connection, caller: Caller, key_id: str) -> Key:
    if (found := keys.find(connection, key_id)) and _within(caller, found.portfolios):
        return found
    raise NotFound("unknown_key", f"No key has the id {key_id!r}. List the keys to find it.")


def _refuse_mistakes(request: KeyRequest, operations: Collection[str]) -> None:
    """Refuses a misspelt operation, which would deny nothing, and a key that could never be used."""
    for name in request.deny:
        if name not in operations:
            guess = "".join(f", such as {near!r}" for near in difflib.get_close_matches(name, operations, 1))
            raise InputError(
                "unknown_operation",
                f"`deny` has {name!r}, which is no operation that needs a key. "
                f"Give an `operationId` of /openapi.json{guess}.",
            )
    if request.expires_at and request.expires_at <= now():
        detail = f"`expires_at` is {_written(request.expires_at)}, which has passed. Give a later time."
        raise InputError("invalid_expiry", detail)


def _refuse_wider(caller: Caller, request: KeyRequest) -> None:
    """Refuses a key that could do what its maker cannot. Its role is no higher: the maker is an admin."""
    remedies = []
    if not _within(caller, request.portfolios):
        remedies.append(f"`portfolios` from among {sorted(caller.portfolios or ())}")
    if missing := caller.deny.difference(request.deny):
        remedies.append(f"a `deny` that has {sorted(missing)}")
    if caller.expires_at and not (request.expires_at and request.expires_at <= caller.expires_at):
        remedies.append(f"an `expires_at` of {_written(caller.expires_at)} or earlier")
    if remedies:
        raise Forbidden("wider_key", f"A key cannot make a wider one. Give {', and '.join(remedies)}.")


def create(service: Service, caller: Caller, request: KeyRequest, operations: Collection[str]) -> NewKey:
    """Makes an API key, which may be denied some of `operations`. Only the first answer holds the key."""
    key_id, key = secrets.token_hex(6), f"bm_{secrets.token_urlsafe(32)}"
    with service.database.write() as connection:

        def make() -> str:
            _refuse_mistakes(request, operations)
            _refuse_wider(caller, request)
            keys.add(connection, id=key_id, digest=_digest(key), created_by=caller.name, **dict(request))
            detail = {name: value for name, value in request if value}
            if request.expires_at:
                detail["expires_at"] = _written(request.expires_at)
            audit.add(connection, caller.name, "key_created", key_id=key_id, **detail)
            return key_id

        made = once(connection, caller, make)
        return NewKey(**dict(_find(connection, caller, made)), key=key if made == key_id else None)


def listed(service: Service, caller: Caller, paging: Paging) -> Page[Key]:
    """Lists the keys that are for none but the caller's portfolios."""
    with service.database.read() as connection:
        found = keys.listed(connection, paging.cursor or "")
    return paging.of([key for key in found if _within(caller, key.portfolios)], lambda key: key.id)


def revoke(service: Service, caller: Caller, key_id: str) -> None:
    with service.database.write() as connection:
        _find(connection, caller, key_id)
        if keys.revoke(connection, key_id):
            audit.add(connection, caller.name, "key_revoked", key_id=key_id)
