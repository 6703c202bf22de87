"""A portfolio's own commercial scales."""

import datetime as dt
import json

import sqlalchemy as sa

from core.frozen import Frozen
from core.rules.scales.scale import Scale, load_scale
from service.store import database
from service.store.database import Connection, Query, record, records
from service.store.schema import now, scales
from service.store.tables.portfolios import Portfolio

_SHOWN = sa.select(scales.c.name, scales.c.document.label("scale"), scales.c.created_at, scales.c.created_by)
_OWN = _SHOWN.add_columns(sa.false().label("built_in"))


class StoredScale(Frozen):
    """A commercial scale's rules, under the name that a portfolio gives them."""

    name: str
    built_in: bool
    scale: Scale
    created_at: dt.datetime | None
    created_by: str | None


def put(connection: Connection, portfolio: Portfolio, name: str, scale: Scale, actor: str) -> None:
    row = {"portfolio_id": portfolio.id, "name": name, "document": scale.model_dump(mode="json")}
    database.put(connection, scales, **row, created_at=now(), created_by=actor)


def rules(query: Query, portfolio: Portfolio, name: str) -> Scale | None:
    sql = "SELECT CAST(document AS TEXT) FROM scales WHERE portfolio_id = ? AND name = ?"
    return next((load_scale(json.loads(text)) for (text,) in query(sql, (portfolio.id, name))), None)


def find(connection: Connection, portfolio: Portfolio, name: str) -> StoredScale | None:
    statement = _OWN.where(scales.c.portfolio_id == portfolio.id, scales.c.name == name)
    return record(connection, statement, StoredScale)


def listed(connection: Connection, portfolio: Portfolio, after: str, limit: int) -> list[StoredScale]:
    statement = _OWN.where(scales.c.portfolio_id == portfolio.id, scales.c.name > after)
    return records(connection, statement.order_by(scales.c.name).limit(limit), StoredScale)


def delete(connection: Connection, portfolio: Portfolio, name: str) -> bool:
    return connection.execute(scales.delete().filter_by(portfolio_id=portfolio.id, name=name)).rowcount > 0
