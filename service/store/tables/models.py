"""Models, their reports and their activations."""

import datetime as dt
import json
from typing import Any

import sqlalchemy as sa

from service.store.database import Connection, Query, put, record, records
from service.store.schema import activations, model_betas, model_reports, models, portfolios, quotes
from service.store.tables.portfolios import Portfolio

_SUMMARY = [
    models.c[name] for name in ("version", "variance", "a", "e", "sigma2", "created_at", "created_by")
]


def add(
    connection: Connection, portfolio: Portfolio, document: dict[str, Any], actor: str, job_id: str | None
) -> int:
    """Stores the next version. The counter's row lock puts two that finish together in order."""
    counter = portfolios.c.last_version
    bump = portfolios.update().where(portfolios.c.id == portfolio.id).values(last_version=counter + 1)
    version: int = connection.execute(bump.returning(counter)).scalar_one()
    key = {"portfolio_id": portfolio.id, "version": version}
    plain = {name: document.get(name) for name in ("variance", "a", "e", "sigma2")}
    connection.execute(
        models.insert().values(**key, **plain, document=document, job_id=job_id, created_by=actor)
    )
    if beta := document.get("beta"):
        rows = [key | {"position": at, "name": name, "beta": beta[name]} for at, name in enumerate(beta)]
        connection.execute(model_betas.insert(), rows)
    return version


def exists(query: Query, portfolio: Portfolio, version: int) -> bool:
    return bool(query("SELECT 1 FROM models WHERE portfolio_id = ? AND version = ?", (portfolio.id, version)))


def document(query: Query, portfolio: Portfolio, version: int) -> dict[str, Any] | None:
    sql = "SELECT CAST(document AS TEXT) FROM models WHERE portfolio_id = ? AND version = ?"
    return next((json.loads(text) for (text,) in query(sql, (portfolio.id, version))), None)


def find(connection: Connection, portfolio: Portfolio, version: int) -> dict[str, Any] | None:
    return record(connection, sa.select(models).filter_by(portfolio_id=portfolio.id, version=version))


def summaries(connection: Connection, portfolio: Portfolio, after: int, limit: int) -> list[dict[str, Any]]:
    statement = sa.select(*_SUMMARY).where(models.c.portfolio_id == portfolio.id, models.c.version > after)
    return records(connection, statement.order_by(models.c.version).limit(limit))


def was_used(connection: Connection, portfolio: Portfolio, version: int) -> bool:
    activated = sa.select(activations.c.id).filter_by(portfolio_id=portfolio.id, version=version)
    quoted = sa.select(quotes.c.id).filter_by(portfolio_id=portfolio.id, model_version=version)
    return any(record(connection, statement) for statement in (activated, quoted))


def delete(connection: Connection, portfolio: Portfolio, version: int) -> None:
    connection.execute(models.delete().filter_by(portfolio_id=portfolio.id, version=version))


def activate(connection: Connection, portfolio: Portfolio, version: int, actor: str) -> None:
    connection.execute(
        portfolios.update().where(portfolios.c.id == portfolio.id).values(active_version=version)
    )
    connection.execute(
        activations.insert().values(portfolio_id=portfolio.id, version=version, created_by=actor)
    )


def activations_before(
    connection: Connection, portfolio: Portfolio, limit: int, *, time: dt.datetime | None, cursor: int | None
) -> list[dict[str, Any]]:
    """Latest first."""
    statement = sa.select(
        activations.c.id,
        activations.c.version,
        activations.c.created_at.label("activated_at"),
        activations.c.created_by.label("activated_by"),
    ).where(activations.c.portfolio_id == portfolio.id)
    if time is not None:
        statement = statement.where(activations.c.created_at <= time)
    if cursor is not None:
        statement = statement.where(activations.c.id < cursor)
    return records(connection, statement.order_by(activations.c.id.desc()).limit(limit))


def put_report(connection: Connection, portfolio: Portfolio, version: int, kind: str, report: Any) -> None:
    put(connection, model_reports, portfolio_id=portfolio.id, version=version, kind=kind, document=report)


def report(connection: Connection, portfolio: Portfolio, version: int, kind: str) -> dict[str, Any] | None:
    where = {"portfolio_id": portfolio.id, "version": version, "kind": kind}
    found: dict[str, Any] | None = connection.scalar(sa.select(model_reports.c.document).filter_by(**where))
    return found
