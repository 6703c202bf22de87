"""The recorded quotes that an underwriter works through: for each policy and term, the latest."""

from collections.abc import Sequence
from typing import NamedTuple

from core.history.periods import When
from service.store.database import Query
from service.store.days import to_day
from service.store.schedule import start_from
from service.store.tables.bills import STATUS, Status
from service.store.tables.portfolios import Portfolio

# The `+` keeps SQLite to the index of policies: that of periods would read a whole day's quotes for each.
_OVERTAKEN = (
    "EXISTS (SELECT 1 FROM quotes n WHERE n.portfolio_id = quotes.portfolio_id"
    " AND n.policy_id = quotes.policy_id AND +n.period = quotes.period AND n.position > quotes.position"
    " AND n.answer IS NOT NULL)"
)


class Entry(NamedTuple):
    quote_id: str
    job_id: str | None
    status: Status


def entries(query: Query, portfolio: Portfolio, first: When | None, last: When | None) -> Sequence[Entry]:
    """The quotes for these terms, the soonest first. An overtaken one is left out, unless it is a bill."""
    sql = (
        f"SELECT id, job_id, {STATUS}, {_OVERTAKEN} FROM quotes WHERE portfolio_id = ?"
        " AND period BETWEEN ? AND ? AND answer IS NOT NULL ORDER BY period, position"
    )
    ends = -(2**31) + 1 if first is None else to_day(first), 2**31 - 1 if last is None else to_day(last)
    rows = query(sql, (portfolio.id, *ends))
    return [Entry(*row) for *row, overtaken in rows if row[-1] == "accepted" or not overtaken]


def overtaken_policies(query: Query, job_id: str) -> list[str]:
    """The policies of a recorded renewal that have been quoted again for the same term."""
    sql = f"SELECT policy_id FROM quotes WHERE job_id = ? AND answer IS NOT NULL AND {_OVERTAKEN}"
    return [policy_id for (policy_id,) in query(sql, (job_id,))]


def last_renewed(query: Query, portfolio: Portfolio) -> When | None:
    """The latest term for which a renewal has recorded a quote."""
    sql = (
        "SELECT period FROM quotes WHERE portfolio_id = ? AND period IS NOT NULL AND job_id IS NOT NULL"
        " ORDER BY period DESC LIMIT 1"
    )
    return next((start_from(day, portfolio.definition.dated) for (day,) in query(sql, (portfolio.id,))), None)


def found_stale(query: Query, portfolio: Portfolio) -> set[str]:
    """The quotes that some recheck has found stale. They may have ceased to be."""
    rows = query("SELECT quote_id FROM stale_quotes WHERE portfolio = ?", (portfolio.name,))
    return {quote_id for (quote_id,) in rows}
