"""Claims by type, from a count column for each type or from the claims listed one by one."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from core.history.periods import Period, type_column
from core.history.rows import Rows
from core.numerics.arrays import Floats
from core.text import level_key


def typed_counts(rows: Rows, columns: Sequence[str], names: Sequence[str]) -> Floats:
    """Counts each period's claims of each type in `names`. `columns` are the types with a count column."""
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


def period_counts(periods: Sequence[Period], names: Sequence[str]) -> Floats:
    """Counts one policy's claims by period and type, as `typed_counts` does for a table."""
    counts = np.zeros((len(periods), len(names)))
    position = {level_key(name): index for index, name in enumerate(names)}
    for row, period in enumerate(periods):
        listed = ((claim.type, 1) for claim in period.claim_details if claim.type is not None)
        for kind, count in listed if period.claims_by_type is None else period.claims_by_type.items():
            if (index := position.get(level_key(kind))) is not None:
                counts[row, index] += count
    return counts
