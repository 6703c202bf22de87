"""A world's policies as the service's tables, and as a notebook's."""

import polars as pl

from core.history.book import LEVEL_SCALE
from core.history.periods import (
    CLAIM_SCHEMA,
    OPEN_END,
    OPTIONAL_CLAIM_SCHEMA,
    OPTIONAL_PERIOD_SCHEMA,
    History,
    factor_column,
    holder,
    period_schema,
    type_column,
)
from core.history.terms import span_exposure


def _fields(record):
    return {name: getattr(record, name) for name in record.__slots__}


def _period_row(world, name, period):
    row = _fields(period) | {factor_column(x): value for x, value in period.factors.items()}
    row |= {type_column(x): value for x, value in (period.claims_by_type or {}).items()}
    scale = period.scale_version and world.schedule.scale_text(period.scale_version)
    return row | {"policy_id": name, LEVEL_SCALE: scale}


def _table(rows, schema):
    return pl.DataFrame({name: [row[name] for row in rows] for name in schema}, schema)


def stored_tables(world):
    """The tables that a job reads."""
    schema = period_schema(world.book.definition) | OPTIONAL_PERIOD_SCHEMA | {LEVEL_SCALE: pl.String()}
    periods, claims = [], []
    for name, life in world.lives.items():
        periods += [_period_row(world, name, period) for period in life.periods]
        for each in life.claims:
            period = holder(life.periods, each.moment)
            place = {"policy_id": name, "period": period and period.period, "moment": each.moment}
            claims.append(_fields(each.claim) | place)
    of_claims = CLAIM_SCHEMA | OPTIONAL_CLAIM_SCHEMA | dict.fromkeys(("period", "moment"), schema["period"])
    return History(_table(periods, schema), _table(claims, of_claims))


def user_tables(world, seed):
    """The tables of periods and of claims that a user brings, with their rows in any order."""
    stored = stored_tables(world)
    periods = stored.periods.rename(lambda name: name.rpartition(":")[2])
    if world.book.dated:  # an open period's exposure is stated for one year
        ends = periods.select("period", "end").rows()
        years = pl.Series([span_exposure(start, end) if end == OPEN_END else 1.0 for start, end in ends])
        periods = periods.with_columns(start="period", exposure=pl.col("exposure") / years)
    return [table.sample(fraction=1, shuffle=True, seed=seed) for table in (periods, stored.claims)]
