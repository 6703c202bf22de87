"""The totals of each portfolio's history, kept up to date so that nothing has to pass over it for them.

Whatever writes periods or claims calls `touch` first, which tallies those policies as they are. Just before
the commit they are tallied again, and the difference is added to the table `totals`. No rating rests on it.
"""

import json
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, Literal, Protocol

from core.history.calendar import OPEN_YEARS
from core.history.definition import Definition
from service.store.database import Connection, Query, among, execute_many, last_step, query_of, rows_from
from service.store.schema import MATCH

# Each total has a name and a key. Most have one, empty, key. These have many:
#   start       rows, by the first day or the number of their period
#   accepted    the same, of accepted terms alone
#   long        periods long enough to be open, by [period, last_day, term_end, exposure]
#   exposure    that of all other periods, by the place of each digit, so that no sum is ever rounded
#   unmatched   claims that fall in no period, by policy
#   below       periods whose count is below the number of their claims, by policy
# `above` is the periods whose count is higher than that number, and `writes` only ever rises.
Name = Literal["rows", "policies", "claims", "listed", "above", "writes", "unmatched", "below"]
Tally = Counter[tuple[str, str]]

LISTED = f"(SELECT count(*) FROM claims c WHERE {MATCH})"
_CLAIMANTS = (
    "SELECT portfolio_id, policy_id, count(*) AS listed, min(moment) AS earliest, max(moment) AS latest"
    " FROM claims WHERE {} GROUP BY portfolio_id, policy_id"
)
# Counted from the periods' side. SQLite copies a long `accepted` ledger each time that it seeks beside one.
_MATCHED = (
    f"(SELECT CAST(COALESCE(sum({LISTED}), 0) AS BIGINT) FROM periods p"
    " WHERE p.portfolio_id = own.portfolio_id AND p.policy_id = own.policy_id"
    " AND p.period <= own.latest AND COALESCE(p.last_day, p.period) >= own.earliest)"
)
_IS_LONG = f"last_day - period >= {365 * OPEN_YEARS}"
_UNIT, _DIGIT_BITS = 2**96, 24
_POLICIES_AT_ONCE = 25_000


class Counted(Protocol):
    """What the totals need of a portfolio."""

    @property
    def id(self) -> int: ...

    @property
    def definition(self) -> Definition: ...


