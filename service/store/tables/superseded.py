"""The stored periods that a file takes the place of, as tables."""

from collections.abc import Collection

import polars as pl

from core.history.periods import OPTIONAL_PERIOD_SCHEMA, period_schema, type_column
from service.store import bulk
from service.store.database import Connection, driver_of, is_sqlite
from service.store.tables.portfolios import Portfolio


def notable(
    connection: Connection, portfolio: Portfolio, fields: Collection[str], policy_ids: pl.Series | None = None
) -> pl.DataFrame:
    """Reads the periods that have a claim, or a value in one of the optional `fields`.

    They have `policy_id`, `period`, `end`, the counts and those fields. A numbered period is its own `end`.
    """
    when, types = period_schema(portfolio.definition)["period"], portfolio.definition.type_columns
    optional = {name: kind for name, kind in OPTIONAL_PERIOD_SCHEMA.items() if name in fields}
    tests = ["claims > 0", *(x if kind == pl.Boolean else f"{x} IS NOT NULL" for x, kind in optional.items())]
    names = ["policy_id", "period", "COALESCE(last_day, period)", "claims", "claims_by_type", *optional]
    sql = f"SELECT {', '.join(names)} FROM periods WHERE portfolio_id = ? AND ({' OR '.join(tests)})"
    values = [portfolio.id]
    if policy_ids is not None:
        condition, ids = bulk.among(connection, "policy_id", policy_ids)
        sql, values = f"{sql} AND {condition}", [*values, ids]
    schema = {
        "policy_id": pl.String(),
        "period": when,
        "end": when,
        "claims": pl.Int64(),
        "by_type": pl.String(),
    }
    rows = bulk.select(connection, sql, values, schema | optional)
    if types:
        by_type = rows["by_type"].str.json_decode(pl.Struct(dict.fromkeys(types, pl.Int64))).struct.unnest()
        rows = rows.with_columns(by_type[name].alias(type_column(name)) for name in types)
    return rows.drop("by_type")


def with_live_claims(connection: Connection, portfolio: Portfolio) -> pl.Series:
    """Finds the policies that have a claim which came by a call of its own."""
    sql = "SELECT DISTINCT policy_id FROM claims WHERE portfolio_id = ? AND live"
    return bulk.select(connection, sql, (portfolio.id,), {"policy_id": pl.String()}).to_series()


def delete(connection: Connection, portfolio: Portfolio, periods: pl.DataFrame) -> None:
    """Deletes the periods that have these `policy_id` and `period`. Their claims stay."""
    sql = "DELETE FROM periods WHERE portfolio_id = ? AND policy_id = ? AND period = ?"
    keys = periods.select(pl.lit(portfolio.id), "policy_id", pl.col("period").cast(pl.Int64)).iter_rows()
    driver_of(connection).cursor().executemany(sql if is_sqlite(connection) else sql.replace("?", "%s"), keys)
