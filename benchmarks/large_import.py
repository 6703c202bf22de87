"""The memory that a 500 MB CSV takes, and how soon input past the limits is refused."""

import gzip
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

from benchmarks import books
from benchmarks.books import Book
from benchmarks.measuring import Figure, peak_memory, seconds
from benchmarks.serving import Served, served

_MEBIBYTE = 1 << 20


def _send(service: Served, book: Book, file: Path) -> tuple[dict[str, Any], float, float]:
    """The result or the problem, with its seconds and gigabytes."""
    found: dict[str, Any] = {}

    def send() -> None:
        with file.open("rb") as content:
            response = service.api.post(f"{portfolio}/imports", content=content, params={"wait": 60})
        job = service.api.ended(response) if response.is_success else {"error": response.json()}
        found.update(job["error"] or job["result"])

    portfolio = service.define(book)
    with peak_memory(service.process.process.pid) as peak:
        taken = seconds(send)
    return found, taken, peak.gigabytes


def _write_copies(book: Book, size: int, file: Path) -> int:
    """The book over and over with fresh ids, until the file has this size. Returns its rows."""
    copies = 0
    with file.open("wb") as content:
        while file.stat().st_size < size:
            fresh = book.table.with_columns(pl.col(book.columns["policy_id"]) + f"-{copies}")
            fresh.write_csv(content, include_header=not copies)
            copies += 1
    return copies * book.table.height


def _past_the_limits(book: Book, file: Path) -> Iterator[tuple[str, str]]:
    """Writes each to `file`, and yields its name and the refusal that is due."""
    block = b"0" * _MEBIBYTE
    with file.open("wb") as content:
        content.truncate(1100 * _MEBIBYTE)
    yield "an upload of 1.1 GiB", "upload_too_large"
    file.write_bytes(gzip.compress(block) * 4096)
    yield "a gzip that unpacks to 4 GiB", "file_too_large"
    with (
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("periods.csv", "w") as member,
    ):
        member.writelines([block] * 1100)
    yield "a zip that unpacks to 1.1 GiB", "file_too_large"
    file.write_bytes(gzip.compress(block) * 1000)
    yield "one line of 1,000 MiB", "line_too_long"
    file.write_bytes((",".join([*book.table.columns, *map(str, range(5000))]) + "\n").encode() * 2000)
    yield "5,000 columns", "too_many_columns"
    same = book.table.head(1).select(pl.all().gather([0] * 1_000_000)).lazy()
    pl.concat([same] * 100).sink_parquet(file)
    yield "a Parquet file of 100 million equal rows", "file_too_large"


def large_import() -> Iterator[Figure]:
    book = books.fr_panel()
    for database in ("SQLite", "PostgreSQL"):
        with served(database) as service:
            rows = _write_copies(book, 500_000_000, file := service.folder / "large.csv")
            result, taken, gigabytes = _send(service, book, file)
        if result.get("rows") != rows:
            raise SystemExit(f"The import did not store {rows:,} rows: {result}")
        yield Figure(f"import of a 500 MB CSV, {rows:,} rows, {database}", taken, "s")
        yield Figure(f"import of a 500 MB CSV, {database}: memory", gigabytes, "GB", at_most=2)


def refusals() -> Iterator[Figure]:
    book = books.fr_panel()
    with served() as service:
        for name, code in _past_the_limits(book, file := service.folder / "refused"):
            problem, taken, gigabytes = _send(service, book, file)
            if problem.get("code") != code:
                raise SystemExit(f"{name} was not refused as {code}: {problem}")
            yield Figure(f"refusing {name}", taken, "s", at_most=10)
            yield Figure(f"refusing {name}: memory", gigabytes, "GB", at_most=2)
