"""Brings a database to the current schema."""

import sqlite3
import time
from pathlib import Path

import sqlalchemy as sa

import migrations
from core.errors import InputError
from service.errors import Conflict, Unavailable
from service.loading import loading
from service.store import totals
from service.store.database import Connection, Database, lock, query_of
from service.store.tables import portfolios

_FOLDER = Path(migrations.__file__).parent


def _revisions() -> list[str]:
    """Lists the revisions by their files' names, so that an up-to-date start need not import Alembic."""
    return sorted(file.name[:4] for file in (_FOLDER / "versions").glob("[0-9]*.py"))


def _revision(connection: Connection) -> str | None:
    if not sa.inspect(connection).has_table("alembic_version"):
        return None
    found: str | None = connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar()
    if found and found not in _revisions():
        raise Conflict(
            "newer_database",
            f"The database is at revision {found}, written by a later release. Upgrade bonusmalus.",
        )
    return found


def _use_write_ahead_log(database: Database) -> None:
    # SQLite does not wait for the lock that this needs, and processes may start together.
    deadline = time.monotonic() + 30
    while True:
        try:
            with database.refusals(), database.engine.connect() as connection:
                connection.exec_driver_sql("PRAGMA journal_mode=WAL")
            return
        except Unavailable as error:
            if error.code != "database_busy" or time.monotonic() > deadline:
                raise
            time.sleep(0.05)


def migrate(database: Database) -> None:
    """Migrates in one transaction. It is safe when several processes call it at once."""
    try:
        _migrate(database)
        _count(database)
    except (Unavailable, sa.exc.DBAPIError, sqlite3.Error) as error:
        cause = error.__cause__ or error
        reason = " ".join(str(getattr(cause, "orig", cause)).split("\n")[0].split()).rstrip(".")
        raise InputError(
            "unusable_database",
            f"Cannot use {database.url.set(query={}).render_as_string()}: {reason}. Check that "
            "BONUSMALUS_DATABASE_URL names a running database that is the service's own, and may be written.",
        ) from None


def _count(database: Database) -> None:
    """Gives the portfolios of an earlier release their totals."""
    with database.read() as connection:
        names = totals.uncounted(query_of(connection))
    for name in names:
        with database.write(wait=3600) as connection:
            portfolios.hold(connection, name)
            portfolios.count_anew(connection, name)


def _migrate(database: Database) -> None:
    if database.file:
        _use_write_ahead_log(database)
    with database.read() as connection:
        if _revision(connection) == _revisions()[-1]:
            return
    with loading():
        from alembic import command
        from alembic.config import Config

    with database.write(wait=3600) as connection:
        lock(connection, "migrate")
        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", str(_FOLDER).replace("%", "%%"))
        command.upgrade(config, "head")
