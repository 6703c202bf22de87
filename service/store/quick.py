"""Short reads for the event loop, which a hop to a thread would cost more than the read itself."""

import asyncio
import math
import sqlite3
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from service.errors import Unavailable
from service.store.database import Database, Query, driver_query

T = TypeVar("T")

# A read may hold the loop this long. After one that took longer, threads serve for a while.
_PATIENCE_SECONDS = 0.05
_PENALTY_SECONDS = 1.0


class QuickReads:
    """Runs a read on the loop while SQLite answers at once, and on a thread otherwise.

    Threads and connections are its own, so that reads never queue behind writes that wait for a lock.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        self._threads = ThreadPoolExecutor(4, thread_name_prefix="quick-read")
        self._local = threading.local()
        self._drivers: set[Any] = set()  # the threads' connections
        self._inline: sqlite3.Connection | None = None
        self._deadline = 0.0
        self._inline_from = 0.0

    async def run(self, read: Callable[..., T], *arguments: Any, one_state: bool = False) -> T:
        """Returns `read(query, *arguments)`, which must not write, since it may be run twice.

        With `one_state` all its statements see the same commits, for two more round trips to PostgreSQL.
        """
        if self._database.file and time.monotonic() >= self._inline_from:
            try:
                return self._on_loop(read, arguments)
            except sqlite3.Error:
                self._inline_from = time.monotonic() + _PENALTY_SECONDS
        if one_state:
            return await self.run_on_thread(self._in_transaction, read, arguments)
        return await self.run_on_thread(read, *arguments)

    async def run_on_thread(self, read: Callable[..., T], *arguments: Any) -> T:
        future = self._threads.submit(self._on_thread, read, arguments)
        try:
            async with asyncio.timeout(self._database.busy_seconds):
                return await asyncio.wrap_future(future)
        except TimeoutError:
            raise Unavailable(
                "database_unavailable", "The database did not answer in time. Send the request again shortly."
            ) from None

    def _on_loop(self, read: Callable[..., T], arguments: tuple[Any, ...]) -> T:
        if (connection := self._inline) is None:
            connection = sqlite3.connect(str(self._database.file), timeout=0, check_same_thread=False)
            connection.execute("PRAGMA mmap_size=268435456")  # any write empties the cache, but not the map
            connection.set_progress_handler(lambda: time.monotonic() > self._deadline, 2000)
            self._inline = connection
        self._deadline = time.monotonic() + _PATIENCE_SECONDS
        connection.execute("BEGIN")  # the file is then locked once, not for each statement
        try:
            return read(lambda sql, values: connection.execute(sql, values).fetchall(), *arguments)
        finally:
            if (finished := time.monotonic()) > self._deadline:
                self._inline_from = finished + _PENALTY_SECONDS
            self._deadline = math.inf
            connection.rollback()

    def _on_thread(self, read: Callable[..., T], arguments: tuple[Any, ...]) -> T:
        # A kept connection may have died since its last use, so it is given one fresh try.
        for kept in (getattr(self._local, "generation", None) == self._database.generation, False):
            try:
                with self._database.refusals():
                    return read(self._local.query if kept else self._connect(), *arguments)
            except Unavailable:
                self._disconnect()
                if not kept:
                    raise
            finally:
                if not getattr(getattr(self._local, "driver", None), "keepable", True):
                    self._disconnect()
        raise AssertionError("the second try returns or raises")

    def _in_transaction(self, query: Query, read: Callable[..., T], arguments: tuple[Any, ...]) -> T:
        driver = self._local.driver
        driver.execute("BEGIN" if self._database.file else "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
        try:
            return read(query, *arguments)
        finally:
            driver.commit()  # after a rollback, psycopg would prepare its statements again

    def _disconnect(self) -> None:
        if driver := getattr(self._local, "driver", None):
            self._drivers.discard(driver)
            driver.close()
        self._local.__dict__.clear()

    def _connect(self) -> Query:
        self._disconnect()
        generation = self._database.generation
        pooled = self._database.engine.raw_connection()
        driver: Any = pooled.driver_connection
        pooled.detach()
        if not self._database.file:
            driver.rollback()
            driver.autocommit = True
        self._local.query = query = driver_query(driver)
        self._local.driver, self._local.generation = driver, generation
        self._drivers.add(driver)
        return query

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)
        for driver in self._drivers:
            driver.close()
        if self._inline:
            self._inline.close()
