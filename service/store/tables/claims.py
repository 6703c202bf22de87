"""Claims, one a row: singly for the live routes, and as tables for files."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from core.history.fields import CLAIM_FIELDS
from core.history.periods import CLAIM_SCHEMA, OPTIONAL_CLAIM_SCHEMA, Claim, PlacedClaim, When, period_schema
from service.store import bulk, totals
from service.store.database import Connection, Query, among, execute_many, query_of
from service.store.days import to_day
from service.store.schema import MATCH, STORED_AS, claims
from service.store.tables.policies import stored_values
from service.store.tables.portfolios import Portfolio

# What a claim keeps when a file that lacks these columns sends it again.
KEPT = OPTIONAL_CLAIM_SCHEMA | {"live": pl.Boolean()}
_STORED = {"id": pl.Int64(), **CLAIM_SCHEMA, **KEPT}
_FIELDS = ", ".join(
    f"COALESCE(c.{name}, false)" if KEPT.get(name) == pl.Boolean else f"c.{STORED_AS.get(name, name)}"
    for name in (*_STORED, "moment")
)
# Periods never overlap, so at most one holds a claim.
_PERIOD = f"(SELECT p.period FROM periods p WHERE {MATCH})"
_AT_ONCE = 10_000
_WRITTEN = ["portfolio_id", "policy_id", "moment", "live", *(STORED_AS.get(x, x) for x in CLAIM_FIELDS)]
_PUT = (
    f"INSERT INTO claims ({', '.join(_WRITTEN)}) VALUES ({', '.join('?' * len(_WRITTEN))})"
    " ON CONFLICT (portfolio_id, claim_id) DO UPDATE"
    f" SET {', '.join(f'{x} = excluded.{x}' for x in _WRITTEN[2:])}"
    " WHERE claims.policy_id = excluded.policy_id"
)


@dataclass(frozen=True)
class ClaimRow:
    """A stored claim, and where it falls."""

    id: int
    policy_id: str
    moment: When  # its date or its period's number, by which it is matched
    period: When | None  # the start of the stored period that holds it
    claim: Claim


def rows_of(table: pl.DataFrame) -> list[ClaimRow]:
    """The rows of a table that `page` gave, as values."""
    return [
        ClaimRow(
            row["id"],
            row["policy_id"],
            row["moment"],
            row["period"],
            Claim(**{name: row[name] for name in CLAIM_FIELDS}),
        )
        for row in table.iter_rows(named=True)
    ]


def _select(
    connection: Connection,
    portfolio: Portfolio,
    rest: str,
    values: Sequence[Any],
    *,
    with_period: bool = False,
) -> pl.DataFrame:
    """Reads `id`, `CLAIM_SCHEMA`, `KEPT`, `moment` and, if asked, the `period` that holds it or null."""
    when = period_schema(portfolio.definition)["period"]
    schema = _STORED | {"moment": when}
    schema |= {"period": when} if with_period else {}
    fields = f"{_FIELDS}, {_PERIOD}" if with_period else _FIELDS
    sql = f"SELECT {fields} FROM claims c WHERE c.portfolio_id = ? {rest}"
    return bulk.select(connection, sql, (portfolio.id, *values), schema)


def find(connection: Connection, portfolio: Portfolio, claim_id: str) -> ClaimRow | None:
    found = _select(connection, portfolio, "AND c.claim_id = ?", [claim_id], with_period=True)
    return next(iter(rows_of(found)), None)


def page(
    connection: Connection,
    portfolio: Portfolio,
    after: int,
    limit: int,
    policy_id: str | None = None,
    matched: bool | None = None,
) -> pl.DataFrame:
    rest, values = ("", []) if policy_id is None else ("AND c.policy_id = ?", [policy_id])
    if matched is not None:
        rest += f" AND {_PERIOD} IS {'NOT ' * matched}NULL"
    rest += " AND c.id > ? ORDER BY c.id LIMIT ?"
    return _select(connection, portfolio, rest, [*values, after, limit], with_period=True)


def scan(connection: Connection, portfolio: Portfolio, rows: int) -> Iterator[pl.DataFrame]:
    """Every claim, those that match no period too, in parts of about `rows`."""
    for policies in bulk.policy_ranges(connection, portfolio, "claims", rows):
        where, values = policies.condition(connection, "c")
        yield _select(connection, portfolio, f"AND {where} ORDER BY c.policy_id, c.moment, c.id", values)


def of_policies(connection: Connection, portfolio: Portfolio, policy_ids: pl.Series) -> pl.DataFrame:
    condition, ids = bulk.among(connection, "c.policy_id", policy_ids)
    return _select(connection, portfolio, f"AND {condition}", [ids])


def with_ids(connection: Connection, portfolio: Portfolio, claim_ids: pl.Series) -> pl.DataFrame:
    condition, ids = bulk.among(connection, "c.claim_id", claim_ids)
    return _select(connection, portfolio, f"AND {condition}", [ids])


def put(
    connection: Connection, portfolio: Portfolio, policy_id: str, new: Sequence[PlacedClaim]
) -> tuple[str, str] | None:
    """Adds or replaces claims. An id of another policy is left alone, and returned with that policy."""
    if not new:
        return None
    totals.touch(connection, portfolio, [policy_id])
    rows = [
        (
            portfolio.id,
            policy_id,
            to_day(x.moment),
            x.live or None,
            *stored_values(x.claim, CLAIM_FIELDS).values(),
        )
        for x in new
    ]
    execute_many(connection, _PUT, rows)
    named, ids = among(connection, "claim_id", [x.claim.claim_id for x in new if x.claim.claim_id])
    sql = f"SELECT claim_id, policy_id FROM claims WHERE portfolio_id = ? AND {named} AND policy_id <> ?"
    return next(iter(query_of(connection)(f"{sql} LIMIT 1", (portfolio.id, ids, policy_id))), None)


def delete_named(
    connection: Connection, portfolio: Portfolio, policy_id: str, claim_ids: Collection[str]
) -> None:
    """Deletes the policy's claims with these ids."""
    if claim_ids:
        totals.touch(connection, portfolio, [policy_id])
        named, ids = among(connection, "claim_id", claim_ids)
        sql = f"DELETE FROM claims WHERE portfolio_id = ? AND policy_id = ? AND {named}"
        execute_many(connection, sql, [(portfolio.id, policy_id, ids)])


