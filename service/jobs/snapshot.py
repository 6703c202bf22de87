"""One consistent state of a portfolio's history, as shards that any process can load."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import polars as pl

from core.errors import InputError
from core.history.calendar import Latest, latest, latest_of
from core.history.periods import History
from core.numerics.shards import Shards, local_shards
from service.jobs.attempt import Attempt
from service.store import bulk
from service.store.database import query_of
from service.store.files import Files
from service.usecases import portfolios
from service.usecases.portfolios import Portfolio


@dataclass(frozen=True)
class ShardFile:
    """Loads one shard. It holds names only, so it can be sent to another machine."""

    files: Files
    parts: tuple[str, ...]
    has_claims: bool

    def _table(self, name: str) -> pl.DataFrame:
        tables = []
        for part in self.parts:
            with self.files.open(f"{part}-{name}.parquet") as file:
                tables.append(pl.read_parquet(file.read()))
        return pl.concat(tables, rechunk=True)

    def __call__(self) -> History:
        return History(self._table("periods"), self._table("claims") if self.has_claims else None)


@dataclass(frozen=True)
class Snapshot:
    portfolio: Portfolio  # as it was in that state
    shards: Shards[History]
    files: Files  # with `folder`, a place that every shard can write to, gone when the job ends
    folder: str
    latest: Latest


def _group_shards(members: pl.DataFrame, shards: int) -> pl.DataFrame:
    """A shard for each policy in a group. A policy that moves between groups ties them together."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    policy, group = (members[name].rank("dense").to_numpy().astype(np.int64) for name in members.columns)
    size = 2 * members.height + 1
    links = coo_array((np.ones(members.height), (policy, members.height + group)), shape=(size, size))
    component = connected_components(links, directed=False)[1][policy].astype(np.int64)
    return members.select("policy_id", shard=pl.Series(component % shards)).unique()


def _scatter(history: History, placed: pl.DataFrame, default: int) -> Iterator[tuple[int, History]]:
    def place(table: pl.DataFrame) -> pl.DataFrame:
        joined = table.join(placed, on="policy_id", how="left", maintain_order="left")
        return joined.with_columns(pl.col("shard").fill_null(default))

    claims = None if history.claims is None else place(history.claims)
    for (shard,), periods in place(history.periods).partition_by("shard", as_dict=True).items():
        own = None if claims is None else claims.filter(shard=shard).drop("shard")
        yield shard, History(periods.drop("shard"), own)


def _write(files: Files, part: str, history: History) -> None:
    for name, table in (("periods", history.periods), ("claims", history.claims)):
        if table is not None:
            files.write_table(f"{part}-{name}.parquet", table)


@contextmanager
def snapshot(attempt: Attempt, progress: Callable[[str, float], None]) -> Iterator[Snapshot]:
    """Copies the history out in one transaction, a part at a time, so no process ever holds it whole."""
    service, job = attempt.service, attempt.job
    size = service.settings.shard_rows
    scheduler = service.settings.dask_scheduler
    files, folder = (
        (service.files, f"{job.id}/{job.lease}") if scheduler else (Files(str(attempt.scratch)), "shards")
    )
    parts: dict[int, list[str]] = {}
    ends = []
    progress("reading the history", 0.0)
    with service.database.read() as connection:
        portfolio = portfolios.find(query_of(connection), job.portfolio)
        if not (rows := bulk.count(connection, portfolio)):
            raise InputError("empty_portfolio", f"{job.portfolio!r} has no history. Import some first.")
        count = -(-rows // size)
        grouped = portfolio.definition.columns.group and count > 1
        placed = _group_shards(bulk.memberships(connection, portfolio), count) if grouped else None
        for number, history in enumerate(bulk.scan(connection, portfolio, -(-rows // count))):
            for shard, piece in [(number, history)] if placed is None else _scatter(history, placed, number):
                parts.setdefault(shard, []).append(part := f"{folder}/{shard}-{number}")
                _write(files, part, piece)
            ends.append(latest(history))
            has_claims = history.claims is not None
            progress("reading the history", (number + 1) / count)
    loaders = tuple(ShardFile(files, tuple(parts[shard]), has_claims) for shard in sorted(parts))
    last = latest_of(ends)
    if scheduler:
        from service.jobs.cluster import cluster_shards

        with cluster_shards(scheduler, attempt.service.settings.dask_wait_seconds, loaders) as shards:
            yield Snapshot(portfolio, shards, files, folder, last)
    else:
        yield Snapshot(portfolio, local_shards(loaders), files, folder, last)
