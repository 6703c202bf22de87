"""Whole tables in and out, straight through the drivers."""

import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import polars as pl

from core.history.definition import Definition
from core.history.periods import (
    OPTIONAL_CLAIM_SCHEMA,
    OPTIONAL_PERIOD_SCHEMA,
    factor_column,
    period_schema,
    type_column,
)
from service.store import database, totals
from service.store.database import Connection, driver_of, is_sqlite, query_of
from service.store.schema import HAS_OPTIONAL_FIELD, STORED_AS
from service.store.tables.portfolios import Portfolio

Schema = dict[str, pl.DataType]

_ROWS_AT_ONCE = 50_000  # as Python objects, which take many times the room of a table
_ROWS_A_STATEMENT = 20


def _insert_sqlite(driver: Any, sql: str, rows: pl.DataFrame) -> None:
    """Runs an INSERT that has `{}` for its values. Several rows to a statement take a third less time."""
    marks = f"({', '.join('?' * rows.width)})"
    cells = chain.from_iterable(zip(*(column.to_list() for column in rows), strict=True))
    whole, rest = divmod(rows.height, _ROWS_A_STATEMENT)
    for size, statements in ((_ROWS_A_STATEMENT, whole), (1, rest)):
        if statements:
            values = (tuple(islice(cells, size * rows.width)) for _ in range(statements))
            driver.executemany(sql.format(", ".join([marks] * size)), values)


def insert(
    connection: Connection,
    table: str,
    rows: pl.DataFrame,
    replace_on: Sequence[str] = (),
) -> None:
    """Adds rows, replacing those that agree in the unique columns `replace_on`. Dates go in as days."""
    rows = rows.with_columns(pl.col(pl.Date).cast(pl.Int32))
    names = ", ".join(rows.columns)
    conflict, others = "", [name for name in rows.columns if name not in replace_on]
    if replace_on:
        changes = ", ".join(f"{name} = excluded.{name}" for name in others)
        conflict = f" ON CONFLICT ({', '.join(replace_on)}) DO UPDATE SET {changes}"
    driver = driver_of(connection)
    if is_sqlite(connection):
        if replace_on:  # most of a nightly file is stored already, and every other writer is waiting
            conflict += f" WHERE {' OR '.join(f'{name} IS NOT excluded.{name}' for name in others)}"
        # An error rolls back the whole transaction. OR FAIL spares the copies that would undo one statement.
        for part in rows.iter_slices(_ROWS_AT_ONCE):
            _insert_sqlite(driver, f"INSERT OR FAIL INTO {table} ({names}) VALUES {{}}{conflict}", part)
        return
    if replace_on:  # which COPY cannot do, but through a temporary table that the role may have no right to
        sql = database.from_json_rows(table, rows.columns)
        for part in rows.iter_slices(_ROWS_AT_ONCE):
            driver.execute(sql + conflict, (part.write_json(),))
        return
    rows = rows.with_columns((r"\x" + pl.col(pl.Binary).bin.encode("hex")).name.keep())
    with driver.cursor().copy(f"COPY {table} ({names}) FROM STDIN CSV") as copy:
        for part in rows.iter_slices(_ROWS_AT_ONCE):
            text = io.BytesIO()
            part.write_csv(text, include_header=False, quote_style="necessary")
            copy.write(text.getbuffer())


def select(
    connection: Connection, sql: str, values: Sequence[Any], schema: Mapping[str, Any]
) -> pl.DataFrame:
    """A query's rows as a table. Days come back as dates."""
    plain = {name: pl.Int64() if kind == pl.Date else kind for name, kind in schema.items()}
    if is_sqlite(connection):
        plain = {name: pl.Int64() if kind == pl.Boolean else kind for name, kind in plain.items()}
    cursor = database.rows_from(connection, sql, values)
    parts = [pl.DataFrame(schema=plain)]
    while rows := cursor.fetchmany(_ROWS_AT_ONCE):
        parts.append(pl.DataFrame(rows, schema=plain, orient="row"))
    return pl.concat(parts, rechunk=True).cast(pl.Schema(schema))


def refresh_statistics(connection: Connection, portfolio: Portfolio, table: str, written: int) -> None:
    """Updates PostgreSQL's statistics after a large import, or it would plan for the table as it was."""
    if not is_sqlite(connection):
        stored = totals.total(query_of(connection), portfolio, "rows" if table == "periods" else "listed")
        if 10 * written >= stored:
            connection.exec_driver_sql(f"ANALYZE (SKIP_LOCKED) {table}")


def packed_columns(definition: Definition) -> dict[str, dict[str, str]]:
    """Each JSON column's fields, and the history's column for each."""
    return {
        "factors": {name: factor_column(name) for name in definition.factors},
        "claims_by_type": {name: type_column(name) for name in definition.type_columns},
    }


def plain_columns(definition: Definition) -> Schema:
    """The columns of the history that are stored as columns."""
    return {name: kind for name, kind in period_schema(definition).items() if ":" not in name}


