"""What each `Idempotency-Key` made."""

import datetime as dt
from typing import Any

import sqlalchemy as sa

from service.store.database import Connection, lock, record
from service.store.schema import idempotency


def find(connection: Connection, key: str) -> dict[str, Any] | None:
    """Waits for a request with the same key that is still under way."""
    lock(connection, f"idempotency/{key}")
    return record(connection, sa.select(idempotency).filter_by(key=key))


def add(connection: Connection, key: str, request: str, made: str) -> None:
    connection.execute(idempotency.insert().values(key=key, request=request, made=made))


def expire(connection: Connection, before: dt.datetime) -> None:
    connection.execute(idempotency.delete().where(idempotency.c.created_at < before))
