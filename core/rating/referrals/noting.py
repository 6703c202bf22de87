"""What the array forms of the checks share: finding the row to speak of, and wording its warning."""

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from core.errors import Notice
from core.history.rows import Rows
from core.numerics.arrays import Bools, Ints, distinct
from core.tariff.evaluation import notes


def worded(where: Bools, describe: Callable[..., Notice], *about: NDArray[Any]) -> list[pl.DataFrame]:
    """A note for each quote in `where`. It is worded once for each distinct set of values in `about`."""
    if not where.any():
        return []
    rows = np.flatnonzero(where)
    chosen, number = distinct([each[rows] for each in about], len(rows))
    example = np.zeros(len(where), np.intp)
    example[rows] = rows[chosen][number]
    return notes(where, example, lambda row: describe(*[each.item(row) for each in about]))


def of_first_row(
    rows: Rows, flagged: Bools, policy: Ints, describe: Callable[..., Notice], *about: pl.Series
) -> list[pl.DataFrame]:
    """A note for each quote whose `policy` has a `flagged` row, on the first such row's values in `about`."""
    found = np.flatnonzero(flagged)[::-1]
    if not len(found):
        return []
    first = np.full(rows.policies, -1)
    first[rows.policy.take(found)] = found  # of several, the last assigned stays
    row = first.take(policy)
    return worded(row >= 0, describe, *(each.to_numpy().take(row) for each in about))
