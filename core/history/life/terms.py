"""Which term each period of a table belongs to, and the exposure that its dates then give.

A numbered period is a term. A dated one continues the term before it if it starts by that term's last day,
which is the latest `end` or `term_end` of the term's periods. Any other period begins a term.
"""

import polars as pl

from core.history.terms import is_open_expr, span_exposure_expr

_START, _END = pl.col("period"), pl.col("end")
_ALL_DAYS = 2**23  # more than the calendar has


def with_terms(periods: pl.DataFrame) -> pl.DataFrame:
    """Adds `term`, the start of each period's term. Each policy's rows must lie together, in order."""
    if "term_end" not in periods.columns:
        return periods.with_columns(term=_START)
    last = pl.max_horizontal(_END, pl.when(~is_open_expr(_START, pl.col("term_end"))).then("term_end"))
    # With the policies one after another on one line of days, a running maximum serves them all.
    apart = pl.col("policy_id").rle_id().cast(pl.Int64) * _ALL_DAYS
    continues = _START.cast(pl.Int64) + apart <= (last.cast(pl.Int64) + apart).cum_max().shift()
    return periods.with_columns(term=pl.when(continues).then(None).otherwise(_START).forward_fill())


def exposure_by_dates() -> pl.Expr:
    """A period's days over those of the year that begins on its `term`. An open one counts from its start.

    In the term from 1 January 2024, July to December is 184/366, though the year from July has 365 days.
    """
    first = pl.when(is_open_expr(_START, _END)).then(_START).otherwise("term")
    return span_exposure_expr(first, first + (_END - _START))


def with_exposure_by_dates(periods: pl.DataFrame) -> pl.DataFrame:
    """Gives dated periods, in any order, the exposure of their dates."""
    ordered = periods.select(
        pl.selectors.by_name("policy_id", "period", "end", "term_end", require_all=False)
    )
    ordered = with_terms(ordered.with_row_index("row").sort("policy_id", "period"))
    return periods.with_columns(ordered.select(exposure=exposure_by_dates().sort_by("row")))
