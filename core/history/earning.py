"""Time not yet lived earns no bonus: a dated history as it stood at the end of the day `as_of`.

A claim with a date counts from that date. One with none counts as soon as its period has begun.
Earning is not idempotent: apply it once, to the history as stored.
"""

import datetime as dt
from dataclasses import replace

import polars as pl

from core.errors import InputError
from core.history.definition import Definition
from core.history.periods import History, Period, When, type_column
from core.history.terms import span_exposure as span_exposure
from core.history.terms import span_exposure_expr as span_exposure_expr
from core.text import level_key


def check_when(value: When, definition: Definition, name: str = "period") -> None:
    """Refuses a date where the periods are numbered, and a number where they are dated."""
    if isinstance(value, dt.date) != definition.dated:
        kind = "a start date, such as 2024-01-01" if definition.dated else "a whole number, such as 2024"
        raise InputError("invalid_period", f"`{name}` is {value}, but a period of this portfolio is {kind}")


def earned(
    history: History, definition: Definition, as_of: dt.date | None, until: When | None = None
) -> History:
    """The periods up to `until`, with what they had earned by `as_of` (default: today).

    A period not yet begun stays, with no exposure and no claims, since it carries factors.
    Numbered periods state what has been observed, so `as_of` leaves them alone.
    """
    periods, claims = history.periods, history.claims
    if until is not None:
        check_when(until, definition, "until")
        periods = periods.filter(pl.col("period") <= until)
        claims = None if claims is None else claims.filter(pl.col("period") <= until)
    if not definition.dated:
        return History(periods, claims)

    as_of = as_of or dt.date.today()
    start, begun = pl.col("period"), pl.col("period") <= as_of
    counts = ["claims", *map(type_column, definition.type_columns)]
    if claims is not None:
        later = (pl.col("date") > as_of).fill_null(False)
        periods = _without(periods, claims.filter(later), definition)
        claims = claims.filter(begun & ~later)
    days = (pl.col("end") - start).dt.total_days() + 1
    lived = ((pl.lit(as_of) - start).dt.total_days() + 1).clip(0, days)
    return History(
        periods.with_columns(
            pl.col("exposure") * (lived / days), *(pl.col(name) * begun.cast(pl.Int64) for name in counts)
        ),
        claims,
    )


def _without(periods: pl.DataFrame, claims: pl.DataFrame, definition: Definition) -> pl.DataFrame:
    """The periods, with these claims taken off their counts."""
    if claims.is_empty():
        return periods
    spellings = claims["type"].drop_nulls().unique().to_list()
    counts = {"claims": pl.len()}
    for name in definition.type_columns:
        same = [spelling for spelling in spellings if level_key(spelling) == level_key(name)]
        counts[type_column(name)] = pl.col("type").is_in(same).sum()
    keys = ["policy_id", "period"]
    taken = claims.group_by(keys).agg(
        count.cast(pl.Int64).alias(f"-{name}") for name, count in counts.items()
    )
    return (
        periods.join(taken, on=keys, how="left", maintain_order="left")
        .with_columns((pl.col(name) - pl.col(f"-{name}").fill_null(0)).clip(0) for name in counts)
        .select(periods.columns)
    )


def earned_period(period: Period, as_of: dt.date) -> Period:
    """Cuts one period's exposure and claims to what had been earned by `as_of`."""
    start, end = period.period, period.end
    if not isinstance(start, dt.date) or end is None or end <= as_of:
        return period
    by_type = period.claims_by_type
    if start > as_of:
        by_type = None if by_type is None else dict.fromkeys(by_type, 0)
        return replace(period, exposure=0.0, claims=0, claims_by_type=by_type, claim_details=())
    later = [claim for claim in period.claim_details if claim.date and claim.date > as_of]
    if by_type is not None and later:
        types = [level_key(claim.type) for claim in later if claim.type is not None]
        by_type = {name: max(count - types.count(level_key(name)), 0) for name, count in by_type.items()}
    return replace(
        period,
        exposure=period.exposure * (((as_of - start).days + 1) / ((end - start).days + 1)),
        claims=max(period.claims - len(later), 0),
        claims_by_type=by_type,
        claim_details=tuple(claim for claim in period.claim_details if not claim.date or claim.date <= as_of),
    )
