"""Connections and transactions, alike on SQLite and PostgreSQL."""

import json
import math
import shutil
import sqlite3
import threading
import time
from collections.abc import Callable, Collection, Generator, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar
from weakref import WeakKeyDictionary, WeakValueDictionary

import sqlalchemy as sa
from pydantic_core import to_json
from sqlalchemy.dialects import postgresql, sqlite

from service.errors import NoRoom, Unavailable
from service.store import engines

T = TypeVar("T")
Connection = sa.Connection
Step = TypeVar("Step", bound=Callable[[Connection], None])
# SQL with `?` marks, straight to the driver: for quotes and bulk reads, where SQLAlchemy's cost shows.
Query = Callable[[str, Sequence[Any]], list[Any]]

_BUSY = "The database is busy with other writes, such as a large import. Send the request again shortly."
_LOST = "The database cannot be reached or written. Send the request again shortly."
_CANCELLED = (
    "PostgreSQL cancelled a {0}, as it does to one that outlasts its `{0}_timeout`. "
    "Raise that for the service's role, with `ALTER ROLE NAME SET {0}_timeout = 0`, and try again."
)
_TIMEOUTS = {"57014": "statement", "25P04": "transaction"}
_FULL = ("SQLITE_FULL", "SQLITE_IOERR_SHMSIZE", "53100")

# Writes that may wait in one process. The server has more threads than this, so reads always find one.
WAITING_WRITES = 192
# Of a process's 24 connections to PostgreSQL, those that waiting writes may take.
_POSTGRESQL_WRITERS = 12
# Of those, the most that one lane may take. Two lanes can be held up, and other writes still go on.
_LANE_WRITERS = 5
_LAST_STEPS: WeakKeyDictionary[Connection, dict[Hashable, Any]] = WeakKeyDictionary()


