"""What became of recorded quotes: their decisions, their acceptances, and the status that follows.

No status is stored. It is read from the policy's periods, so it stays true whichever write removes a term.
"""

import datetime as dt
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import sqlalchemy as sa
from pydantic import Field

from core.frozen import Frozen
from core.history.periods import When
from service.store.database import Connection, Query, insert_many, lock
from service.store.days import from_day, to_day
from service.store.schema import acceptances, corrections, decisions, now, quotes
from service.store.tables.portfolios import Portfolio

Status = Literal["offered", "referred", "approved", "declined", "accepted", "superseded"]
_IDS_AT_ONCE = 1000

# Of the acceptance `a`: a later one of its term, and the first period of that term.
_LATER = (
    "EXISTS (SELECT 1 FROM acceptances b WHERE b.portfolio_id = a.portfolio_id AND b.policy_id = a.policy_id"
    " AND b.period = a.period AND b.id > a.id{})"
)
_TERM = (
    "EXISTS (SELECT 1 FROM periods p WHERE p.portfolio_id = a.portfolio_id AND p.policy_id = a.policy_id"
    " AND p.period = a.period AND ({}))"
)
_HOLDS = f"NOT {_LATER.format('')} AND {_TERM.format('p.accepted IS NOT NULL')}"
_REPLACED = (
    f"{_LATER.format(' AND b.quote_id <> a.quote_id')}"
    f" OR {_TERM.format('p.billed_coefficient IS NOT NULL OR p.billed_level IS NOT NULL')}"
)
# Not EXISTS, for which PostgreSQL may pass over every acceptance and every period of the database.
_ANY = "(SELECT 1 FROM acceptances a WHERE {} LIMIT 1) IS NOT NULL"
_OVERTAKES = (
    "a.portfolio_id = quotes.portfolio_id AND a.policy_id = quotes.policy_id AND a.period = quotes.period"
    " AND a.quote_id <> quotes.id AND a.last_position >= quotes.position"
)
STATUS = f"""CASE
    WHEN {_ANY.format(f"a.quote_id = quotes.id AND {_HOLDS}")} THEN 'accepted'
    WHEN {_ANY.format(f"a.quote_id = quotes.id AND ({_REPLACED})")}
        OR {_ANY.format(_OVERTAKES)} THEN 'superseded'
    ELSE COALESCE(
        (
            SELECT CASE WHEN d.decision = 'decline' THEN 'declined' ELSE 'approved' END
            FROM decisions d WHERE d.quote_id = quotes.id ORDER BY d.id DESC LIMIT 1
        ),
        CASE WHEN quotes.refer THEN 'referred' ELSE 'offered' END
    ) END"""


class Decision(Frozen):
    """What a person decided about a quote."""

    decision: Literal["approve", "decline", "override"]
    reason: str
    coefficient: float | None = Field(None, description="Of an override.")
    level: str | None = Field(None, description="Of an override under a scale.")
    lapsed: bool = Field(
        False, description="A correction has put its own coefficient in the override's place."
    )
    created_at: dt.datetime
    created_by: str


class Acceptance(NamedTuple):
    """A quote, and the term that it was accepted for."""

    quote_id: str
    policy_id: str
    period: When


def _in_parts(query: Query, sql: str, values: Sequence[Any], ids: Sequence[str]) -> Iterator[Any]:
    for at in range(0, len(ids), _IDS_AT_ONCE):
        part = ids[at : at + _IDS_AT_ONCE]
        yield from query(sql.format(", ".join("?" * len(part))), (*values, *part))


def statuses(query: Query, quote_ids: Sequence[str]) -> dict[str, tuple[Status, int | None]]:
    """Each quote's status, and the number of its latest decision."""
    latest = "(SELECT max(d.id) FROM decisions d WHERE d.quote_id = quotes.id)"
    rows = _in_parts(query, f"SELECT id, {STATUS}, {latest} FROM quotes WHERE id IN ({{}})", (), quote_ids)
    return {quote_id: (status, decision) for quote_id, status, decision in rows}


def has_status(status: Status) -> sa.ColumnElement[bool]:
    """Chooses the quotes with a status. A plain test comes first, which spares most quotes the whole one."""
    likely = {
        "referred": quotes.c.refer.is_(True),
        "approved": quotes.c.id.in_(sa.select(decisions.c.quote_id)),
        "declined": quotes.c.id.in_(sa.select(decisions.c.quote_id)),
    }
    return likely.get(status, sa.true()) & (sa.literal_column(f"({STATUS})", sa.Text) == status)


def decisions_on(connection: Connection, quote_ids: Sequence[str]) -> dict[str, list[Decision]]:
    """The decisions on each quote, oldest first."""
    found = defaultdict(list)
    for at in range(0, len(quote_ids), _IDS_AT_ONCE):
        wanted = decisions.c.quote_id.in_(quote_ids[at : at + _IDS_AT_ONCE])
        for row in connection.execute(sa.select(decisions).where(wanted).order_by(decisions.c.id)).mappings():
            found[row["quote_id"]].append(Decision(**{name: row[name] for name in Decision.model_fields}))
    return found


def decide(connection: Connection, portfolio: Portfolio, quote_id: str, made: Sequence[Decision]) -> None:
    if rows := [{"portfolio_id": portfolio.id, "quote_id": quote_id, **dict(each)} for each in made]:
        connection.execute(decisions.insert(), rows)


