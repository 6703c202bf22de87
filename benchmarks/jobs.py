"""An import and a refit over HTTP, beside the least that the database needs for them; and an erasure."""

import itertools
import sqlite3
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from benchmarks import books
from benchmarks.measuring import Figure, medians, peak_memory, seconds
from benchmarks.serving import Served, served
from tests.service.harness import ok


def _bare_insert(file: Path, names: list[str], rows: list[tuple[Any, ...]]) -> None:
    with closing(sqlite3.connect(file)) as connection, connection:
        connection.execute("PRAGMA journal_mode=WAL")
        connection.execute(f"CREATE TABLE rows ({', '.join(names)}, PRIMARY KEY ({names[0]}, {names[1]}))")
        connection.executemany(f"INSERT INTO rows VALUES ({', '.join('?' * len(names))})", rows)


def _bare_select(file: Path) -> pl.DataFrame:
    with closing(sqlite3.connect(file)) as connection:
        return pl.read_database("SELECT * FROM rows", connection)


def _erasure(service: Served, portfolio: str, erased: str, quoted: str) -> Iterator[Figure]:
    """An erasure, which rebuilds a SQLite file, and the quotes that are asked one by one meanwhile."""
    quote = partial(service.api.coefficient, portfolio, quoted)
    quote()
    with ThreadPoolExecutor(1) as thread:
        path = f"{portfolio}/policies/{erased}/erasure"
        erasure, waits = thread.submit(seconds, lambda: ok(service.api.post(path))), [seconds(quote)]
        while not erasure.done():
            waits.append(seconds(quote))
    megabytes = (service.folder / "bench.db").stat().st_size / 1e6
    yield Figure(f"erasure, in a SQLite file of {megabytes:.0f} MB", erasure.result(), "s")
    work = f"the slowest of {len(waits)} quotes meanwhile"
    yield Figure(work, max(waits), "s", "the erasure", erasure.result(), at_most=0.5)


def _beside_sqlite(database: str) -> Iterator[Figure]:
    book = books.fr_panel()
    rows, target = book.table.rows(), 3 if database == "SQLite" else None
    with served(database) as service:
        file, portfolio = service.write(book), service.define(book)
        with peak_memory(service.process.process.pid) as peak:
            whole = seconds(lambda: service.send(portfolio, file))
            whole += seconds(lambda: service.job(f"{portfolio}/training-jobs", json={}))
            whole += seconds(lambda: service.job(f"{portfolio}/renewals", json={}))
        work = f"first import, training and renewal, {database}"
        yield Figure(work, whole, "s", at_most=30)
        yield Figure(f"{work}: memory", peak.gigabytes, "GB", at_most=1)
        if database == "SQLite":
            yield from _erasure(service, portfolio, book.table[0, "IDpol"], book.table[-1, "IDpol"])
        bare = (service.folder / f"bare-{number}.db" for number in itertools.count())
        ours, theirs = medians(
            lambda: service.send(service.define(book), file),
            lambda: _bare_insert(next(bare), book.table.columns, rows),
            rounds=3,
        )
        yield Figure(f"import, {database}", ours, "s", "bare SQLite `executemany`", theirs, at_most=target)
        refit = partial(service.job, f"{portfolio}/training-jobs", json={})
        runs = [
            medians(refit, partial(_bare_select, service.folder / "bare-0.db"), rounds=3) for _ in range(3)
        ]
        ours, theirs = sorted(runs, key=lambda run: run[0] / run[1])[1]  # the median of three ratios
        yield Figure(f"refit, {database}", ours, "s", "bare SQLite `SELECT`", theirs, at_most=1)


def jobs() -> Iterator[Figure]:
    yield from _beside_sqlite("SQLite")
    yield from _beside_sqlite("PostgreSQL")