def delete_nameless(connection: Connection, portfolio: Portfolio, policy_id: str) -> None:
    """Deletes all of the policy's claims that have no id."""
    totals.touch(connection, portfolio, [policy_id])
    connection.execute(
        claims.delete().filter_by(portfolio_id=portfolio.id, policy_id=policy_id, claim_id=None)
    )


def add(connection: Connection, portfolio: Portfolio, rows: pl.DataFrame) -> None:
    """Stores rows of `CLAIM_SCHEMA` and `moment`, with any of `KEPT`, whose claim ids are not there."""
    kept = [name for name in KEPT if name in rows.columns]
    table = rows.select(*CLAIM_SCHEMA, *kept, "moment", portfolio_id=pl.lit(portfolio.id))
    totals.touch(connection, portfolio, rows["policy_id"])
    bulk.insert(connection, "claims", table.rename(STORED_AS, strict=False))


def delete(connection: Connection, portfolio: Portfolio, rows: pl.DataFrame) -> None:
    """Deletes the claims that have these `id` and `policy_id`."""
    totals.touch(connection, portfolio, rows["policy_id"])
    for part in rows.iter_slices(_AT_ONCE):
        connection.execute(claims.delete().where(claims.c.id.in_(part["id"].to_list())))


def first_unmatched(connection: Connection, portfolio: Portfolio, limit: int) -> pl.DataFrame:
    """The first `page` of the claims that fall in no period."""
    owners = totals.policies_with(query_of(connection), portfolio, "unmatched", _AT_ONCE)
    if len(owners) == _AT_ONCE:  # so many that a page is soon full
        return page(connection, portfolio, 0, limit, matched=False)
    condition, ids = among(connection, "c.policy_id", owners)
    found = _select(connection, portfolio, f"AND {condition} AND {_PERIOD} IS NULL", [ids], with_period=True)
    return found.sort("id").head(limit)


def disagreements(
    connection: Connection, portfolio: Portfolio, limit: int, *, complete: bool
) -> tuple[int, pl.DataFrame]:
    """How many periods have a count below the number of their claims or, if `complete`, above it.

    It also gives the first of them.
    """
    query, listed = query_of(connection), totals.LISTED
    below = totals.total(query, portfolio, "below")
    above = totals.total(query, portfolio, "above") if complete else 0
    condition, ids = among(connection, "policy_id", totals.policies_with(query, portfolio, "below", limit))
    schema = {"policy_id": pl.String(), "period": period_schema(portfolio.definition)["period"]}
    schema |= dict.fromkeys(("claims", "listed_claims"), pl.Int64())

    def first(where: str, *values: Any) -> pl.DataFrame:
        sql = f"SELECT policy_id, period, claims, {listed} FROM periods p WHERE portfolio_id = ? AND {where}"
        return bulk.select(connection, f"{sql} ORDER BY 1, 2 LIMIT ?", (portfolio.id, *values), schema)

    found = [
        first(f"{condition} AND claims < {listed}", ids, limit),
        first(f"claims > 0 AND claims > {listed}", min(above, limit)),
    ]
    return below + above, pl.concat(found).sort("policy_id", "period").head(limit)


def ids_of(query: Query, portfolio: Portfolio, policy_id: str) -> set[str]:
    """The ids of a policy's claims and of their accidents."""
    sql = "SELECT claim_id, accident_id FROM claims WHERE portfolio_id = ? AND policy_id = ?"
    return {name for row in query(sql, (portfolio.id, policy_id)) for name in row if name}