def put_periods(connection: Connection, portfolio: Portfolio, rows: pl.DataFrame, *, fresh: bool) -> None:
    """Stores rows of `period_schema`. `fresh` promises that none of them is there already.

    They may have any of `OPTIONAL_PERIOD_SCHEMA`, and `changed`. A missing column keeps the stored value.
    """
    definition = portfolio.definition
    names = [
        *plain_columns(definition),
        *(name for name in (*OPTIONAL_PERIOD_SCHEMA, "changed") if name in rows.columns),
    ]
    columns = {STORED_AS.get(name, name): rows[name] for name in names}
    for name, fields in packed_columns(definition).items():
        if fields:
            packed = pl.DataFrame({field: rows[column] for field, column in fields.items()})
            columns[name] = packed.to_struct().struct.json_encode()
    stored = pl.DataFrame(columns).with_columns(portfolio_id=pl.lit(portfolio.id))
    if not definition.factors:
        stored = stored.with_columns(factors=pl.lit("{}"))
    totals.touch(connection, portfolio, rows["policy_id"])
    key = () if fresh else ("portfolio_id", "policy_id", "period")
    insert(connection, "periods", stored, key)


def in_use(
    connection: Connection, portfolio: Portfolio, table: str, policy_ids: pl.Series | None = None
) -> Schema:
    """Finds the optional columns of `periods` or `claims` in which these policies, or any, have a value."""
    optional = OPTIONAL_PERIOD_SCHEMA if table == "periods" else OPTIONAL_CLAIM_SCHEMA
    where, values = "portfolio_id = ?", [portfolio.id]
    if policy_ids is not None:
        condition, ids = among(connection, "policy_id", policy_ids)
        where, values = f"{where} AND {condition}", [*values, ids]
    elif table == "periods":  # which are many, so an index spares most portfolios the pass below
        source = "periods INDEXED BY ix_periods_optional" if is_sqlite(connection) else "periods"
        sql = f"SELECT 1 FROM {source} WHERE portfolio_id = ? AND ({HAS_OPTIONAL_FIELD}) LIMIT 1"
        if not query_of(connection)(sql, values):
            return {}
    tests = [name if kind == pl.Boolean else f"{name} IS NOT NULL" for name, kind in optional.items()]
    counts = ", ".join(f"count(*) FILTER (WHERE {test})" for test in tests)
    (found,) = query_of(connection)(
        f"SELECT {counts} FROM {table} WHERE {where} AND ({' OR '.join(tests)})", values
    )
    return {name: kind for (name, kind), used in zip(optional.items(), found, strict=True) if used}


@dataclass(frozen=True)
class PolicyRange:
    """The policies whose ids come after one id, up to and including another, or to the end."""

    after: str
    last: str | None
    only: Sequence[str] | None = None  # if not all of them are wanted

    def condition(self, connection: Connection, alias: str) -> tuple[str, list[Any]]:
        """The range as SQL, with its values."""
        if self.only is not None:
            condition, ids = database.among(connection, f"{alias}.policy_id", self.only)
            return condition, [ids]
        if self.last is None:
            return f"{alias}.policy_id > ?", [self.after]
        return f"{alias}.policy_id > ? AND {alias}.policy_id <= ?", [self.after, self.last]


def policy_ranges(
    connection: Connection, portfolio: Portfolio, table: str, rows: int
) -> Iterator[PolicyRange]:
    """Divides a table into whole policies of about `rows` rows."""
    sql = (
        f"SELECT policy_id FROM {table} WHERE portfolio_id = ? AND policy_id > ? ORDER BY 1 LIMIT 1 OFFSET ?"
    )
    after = ""
    while found := query_of(connection)(sql, (portfolio.id, after, rows)):
        yield PolicyRange(after, found[0][0])
        after = found[0][0]
    yield PolicyRange(after, None)


def memberships(connection: Connection, portfolio: Portfolio) -> pl.DataFrame:
    sql = "SELECT DISTINCT policy_id, group_id FROM periods WHERE portfolio_id = ? AND group_id IS NOT NULL"
    return select(connection, sql, (portfolio.id,), {"policy_id": pl.String(), "group": pl.String()})


def among(connection: Connection, column: str, texts: pl.Series) -> tuple[str, Any]:
    """A condition with one `?`, and the value for it, however many the texts are."""
    return database.among(connection, column, texts.drop_nulls().unique().to_list())


def spans(connection: Connection, portfolio: Portfolio, policy_ids: pl.Series) -> pl.DataFrame:
    """The stored periods of these policies. A numbered period is its own `end`."""
    condition, ids = among(connection, "policy_id", policy_ids)
    sql = (
        "SELECT policy_id, period, COALESCE(last_day, period), exposure FROM periods"
        f" WHERE portfolio_id = ? AND {condition}"
    )
    when = period_schema(portfolio.definition)["period"]
    schema = {"policy_id": pl.String(), "period": when, "end": when, "exposure": pl.Float64()}
    return select(connection, sql, (portfolio.id, ids), schema)


def last_row_number(connection: Connection, portfolio: Portfolio) -> int:
    """The highest id in a portfolio whose rows are numbered for want of a `policy_id`."""
    digits = "policy_id NOT GLOB '*[^0-9]*'" if is_sqlite(connection) else "policy_id ~ '^[0-9]+$'"
    sql = (
        "SELECT max(CAST(policy_id AS BIGINT)) FROM periods"
        f" WHERE portfolio_id = ? AND length(policy_id) < 18 AND {digits}"
    )
    return query_of(connection)(sql, (portfolio.id,))[0][0] or 0
