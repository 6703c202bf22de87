"""One consistent state of a portfolio's history, as shards that any process can load."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from core.errors import InputError
from core.history.book import LEVEL_SCALE
from core.history.latest import Latest, latest_of
from core.history.periods import History
from core.numerics.shards import Shards, local_shards, local_threads
from service.jobs.attempt import Attempt
from service.jobs.copying import Copy, Spread, run_all
from service.store import bulk, scanning, totals
from service.store.database import Connection, query_of
from service.store.files import Files
from service.store.tables import models, policies
from service.usecases import portfolios
from service.usecases.portfolios import Portfolio


@dataclass(frozen=True)
class Snapshot:
    portfolio: Portfolio  # as it was in that state
    shards: Shards[History]
    files: Files  # with `folder`, a place that every shard can write to, gone when the job ends
    folder: str
    latest: Latest
    writes: int  # how many there had been to the history


# Gives the policies that a job needs, or None for all.
Choice = Callable[[Connection, Portfolio], set[str] | None]


def _group_shards(members: pl.DataFrame, shards: int) -> pl.DataFrame:
    """A shard for each policy in a group. A policy that moves between groups ties them together."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    policy, group = (members[name].rank("dense").to_numpy().astype(np.int64) for name in members.columns)
    size = 2 * members.height + 1
    links = coo_array((np.ones(members.height), (policy, members.height + group)), shape=(size, size))
    component = connected_components(links, directed=False)[1][policy].astype(np.int64)
    return members.select("policy_id", shard=pl.Series(component % shards)).unique().sort("policy_id")


def _within(placed: pl.DataFrame, policies: bulk.PolicyRange) -> pl.DataFrame:
    ids = placed["policy_id"]
    end = len(ids) if policies.last is None else ids.search_sorted(policies.last, "right")
    return placed[ids.search_sorted(policies.after, "right") : end]


def _needed(connection: Connection, portfolio: Portfolio, choose: Choice | None) -> set[str] | None:
    """The chosen policies with their fellows, or None if it is as quick to read all."""
    if choose is None or (chosen := choose(connection, portfolio)) is None:
        return None
    few = totals.total(query_of(connection), portfolio, "policies") // 2
    if len(chosen) <= few:  # with one more, so that a job always has a shard
        chosen = scanning.with_fellows(connection, portfolio, chosen) | {
            *policies.ids(connection, portfolio, "", 1)
        }
    return chosen if len(chosen) <= few else None


def _copies(
    attempt: Attempt,
    connection: Connection,
    portfolio: Portfolio,
    only: set[str] | None,
    files: Files,
    folder: str,
) -> list[Copy]:
    """Plans shards of about `shard_rows` rows, each of whole policies and whole groups."""
    settings = attempt.service.settings
    if not (rows := scanning.rows_in(connection, portfolio, None if only is None else len(only))):
        raise InputError("empty_portfolio", f"{portfolio.name!r} has no history. Import some first.")
    count = -(-rows // settings.shard_rows)
    grouped = portfolio.definition.columns.group and count > 1
    placed = _group_shards(bulk.memberships(connection, portfolio), count) if grouped else None
    # With a thread for each shard, every pass would load them all at once anyway.
    spill = files if settings.dask_scheduler or count > local_threads() else None
    return [
        Copy(number, part, None if placed is None else _within(placed, part.whole), spill, folder)
        for number, part in enumerate(scanning.parts(connection, portfolio, -(-rows // count), only))
    ]


def _joined(loaders: Sequence[Callable[[], History]], scales: dict[int, str]) -> History:
    pieces = [load() for load in loaders]
    claims = [piece.claims for piece in pieces if piece.claims is not None]
    periods = pl.concat([piece.periods for piece in pieces], rechunk=True)
    if scales and "scale_version" in periods.columns:
        text = pl.col("scale_version").replace_strict(scales, default=None, return_dtype=pl.Categorical)
        periods = periods.with_columns(text.alias(LEVEL_SCALE))
    return History(periods, pl.concat(claims, rechunk=True) if claims else None)


@contextmanager
def snapshot(
    attempt: Attempt, progress: Callable[[str, float], None], choose: Choice | None = None
) -> Iterator[Snapshot]:
    """Copies the history out as one transaction sees it, in parts, so no process holds a large one whole.

    With `choose` it has at least those policies, and every member of their groups.
    """
    service, job, settings = attempt.service, attempt.job, attempt.service.settings
    spread: Spread = local_shards
    files, folder = Files(str(attempt.scratch)), "shards"
    pieces: dict[int, list[Callable[[], History]]] = {}
    ends = []
    progress("reading the history", 0.0)
    with ExitStack() as stack:
        if settings.dask_scheduler:
            from service.jobs.cluster import cluster

            spread = stack.enter_context(cluster(settings.dask_scheduler, settings.dask_wait_seconds))
            files, folder = service.files, f"{job.id}/{job.lease}"
        with service.database.read() as connection:
            portfolio = portfolios.find(query_of(connection), job.portfolio)
            scales = models.scales_of_levels(connection, portfolio)
            writes = totals.total(query_of(connection), portfolio, "writes")
            copies = _copies(
                attempt, connection, portfolio, _needed(connection, portfolio, choose), files, folder
            )
            for copied in run_all(attempt, connection, copies, spread):
                for shard, piece in copied.pieces.items():
                    pieces.setdefault(shard, []).append(piece)
                ends.append(copied.latest)
                progress("reading the history", len(ends) / len(copies))
        loaders = [partial(_joined, pieces[shard], scales) for shard in sorted(pieces)]
        yield Snapshot(portfolio, spread(loaders), files, folder, latest_of(ends), writes)
