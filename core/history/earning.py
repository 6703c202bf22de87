"""Time not yet lived earns no bonus: a dated period counts for its days up to the end of the day `as_of`.

Earning is not idempotent: apply it once, to the history as stored.
"""

import datetime as dt
from dataclasses import replace

import polars as pl

from core.history.ages import with_ages
from core.history.checks import check_when as check_when
from core.history.definition import Definition
from core.history.left_out import leave_out_of
from core.history.periods import History, Period, When
from core.history.term_tables import closed


def earned(
    history: History, definition: Definition, as_of: dt.date | None, until: When | None = None
) -> History:
    """What was observed, for training and testing: the periods up to `until`, as of `as_of` (default: today).

    A claim counts once its period has begun, and any `date` and `reported` date have come. A period not yet
    begun stays, with no exposure and no claims, since it carries factors. Numbered periods state what has
    been observed, so `as_of` leaves them alone. Quotes see claims differently: see `reading.py`.
    Each age is the whole years at its period's start.
    """
    as_of = as_of or dt.date.today()
    history = closed(history, as_of)
    periods, claims, start = with_ages(history.periods, definition.ages), history.claims, pl.col("period")
    if claims is not None:
        claims = claims.drop_nulls("period")
    if until is not None:
        check_when(until, definition, "until")
        periods = periods.filter(start <= until)
        claims = None if claims is None else claims.filter(start <= until)
    if not definition.dated:
        return History(periods, claims)
    days = ["period", "date", *(["reported"] if claims is not None and "reported" in claims.columns else [])]
    known = leave_out_of(History(periods, claims), pl.any_horizontal(pl.col(days) > as_of), start > as_of)
    return History(earned_rows(known.periods, as_of), known.claims)


def earned_rows(periods: pl.DataFrame, as_of: dt.date) -> pl.DataFrame:
    """Cuts the exposure of a table's dated periods to what had been earned by `as_of`."""
    start = pl.col("period")
    days = (pl.col("end") - start).dt.total_days() + 1
    lived = ((pl.lit(as_of) - start).dt.total_days() + 1).clip(0, days)
    return periods.with_columns(pl.col("exposure") * (lived / days))


def earned_period(period: Period, as_of: dt.date) -> Period:
    """Cuts one period's exposure to what had been earned by `as_of`."""
    start, end = period.period, period.end
    if not isinstance(start, dt.date) or end is None or end <= as_of:
        return period
    lived = max((as_of - start).days + 1, 0)
    return replace(period, exposure=period.exposure * (lived / ((end - start).days + 1)))
