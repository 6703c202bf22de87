"""Claims by type, from a count column for each type or from the claims listed one by one."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from core.history.periods import type_column
from core.history.rows import Rows
from core.history.scope import Scope
from core.numerics.arrays import Floats
from core.numerics.masks import Number, same
from core.text import level_key


def typed_counts(rows: Rows, columns: Sequence[str], names: Sequence[str]) -> Floats:
    """Counts each row's claims of each type in `names`. `columns` are the types with a count column."""
    counts = np.zeros((rows.table.height, len(names)))
    position = {level_key(name): index for index, name in enumerate(names)}
    for column in columns:
        if (index := position.get(level_key(column))) is not None:
            counts[:, index] = rows[type_column(column)]
    if not columns and rows.listed is not None:
        for kind, where in rows.listed.drop_nulls("type").group_by("type").agg(pl.col("row")).iter_rows():
            if (index := position.get(level_key(kind))) is not None:
                counts[:, index] += np.bincount(where, minlength=len(counts))
    return counts


def counts_by_type(scope: Scope, names: Sequence[str]) -> list[list[Number]]:
    """For each type in `names`, how many of its claims count in each period of a timeline."""
    return [
        scope.totals([claim.count * same(claim.type, level_key(name)) for claim in scope.claims])
        for name in names
    ]
