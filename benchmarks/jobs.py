"""An import and a refit over HTTP, beside the least that the database itself needs for those rows."""

import itertools
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import polars as pl

from benchmarks import books
from benchmarks.measuring import Figure, medians, peak_memory, seconds
from benchmarks.serving import served


def _bare_insert(file: Path, names: list[str], rows: list[tuple[Any, ...]]) -> None:
    with closing(sqlite3.connect(file)) as connection, connection:
        connection.execute("PRAGMA journal_mode=WAL")
        connection.execute(f"CREATE TABLE rows ({', '.join(names)}, PRIMARY KEY ({names[0]}, {names[1]}))")
        connection.executemany(f"INSERT INTO rows VALUES ({', '.join('?' * len(names))})", rows)


def _bare_select(file: Path) -> pl.DataFrame:
    with closing(sqlite3.connect(file)) as connection:
        return pl.read_database("SELECT * FROM rows", connection)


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
        bare = (service.folder / f"bare-{number}.db" for number in itertools.count())
        ours, theirs = medians(
            lambda: service.send(service.define(book), file),
            lambda: _bare_insert(next(bare), book.table.columns, rows),
            rounds=3,
        )
        yield Figure(f"import, {database}", ours, "s", "bare SQLite `executemany`", theirs, at_most=target)
        ours, theirs = medians(
            lambda: service.job(f"{portfolio}/training-jobs", json={}),
            lambda: _bare_select(service.folder / "bare-0.db"),
            rounds=5,
        )
        yield Figure(f"refit, {database}", ours, "s", "bare SQLite `SELECT`", theirs, at_most=target)


def jobs() -> Iterator[Figure]:
    yield from _beside_sqlite("SQLite")
    yield from _beside_sqlite("PostgreSQL")
