"""The volume, such as payroll, that a policy is taken to renew with."""

import numpy as np
import polars as pl

from core.history.calendar import Due
from core.history.rows import Rows
from core.history.terms import span_exposure_expr
from core.numerics.arrays import Floats


def renewing_volumes(stored: Rows, rows: Rows, due: Due) -> Floats:
    """For each quote among `rows`, the latest volume stored up to its period; if dated, that of a year."""
    volume = pl.col("exposure")
    if stored.table["period"].dtype == pl.Date:
        volume = volume / span_exposure_expr(pl.col("period"), pl.col("end"))
    latest = pl.when(volume > 0).then(volume).forward_fill().over("policy_id").fill_null(0.0)
    # Reading cuts an open period into terms, so a policy may have more rows at its end than are stored.
    place = stored.firsts.take(due.policy) + due.source - rows.firsts.take(due.policy)
    last = stored.firsts.take(due.policy + 1) - 1
    return stored.table.select(latest).to_series().to_numpy().take(np.minimum(place, last))
