"""Stored periods as tables."""

import json
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import polars as pl

from core.history.calendar import OPEN_YEARS
from core.history.periods import OPTIONAL_PERIOD_SCHEMA, When, period_schema
from service.store import bulk, columns, totals
from service.store.bulk import PolicyRange, Schema
from service.store.database import Connection, Query, execute_many, query_of
from service.store.days import to_day
from service.store.schema import HAS_OPTIONAL_FIELD, STORED_AS
from service.store.tables.portfolios import Portfolio

_ROWS_AT_ONCE, _POLICIES_AT_ONCE = 200_000, 25_000
_SAMPLE = 50_000  # periods, which a request can afford to read
_ALWAYS = ("policy_id", "period", "end", "exposure")
_BILLED = "(billed_coefficient IS NOT NULL OR billed_level IS NOT NULL)"


def periods_where(
    connection: Connection, portfolio: Portfolio, schema: Schema, condition: str, values: Sequence[object]
) -> pl.DataFrame:
    """Reads these columns of the periods `p` that meet a condition, in order of policy and period."""
    plain = {name: kind for name, kind in schema.items() if ":" not in name}
    packed = {
        name: wanted
        for name, fields in bulk.packed_columns(portfolio.definition).items()
        if (wanted := {field: column for field, column in fields.items() if column in schema})
    }
    stored = {STORED_AS.get(name, name): kind for name, kind in plain.items()}
    stored |= dict.fromkeys(packed, pl.String())
    source = f"periods p WHERE portfolio_id = ? AND {condition}"
    rows = _in_order(columns.read(connection, stored, source, [portfolio.id, *values], json=packed))
    found = {name: rows[STORED_AS.get(name, name)] for name in plain}
    for name, fields in packed.items():
        # Rows share few distinct texts, so each is parsed once.
        texts = rows[name].unique()
        positions = rows[name].cast(pl.Enum(texts)).to_physical()
        kinds = pl.Struct({field: schema[column] for field, column in fields.items()})
        unpacked = texts.str.json_decode(kinds).struct.unnest()
        found |= {column: unpacked[field].gather(positions) for field, column in fields.items()}
    return flags_filled(pl.DataFrame({name: found[name] for name in schema}), plain)


def _in_order(rows: pl.DataFrame) -> pl.DataFrame:
    """Sorts by policy and period. They mostly come so, and looking is far cheaper than sorting."""
    policy, period = pl.col("policy_id"), pl.col("period")
    follows = (policy > policy.shift()) | ((policy == policy.shift()) & (period > period.shift()))
    return rows if rows.select(follows.all()).item() else rows.sort(policy, period)


def flags_filled(table: pl.DataFrame, optional: Schema) -> pl.DataFrame:
    flags = [name for name, kind in optional.items() if kind == pl.Boolean]
    return table.with_columns(pl.col(flags).fill_null(False))


def _read(
    connection: Connection,
    portfolio: Portfolio,
    names: Collection[str],
    condition: str,
    values: Sequence[Any],
) -> pl.DataFrame:
    known = period_schema(portfolio.definition) | OPTIONAL_PERIOD_SCHEMA | {"changed": pl.String()}
    schema = {name: kind for name, kind in known.items() if name in names or name in _ALWAYS}
    rows = periods_where(connection, portfolio, schema, condition, values)
    return rows if "end" in schema else rows.with_columns(end="period")


def of_policies(
    connection: Connection, portfolio: Portfolio, names: Collection[str], policy_ids: pl.Series
) -> pl.DataFrame:
    """Reads these policies in order, with dates, exposures and `names`. A numbered period is its `end`."""
    ids = policy_ids.unique().sort()
    parts = (ids.slice(at, _POLICIES_AT_ONCE) for at in range(0, len(ids) or 1, _POLICIES_AT_ONCE))
    conditions = (bulk.among(connection, "policy_id", part) for part in parts)
    return pl.concat(_read(connection, portfolio, names, sql, [value]) for sql, value in conditions)


def in_ranges(
    connection: Connection, portfolio: Portfolio, names: Collection[str]
) -> Iterator[tuple[PolicyRange, pl.DataFrame]]:
    """Reads every policy as `of_policies` does, a range at a time."""
    for policies in bulk.policy_ranges(connection, portfolio, "periods", _ROWS_AT_ONCE):
        yield policies, _read(connection, portfolio, names, *policies.condition(connection, "p"))


