"""API keys, stored as digests."""

import datetime as dt
from typing import Literal

import sqlalchemy as sa

from core.frozen import Frozen
from service.store.database import Connection, Query, record, records
from service.store.schema import api_keys, now

Role = Literal["quote", "write", "admin"]
_SHOWN = sa.select(*(column for column in api_keys.c if column.name != "digest"))


class Key(Frozen):
    """What is known of an API key. The key itself is never stored."""

    id: str
    name: str
    role: Role
    created_at: dt.datetime
    created_by: str
    revoked_at: dt.datetime | None


def add(connection: Connection, **key: str) -> None:
    connection.execute(api_keys.insert().values(key))


def any_made(query: Query) -> bool:
    """Whether a key was ever made. Revoked ones count: revoking the last must not open the service."""
    return bool(query("SELECT 1 FROM api_keys LIMIT 1", ()))


def holder(query: Query, digest: str) -> tuple[str, str, str] | None:
    """The id, name and role of a key in force."""
    sql = "SELECT id, name, role FROM api_keys WHERE digest = ? AND revoked_at IS NULL"
    return next(iter(query(sql, (digest,))), None)


def find(connection: Connection, key_id: str) -> Key | None:
    return record(connection, _SHOWN.where(api_keys.c.id == key_id), Key)


def listed(connection: Connection, after: str, limit: int) -> list[Key]:
    return records(connection, _SHOWN.where(api_keys.c.id > after).order_by(api_keys.c.id).limit(limit), Key)


def revoke(connection: Connection, key_id: str) -> bool:
    statement = api_keys.update().where(api_keys.c.id == key_id, api_keys.c.revoked_at.is_(None))
    return connection.execute(statement.values(revoked_at=now())).rowcount > 0
