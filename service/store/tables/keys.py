"""API keys, stored as digests."""

from typing import Any

import sqlalchemy as sa

from service.store.database import Connection, Query, record, records
from service.store.schema import api_keys, now

_SHOWN = sa.select(*(column for column in api_keys.c if column.name != "digest"))


def add(connection: Connection, **key: str) -> None:
    connection.execute(api_keys.insert().values(key))


def any_made(query: Query) -> bool:
    """Revoked keys count: revoking the last one must not open the service."""
    return bool(query("SELECT 1 FROM api_keys LIMIT 1", ()))


def holder(query: Query, digest: str) -> tuple[str, str, str] | None:
    """The id, name and role of a key in force."""
    sql = "SELECT id, name, role FROM api_keys WHERE digest = ? AND revoked_at IS NULL"
    return next(iter(query(sql, (digest,))), None)


def find(connection: Connection, key_id: str) -> dict[str, Any] | None:
    return record(connection, _SHOWN.where(api_keys.c.id == key_id))


def listed(connection: Connection, after: str, limit: int) -> list[dict[str, Any]]:
    return records(connection, _SHOWN.where(api_keys.c.id > after).order_by(api_keys.c.id).limit(limit))


def revoke(connection: Connection, key_id: str) -> bool:
    statement = api_keys.update().where(api_keys.c.id == key_id, api_keys.c.revoked_at.is_(None))
    return connection.execute(statement.values(revoked_at=now())).rowcount > 0
