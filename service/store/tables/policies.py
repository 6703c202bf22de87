"""One policy's history, row by row."""

import json
from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa
from pydantic_core import from_json

from core.history.periods import Claim, FactorValue, Period, When
from service.store.database import Connection, Query, put
from service.store.days import from_day, to_day
from service.store.schema import claims, periods
from service.store.tables.portfolios import Portfolio

# Claim `c` falls in period `p`.
MATCH = (
    "c.portfolio_id = p.portfolio_id AND c.policy_id = p.policy_id"
    " AND c.moment BETWEEN p.period AND COALESCE(p.last_day, p.period)"
)
_FIELDS = (
    "p.policy_id, p.period, p.last_day, p.exposure, p.claims, p.factors, p.claims_by_type,"
    " p.prior_frequency, p.base_premium, p.group_id"
)
# One statement, so that counts and claims come from one state of the database.
_SELECT = (
    f"SELECT {_FIELDS}, c.id, c.claim_id, c.day, c.type, c.cost, c.fault_share, c.severe"
    f" FROM periods p LEFT JOIN claims c ON {MATCH}"
    " WHERE p.portfolio_id = ? AND p.policy_id {} ORDER BY p.policy_id, p.period, c.id"
)
_OF_POLICY = _SELECT.format("= ?")


def _histories(rows: list[Any], portfolio: Portfolio) -> dict[str, list[Period]]:
    found: dict[str, list[Period]] = {}
    names = portfolio.definition.factors
    key = text = None
    factors: dict[str, FactorValue] = {}
    for row in rows:
        if row[:2] != key:
            key = row[:2]
            policy_id, start, last, exposure, count, stored, by_type, prior, premium, group = row[:10]
            if stored != text:  # most periods repeat the factors of the one before
                text, factors = stored, from_json(stored)
                if len(factors) != len(names):  # a factor has since left the definition
                    factors = {name: factors[name] for name in names}
            when, end = (start, None) if last is None else (from_day(start), from_day(last))
            types = by_type and from_json(by_type)
            period = Period(when, exposure, count, factors, end, prior, premium, group, types)
            found.setdefault(policy_id, []).append(period)
        if row[10] is not None:
            claim_id, day, kind, cost, fault_share, severe = row[11:]
            date = None if day is None else from_day(day)
            claim = Claim(claim_id, date, kind, cost, fault_share, None if severe is None else bool(severe))
            period.claim_details += (claim,)
    return found


def history(query: Query, portfolio: Portfolio, policy_id: str) -> list[Period]:
    """Reads a policy's periods in order of time. An unknown policy has none."""
    return _histories(query(_OF_POLICY, (portfolio.id, policy_id)), portfolio).get(policy_id, [])


def histories(query: Query, portfolio: Portfolio, policy_ids: Sequence[str]) -> dict[str, list[Period]]:
    sql = _SELECT.format(f"IN ({', '.join('?' * len(policy_ids))})")
    return _histories(query(sql, (portfolio.id, *policy_ids)), portfolio) if policy_ids else {}


def members(query: Query, portfolio: Portfolio, group: str) -> dict[str, list[Period]]:
    """The whole history of each policy that has a period in the group."""
    sql = _SELECT.format("IN (SELECT policy_id FROM periods WHERE portfolio_id = ? AND group_id = ?)")
    return _histories(query(sql, (portfolio.id, portfolio.id, group)), portfolio)


def ids(connection: Connection, portfolio: Portfolio, after: str, limit: int) -> list[str]:
    policy = periods.c.policy_id
    statement = sa.select(policy).where(periods.c.portfolio_id == portfolio.id, policy > after)
    return list(connection.scalars(statement.distinct().order_by(policy).limit(limit)))


def _compact(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))


def put_period(connection: Connection, portfolio: Portfolio, policy_id: str, period: Period) -> None:
    put(
        connection,
        periods,
        portfolio_id=portfolio.id,
        policy_id=policy_id,
        period=to_day(period.period),
        last_day=period.end and to_day(period.end),
        exposure=period.exposure,
        claims=period.claims,
        factors=_compact(period.factors),
        claims_by_type=_compact(period.claims_by_type) if period.claims_by_type else None,
        prior_frequency=period.prior_frequency,
        base_premium=period.base_premium,
        group_id=period.group,
    )


def delete_period(connection: Connection, portfolio: Portfolio, policy_id: str, period: When) -> bool:
    """Its claims stay, unmatched, so that they count again if the period is stored anew."""
    where = {"portfolio_id": portfolio.id, "policy_id": policy_id, "period": to_day(period)}
    return connection.execute(periods.delete().filter_by(**where)).rowcount > 0


def delete(connection: Connection, portfolio: Portfolio, policy_id: str) -> dict[str, int]:
    """Deletes a policy's periods and claims, and counts them."""
    where = {"portfolio_id": portfolio.id, "policy_id": policy_id}
    return {
        table.name: connection.execute(table.delete().filter_by(**where)).rowcount
        for table in (periods, claims)
    }


def recount(connection: Connection, portfolio: Portfolio, policy_id: str | None = None) -> None:
    """Sets counts from the stored claims, in a portfolio with no `claims` column."""
    if portfolio.definition.columns.claims is None:
        count = f"(SELECT count(*) FROM claims c WHERE {MATCH})"
        sql = (
            f"UPDATE periods AS p SET claims = {count} WHERE portfolio_id = :portfolio AND claims <> {count}"
        )
        sql += "" if policy_id is None else " AND policy_id = :policy"
        connection.execute(sa.text(sql), {"portfolio": portfolio.id, "policy": policy_id})