class Database:
    def __init__(self, url: str, busy_seconds: float) -> None:
        self.url = engines.parse_url(url)
        self.busy_seconds = busy_seconds
        self.file = Path(self.url.database or "") if self.url.drivername == "sqlite" else None
        if self.file:
            self.engine = engines.sqlite_engine(self.url, self.file, busy_seconds)
        else:
            self.engine = engines.postgresql_engine(self.url, busy_seconds)
        # It counts failovers. Whoever keeps a connection outside the pool drops it when this changes.
        self.generation = 0
        # When a write last found the disk full, by `time.monotonic`. PostgreSQL tells of it in no other way.
        self.full_at = -math.inf
        self._places = threading.Semaphore(WAITING_WRITES)
        self._turns = threading.Semaphore(1 if self.file else _POSTGRESQL_WRITERS)
        self._lanes: WeakValueDictionary[str, threading.Semaphore] = WeakValueDictionary()
        self._lanes_lock = threading.Lock()

    def _seek_primary(self) -> None:
        """Drops the connections to a server that has stopped taking writes."""
        self.generation += 1
        self.engine.dispose()

    def check_primary(self, query: Query) -> None:
        """Raises `Unavailable` if `query` goes to a standby. The next connection looks for the primary."""
        if self.file or not engines.wants_primary(self.url):
            return
        if query("SHOW transaction_read_only", ())[0][0] == "on":
            self._seek_primary()
            raise Unavailable("database_unavailable", _LOST)

    @contextmanager
    def refusals(self) -> Iterator[None]:
        """Turns a busy, full or lost database into `Unavailable`."""
        driver = self.engine.dialect.loaded_dbapi
        try:
            yield
        except sa.exc.TimeoutError as error:
            raise Unavailable("database_busy", _BUSY) from error
        except (sa.exc.DBAPIError, driver.Error) as error:
            cause = getattr(error, "orig", error)
            code = getattr(cause, "sqlite_errorname", None) or getattr(cause, "sqlstate", None) or ""
            if code.startswith(("SQLITE_BUSY", "SQLITE_LOCKED", "SQLITE_INTERRUPT", "55P03", "40")):
                raise Unavailable("database_busy", _BUSY) from error
            if code in _TIMEOUTS:
                raise Unavailable("database_timeout", _CANCELLED.format(_TIMEOUTS[code])) from error
            if code in _FULL:
                self.full_at = time.monotonic()
                raise NoRoom.for_database() from error
            if code == "25006":
                self._seek_primary()
            lost = isinstance(cause, driver.OperationalError | driver.InterfaceError)
            # 25006 is a standby, after a failover; 25P03 a session that the server found idle and ended.
            if (lost and code != "SQLITE_ERROR") or code in ("25006", "25P03"):
                raise Unavailable("database_unavailable", _LOST) from error
            raise

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """A transaction that sees one state of the database throughout."""
        with self.refusals(), self.engine.connect() as connection:
            connection.exec_driver_sql(
                "BEGIN" if self.file else "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY"
            )
            yield connection

    def _queue(self, stack: ExitStack, lane: str | None = None) -> float:
        """Waits for a turn to write, holding no connection meanwhile. Returns the seconds still left."""
        deadline = time.monotonic() + self.busy_seconds
        gates = [self._places, self._turns]
        if lane and not self.file:
            with self._lanes_lock:
                gates.insert(1, self._lanes.setdefault(lane, threading.Semaphore(_LANE_WRITERS)))
        for semaphore in gates:
            seconds = 0.0 if semaphore is self._places else max(0.0, deadline - time.monotonic())
            if not semaphore.acquire(timeout=seconds):
                raise Unavailable("database_busy", _BUSY)
            stack.callback(semaphore.release)
        return deadline - time.monotonic()

    def _within(self, connection: Connection, seconds: float, statement: str) -> None:
        """Runs a statement that waits for SQLite's locks no longer than this."""
        driver = driver_of(connection)
        driver.execute(f"PRAGMA busy_timeout={_milliseconds(seconds)}")
        try:
            driver.execute(statement).fetchall()
        finally:
            driver.execute(f"PRAGMA busy_timeout={_milliseconds(self.busy_seconds)}")

    @contextmanager
    def write(
        self, wait: float | None = None, *, lane: str | None = None, silent: float = 600
    ) -> Iterator[Connection]:
        """A transaction that commits whole or not at all.

        Requests take turns. A worker or a job gives `wait`, in seconds for each lock, and goes past them.
        Requests that one lock can hold up together name a `lane`, so that they cannot take every turn.
        PostgreSQL ends the transaction, and frees its locks, if this process is `silent` for so many seconds.
        """
        with self.refusals(), ExitStack() as stack:
            seconds = self._queue(stack, lane) if wait is None else wait
            connection = stack.enter_context(self.engine.begin())
            if self.file:
                self._within(connection, seconds, "BEGIN IMMEDIATE")
            else:
                driver_of(connection).patience = max(seconds, self.busy_seconds) + engines.GRACE_SECONDS
                # A machine that vanishes closes no socket, and its locks must not outlive it for hours.
                connection.exec_driver_sql(
                    f"SET LOCAL lock_timeout={_milliseconds(seconds)};"
                    f" SET LOCAL idle_in_transaction_session_timeout={_milliseconds(silent)}"
                )
            steps = _LAST_STEPS[connection] = {}
            yield connection
            for step in steps.values():
                step(connection)

    def forget_deleted(self) -> None:
        """Rebuilds a SQLite file, if `ask_to_forget` has been called since that was last done.

        Rows that moved between pages left copies that no DELETE finds.
        """
        if not self.file or not self._forgetting_asked():
            return
        with self.refusals(), ExitStack() as stack:
            seconds = self._queue(stack)
            if not (asked := self._forgetting_asked()):  # erasures that waited together share one rebuilding
                return
            if shutil.disk_usage(self.file).free < self.file.stat().st_size:  # it would only fill the disk
                raise NoRoom.for_database()
            stack.callback(self.flush_deleted)
            self._within(stack.enter_context(self.engine.connect()), seconds, "VACUUM")
            with self.write(wait=self.busy_seconds) as connection:
                if _forgetting_asked(connection) == asked:  # or another process has asked meanwhile
                    connection.exec_driver_sql("PRAGMA user_version = 0")

    def _forgetting_asked(self) -> int:
        with self.read() as connection:
            return _forgetting_asked(connection)

    def flush_deleted(self, wait: float = 2.0) -> None:
        """Empties SQLite's log, which keeps old pages. If a reader prevents it, the sweep tries again."""
        if self.file:
            with self.refusals(), self.engine.connect() as connection:
                self._within(connection, wait, "PRAGMA wal_checkpoint(TRUNCATE)")

    def close(self) -> None:
        """Closes the idle connections, and leaves all of SQLite's commits in the database file itself."""
        # The last connection to close would do that too, but a thread or a process may still have one.
        if self.file and self.file.exists():
            with suppress(sa.exc.DBAPIError, sqlite3.Error), self.engine.connect() as connection:
                connection.exec_driver_sql("PRAGMA wal_checkpoint(PASSIVE)").all()
        self.engine.dispose()


def _milliseconds(seconds: float) -> int:
    return max(1, round(1000 * seconds))  # to PostgreSQL, 0 is for ever


def _forgetting_asked(connection: Connection) -> int:
    return int(connection.exec_driver_sql("PRAGMA user_version").scalar_one())


def ask_to_forget(connection: Connection) -> None:
    """Notes in a SQLite file's header, as part of this transaction, that the file is to be rebuilt."""
    if is_sqlite(connection):
        connection.exec_driver_sql(f"PRAGMA user_version = {_forgetting_asked(connection) + 1}")