def _for_each(
    connection: Connection, portfolio: Portfolio, action: str, periods: pl.DataFrame, names: Sequence[str]
) -> None:
    keys = pl.lit(portfolio.id), "policy_id", pl.col("period").cast(pl.Int64)
    sql = f"{action} WHERE portfolio_id = ? AND policy_id = ? AND period = ?"
    if periods.height:
        totals.touch(connection, portfolio, periods["policy_id"])
        execute_many(connection, sql, periods.select(*names, *keys).iter_rows())


def update(connection: Connection, portfolio: Portfolio, periods: pl.DataFrame, names: Sequence[str]) -> None:
    """Writes these columns to the periods that have these `policy_id` and `period`."""
    _for_each(
        connection, portfolio, f"UPDATE periods SET {', '.join(f'{x} = ?' for x in names)}", periods, names
    )


def delete(connection: Connection, portfolio: Portfolio, periods: pl.DataFrame) -> None:
    """Deletes the periods that have these `policy_id` and `period`. Their claims stay."""
    _for_each(connection, portfolio, "DELETE FROM periods", periods, ())


def delete_range(connection: Connection, portfolio: Portfolio, policies: PolicyRange, but: pl.Series) -> None:
    """Deletes the periods of a range of policies, except those of `but`."""
    (inside, bounds), (spared, ids) = (
        policies.condition(connection, "periods"),
        bulk.among(connection, "policy_id", but),
    )
    sql = f"DELETE FROM periods WHERE portfolio_id = ? AND {inside} AND NOT ({spared})"
    totals.touch_all(connection, portfolio)
    execute_many(connection, sql, [(portfolio.id, *bounds, ids)])


def with_live_claims(connection: Connection, portfolio: Portfolio, policy_ids: pl.Series | None) -> pl.Series:
    """Finds the policies, among these or all, that have a claim which came by a call of its own."""
    sql, values = "SELECT DISTINCT policy_id FROM claims WHERE portfolio_id = ? AND live", [portfolio.id]
    if policy_ids is not None:
        condition, ids = bulk.among(connection, "policy_id", policy_ids)
        sql, values = f"{sql} AND {condition}", [*values, ids]
    return bulk.select(connection, sql, values, {"policy_id": pl.String()}).to_series()


def first_levels(query: Query, portfolio: Portfolio, factor: str, last: When) -> set[str]:
    """A factor's levels in the portfolio's first own periods that have exposure and start by `last`."""
    wanted = "portfolio_id = ? AND period <= ? AND exposure > 0 AND external IS NOT TRUE"
    sql = f"SELECT DISTINCT factors FROM (SELECT factors FROM periods WHERE {wanted} LIMIT {_SAMPLE}) sample"
    rows = query(sql, (portfolio.id, to_day(last)))
    return {level for (text,) in rows if isinstance(level := json.loads(text).get(factor), str)}


def has_level_without_scale(connection: Connection, portfolio: Portfolio) -> bool:
    wanted = f"({HAS_OPTIONAL_FIELD}) AND billed_level IS NOT NULL AND scale_version IS NULL"
    sql = f"SELECT 1 FROM periods WHERE portfolio_id = ? AND {wanted} LIMIT 1"
    return bool(query_of(connection)(sql, (portfolio.id,)))


def has_unbilled_last_term(connection: Connection, portfolio: Portfolio) -> bool:
    """Whether some policy's latest term has no bill. In data of release 2, an earlier part of it may have."""
    own = "SELECT 1 FROM periods WHERE portfolio_id = p.portfolio_id AND policy_id = p.policy_id"
    same_term = f"term_end >= p.period AND term_end - period < {365 * OPEN_YEARS}"
    sql = (
        f"SELECT 1 FROM periods p WHERE portfolio_id = ? AND NOT {_BILLED} AND NOT EXISTS"
        f" ({own} AND (period > p.period OR ({_BILLED} AND {same_term}))) LIMIT 1"
    )
    return bool(query_of(connection)(sql, (portfolio.id,)))
