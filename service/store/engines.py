"""How each kind of database is connected to, so that its own settings cannot change what is stored."""

import os
import re
import sqlite3
from functools import partial
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from core.errors import InputError

# How much longer than its wait for a lock PostgreSQL may be silent, before it is asked whether it works.
GRACE_SECONDS = 1
_SEVERAL_HOSTS = re.compile(
    r"(?P<start>postgres[^:]*://(?:[^/]*@)?)(?P<hosts>[^@/?]*,[^@/?]*)(?P<rest>[/?].*)"
)


def _read_url(text: str) -> sa.URL:
    """Reads a URL, also one in libpq's form for several hosts, which SQLAlchemy wants as parameters."""
    if not (match := _SEVERAL_HOSTS.fullmatch(text)):
        return sa.make_url(text)
    servers = [sa.make_url(f"postgresql://{server}") for server in match["hosts"].split(",")]
    hosts, ports = (server.host or "" for server in servers), (str(server.port or 5432) for server in servers)
    url = sa.make_url(match["start"] + match["rest"])
    return url.update_query_dict({"host": ",".join(hosts), "port": ",".join(ports)})


def parse_url(text: str) -> sa.URL:
    remedy = "Set BONUSMALUS_DATABASE_URL to sqlite:///FILE or postgresql://USER:PASSWORD@HOST/NAME."
    try:
        url = _read_url(text)
    except (sa.exc.ArgumentError, ValueError):
        raise InputError("invalid_database_url", f"The database URL cannot be read. {remedy}") from None
    backend = url.get_backend_name()
    if backend in ("postgresql", "postgres"):
        return url.set(drivername="postgresql+psycopg")
    if backend != "sqlite":
        raise InputError("invalid_database_url", f"{backend!r} is not a supported database. {remedy}")
    if url.database in (None, "", ":memory:"):
        raise InputError("invalid_database_url", f"Jobs cannot share a database in memory. {remedy}")
    return url.set(drivername="sqlite", database=str(Path(url.database or "").resolve()))


def may_corrupt_its_log(version: tuple[int, int, int]) -> bool:
    """Whether this SQLite has the race that its makers call the WAL-reset bug."""
    return not (version >= (3, 51, 3) or (3, 50, 7) <= version < (3, 51) or (3, 44, 6) <= version < (3, 45))


class _Doubles(list[float | None]):
    """An aggregate for SQLite: a column's numbers as big-endian bytes, with NaN for a null."""

    step = list.append  # no Python runs for a row

    def finalize(self) -> bytes:
        import numpy as np

        return np.array(self, ">f8").tobytes()


def _connect_sqlite(file: Path, busy_seconds: float) -> sqlite3.Connection:
    connection = sqlite3.connect(file, timeout=busy_seconds, isolation_level=None, check_same_thread=False)
    for pragma in (
        "foreign_keys=ON",
        "synchronous=FULL",  # an acknowledged write survives a power cut
        "fullfsync=ON",  # on macOS too, whose plain fsync stops at the drive's cache
        "secure_delete=ON",  # a deleted row leaves no bytes in free pages
        "journal_size_limit=67108864",
        "cache_size=-32768",
    ):
        connection.execute(f"PRAGMA {pragma}")
    connection.create_aggregate("doubles", 1, _Doubles)  # type: ignore[arg-type]
    return connection


def sqlite_engine(url: sa.URL, file: Path, busy_seconds: float) -> sa.Engine:
    if sqlite3.sqlite_version_info < (3, 35):  # the first with RETURNING
        raise InputError(
            "old_sqlite",
            f"This Python has SQLite {sqlite3.sqlite_version}, and 3.35 or later is needed. "
            "Use a newer Python, or set BONUSMALUS_DATABASE_URL to a PostgreSQL database.",
        )
    file.parent.mkdir(0o700, parents=True, exist_ok=True)
    connect = partial(_connect_sqlite, file, busy_seconds)
    # No ceiling on connections: writers that wait for the lock must not starve readers of one.
    # The one used last is used next, since its cache is warm.
    return sa.create_engine(
        url, creator=connect, pool_size=8, max_overflow=-1, pool_use_lifo=True, hide_parameters=True
    )


class _Sessions:
    """Opens connections to PostgreSQL, and learns from them whether an idle one may be kept.

    A pooler in session mode, which is PgBouncer's default, gives each client one of its few connections to
    the server until that client leaves. Idle ones would starve the rest, so none is kept there.
    """

    def __init__(self, busy_seconds: float) -> None:
        self._patience = busy_seconds + GRACE_SECONDS
        self._pooler_shares = False

    def open(self, _dialect: object, _record: object, arguments: Any, parameters: dict[str, Any]) -> Any:
        from service.store.patience import Patient

        driver = Patient.connect(*arguments, **parameters)
        driver.patience = self._patience
        try:
            self._settle(driver)
        except BaseException:
            driver.close()
            raise
        driver.parameters = dict(parameters)
        return driver

    def _settle(self, driver: Any) -> None:
        """Checks a new connection, and undoes the server's settings that would garble values."""
        if (encoding := driver.info.parameter_status("server_encoding")) != "UTF8":
            raise InputError(
                "unusable_database",
                f"The database {driver.info.dbname!r} has the encoding {encoding}, which cannot hold every "
                "id and level. Make one with `createdb --encoding=UTF8 --template=template0`, and move any "
                "data with pg_dump.",
            )
        server_process, mark = driver.execute(
            "SELECT pg_backend_pid(), current_setting('bonusmalus.seen', true); SET bonusmalus.seen = yes;"
            " SET DateStyle = ISO; SET extra_float_digits = 3;"
            " SET jit = off"  # compiling a statement with many subqueries takes far longer than running it
        ).fetchone()
        driver.commit()
        # A pooler makes up the process id that it announces. The next transaction may get another of its
        # connections to the server, which would not know a statement that was prepared on this one.
        if server_process != driver.info.backend_pid:
            driver.pooled, driver.prepare_threshold = True, None
        # In session mode it resets a connection before the next client, who then finds no mark.
        self._pooler_shares |= mark == "yes"
        driver.keepable = self._pooler_shares or not driver.pooled

    def take_back(self, driver: Any, record: Any) -> None:
        if driver is not None:
            driver.patience = self._patience
            if not driver.keepable:
                record.close()


def wants_primary(url: sa.URL) -> bool:
    """Whether only a server that takes writes will do. Whoever sets libpq's own choice gets that instead."""
    return "target_session_attrs" not in url.query and "PGTARGETSESSIONATTRS" not in os.environ


def postgresql_engine(url: sa.URL, busy_seconds: float) -> sa.Engine:
    defaults = {"connect_timeout": 5, "keepalives_idle": 10, "tcp_user_timeout": 20_000}
    given = {name: value for name, value in defaults.items() if name not in url.query}
    primary = {"target_session_attrs": "read-write"} if wants_primary(url) else {}
    engine = sa.create_engine(
        url,
        connect_args={**given, **primary, "client_encoding": "UTF8"},
        isolation_level="READ COMMITTED",  # whatever the server's default: a write reads after its lock
        pool_size=8,
        max_overflow=16,
        pool_timeout=busy_seconds,
        pool_pre_ping=True,
        hide_parameters=True,
    )
    sessions = _Sessions(busy_seconds)
    sa.event.listen(engine, "do_connect", sessions.open)
    sa.event.listen(engine, "checkin", sessions.take_back)
    return engine
