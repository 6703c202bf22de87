"""A throwaway service on loopback, with keys on, and its peer."""

import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.books import Book
from tests.service import harness
from tests.service.postgres import Postgres, free_port


@dataclass(frozen=True)
class Served:
    process: harness.Process
    api: harness.Api
    key: str
    folder: Path
    pids: tuple[int, ...]  # of the server, and of any PostgreSQL

    def define(self, book: Book) -> str:
        return self.api.define(book.columns, book.factors)

    def job(self, path: str, **request: Any) -> dict[str, Any]:
        """The result of a job, waited for from the request that starts it."""
        return self.api.succeeded(self.api.post(path, params={"wait": 60}, **request))["result"]

    def send(self, portfolio: str, file: Path) -> dict[str, Any]:
        with file.open("rb") as content:
            return self.job(f"{portfolio}/imports", content=content)

    def write(self, book: Book) -> Path:
        book.table.write_csv(file := self.folder / "book.csv")
        return file


@contextmanager
def served(database: str = "SQLite", durable: bool = False, **settings: Any) -> Iterator[Served]:
    """With `durable`, PostgreSQL waits for the disk at each commit, as SQLite always does."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        url, pids = f"sqlite:///{folder}/bench.db", []
        if database == "PostgreSQL":
            url = (postgres := stack.enter_context(Postgres(durable))).new_database()
            pids.append(int((postgres.folder / "data" / "postmaster.pid").read_text().split()[0]))
        key = harness.run(folder, url, "keys", "create", "--role", "admin").stdout.strip()
        process = harness.serve(folder, url, **settings)
        stack.callback(process.stop)
        yield Served(
            process, stack.enter_context(process.api(key)), key, folder, (process.process.pid, *pids)
        )


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def empty_route() -> Iterator[str]:
    port = free_port()
    command = [sys.executable, "-m", "uvicorn", "benchmarks.empty:app", f"--port={port}", "--log-level=error"]
    with subprocess.Popen([*command, "--no-access-log"]) as process:
        try:
            harness.until(lambda: _listens(port))
            yield f"http://127.0.0.1:{port}"
        finally:
            process.terminate()
