"""One policy's history, row by row."""

import datetime as dt
import json
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from operator import itemgetter
from typing import Any

import sqlalchemy as sa
from pydantic_core import from_json

from core.history.fields import CLAIM_FIELDS, PERIOD_FIELDS, Declared
from core.history.periods import Claim, FactorValue, Period, PlacedClaim, PolicyHistory, When
from core.limits import expect
from service.store import totals
from service.store.database import Connection, Query, among, execute_many
from service.store.days import from_day, to_day
from service.store.schema import STORED_AS, claims, periods
from service.store.tables.portfolios import Portfolio

_PERIOD_COLUMNS = ["last_day", "exposure", "claims", "factors", "claims_by_type", "changed"]
_PERIOD_COLUMNS += [STORED_AS.get(name, name) for name in PERIOD_FIELDS]
_CLAIM_COLUMNS = ["moment", "live", *(STORED_AS.get(name, name) for name in CLAIM_FIELDS)]


def _side_by_side() -> list[list[str]]:
    """Pairs each column of a claim with one of a period that has its type, so that rows stay narrow."""
    pairs = [[name, "NULL"] for name in _PERIOD_COLUMNS]
    for name in _CLAIM_COLUMNS:
        kind = claims.c[name].type.python_type
        free = (pair for pair in pairs if pair[1] == "NULL" and periods.c[pair[0]].type.python_type is kind)
        if pair := next(free, None):
            pair[1] = name
        else:
            pairs.append(["NULL", name])
    return pairs


_OF_PERIODS, _OF_CLAIMS = zip(*_side_by_side(), strict=True)
_SELECT_PERIODS = (
    f"SELECT policy_id, 0, period, {', '.join(_OF_PERIODS)} FROM periods"
    " WHERE portfolio_id = ? AND policy_id {0}"
)
# One statement, so that counts and claims come from one state of the database. A row is a period (0) or a
# claim (1).
_SELECT = (
    f"{_SELECT_PERIODS} UNION ALL SELECT policy_id, 1, id, {', '.join(_OF_CLAIMS)} FROM claims"
    " WHERE portfolio_id = ? AND policy_id {0}"
)
_OF_POLICY = _SELECT.format("= ?")
_PUT = (
    f"INSERT INTO periods (portfolio_id, policy_id, period, {', '.join(_PERIOD_COLUMNS)})"
    f" VALUES (?, ?, ?{', ?' * len(_PERIOD_COLUMNS)}) ON CONFLICT (portfolio_id, policy_id, period)"
    f" DO UPDATE SET {', '.join(f'{name} = excluded.{name}' for name in _PERIOD_COLUMNS)}"
)
_claim_cells = itemgetter(*(3 + _OF_CLAIMS.index(name) for name in _CLAIM_COLUMNS))
_CLAIM_ID = 3 + _OF_CLAIMS.index("claim_id")
_READERS: dict[str, Callable[[Any], Any]] = {"date": from_day, "end": from_day, "flag": bool}
_PERIOD_READERS, _CLAIM_READERS = (
    [(name, _READERS.get(each.kind.cell)) for name, each in fields.items()]
    for fields in (PERIOD_FIELDS, CLAIM_FIELDS)
)
_NO_VALUES = (None,) * (len(_OF_PERIODS) - 6)


def _claim(row: Sequence[Any], dated: bool) -> PlacedClaim:
    moment, live, *cells = _claim_cells(row)
    given = {
        name: read(cell) if read else cell
        for (name, read), cell in zip(_CLAIM_READERS, cells, strict=True)
        if cell is not None
    }
    return PlacedClaim(from_day(moment) if dated else moment, Claim(**given), bool(live))


def stored_values(row: Period | Claim, fields: Mapping[str, Declared]) -> dict[str, Any]:
    """The declared fields of a period or a claim by column, with a date as a number of days."""
    found = {}
    for name, field in fields.items():
        value = getattr(row, name)
        if field.kept and value is False:  # as null, which keeps the row out of the index of optional fields
            value = None
        found[STORED_AS.get(name, name)] = to_day(value) if isinstance(value, dt.date) else value
    return found


