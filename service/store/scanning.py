"""Reads a portfolio's whole history, in parts that any connection to the same state can read."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import polars as pl

from core.history.periods import CLAIM_SCHEMA, History, period_schema
from service.store import bulk, columns
from service.store.bulk import PolicyRange, Schema
from service.store.database import Connection
from service.store.schema import STORED_AS
from service.store.tables.periods import flags_filled, periods_where
from service.store.tables.policies import MATCH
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
        return PolicyRange(self.ranges[0].after, self.ranges[-1].last)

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
        return periods_where(connection, self.portfolio, schema, *policies.condition("p"))

    def _claims(self, connection: Connection, optional: Schema) -> pl.DataFrame:
        when = period_schema(self.portfolio.definition)["period"]
        schema = CLAIM_SCHEMA | optional | {"moment": when}
        names = ", ".join(f"c.{STORED_AS.get(name, name)}" for name in schema)
        condition, bounds = self.whole.condition("c")
        sql = (
            f"SELECT {names}, p.period FROM claims c LEFT JOIN periods p ON {MATCH}"
            f" WHERE c.portfolio_id = ? AND {condition} ORDER BY c.policy_id, p.period NULLS LAST, c.id"
        )
        claims = bulk.select(connection, sql, [self.portfolio.id, *bounds], schema | {"period": when})
        return flags_filled(claims, optional)


def parts(connection: Connection, portfolio: Portfolio, rows: int) -> Iterator[Part]:
    """Divides the history, in order of policy, into parts of about `rows` rows. The last may have none."""
    of_periods = bulk.in_use(connection, portfolio, "periods")
    of_claims = bulk.in_use(connection, portfolio, "claims") if has(connection, portfolio, "claims") else None
    cells = rows * (1 + sum(map(len, bulk.packed_columns(portfolio.definition).values())))
    statements = -(-cells // columns.CELLS_AT_ONCE)
    ranges = bulk.policy_ranges(connection, portfolio, "periods", -(-rows // statements))
    while own := tuple(islice(ranges, statements)):
        yield Part(portfolio, of_periods, of_claims, own)


def scan(connection: Connection, portfolio: Portfolio, rows: int) -> Iterator[History]:
    """Reads the `parts` that have any rows, one by one."""
    for part in parts(connection, portfolio, rows):
        if not (history := part.read(connection)).periods.is_empty():
            yield history