def _tally(connection: Connection, portfolio: Counted, policy_ids: Collection[str] | None) -> Tally:
    """Counts these policies as they are stored, or all of them."""
    where, values, found = "portfolio_id = ?", [portfolio.id], Tally()
    if policy_ids is not None:
        condition, ids = among(connection, "policy_id", policy_ids)
        where, values = f"{where} AND {condition}", [*values, ids]
    units, query, source = 0, query_of(connection), f"FROM periods WHERE {where}"
    sql = f"SELECT exposure, count(*), sum(claims) {source} AND NOT COALESCE({_IS_LONG}, false) GROUP BY 1"
    for years, rows, claims in rows_from(connection, sql, values):
        numerator, denominator = years.as_integer_ratio()
        units += rows * (numerator * _UNIT // denominator)
        found.update({("rows", ""): rows, ("claims", ""): claims})
    sql = f"SELECT period, last_day, term_end, exposure, count(*), sum(claims) {source} AND {_IS_LONG}"
    for *alike, rows, claims in (
        query(f"{sql} GROUP BY 1, 2, 3, 4", values) if portfolio.definition.dated else ()
    ):
        found.update({("rows", ""): rows, ("claims", ""): claims, ("long", json.dumps(alike)): rows})
    for place in range(0, units.bit_length(), _DIGIT_BITS):
        found["exposure", str(place)] = (units >> place) % 2**_DIGIT_BITS
    statements = [
        f"SELECT 'policies', '', count(DISTINCT policy_id) {source}",
        f"SELECT 'start', CAST(period AS TEXT), count(*) {source} GROUP BY period",
        f"SELECT 'accepted', CAST(period AS TEXT), count(*) {source} AND accepted IS NOT NULL GROUP BY 2",
        f"SELECT 'listed', '', count(*) FROM claims WHERE {where}",
        f"SELECT 'unmatched', policy_id, listed - {_MATCHED} FROM ({_CLAIMANTS.format(where)}) AS own"
        f" WHERE listed > {_MATCHED}",
    ]
    if portfolio.definition.columns.claims:
        statements += [
            f"SELECT 'above', '', count(*) FROM periods p WHERE {where} AND claims > 0 AND claims > {LISTED}",
            f"SELECT 'below', policy_id, count(*) FROM periods p WHERE {where}"
            f" AND policy_id IN (SELECT policy_id FROM claims WHERE {where}) AND claims < {LISTED}"
            " GROUP BY policy_id",
        ]
    sql = " UNION ALL ".join(statements)
    found.update({(name, key): count for name, key, count in query(sql, values * sql.count(where))})
    return found


@dataclass
class _Pending:
    """What one transaction has yet to add to a portfolio's totals."""

    portfolio: Counted
    everything: bool = False
    policies: set[str] = field(default_factory=set)  # `change` lacks their tally after the write
    change: Tally = field(default_factory=Tally)

    def tally_again(self, connection: Connection) -> None:
        if self.policies:
            self.change.update(_tally(connection, self.portfolio, self.policies))
            self.policies = set()

    def __call__(self, connection: Connection) -> None:
        number = self.portfolio.id
        if self.everything:
            sql = "DELETE FROM totals WHERE portfolio_id = ? AND name <> 'writes'"
            execute_many(connection, sql, [(number,)])
            self.change = _tally(connection, self.portfolio, None)
        else:
            self.tally_again(connection)
        if not self.change and not self.everything:
            return
        # `writes` comes first, so writers of one portfolio take turns from here to the commit.
        changes = [(number, *key, count) for key, count in self.change.items() if count]
        add = "ON CONFLICT (portfolio_id, name, key) DO UPDATE SET count = totals.count + excluded.count"
        sql = f"INSERT INTO totals (portfolio_id, name, key, count) VALUES (?, ?, ?, ?) {add}"
        execute_many(connection, sql, [(number, "writes", "", 1), *changes])
        sql = "DELETE FROM totals WHERE portfolio_id = ? AND name = ? AND key = ? AND count = 0"
        execute_many(connection, sql, [change[:3] for change in changes if change[3] < 0])
        self.everything, self.policies, self.change = False, set(), Tally()


def _pending(connection: Connection, portfolio: Counted) -> _Pending:
    return last_step(connection, ("totals", portfolio.id), _Pending(portfolio))


def touch(connection: Connection, portfolio: Counted, policy_ids: Iterable[str]) -> None:
    """Call it before each write of these policies' periods or claims, while holding their lock."""
    pending = _pending(connection, portfolio)
    if pending.everything or (ids := set(policy_ids)) <= pending.policies:
        return
    if len(pending.policies) > _POLICIES_AT_ONCE:
        pending.tally_again(connection)
    pending.change.subtract(_tally(connection, portfolio, ids - pending.policies))
    pending.policies |= ids


def touch_all(connection: Connection, portfolio: Counted) -> None:
    """Has the whole history counted anew, for a write that holds its lock and may change most of it."""
    _pending(connection, portfolio).everything = True


def settle(connection: Connection, portfolio: Counted) -> None:
    """Brings the totals up to date before the commit, for a write that holds the whole history's lock."""
    _pending(connection, portfolio)(connection)


def total(query: Query, portfolio: Counted, name: Name) -> int:
    """One of the totals, over all its keys."""
    sql = "SELECT sum(count) FROM totals WHERE portfolio_id = ? AND name = ?"
    return int(query(sql, (portfolio.id, name))[0][0] or 0)


def policies_with(query: Query, portfolio: Counted, name: Name, limit: int) -> list[str]:
    """The first policies, in order of id, that have a part in `unmatched` or in `below`."""
    sql = "SELECT key FROM totals WHERE portfolio_id = ? AND name = ? ORDER BY key LIMIT ?"
    return [key for (key,) in query(sql, (portfolio.id, name, limit))]


def _by_key(query: Query, portfolio: Counted, name: str) -> list[tuple[str, int]]:
    return query("SELECT key, count FROM totals WHERE portfolio_id = ? AND name = ?", (portfolio.id, name))


def extent(query: Query, portfolio: Counted) -> tuple[int | None, int | None]:
    """The first period and the last, as they are stored."""
    ends = "min(CAST(key AS INTEGER)), max(CAST(key AS INTEGER))"
    sql = f"SELECT {ends} FROM totals WHERE portfolio_id = ? AND name = 'start'"
    first, last = query(sql, (portfolio.id,))[0]
    return first, last


def starting(query: Query, portfolio: Counted, after: int, last: int) -> int:
    """How many periods start in this time, but for accepted terms, which are stored ahead of their claims."""
    every, accepted = (
        sum(count for day, count in _by_key(query, portfolio, name) if after < int(day) <= last)
        for name in ("start", "accepted")
    )
    return every - accepted


def exposure(query: Query, portfolio: Counted) -> float:
    """The exposure of all but the `long_periods`."""
    units = sum(count << int(place) for place, count in _by_key(query, portfolio, "exposure"))
    return float(Fraction(units, _UNIT))


def long_periods(query: Query, portfolio: Counted) -> list[tuple[Any, ...]]:
    """The periods long enough to be open: start, last day, `term_end`, exposure, and how many are alike."""
    return [(*json.loads(key), rows) for key, rows in sorted(_by_key(query, portfolio, "long"))]


def uncounted(query: Query) -> list[str]:
    """The names of the portfolios that have no totals yet, as those of an earlier release."""
    kept = "SELECT 1 FROM totals WHERE portfolio_id = portfolios.id AND name = 'writes'"
    return [
        name for (name,) in query(f"SELECT name FROM portfolios WHERE NOT EXISTS ({kept}) ORDER BY 1", ())
    ]
