"""Pooling merges small shards into one. Where rows collapse well, each shard repeats much the same rows,
and a solver's many passes are quicker over one merged copy, held by the process that runs it.
"""

from dataclasses import replace

import numpy as np

from core.history.factors import stacked
from core.numerics.arrays import Floats, distinct, sums
from core.numerics.shards import Shards, in_memory
from core.tariff.estimation.basis import Basis
from core.tariff.estimation.cells import Cells
from core.tariff.estimation.fit_shard import FitShard

_ROWS_A_SHARD, _ROWS = 30_000, 1_000_000
_NO_PERIODS = np.zeros(0, np.intp)


def _size(shard: FitShard) -> tuple[int, bool]:
    return len(shard.cells.cell), shard.cells.collapsed


def _rows(shard: FitShard) -> tuple[Cells, Floats, float]:
    cells = replace(shard.cells, prior=None, row=_NO_PERIODS, policy=_NO_PERIODS, policies=0)
    cells = replace(cells, times=None, unweighted=None)
    return cells, np.broadcast_to(shard.offset, cells.table.size), shard.calibration


def pooled(shards: Shards[FitShard], basis: Basis) -> Shards[FitShard]:
    """Merge the shards if they are small. The likelihood stays, but periods and policies may be lost."""
    sizes, collapsed = zip(*shards.map(_size), strict=True)
    if len(sizes) == 1 or not all(collapsed) or sum(sizes) > min(_ROWS, _ROWS_A_SHARD * len(sizes)):
        return shards
    parts, offsets, calibrations = zip(*shards.map(_rows), strict=True)
    table, offset = stacked([part.table for part in parts]), np.concatenate(offsets)
    keys = [offset, *(column.codes for column in table.coded.values()), *table.numbers.values()]
    chosen, number = distinct(keys, table.size)
    firsts = np.cumsum([0, *map(len, offsets[:-1])])
    cell = number.take(np.concatenate([part.cell + first for part, first in zip(parts, firsts, strict=True)]))
    claims, exposure, weight = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("claims", "exposure", "weight")
    )
    kept, row = distinct([cell, claims, exposure], len(cell))
    cells = replace(
        parts[0],
        table=table.take(chosen),
        cell=cell.take(kept),
        claims=claims.take(kept),
        exposure=exposure.take(kept),
        weight=sums(row, weight, len(kept)),
    )
    return in_memory([FitShard(cells, basis.design(cells.table), offset.take(chosen), calibrations[0])])