def _histories(rows: list[Any], portfolio: Portfolio) -> dict[str, PolicyHistory]:
    found: dict[str, PolicyHistory] = {}
    names = portfolio.definition.factors
    listed = defaultdict[str, list[PlacedClaim]](list)
    owner = text = None
    factors: dict[str, FactorValue] = {}
    rows.sort()  # the first three columns are unique: by policy, its periods in time, then its claims
    for row in rows:
        if row[0] != owner:
            owner = row[0]
            history = found[owner] = PolicyHistory([])
        if row[1]:
            listed[row[0]].append(_claim(row, portfolio.definition.dated))
            continue
        start, last, exposure, count, stored, by_type, changed = row[2:9]
        if stored != text:  # most periods repeat the factors of the one before
            text, factors = stored, from_json(stored)
            if len(factors) != len(names):  # a factor has since left the definition
                factors = {name: factors[name] for name in names}
        when, end = (start, None) if last is None else (from_day(start), from_day(last))
        period = Period(when, exposure, count, factors, end)
        if by_type:
            period.claims_by_type = from_json(by_type)
        if changed:
            period.changed = tuple(changed.split("\n"))
        if (cells := row[9:]) != _NO_VALUES:
            for (name, read), cell in zip(_PERIOD_READERS, cells, strict=False):
                if cell is not None:
                    setattr(period, name, read(cell) if read else cell)
        history.periods.append(period)
    for owner, placed in listed.items():
        found[owner].hold(placed)
    return found


def read(query: Query, portfolio: Portfolio, policy_id: str) -> PolicyHistory:
    """Reads a policy's periods and its unmatched claims. An unknown policy has none of either."""
    rows = query(_OF_POLICY, (portfolio.id, policy_id, portfolio.id, policy_id))
    return _histories(rows, portfolio).get(policy_id) or PolicyHistory([])


def stored_rows(query: Query, portfolio: Portfolio, policy_ids: Sequence[str]) -> dict[str, list[Any]]:
    """The rows of each policy's periods and claims, for `whole`. They are equal while it is unchanged."""
    found: dict[str, list[Any]] = {policy_id: [] for policy_id in policy_ids}
    for row in sorted(_rows_of(query, portfolio, [*found])):
        found[row[0]].append(row)
    return found


def whole(rows: list[Any], portfolio: Portfolio) -> tuple[list[Period], list[PlacedClaim]]:
    """One policy's periods and, beside them, all of its claims in the order in which they were stored."""
    found = _histories([row for row in rows if not row[1]], portfolio)
    placed = [_claim(row, portfolio.definition.dated) for row in rows if row[1]]
    return [period for history in found.values() for period in history.periods], placed


def read_whole(query: Query, portfolio: Portfolio, policy_id: str) -> tuple[list[Period], list[PlacedClaim]]:
    """Reads a policy as `whole` gives it."""
    return whole(stored_rows(query, portfolio, [policy_id])[policy_id], portfolio)


def read_again(
    query: Query, portfolio: Portfolio, policy_id: str, unchanged: Mapping[str, PlacedClaim]
) -> tuple[list[Period], list[PlacedClaim]]:
    """Does `read_whole`, but takes the claims that have these ids as they are given, which is quicker."""
    rows, dated = stored_rows(query, portfolio, [policy_id])[policy_id], portfolio.definition.dated
    placed = [unchanged.get(row[_CLAIM_ID]) or _claim(row, dated) for row in rows if row[1]]
    return whole([row for row in rows if not row[1]], portfolio)[0], placed


def periods_alone(query: Query, portfolio: Portfolio, policy_id: str) -> list[Period]:
    """Reads the periods of `read_whole`, and none of the claims."""
    rows = query(_SELECT_PERIODS.format("= ?"), (portfolio.id, policy_id))
    return whole(rows, portfolio)[0]


def never_seen(query: Query, portfolio: Portfolio, policy_ids: Sequence[str]) -> list[str]:
    """Those of the ids that have no period and no recorded quote."""
    unseen = dict.fromkeys(policy_ids)
    for table in ("periods", "quotes"):
        asked = [*unseen]
        for part in (asked[at : at + 1000] for at in range(0, len(asked), 1000)):
            among_them = f"policy_id IN ({', '.join('?' * len(part))})"
            sql = f"SELECT DISTINCT policy_id FROM {table} WHERE portfolio_id = ? AND {among_them}"
            for (policy_id,) in query(sql, (portfolio.id, *part)):
                del unseen[policy_id]
    return [*unseen]


def _rows_of(query: Query, portfolio: Portfolio, policy_ids: Sequence[str], limit: str = "") -> list[Any]:
    sql = _SELECT.format(f"IN ({', '.join('?' * len(policy_ids))})") + limit
    return query(sql, (portfolio.id, *policy_ids) * 2) if policy_ids else []


def _with_periods(rows: list[Any], portfolio: Portfolio) -> dict[str, PolicyHistory]:
    return {policy_id: each for policy_id, each in _histories(rows, portfolio).items() if each.periods}


