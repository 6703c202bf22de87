"""What each `Idempotency-Key` made."""

import datetime as dt
from collections.abc import Collection, Mapping
from typing import NamedTuple

import sqlalchemy as sa

from service.store.database import Connection, lock
from service.store.schema import idempotency


class Use(NamedTuple):
    """The first use of a key."""

    request: str  # a digest
    made: str


def find(connection: Connection, keys: Collection[str]) -> dict[str, Use]:
    """Those of the keys that were used. It waits for any request with one of them that is under way."""
    lock(connection, *(f"idempotency/{key}" for key in keys))
    columns = idempotency.c
    rows = connection.execute(
        sa.select(columns.key, columns.request, columns.made).where(columns.key.in_(keys))
    )
    return {key: Use(request, made) for key, request, made in rows}


def add(connection: Connection, uses: Mapping[str, Use]) -> None:
    connection.execute(idempotency.insert(), [{"key": key, **use._asdict()} for key, use in uses.items()])


def expire(connection: Connection, before: dt.datetime) -> None:
    connection.execute(idempotency.delete().where(idempotency.c.created_at < before))
