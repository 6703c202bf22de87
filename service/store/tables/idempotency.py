"""What each `Idempotency-Key` made."""

import datetime as dt

import sqlalchemy as sa

from service.store.database import Connection, lock
from service.store.schema import idempotency


def find(connection: Connection, key: str) -> sa.Row[str, str] | None:
    """The key's `request` and what it `made`. It waits for a request with that key that is under way."""
    lock(connection, f"idempotency/{key}")
    return connection.execute(sa.select(idempotency.c.request, idempotency.c.made).filter_by(key=key)).first()


def add(connection: Connection, key: str, request: str, made: str) -> None:
    connection.execute(idempotency.insert().values(key=key, request=request, made=made))


def expire(connection: Connection, before: dt.datetime) -> None:
    connection.execute(idempotency.delete().where(idempotency.c.created_at < before))