def read_many(query: Query, portfolio: Portfolio, policy_ids: Sequence[str]) -> dict[str, PolicyHistory]:
    """Reads those of the policies that have a period."""
    return _with_periods(_rows_of(query, portfolio, policy_ids), portfolio)


def read_few(
    query: Query, portfolio: Portfolio, policy_ids: Sequence[str], most_rows: int
) -> dict[str, PolicyHistory] | None:
    """Does `read_many`, but gives None if the policies have more periods and claims than `most_rows`."""
    rows = _rows_of(query, portfolio, policy_ids, f" LIMIT {most_rows + 1}")
    return None if len(rows) > most_rows else _with_periods(rows, portfolio)


def count_claims(query: Query, portfolio: Portfolio, policy_id: str) -> int:
    sql = "SELECT count(*) FROM claims WHERE portfolio_id = ? AND policy_id = ?"
    return int(query(sql, (portfolio.id, policy_id))[0][0])


def history(query: Query, portfolio: Portfolio, policy_id: str) -> list[Period]:
    """Reads a policy's periods in order of time. An unknown policy has none."""
    return read(query, portfolio, policy_id).periods


def members(query: Query, portfolio: Portfolio, group: str, most_rows: int) -> dict[str, list[Period]] | None:
    """The whole history of each policy that has a period in the group. None if that is over `most_rows`."""
    sql = _SELECT.format("IN (SELECT policy_id FROM periods WHERE portfolio_id = ? AND group_id = ?)")
    rows = query(f"{sql} LIMIT {most_rows + 1}", (portfolio.id, portfolio.id, group) * 2)
    if len(rows) > most_rows:
        return None
    expect(10 * len(rows))
    found = _histories(rows, portfolio)
    return {policy_id: each.periods for policy_id, each in found.items()}


def ids(connection: Connection, portfolio: Portfolio, after: str, limit: int) -> list[str]:
    policy = periods.c.policy_id
    statement = sa.select(policy).where(periods.c.portfolio_id == portfolio.id, policy > after)
    return list(connection.scalars(statement.distinct().order_by(policy).limit(limit)))


def _compact(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))


def _cells(period: Period) -> tuple[Any, ...]:
    """A period's start and its `_PERIOD_COLUMNS`, as they are stored."""
    return (
        to_day(period.period),
        period.end and to_day(period.end),
        period.exposure,
        period.claims,
        _compact(period.factors),
        _compact(period.claims_by_type) if period.claims_by_type else None,
        "\n".join(period.changed) if period.changed else None,
        *stored_values(period, PERIOD_FIELDS).values(),
    )


def put_periods(connection: Connection, portfolio: Portfolio, given: Mapping[str, Sequence[Period]]) -> None:
    """Adds some periods to each policy, or replaces those with the same start."""
    if rows := [(portfolio.id, policy_id, *_cells(x)) for policy_id, own in given.items() for x in own]:
        totals.touch(connection, portfolio, given)
        execute_many(connection, _PUT, rows)


def delete_period(connection: Connection, portfolio: Portfolio, policy_id: str, period: When) -> None:
    """Its claims stay, unmatched, so that they count again if the period is stored anew."""
    totals.touch(connection, portfolio, [policy_id])
    where = {"portfolio_id": portfolio.id, "policy_id": policy_id, "period": to_day(period)}
    connection.execute(periods.delete().filter_by(**where))


def delete(connection: Connection, portfolio: Portfolio, policy_id: str) -> dict[str, int]:
    """Deletes a policy's periods and claims, and counts them."""
    totals.touch(connection, portfolio, [policy_id])
    where = {"portfolio_id": portfolio.id, "policy_id": policy_id}
    return {
        table.name: connection.execute(table.delete().filter_by(**where)).rowcount
        for table in (periods, claims)
    }


def recount(connection: Connection, portfolio: Portfolio, policy_ids: Collection[str] | None = None) -> None:
    """Sets the counts of these policies, or of all, from their claims, if there is no `claims` column."""
    if portfolio.definition.columns.claims is not None:
        return
    listed = totals.LISTED
    sql = f"UPDATE periods AS p SET claims = {listed} WHERE portfolio_id = ? AND claims <> {listed}"
    if policy_ids is None:
        totals.touch_all(connection, portfolio)
        execute_many(connection, sql, [(portfolio.id,)])
    else:
        totals.touch(connection, portfolio, policy_ids)
        condition, ids = among(connection, "policy_id", policy_ids)
        execute_many(connection, f"{sql} AND {condition}", [(portfolio.id, ids)])
