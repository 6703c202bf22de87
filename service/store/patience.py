"""A connection to PostgreSQL that gives up on a stalled server, but waits for one that is at work.

The server's own timeouts cannot do this, since a stalled server enforces none, and TCP sees nothing wrong.
"""

import select
import sys
from collections.abc import Generator
from contextlib import suppress
from selectors import EVENT_READ, EVENT_WRITE
from typing import Any

import psycopg

_ASKING_SECONDS = 5
# A commit is never long work: it waits for a disk, or for a standby that has gone.
_AT_WORK = "SELECT 1 FROM pg_stat_activity WHERE pid = %s AND state NOT LIKE 'idle%%' AND query <> 'COMMIT'"


class Stalled(psycopg.OperationalError):
    """The server keeps the connection open, and does not answer."""


class Patient(psycopg.Connection[Any]):
    """After each `patience` seconds of silence, it asks on a second connection whether to go on waiting."""

    patience: float = _ASKING_SECONDS
    parameters: dict[str, Any] | None = None  # for that second connection; without them it gives up at once
    pooled = False  # whether a pooler stands before the server
    keepable = True  # whether it may stay open while idle

    def wait(self, gen: Generator[Any, Any, Any], *arguments: Any, **options: Any) -> Any:
        """psycopg does all its waiting here: `gen` yields what it waits for, and is sent what is ready."""
        if sys.platform == "win32":  # which has no `poll`
            return super().wait(gen, *arguments, **options)
        try:
            awaited = next(gen)
            while True:
                if ready := self._ready(awaited, self.patience):
                    awaited = gen.send(ready)
                # The answer may have come while we asked.
                elif not self._server_is_at_work() and not self._ready(awaited, 0):
                    self.pgconn.finish()
                    raise Stalled("the server does not answer")
        except StopIteration as ended:
            return ended.value
        except psycopg.Error:
            # Left to the garbage collector, its clean-up would meet the lost connection and print that.
            with suppress(psycopg.Error, RuntimeError):
                gen.close()
            raise

    def _ready(self, awaited: int, seconds: float) -> int:
        """Waits until the socket can be read or written, as `awaited` asks. Returns which, or 0."""
        watch = select.poll()
        reading = select.POLLIN if awaited & EVENT_READ else 0
        watch.register(self.pgconn.socket, reading | (select.POLLOUT if awaited & EVENT_WRITE else 0))
        for _, found in watch.poll(1000 * seconds):  # a broken socket is read, which tells why it broke
            return (EVENT_WRITE if found & select.POLLOUT else 0) | (
                EVENT_READ if found != select.POLLOUT else 0
            )
        return 0

    def _server_is_at_work(self) -> bool:
        if self.parameters is None:
            return False
        info = self.info
        same_server = {"host": info.host, "hostaddr": info.hostaddr or None, "port": info.port}
        asking = {"connect_timeout": _ASKING_SECONDS, "target_session_attrs": "any", "autocommit": True}
        parameters: dict[str, Any] = self.parameters | same_server | asking
        try:
            with Patient.connect(**parameters) as other:
                # A pooler hides which of the server's processes is ours, so any answer must do.
                return bool(other.execute(_AT_WORK, (info.backend_pid,)).fetchall()) or self.pooled
        except (Stalled, psycopg.errors.ConnectionTimeout):
            return False
        except psycopg.Error:  # a refusal, as when it has too many connections, is a sign of life
            return True
