"""Recorded quotes. Their answer and inputs read back as the JSON text that was first sent."""

import datetime as dt
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields

import polars as pl
import sqlalchemy as sa

from core.history.periods import When
from service.store import bulk
from service.store.database import Connection, is_sqlite, query_of, record, records, streamed
from service.store.days import to_day
from service.store.schema import now, portfolios, quotes
from service.store.tables import bills
from service.store.tables.portfolios import Portfolio


@dataclass(frozen=True)
class QuoteRecord:
    """A recorded quote. Its `answer` and `inputs` are JSON."""

    id: str
    portfolio: str
    policy_id: str | None
    model_version: int
    answer: str
    inputs: str
    created_at: dt.datetime
    created_by: str | None
    period: int | None  # the quoted one, as the tables hold it
    refer: bool
    job_id: str | None = None
    position: int | None = None  # among all quotes, once it has been read back


_COLUMNS = [quotes.c[field.name] for field in fields(QuoteRecord) if field.name != "portfolio"]
_GIVEN = [column.name for column in _COLUMNS if column.name != "position"]
# A renewal also keeps a row, with no answer, for each policy that it could not rate.
_RATED = sa.select(*_COLUMNS, portfolios.c.name.label("portfolio")).where(
    portfolios.c.id == quotes.c.portfolio_id, quotes.c.answer.is_not(None)
)


def add(connection: Connection, portfolio: Portfolio, new: Iterable[QuoteRecord]) -> None:
    rows = [{"portfolio_id": portfolio.id, **{name: getattr(one, name) for name in _GIVEN}} for one in new]
    connection.execute(quotes.insert(), rows)


def add_renewal(
    connection: Connection, portfolio: Portfolio, job_id: str, actor: str, rows: pl.DataFrame
) -> None:
    """Stores a renewal's rows, whose JSON has been through `pack`."""
    time = now().strftime("%Y-%m-%d %H:%M:%S.%f" + ("" if is_sqlite(connection) else "+00"))
    same = {"portfolio_id": portfolio.id, "job_id": job_id, "created_by": actor, "created_at": time}
    bulk.insert(
        connection, "quotes", rows.with_columns(**{name: pl.lit(value) for name, value in same.items()})
    )


def find(connection: Connection, quote_id: str) -> QuoteRecord | None:
    return record(connection, _RATED.where(quotes.c.id == quote_id), QuoteRecord)


def find_many(connection: Connection, quote_ids: Sequence[str]) -> list[QuoteRecord]:
    parts = (quote_ids[at : at + 1000] for at in range(0, len(quote_ids), 1000))
    return [x for ids in parts for x in records(connection, _RATED.where(quotes.c.id.in_(ids)), QuoteRecord)]


def latest(
    connection: Connection,
    portfolio: Portfolio,
    before: int | None,
    limit: int,
    *,
    policy_id: str | None = None,
    status: bills.Status | None = None,
    first: When | None = None,
    last: When | None = None,
) -> Generator[QuoteRecord]:
    """The quotes before a position, latest first. `first` and `last` bound the quoted period."""
    statement = _RATED.where(quotes.c.portfolio_id == portfolio.id)
    if policy_id is not None:
        statement = statement.where(bills.of_policy(portfolio, policy_id))
    if before is not None:
        statement = statement.where(quotes.c.position < before)
    if first is not None:
        statement = statement.where(quotes.c.period >= to_day(first))
    if last is not None:
        statement = statement.where(quotes.c.period <= to_day(last))
    if status is not None:
        statement = statement.where(bills.has_status(status))
    return streamed(connection, statement.order_by(quotes.c.position.desc()).limit(limit), QuoteRecord)


def of_renewal(connection: Connection, job_id: str) -> list[tuple[str, str | None]]:
    """Each policy of a recorded renewal with its quote's id, or with None if it could not be rated."""
    sql = "SELECT policy_id, CASE WHEN answer IS NOT NULL THEN id END FROM quotes WHERE job_id = ?"
    return query_of(connection)(f"{sql} ORDER BY position", (job_id,))


def renewal_rows(connection: Connection, job_id: str) -> Iterator[list[str]]:
    position = quotes.c.position
    statement = (
        sa.select(position, quotes.c.renewal_row).filter_by(job_id=job_id).order_by(position).limit(50_000)
    )
    after = 0
    while rows := connection.execute(statement.where(position > after)).all():
        yield [row for _, row in rows]
        after = rows[-1][0]
