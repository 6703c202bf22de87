"""Who is signed in to the console."""

import datetime as dt

import sqlalchemy as sa

from service.store.database import Connection
from service.store.schema import sessions


def add(connection: Connection, digest: str, masked_key: str) -> None:
    connection.execute(sessions.insert().values(digest=digest, masked_key=masked_key))


def masked_key(connection: Connection, digest: str, since: dt.datetime) -> str | None:
    chosen = sessions.c.digest == digest, sessions.c.created_at >= since
    found: str | None = connection.execute(sa.select(sessions.c.masked_key).where(*chosen)).scalar()
    return found


def delete(connection: Connection, digest: str) -> None:
    connection.execute(sessions.delete().where(sessions.c.digest == digest))


def expire(connection: Connection, before: dt.datetime) -> None:
    connection.execute(sessions.delete().where(sessions.c.created_at < before))