def is_sqlite(connection: Connection) -> bool:
    return connection.dialect.name == "sqlite"


def clock(on_sqlite: bool) -> Any:
    """The database's own time, in seconds, so that workers whose clocks differ agree on a lease."""
    if on_sqlite:
        return sa.bindparam(None, type_=sa.Double, callable_=time.time)
    return sa.cast(sa.extract("epoch", sa.func.clock_timestamp()), sa.Double)


def driver_of(connection: Connection) -> Any:
    return connection.connection.driver_connection


def driver_query(driver: Any) -> Query:
    if isinstance(driver, sqlite3.Connection):
        return lambda sql, values: driver.execute(sql, values).fetchall()
    cursor = driver.cursor()  # making one costs a fifth of a short statement
    return lambda sql, values: cursor.execute(sql.replace("?", "%s"), values).fetchall()


def query_of(connection: Connection) -> Query:
    return driver_query(driver_of(connection))


def last_step(connection: Connection, name: Hashable, step: Step) -> Step:
    """Has a `write` run a step just before its commit. If it has one of this name, that one is returned."""
    found: Step = _LAST_STEPS[connection].setdefault(name, step)
    return found


def _marked(connection: Connection, sql: str) -> str:
    return sql if is_sqlite(connection) else sql.replace("?", "%s")


def rows_from(connection: Connection, sql: str, values: Sequence[Any]) -> Any:
    """Does what a `Query` does, but gives the driver's cursor, which makes each row as it is asked for."""
    return driver_of(connection).execute(_marked(connection, sql), values)


def execute_many(connection: Connection, sql: str, rows: Any) -> None:
    """Runs SQL with `?` marks once for each row of values."""
    if rows:
        driver_of(connection).cursor().executemany(_marked(connection, sql), rows)


def from_json_rows(table: str, names: Iterable[str]) -> str:
    """PostgreSQL's INSERT of the rows in one JSON array. It is several times as fast as a statement a row."""
    listed = ", ".join(f'"{name}"' for name in names)
    return f"INSERT INTO {table} ({listed}) SELECT {listed} FROM json_populate_recordset(NULL::{table}, %s)"


def insert_many(connection: Connection, table: sa.Table, rows: Sequence[Mapping[str, Any]]) -> None:
    """Inserts rows that all have the same columns, none of them bytes. The table's defaults are not used."""
    if rows and is_sqlite(connection):
        connection.execute(table.insert(), rows)
    elif rows:
        driver_of(connection).execute(from_json_rows(table.name, rows[0]), (to_json(rows).decode(),))


def among(connection: Connection, column: str, texts: Collection[str]) -> tuple[str, Any]:
    """A condition with one `?`, and the value for it, however many the texts are."""
    if is_sqlite(connection):
        return f"{column} IN (SELECT value FROM json_each(?))", json.dumps(sorted(texts))
    return f"{column} = ANY(CAST(? AS text[]))", sorted(texts)


def upsert(connection: Connection, table: sa.Table) -> sqlite.Insert | postgresql.Insert:
    """An INSERT that takes `on_conflict_do_nothing` and `on_conflict_do_update`."""
    return sqlite.insert(table) if is_sqlite(connection) else postgresql.insert(table)


def put(connection: Connection, table: sa.Table, **values: Any) -> None:
    """Inserts a row, or replaces the one with its primary key."""
    statement = upsert(connection, table).values(values)
    connection.execute(statement.on_conflict_do_update(index_elements=list(table.primary_key), set_=values))


def records(connection: Connection, statement: sa.Select[Any], kind: Callable[..., T]) -> list[T]:
    """Runs the statement, and makes a `kind` of each row, with the columns as its keyword arguments."""
    return [kind(**row) for row in connection.execute(statement).mappings()]


def streamed(connection: Connection, statement: sa.Select[Any], kind: Callable[..., T]) -> Generator[T]:
    """Gives `records` a few at a time, for rows that may be large."""
    with connection.execute(statement.execution_options(yield_per=20)) as rows:
        yield from (kind(**row) for row in rows.mappings())


def record(connection: Connection, statement: sa.Select[Any], kind: Callable[..., T]) -> T | None:
    """The first of `records`, or None if there is no row."""
    return next(iter(records(connection, statement.limit(1), kind)), None)


def lock(connection: Connection, *names: str, shared: bool = False) -> None:
    """Holds named locks until the transaction ends. On SQLite a writer is alone already."""
    if not is_sqlite(connection):
        take = f"pg_advisory_xact_lock{'_shared' if shared else ''}(hashtextextended(%s, 0))"
        # In one order, so that two who want the same ones cannot each wait for the other.
        connection.exec_driver_sql(f"SELECT {', '.join([take] * len(names))}", tuple(sorted(names)))
