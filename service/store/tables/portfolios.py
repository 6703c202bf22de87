"""Portfolios, and the spellings of their levels."""

import datetime as dt
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import sqlalchemy as sa

from core.history.definition import Definition
from core.history.latest import last_credible_year
from core.text import level_key
from service.store import schema, totals
from service.store.database import Connection, Query, lock, query_of, upsert
from service.store.days import from_day, to_day
from service.store.schedule import Schedule, ScheduleEntry, from_text
from service.store.schema import levels, portfolios


@dataclass(frozen=True, slots=True)
class Portfolio:
    id: int
    name: str
    definition: Definition
    observed_until: dt.date | None
    active_version: int | None  # under a schedule, the model of a term that starts today
    schedule: Schedule | None = None  # None while one model rates every term
    latest_period: int | None = None  # the last numbered one that an import gave exposure


def schedule_of(portfolio: Portfolio) -> Schedule:
    """The portfolio's schedule, also if that is one model for every term, or none."""
    version = portfolio.active_version
    return portfolio.schedule or Schedule((ScheduleEntry(version=version, start=None),) if version else ())


@lru_cache(maxsize=256)
def _definition(text: str) -> Definition:
    return Definition.model_validate_json(text)


def find(query: Query, name: str) -> Portfolio | None:
    sql = (
        "SELECT id, definition, observed_until, active_version, schedule, latest_period"
        " FROM portfolios WHERE name = ?"
    )
    for number, text, until, active, scheduled, latest in query(sql, (name,)):
        definition, observed_until = _definition(text), None if until is None else from_day(until)
        if schedule := scheduled and from_text(scheduled, definition.dated):
            active = schedule.entry_on(dt.date.today()).version
        return Portfolio(number, name, definition, observed_until, active, schedule, latest)
    return None


def names(connection: Connection, after: str, limit: int, among: frozenset[str] | None) -> list[str]:
    name = portfolios.c.name
    chosen = sa.true() if among is None else name.in_(among)
    return list(connection.scalars(sa.select(name).where(name > after, chosen).order_by(name).limit(limit)))


def lock_history(connection: Connection, name: str, policy_id: str | None = None) -> None:
    """Keeps other writers off the whole history, or off one policy's."""
    lock(connection, f"history/{name}", shared=policy_id is not None)
    if policy_id is not None:
        lock(connection, f"policy/{name}/{policy_id}")


def hold(connection: Connection, name: str, *, alone: bool = False) -> None:
    """Keeps the portfolio from being redefined or deleted; `alone` is for those who do that."""
    lock(connection, f"portfolio/{name}", shared=not alone)


def create(connection: Connection, name: str, definition: Definition, actor: str) -> None:
    text = definition.model_dump_json()
    connection.execute(
        portfolios.insert().values(name=name, definition=text, last_version=0, created_by=actor)
    )
    count_anew(connection, name)


def count_anew(connection: Connection, name: str) -> None:
    """Has the portfolio's totals counted from its history, when the transaction commits."""
    if portfolio := find(query_of(connection), name):
        lock_history(connection, name)
        totals.touch_all(connection, portfolio)


def _update(connection: Connection, name: str, **values: Any) -> None:
    connection.execute(portfolios.update().where(portfolios.c.name == name).values(values))


def redefine(connection: Connection, name: str, definition: Definition) -> None:
    _update(connection, name, definition=definition.model_dump_json())


def set_observed_until(connection: Connection, name: str, day: dt.date | None) -> None:
    _update(connection, name, observed_until=day and to_day(day))


def set_latest_period(connection: Connection, name: str, period: int | None) -> None:
    _update(connection, name, latest_period=period)


def latest_period(query: Query, portfolio: Portfolio) -> int | None:
    """The period that shows the first share of a `development`: the last that an import gave exposure.

    Where no import has given any, it is the last with exposure, which takes a pass over the periods.
    """
    if portfolio.latest_period is not None or portfolio.definition.dated:
        return portfolio.latest_period
    sql = (
        "SELECT coalesce(max(CASE WHEN period <= ? THEN period END), max(period))"
        " FROM periods WHERE portfolio_id = ? AND exposure > 0"
    )
    return query(sql, (last_credible_year(), portfolio.id))[0][0]  # type: ignore[no-any-return]


def has(connection: Connection, portfolio: Portfolio, table: str) -> bool:
    column = schema.metadata.tables[table].c.portfolio_id
    return connection.scalar(sa.select(column).where(column == portfolio.id).limit(1)) is not None


def size(connection: Connection, portfolio: Portfolio, table: str) -> int:
    """How many of a table's rows are the portfolio's."""
    column = schema.metadata.tables[table].c.portfolio_id
    return connection.scalar(sa.select(sa.func.count()).where(column == portfolio.id)) or 0


def clear(connection: Connection, portfolio: Portfolio, *tables: str) -> None:
    """Deletes all the portfolio's rows from these tables."""
    if {"periods", "claims"}.intersection(tables):
        totals.touch_all(connection, portfolio)
    _delete_rows(connection, portfolio, tables)


def _delete_rows(connection: Connection, portfolio: Portfolio, tables: Iterable[str]) -> None:
    for table in (schema.metadata.tables[name] for name in tables):
        connection.execute(table.delete().where(table.c.portfolio_id == portfolio.id))


def delete(connection: Connection, portfolio: Portfolio) -> None:
    children = [table.name for table in reversed(schema.metadata.sorted_tables) if "portfolio_id" in table.c]
    _delete_rows(connection, portfolio, children)
    connection.execute(portfolios.delete().where(portfolios.c.id == portfolio.id))


def known_levels(connection: Connection, portfolio: Portfolio) -> dict[str, list[str]]:
    """The stored spellings of levels, by the history's column: `factor:Usage`, or `type` for claims."""
    found: dict[str, list[str]] = {}
    statement = sa.select(levels).where(levels.c.portfolio_id == portfolio.id).order_by(levels.c.key)
    for row in connection.execute(statement):
        found.setdefault(row.field, []).append(row.level)
    return found


def levels_of(query: Query, portfolio: Portfolio, field: str) -> list[str]:
    """Every level that one column of the history has ever had."""
    rows = query("SELECT level FROM levels WHERE portfolio_id = ? AND field = ?", (portfolio.id, field))
    return [level for (level,) in rows]


def add_levels(connection: Connection, portfolio: Portfolio, spellings: Mapping[str, Iterable[str]]) -> None:
    rows = [
        {"portfolio_id": portfolio.id, "field": field, "key": level_key(level), "level": level}
        for field in sorted(spellings)
        for level in spellings[field]
    ]
    if rows:
        connection.execute(upsert(connection, levels).on_conflict_do_nothing(), rows)


def spelling(connection: Connection, portfolio: Portfolio, field: str, level: str) -> str:
    """The stored spelling of a level; a new level is stored as given."""
    statement = sa.select(levels.c.level).filter_by(
        portfolio_id=portfolio.id, field=field, key=level_key(level)
    )
    if (found := connection.scalar(statement)) is None:
        add_levels(connection, portfolio, {field: [level]})
        found = connection.scalar(statement)
    return str(found)
