"""One policy's history, row by row."""

import json
from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa
from pydantic_core import from_json

from core.history.periods import Claim, FactorValue, Period, PlacedClaim, PolicyHistory, When, holder
from service.store.database import Connection, Query, put
from service.store.days import from_day, to_day
from service.store.schema import claims, periods
from service.store.tables.portfolios import Portfolio

# Claim `c` falls in period `p`.
MATCH = (
    "c.portfolio_id = p.portfolio_id AND c.policy_id = p.policy_id"
    " AND c.moment BETWEEN p.period AND COALESCE(p.last_day, p.period)"
)
# One statement, so that counts and claims come from one state of the database. A row is a period (0) or a
# claim (1); a claim's fields ride in the columns of the same type, which keeps the rows narrow.
_SELECT = (
    "SELECT policy_id, 0, period, last_day, exposure, claims, factors, claims_by_type, prior_frequency,"
    " base_premium, group_id, term_end, cancelled, external, billed_coefficient, billed_level, amount,"
    " scale_version FROM periods WHERE portfolio_id = ? AND policy_id {0}"
    " UNION ALL SELECT policy_id, 1, id, day, cost, moment, claim_id, type, fault_share,"
    " CASE WHEN live THEN 1 END, accident_id, reported, severe, waived, NULL, NULL, NULL, NULL"
    " FROM claims WHERE portfolio_id = ? AND policy_id {0}"
)
_OF_POLICY = _SELECT.format("= ?")
_NONE_OF_THE_REST = (None,) * 6


def _claim(row: Sequence[Any], dated: bool) -> PlacedClaim:
    day, cost, moment, claim_id, kind, fault_share, live, accident_id, reported, severe, waived = row[3:14]
    claim = Claim(
        claim_id,
        None if day is None else from_day(day),
        kind,
        cost,
        fault_share,
        None if severe is None else bool(severe),
        None if reported is None else from_day(reported),
        accident_id,
        bool(waived),
    )
    return PlacedClaim(from_day(moment) if dated else moment, claim, bool(live))


def _histories(rows: list[Any], portfolio: Portfolio) -> dict[str, PolicyHistory]:
    found: dict[str, PolicyHistory] = {}
    names = portfolio.definition.factors
    owner = text = None
    factors: dict[str, FactorValue] = {}
    rows.sort()  # the first three columns are unique: by policy, its periods in time, then its claims
    for row in rows:
        if row[0] != owner:
            owner = row[0]
            history = found[owner] = PolicyHistory([])
        if row[1]:
            placed = _claim(row, portfolio.definition.dated)
            if period := holder(history.periods, placed.moment):
                period.claim_details += (placed.claim,)
            else:
                history.unmatched += (placed,)
            continue
        start, last, exposure, count, stored, by_type, prior, premium, group, term_end = row[2:12]
        if stored != text:  # most periods repeat the factors of the one before
            text, factors = stored, from_json(stored)
            if len(factors) != len(names):  # a factor has since left the definition
                factors = {name: factors[name] for name in names}
        when, end = (start, None) if last is None else (from_day(start), from_day(last))
        types = by_type and from_json(by_type)
        period = Period(when, exposure, count, factors, end, prior, premium, group, types)
        if term_end is not None:
            period.term_end = from_day(term_end)
        if row[12:] != _NONE_OF_THE_REST:
            period.cancelled, period.external = bool(row[12]), bool(row[13])
            period.billed_coefficient, period.billed_level, period.amount, period.scale_version = row[14:]
        history.periods.append(period)
    return found


def read(query: Query, portfolio: Portfolio, policy_id: str) -> PolicyHistory:
    """Reads a policy's periods and its unmatched claims. An unknown policy has none of either."""
    rows = query(_OF_POLICY, (portfolio.id, policy_id, portfolio.id, policy_id))
    return _histories(rows, portfolio).get(policy_id) or PolicyHistory([])


def read_whole(query: Query, portfolio: Portfolio, policy_id: str) -> tuple[list[Period], list[PlacedClaim]]:
    """Reads a policy's periods and, beside them, all of its claims in the order in which they were stored."""
    rows = sorted(query(_OF_POLICY, (portfolio.id, policy_id, portfolio.id, policy_id)))
    found = _histories([row for row in rows if not row[1]], portfolio)
    placed = [_claim(row, portfolio.definition.dated) for row in rows if row[1]]
    return found[policy_id].periods if found else [], placed


def read_many(query: Query, portfolio: Portfolio, policy_ids: Sequence[str]) -> dict[str, PolicyHistory]:
    """Reads those of the policies that have a period."""
    sql = _SELECT.format(f"IN ({', '.join('?' * len(policy_ids))})")
    found = _histories(query(sql, (portfolio.id, *policy_ids) * 2), portfolio) if policy_ids else {}
    return {policy_id: each for policy_id, each in found.items() if each.periods}


def history(query: Query, portfolio: Portfolio, policy_id: str) -> list[Period]:
    """Reads a policy's periods in order of time. An unknown policy has none."""
    return read(query, portfolio, policy_id).periods


def members(query: Query, portfolio: Portfolio, group: str) -> dict[str, list[Period]]:
    """The whole history of each policy that has a period in the group."""
    sql = _SELECT.format("IN (SELECT policy_id FROM periods WHERE portfolio_id = ? AND group_id = ?)")
    found = _histories(query(sql, (portfolio.id, portfolio.id, group) * 2), portfolio)
    return {policy_id: each.periods for policy_id, each in found.items()}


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
        term_end=period.term_end and to_day(period.term_end),
        cancelled=period.cancelled or None,
        external=period.external or None,
        billed_coefficient=period.billed_coefficient,
        billed_level=period.billed_level,
        amount=period.amount,
        scale_version=period.scale_version,
    )


def delete_period(connection: Connection, portfolio: Portfolio, policy_id: str, period: When) -> None:
    """Its claims stay, unmatched, so that they count again if the period is stored anew."""
    where = {"portfolio_id": portfolio.id, "policy_id": policy_id, "period": to_day(period)}
    connection.execute(periods.delete().filter_by(**where))


def delete(connection: Connection, portfolio: Portfolio, policy_id: str) -> dict[str, int]:
    """Deletes a policy's periods and claims, and counts them."""
    where = {"portfolio_id": portfolio.id, "policy_id": policy_id}
    return {
        table.name: connection.execute(table.delete().filter_by(**where)).rowcount
        for table in (periods, claims)
    }


def recount(connection: Connection, portfolio: Portfolio) -> None:
    """Sets counts from the stored claims, in a portfolio with no `claims` column."""
    if portfolio.definition.columns.claims is None:
        count = f"(SELECT count(*) FROM claims c WHERE {MATCH})"
        sql = (
            f"UPDATE periods AS p SET claims = {count} WHERE portfolio_id = :portfolio AND claims <> {count}"
        )
        connection.execute(sa.text(sql), {"portfolio": portfolio.id})
