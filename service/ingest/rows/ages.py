"""This module checks a file's ages against their periods, and notices numbers that should be ages."""

from collections.abc import Iterable

import polars as pl

from core.errors import Notice
from core.history.ages import faults
from core.history.periods import factor_column
from service.ingest.rows.problems import Problems

ENOUGH_ROWS = 50_000  # to see whether a number rises


def with_possible_ages(frame: pl.DataFrame, names: Iterable[str], problems: Problems) -> pl.DataFrame:
    """Marks as `bad` each row whose date or year gives no age in its period."""
    for name in names:
        origin = pl.col(factor_column(name))
        for wrong, why in faults(frame, name):
            if wrong.any():
                about = pl.lit(f" in column {name!r}, in period ")
                message = pl.concat_str(pl.format("'{}'", origin), about, "period", pl.lit(f", {why}."))
                problems.add(frame.filter(wrong), "invalid_age", name, origin, message)
                frame = frame.with_columns(bad=pl.col("bad") | wrong)
    return frame


def rising_numbers(rows: pl.DataFrame, names: Iterable[str]) -> list[Notice]:
    """Notes each numeric factor that rises by one a year. `rows` are in order of `policy_id` and `period`."""
    apart = pl.col("period").diff()
    years = (apart.dt.total_days() / 365.25).round() if rows.schema["period"] == pl.Date else apart
    follows = (pl.col("policy_id") == pl.col("policy_id").shift()) & (years >= 1)
    found = []
    for name in names:
        rises = ((pl.col(factor_column(name)).diff() - years).abs() < 0.1).filter(follows)
        pairs, risen = rows.select(pairs=rises.count(), risen=rises.sum()).row(0)
        if risen >= max(0.8 * pairs, 2):
            message = (
                f"{name!r} rises by one a year, but a renewal with no row of its own takes the last stored "
                "value. Store the date or the year that it counts from, as a factor of the kind `age`, and "
                "it advances by itself."
            )
            found.append(Notice(code="factor_rises_yearly", message=message))
    return found