def lock_quote(connection: Connection, quote_id: str) -> None:
    """Keeps other writers off a quote. A newcomer's has no policy whose lock would do that."""
    lock(connection, f"quote/{quote_id}")


def accept(connection: Connection, portfolio: Portfolio, actor: str, made: Sequence[Acceptance]) -> None:
    """Makes each quote its term's bill, once the periods have it. Earlier quotes for it are superseded."""
    last = connection.scalar(sa.select(sa.func.max(quotes.c.position)))
    same = {"portfolio_id": portfolio.id, "last_position": last, "created_at": now(), "created_by": actor}
    rows = [same | each._asdict() | {"period": to_day(each.period)} for each in made]
    insert_many(connection, acceptances, rows)


def _acceptance(portfolio: Portfolio, quote_id: str, policy_id: str, day: int) -> Acceptance:
    return Acceptance(quote_id, policy_id, from_day(day) if portfolio.definition.dated else day)


def accepted_terms(query: Query, portfolio: Portfolio, policy_ids: Sequence[str]) -> list[Acceptance]:
    """The accepted terms of these policies, each with the quote that is its bill."""
    sql = (
        "SELECT quote_id, policy_id, period FROM acceptances a"
        f" WHERE portfolio_id = ? AND policy_id IN ({{}}) AND {_HOLDS}"
    )
    return [_acceptance(portfolio, *row) for row in _in_parts(query, sql, (portfolio.id,), policy_ids)]


def accepted_between(query: Query, portfolio: Portfolio, first: When, last: When) -> list[Acceptance]:
    """The accepted terms that start in a window."""
    sql = (
        "SELECT quote_id, policy_id, period FROM acceptances a"
        f" WHERE portfolio_id = ? AND period BETWEEN ? AND ? AND {_HOLDS}"
    )
    return [_acceptance(portfolio, *row) for row in query(sql, (portfolio.id, to_day(first), to_day(last)))]


def quotes_between(
    query: Query, portfolio: Portfolio, first: When, last: When, wanted: Sequence[Status]
) -> list[tuple[str, str]]:
    """The policy and the id of each stored policy's quote for a day in a window that has a wanted status."""
    sql = (
        "SELECT policy_id, id FROM quotes WHERE portfolio_id = ? AND period BETWEEN ? AND ?"
        f" AND policy_id IS NOT NULL AND answer IS NOT NULL AND {STATUS} IN ({{}}) ORDER BY position"
    )
    return [*_in_parts(query, sql, (portfolio.id, to_day(first), to_day(last)), wanted)]


def last_acceptance(query: Query, portfolio: Portfolio, quote_id: str) -> Acceptance | None:
    """The term that a quote was last accepted for, whether or not it is still its bill."""
    sql = "SELECT quote_id, policy_id, period FROM acceptances WHERE quote_id = ? ORDER BY id DESC LIMIT 1"
    return next((_acceptance(portfolio, *row) for row in query(sql, (quote_id,))), None)


def accepted_before(
    query: Query, portfolio: Portfolio, policy_id: str, period: When, position: int
) -> str | None:
    """The quote that had last been accepted for a term when the quote at this position was recorded."""
    sql = (
        "SELECT quote_id FROM acceptances WHERE portfolio_id = ? AND policy_id = ? AND period = ?"
        " AND last_position < ? ORDER BY id DESC LIMIT 1"
    )
    return next((row[0] for row in query(sql, (portfolio.id, policy_id, to_day(period), position))), None)


def count_acceptances(query: Query, portfolio: Portfolio, policy_id: str) -> int:
    sql = "SELECT count(*) FROM acceptances WHERE portfolio_id = ? AND policy_id = ?"
    return int(query(sql, (portfolio.id, policy_id))[0][0])


def add_correction(connection: Connection, portfolio: Portfolio, **values: Any) -> int:
    statement = corrections.insert().returning(corrections.c.id)
    return int(connection.execute(statement, {"portfolio_id": portfolio.id, **values}).scalar_one())


def correction(connection: Connection, policy_id: str, number: int) -> str | None:
    """The answer that a correction gave, as JSON."""
    found: str | None = connection.scalar(
        sa.select(corrections.c.answer).filter_by(id=number, policy_id=policy_id)
    )
    return found


def of_policy(portfolio: Portfolio, policy_id: str) -> sa.ColumnElement[bool]:
    """Chooses a policy's quotes, with the one by which it came as a newcomer."""
    own = {"portfolio_id": portfolio.id, "policy_id": policy_id}
    recorded = sa.select(quotes.c.id).filter_by(**own).correlate(None)
    return quotes.c.id.in_(sa.union(recorded, sa.select(acceptances.c.quote_id).filter_by(**own)))


def newcomer_quotes(connection: Connection, portfolio: Portfolio, policy_id: str) -> list[str]:
    """The ids of a policy's quotes that were recorded before it had an id."""
    statement = sa.select(quotes.c.id).where(of_policy(portfolio, policy_id), quotes.c.policy_id.is_(None))
    return list(connection.scalars(statement))


def erase(connection: Connection, portfolio: Portfolio, policy_id: str) -> int:
    """Deletes a policy's quotes and all that became of them, and counts the quotes."""
    own = of_policy(portfolio, policy_id)
    connection.execute(decisions.delete().where(decisions.c.quote_id.in_(sa.select(quotes.c.id).where(own))))
    count = connection.execute(quotes.delete().where(own)).rowcount
    for table in acceptances, corrections:
        connection.execute(table.delete().filter_by(portfolio_id=portfolio.id, policy_id=policy_id))
    return count
