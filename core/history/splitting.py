"""A history is split into shards, so that a fit or a renewal can work on them side by side."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import polars as pl

from core.history.periods import History
from core.history.rows import policy_starts
from core.numerics.shards import Shards, in_memory

SHARD_ROWS = 500_000
# Below this, handing work to a thread costs more than it saves.
_SMALLEST_SPLIT = 60_000


def split(history: History, parts: int | None = None) -> Shards[History]:
    """Cut a history that is in memory into shards of whole policies and whole groups."""
    periods, claims = history.periods, history.claims
    if parts is None:
        parts = 1 if periods.height < _SMALLEST_SPLIT else 2 * -(-periods.height // (2 * SHARD_ROWS))
    if parts == 1 or periods.is_empty():
        return in_memory([history])
    if "group" in periods.columns or not (pieces := _slices(history, parts)):
        part = (_units(periods).hash() % parts).alias("shard")
        labelled = periods.with_columns(part).sort("shard", maintain_order=True)
        pieces = [History(piece) for piece in labelled.partition_by("shard", include_key=False)]
    if claims is None:
        return in_memory(pieces)
    return in_memory(
        replace(piece, claims=claims.join(piece.periods, on="policy_id", how="semi", maintain_order="left"))
        for piece in pieces
    )


def _slices(history: History, parts: int) -> list[History]:
    """Cut the periods without copying them. The list is empty unless each policy's rows lie together."""
    periods = history.periods
    starts = policy_starts(periods["policy_id"]) if history.starts is None else history.starts
    if starts is None:
        return []
    owns = [own for own in np.split(starts, np.arange(1, parts) * len(starts) // parts) if len(own)]
    edges = pairwise([*(int(own[0]) for own in owns), periods.height])
    return [History(periods[low:high], None, own - low) for own, (low, high) in zip(owns, edges, strict=True)]


def _units(periods: pl.DataFrame) -> pl.Series:
    """Give the rows that must stay together one label. A policy that moves ties its two groups."""
    if "group" not in periods.columns:
        return periods["policy_id"]
    links = periods.select("policy_id", "group", unit=pl.col("policy_id").rank("dense"))
    lowest = pl.col("unit").min()
    through_group = pl.when(pl.col("group").is_null()).then("unit").otherwise(lowest.over("group"))
    while True:
        merged = links.with_columns(unit=through_group).with_columns(unit=lowest.over("policy_id"))
        if merged["unit"].equals(links["unit"]):
            return links["unit"]
        links = merged
