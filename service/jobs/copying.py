"""Copies a history out of the database. On PostgreSQL, whoever computes the shards does that."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol, TypeVar

import polars as pl

from core.errors import BonusMalusError
from core.history.latest import Latest, latest
from core.history.periods import History
from core.numerics.shards import Shards
from service import logs
from service.jobs.attempt import Attempt
from service.store import sharing
from service.store.database import Connection, Database, is_sqlite
from service.store.files import Files
from service.store.scanning import Part
from service.store.tables import jobs

_READERS = 32  # the most connections that one job's readers open

T = TypeVar("T")


class Spread(Protocol):
    """Makes shards of loaders, on this machine's threads or on Dask."""

    def __call__(self, loaders: Sequence[Callable[[], T]], /) -> Shards[T]: ...


@dataclass(frozen=True)
class Spilled:
    """Loads a history from files. It holds names only, so it can be sent to another machine."""

    files: Files
    name: str
    has_claims: bool

    def _table(self, table: str) -> pl.DataFrame:
        with self.files.open(f"{self.name}-{table}.parquet") as file:
            return pl.read_parquet(file.read())

    def __call__(self) -> History:
        return History(self._table("periods"), self._table("claims") if self.has_claims else None)


@dataclass(frozen=True)
class Copied:
    pieces: dict[int, Callable[[], History]]  # by the shard that each belongs to
    latest: Latest


@dataclass(frozen=True)
class Copy:
    """The work of copying one part. Its policies go to shard `number`, unless they are `placed`."""

    number: int
    part: Part = field(repr=False)  # Dask logs a task that fails, and must not log a policy's id
    placed: pl.DataFrame | None = field(repr=False)
    files: Files | None = field(repr=False)  # None keeps it in memory
    folder: str

    def run(self, connection: Connection) -> Copied:
        history = self.part.read(connection)
        pieces = self._scattered(history) if history.periods.height else ()
        return Copied({shard: self._kept(shard, piece) for shard, piece in pieces}, latest(history))

    def _kept(self, shard: int, piece: History) -> Callable[[], History]:
        if self.files is None:
            return lambda: piece
        name = f"{self.folder}/{shard}-{self.number}"
        for table, rows in (("periods", piece.periods), ("claims", piece.claims)):
            if rows is not None:
                self.files.write_table(f"{name}-{table}.parquet", rows)
        return Spilled(self.files, name, piece.claims is not None)

    def _scattered(self, history: History) -> Iterator[tuple[int, History]]:
        if (placed := self.placed) is None:
            yield self.number, history
            return

        def place(table: pl.DataFrame) -> pl.DataFrame:
            joined = table.join(placed, on="policy_id", how="left", maintain_order="left")
            return joined.with_columns(pl.col("shard").fill_null(self.number))

        claims = None if history.claims is None else place(history.claims)
        for (shard,), periods in place(history.periods).partition_by("shard", as_dict=True).items():
            own = None if claims is None else claims.filter(shard=shard).drop("shard")
            yield shard, History(periods.drop("shard"), own)


def _run_beside(copy: Copy, state: str, job: jobs.Job, database: Database | None) -> Copied | str:
    """Copies on a connection of its own, or names what kept it from that.

    A Dask worker is given no `database` and uses its own setting, so that no password travels to it.
    """
    try:
        with ExitStack() as stack:
            if database is None:
                if not (url := os.environ.get("BONUSMALUS_DATABASE_URL", "")).startswith("postgres"):
                    return "no_database_url"
                stack.callback((database := Database(url, busy_seconds=10)).close)
            connection = stack.enter_context(sharing.joined(database, state))
            # Another server may have given the same name to a state of its own.
            return copy.run(connection) if jobs.holds(connection, job) else "other_database"
    except Exception as error:  # if the fault is not this reader's alone, the job meets it next
        return error.code if isinstance(error, BonusMalusError) else type(error).__name__


def _result(value: T) -> T:
    return value


def run_all(
    attempt: Attempt, connection: Connection, copies: Sequence[Copy], spread: Spread
) -> Iterator[Copied]:
    """Copies every part as `connection` sees it. What no other reader can copy, that connection does."""
    job, done = attempt.job, 0
    if len(copies) > 1 and not is_sqlite(connection):
        state = sharing.export(connection)
        database = None if attempt.service.settings.dask_scheduler else attempt.service.database
        while batch := copies[done : done + _READERS]:
            readers = spread([partial(_run_beside, copy, state, job, database) for copy in batch])
            outcomes = readers.map(_result)
            if causes := [each for each in outcomes if isinstance(each, str)]:
                logs.log.info("read_by_the_job", job_id=job.id, parts=len(causes), causes=sorted(set(causes)))
            for copy, outcome in zip(batch, outcomes, strict=True):
                yield outcome if isinstance(outcome, Copied) else copy.run(connection)
            done += len(batch)
            if len(causes) == len(batch):
                break
    yield from (copy.run(connection) for copy in copies[done:])
