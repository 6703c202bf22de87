"""API keys, stored as digests."""

import datetime as dt
import json
from typing import Any, Literal, NamedTuple

import sqlalchemy as sa

from core.frozen import Frozen
from service.store.database import Connection, Query, record, records
from service.store.schema import api_keys, now

Role = Literal["quote", "write", "admin"]
_ACTOR = "name || ' (' || id || ')'"
_HOLDER = (
    f"SELECT {_ACTOR}, role, CAST(portfolios AS TEXT), CAST(deny AS TEXT), expires_at FROM api_keys"
    " WHERE digest = ? AND revoked_at IS NULL"
)
_SHOWN = sa.select(*(column for column in api_keys.c if column.name != "digest"))


class Key(Frozen):
    """What is known of an API key. The key itself is never stored."""

    id: str
    name: str
    role: Role
    created_at: dt.datetime
    created_by: str
    revoked_at: dt.datetime | None
    portfolios: list[str] | None
    expires_at: dt.datetime | None
    deny: list[str]


class Holder(NamedTuple):
    """The part of a key that each request needs."""

    actor: str  # as the audit trail names it
    role: Role
    portfolios: frozenset[str] | None
    deny: frozenset[str]
    expires_at: dt.datetime | None


def add(connection: Connection, **key: Any) -> None:
    connection.execute(api_keys.insert().values(key))


def any_made(query: Query) -> bool:
    """Whether a key was ever made. Revoked ones count: revoking the last must not open the service."""
    return bool(query("SELECT 1 FROM api_keys LIMIT 1", ()))


def holder(query: Query, digest: str) -> Holder | None:
    """The holder of a key that has not been revoked. It may have expired."""
    for actor, role, portfolios, deny, expiry in query(_HOLDER, (digest,)):
        if isinstance(expiry, str):  # SQLite's
            expiry = dt.datetime.fromisoformat(expiry).replace(tzinfo=dt.UTC)
        denied = frozenset(() if deny == "[]" else json.loads(deny))
        return Holder(actor, role, portfolios and frozenset(json.loads(portfolios)), denied, expiry)
    return None


def role_of(query: Query, actor: str) -> Role:
    """The role of whoever the trail calls this. Callers who have no stored key are all administrators."""
    found: list[tuple[Role]] = query(f"SELECT role FROM api_keys WHERE {_ACTOR} = ?", (actor,))
    return found[0][0] if found else "admin"


def portfolio_of(query: Query, table: str, row_id: str) -> str | None:
    """The name of the portfolio that a job or a quote belongs to, or None if there is no such row."""
    sql = f"SELECT p.name FROM {table} t JOIN portfolios p ON p.id = t.portfolio_id WHERE t.id = ?"
    return next((name for (name,) in query(sql, (row_id,))), None)


def find(connection: Connection, key_id: str) -> Key | None:
    return record(connection, _SHOWN.where(api_keys.c.id == key_id), Key)


def listed(connection: Connection, after: str) -> list[Key]:
    return records(connection, _SHOWN.where(api_keys.c.id > after).order_by(api_keys.c.id), Key)


def revoke(connection: Connection, key_id: str) -> bool:
    statement = api_keys.update().where(api_keys.c.id == key_id, api_keys.c.revoked_at.is_(None))
    return connection.execute(statement.values(revoked_at=now())).rowcount > 0
