"""Notices a table whose cover runs on after its claims stop, as that of an old extract does."""

import datetime as dt

import polars as pl

from core.history.rows import Rows

_TOO_MANY_MISSING = 10  # chance gives none, where so many are expected, once in 22,000


def stale_extract(rows: Rows, today: dt.date) -> str | None:
    """Says so if the dated cover between the last claim and `today` should have had many more."""
    last = None if rows.claims is None else rows.claims["date"].max()
    if rows.claims is None or not isinstance(last, dt.date):
        return None

    def days_to(day: dt.date) -> int:
        days = (pl.col("end").clip(upper_bound=day) - pl.col("period")).dt.total_days() + 1
        return int(rows.table.select(days.clip(lower_bound=0).sum()).item())

    before = days_to(last)
    missing = len(rows.claims) * (days_to(today) - before) / before if before else 0
    if missing < _TOO_MANY_MISSING:
        return None
    return (
        f"The last claim is of {last}, but cover counts up to today, so days that would have had about "
        f"{missing:,.0f} claims are taken as claim-free. Give `as_of`, the date of the claims extract."
    )
