"""A consistent copy of a SQLite database that others may be writing to."""

import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from core.errors import InputError
from service.store.engines import parse_url
from service.store.files import flush_to_disk


def _copy(source: Path, copy: Path) -> None:
    copy.touch(0o600)
    with closing(sqlite3.connect(source, timeout=60)) as connection:
        # One read transaction, which holds up no writer. It takes in the log, and leaves out free pages.
        connection.execute("VACUUM INTO ?", (str(copy),))
    with closing(sqlite3.connect(copy)) as connection:
        (verdict,) = connection.execute("PRAGMA quick_check(1)").fetchone()
    if verdict != "ok":
        raise sqlite3.DatabaseError(verdict)
    flush_to_disk(copy)


def back_up(database_url: str, destination: Path) -> None:
    """Copies the database to `destination`, which appears whole or not at all."""
    url = parse_url(database_url)
    if url.drivername != "sqlite":
        raise InputError(
            "not_sqlite", "This copies SQLite only. For PostgreSQL, run `pg_dump --format=custom`."
        )
    if not (source := Path(url.database or "")).is_file():
        raise InputError("no_database", f"There is no database at {source}. Check BONUSMALUS_DATABASE_URL.")
    if destination.exists():
        raise InputError("file_exists", f"{destination} exists, and is not overwritten. Name a new file.")
    try:
        with tempfile.TemporaryDirectory(prefix=".backup-", dir=destination.absolute().parent) as folder:
            _copy(source, copy := Path(folder) / "copy")
            copy.rename(destination)
        flush_to_disk(destination.parent)
    except (OSError, sqlite3.Error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            "backup_failed",
            f"Cannot copy {source} to {destination}: {reason}. Check the database, the folder and its space.",
        ) from None
