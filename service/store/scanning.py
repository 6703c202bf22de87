"""Reads a portfolio's history, or that of some policies, in parts that any connection can read."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import polars as pl

from core.history.calendar import EPOCH, LAST_DAY, OPEN_YEARS
from core.history.due import Window
from core.history.periods import CLAIM_SCHEMA, History, period_schema
from service.store import bulk, columns, totals
from service.store.bulk import PolicyRange, Schema
from service.store.database import Connection, among, is_sqlite, query_of
from service.store.days import to_day
from service.store.schema import ENDLESS, MATCH, STORED_AS, TERM_ENDS
from service.store.tables.periods import flags_filled, periods_where
from service.store.tables.portfolios import Portfolio, has


@dataclass(frozen=True)
class Part:
    """Some whole policies. Every part has the optional columns in which the portfolio has any value."""

    portfolio: Portfolio
    of_periods: Schema
    of_claims: Schema | None  # None if the portfolio has no claims
    ranges: Sequence[PolicyRange]  # one after another; each is as much as a statement may read

    @property
    def whole(self) -> PolicyRange:
        first, last = self.ranges[0], self.ranges[-1]
        only = None if first.only is None else [x for each in self.ranges for x in each.only or ()]
        return PolicyRange(first.after, last.last, only)

    def read(self, connection: Connection) -> History:
        periods = pl.concat([self._periods(connection, each) for each in self.ranges], rechunk=True)
        if self.of_claims is None:
            return History(periods)
        claims = self._claims(connection, self.of_claims)
        if claims["period"].has_nulls():  # a claim may have come before any period of its policy
            claims = claims.join(periods, on="policy_id", how="semi", maintain_order="left")
        return History(periods, claims)

    def _periods(self, connection: Connection, policies: PolicyRange) -> pl.DataFrame:
        schema = period_schema(self.portfolio.definition) | self.of_periods
        return periods_where(connection, self.portfolio, schema, *policies.condition(connection, "p"))

    def _claims(self, connection: Connection, optional: Schema) -> pl.DataFrame:
        when = period_schema(self.portfolio.definition)["period"]
        schema = CLAIM_SCHEMA | optional | {"moment": when}
        names = ", ".join(f"c.{STORED_AS.get(name, name)}" for name in schema)
        condition, bounds = self.whole.condition(connection, "c")
        sql = (
            f"SELECT {names}, p.period FROM claims c LEFT JOIN periods p ON {MATCH}"
            f" WHERE c.portfolio_id = ? AND {condition} ORDER BY c.policy_id, p.period NULLS LAST, c.id"
        )
        claims = bulk.select(connection, sql, [self.portfolio.id, *bounds], schema | {"period": when})
        return flags_filled(claims, optional)


def may_renew(connection: Connection, portfolio: Portfolio, window: Window) -> set[str]:
    """Some policies, among which are all that a renewal of this window takes or counts as cancelled.

    The engine decides which those are. It renews a policy on the first day of a period, on the day after
    the end of a period or of its term, or on an anniversary of one of those if the period is open.
    """
    first, last = map(to_day, window)
    is_open = f"last_day - period >= {365 * OPEN_YEARS} OR last_day >= {LAST_DAY - EPOCH}"
    # 400 years have 146,097 days, and no anniversary is 4 days from where that average puts it.
    anniversaries = (
        f"{since} - {since} / 146097 * 146097 BETWEEN 0 AND {400 * (last - first + 8)}"
        for since in (f"400 * ({last + 4} - period)", f"400 * ({last + 3} - term_end)")
    )
    ends = " OR ".join(f"{day} BETWEEN {first - 1} AND {last - 1}" for day in ("last_day", "term_end"))
    conditions = [  # each is one range of the index
        f"{TERM_ENDS} BETWEEN {first - 1} AND {last - 1}",
        f"{TERM_ENDS} >= {first} AND period BETWEEN {first} AND {last}",
        f"{TERM_ENDS} = {ENDLESS} AND ({ends} OR (({is_open}) AND ({' OR '.join(anniversaries)})))",
    ]
    source = "periods INDEXED BY ix_periods_term_ends" if is_sqlite(connection) else "periods"
    dated = f"SELECT policy_id FROM {source} WHERE portfolio_id = ? AND last_day IS NOT NULL"
    # For one statement of all three, PostgreSQL would start workers, which costs far more than they do.
    found = (query_of(connection)(f"{dated} AND {condition}", (portfolio.id,)) for condition in conditions)
    return {policy_id for rows in found for (policy_id,) in rows}


def with_fellows(connection: Connection, portfolio: Portfolio, policy_ids: set[str]) -> set[str]:
    """These policies, and every member of a group that any of them has been in."""
    if not portfolio.definition.columns.group:
        return policy_ids
    condition, ids = among(connection, "policy_id", policy_ids)
    groups = f"SELECT group_id FROM periods WHERE portfolio_id = ? AND {condition}"
    sql = f"SELECT DISTINCT policy_id FROM periods WHERE portfolio_id = ? AND group_id IN ({groups})"
    found = query_of(connection)(f"{sql} AND group_id IS NOT NULL", (portfolio.id, portfolio.id, ids))
    return policy_ids.union(policy_id for (policy_id,) in found)


def _ranges_of(ids: Sequence[str], at_once: int) -> Iterator[PolicyRange]:
    for start in range(0, len(ids), at_once):
        own = ids[start : start + at_once]
        yield PolicyRange(ids[start - 1] if start else "", own[-1], own)


def rows_in(connection: Connection, portfolio: Portfolio, policies: int | None) -> int:
    """The rows of the history, or about those of so many of its policies."""
    rows, stored = (totals.total(query_of(connection), portfolio, x) for x in ("rows", "policies"))
    return rows if policies is None else -(-rows * policies // max(stored, 1))


def parts(
    connection: Connection, portfolio: Portfolio, rows: int, only: Collection[str] | None = None
) -> Iterator[Part]:
    """Divides the history, or `only` some policies, into parts of about `rows` rows. Some may have none."""
    ids = None if only is None else pl.Series(list(only), dtype=pl.String)
    of_periods, has_claims = (
        bulk.in_use(connection, portfolio, "periods", ids),
        has(connection, portfolio, "claims"),
    )
    of_claims = bulk.in_use(connection, portfolio, "claims", ids) if has_claims else None
    cells = rows * (1 + sum(map(len, bulk.packed_columns(portfolio.definition).values())))
    statements = -(-cells // columns.CELLS_AT_ONCE)
    if only is None:
        ranges = bulk.policy_ranges(connection, portfolio, "periods", -(-rows // statements))
    else:
        each = statements * max(rows_in(connection, portfolio, len(only)), 1)
        ranges = _ranges_of(sorted(only), max(-(-rows * len(only) // each), 1))
    while own := tuple(islice(ranges, statements)):
        yield Part(portfolio, of_periods, of_claims, own)


def scan(
    connection: Connection, portfolio: Portfolio, rows: int, only: Collection[str] | None = None
) -> Iterator[History]:
    """Reads the `parts` that have any rows, one by one."""
    for part in parts(connection, portfolio, rows, only):
        if not (history := part.read(connection)).periods.is_empty():
            yield history
