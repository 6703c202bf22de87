"""A portfolio's own commercial scales."""

import json
from typing import Any

import sqlalchemy as sa

from service.store import database
from service.store.database import Connection, Query, record, records
from service.store.schema import now, scales
from service.store.tables.portfolios import Portfolio

_SHOWN = sa.select(scales.c.name, scales.c.document.label("scale"), scales.c.created_at, scales.c.created_by)


def put(
    connection: Connection, portfolio: Portfolio, name: str, document: dict[str, Any], actor: str
) -> None:
    key = {"portfolio_id": portfolio.id, "name": name}
    database.put(connection, scales, **key, document=document, created_at=now(), created_by=actor)


def document(query: Query, portfolio: Portfolio, name: str) -> dict[str, Any] | None:
    sql = "SELECT CAST(document AS TEXT) FROM scales WHERE portfolio_id = ? AND name = ?"
    return next((json.loads(text) for (text,) in query(sql, (portfolio.id, name))), None)


def find(connection: Connection, portfolio: Portfolio, name: str) -> dict[str, Any] | None:
    return record(connection, _SHOWN.where(scales.c.portfolio_id == portfolio.id, scales.c.name == name))


def listed(connection: Connection, portfolio: Portfolio, after: str, limit: int) -> list[dict[str, Any]]:
    statement = _SHOWN.where(scales.c.portfolio_id == portfolio.id, scales.c.name > after)
    return records(connection, statement.order_by(scales.c.name).limit(limit))


def delete(connection: Connection, portfolio: Portfolio, name: str) -> bool:
    return connection.execute(scales.delete().filter_by(portfolio_id=portfolio.id, name=name)).rowcount > 0
