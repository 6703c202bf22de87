"""Models, their reports and their activations."""

import datetime as dt
import json
from typing import Any

import sqlalchemy as sa
from pydantic import Field

from core.evidence.diagnostics.report import Diagnostics
from core.frozen import Frozen
from core.history.periods import When
from core.model import Model
from core.rating.entries import Entries, scales_ahead
from service.store.database import Connection, Query, put, record, records
from service.store.days import to_day
from service.store.schedule import Schedule, start_from
from service.store.schema import (
    activations,
    decisions,
    model_betas,
    model_reports,
    models,
    portfolios,
    quotes,
)
from service.store.tables.portfolios import Portfolio, schedule_of

# The fields of a model's document that the table repeats, for plain SQL.
_PLAIN = ("variance", "a", "e", "sigma2")
# The kinds of diagnostics: a model's own, and those of a variant's source, which give it its verdict.
OWN, INHERITED = "diagnostics", "inherited"


class StoredModel(Model):
    """A model's document, with where it is kept and who stored it."""

    version: int
    portfolio: str
    active: bool
    created_at: dt.datetime
    created_by: str
    job_id: str | None = Field(description="Null for a model that was loaded.")


class ModelEntry(Frozen):
    """One line in the list of a portfolio's models."""

    version: int
    variance: str
    a: float | None
    e: float | None
    sigma2: float | None
    active: bool
    created_at: dt.datetime
    created_by: str


class ModelDiagnostics(Diagnostics):
    model_version: int


class Activation(Frozen, validate_by_name=True):
    """The moment at which a model became the one that quotes."""

    id: int
    version: int
    activated_at: dt.datetime
    activated_by: str
    start: When | None = Field(
        None,
        alias="from",
        description="It rates the terms that start then or later; if null, all.",
    )


def add(connection: Connection, portfolio: Portfolio, model: Model, actor: str, job_id: str | None) -> int:
    """Stores the next version. The counter's row lock puts two that finish together in order."""
    counter = portfolios.c.last_version
    bump = portfolios.update().where(portfolios.c.id == portfolio.id).values(last_version=counter + 1)
    version: int = connection.execute(bump.returning(counter)).scalar_one()
    key = {"portfolio_id": portfolio.id, "version": version}
    document = model.model_dump(mode="json", by_alias=True)
    plain = {name: document.get(name) for name in _PLAIN}
    connection.execute(
        models.insert().values(**key, **plain, document=document, job_id=job_id, created_by=actor)
    )
    if beta := document.get("beta"):
        rows = [key | {"position": at, "name": name, "beta": beta[name]} for at, name in enumerate(beta)]
        connection.execute(model_betas.insert(), rows)
    return version


def exists(query: Query, portfolio: Portfolio, version: int) -> bool:
    return bool(query("SELECT 1 FROM models WHERE portfolio_id = ? AND version = ?", (portfolio.id, version)))


def model(query: Query, portfolio: Portfolio, version: int) -> Model | None:
    sql = "SELECT CAST(document AS TEXT) FROM models WHERE portfolio_id = ? AND version = ?"
    return next(
        (Model.model_validate(json.loads(text)) for (text,) in query(sql, (portfolio.id, version))), None
    )


def _select(portfolio: Portfolio, *more: str) -> sa.Select[Any]:
    """Selects what is told of each of the portfolio's models, and these further columns."""
    columns = (models.c[name] for name in ("version", "created_at", "created_by", *more))
    active = (models.c.version == (portfolio.active_version or 0)).label("active")
    return sa.select(*columns, active).where(models.c.portfolio_id == portfolio.id)


def find(connection: Connection, portfolio: Portfolio, version: int) -> StoredModel | None:
    statement = _select(portfolio, "job_id", "document").where(models.c.version == version)
    return record(
        connection,
        statement,
        lambda document, **row: StoredModel(**document, **row, portfolio=portfolio.name),
    )


def entries(connection: Connection, portfolio: Portfolio, after: int, limit: int) -> list[ModelEntry]:
    statement = _select(portfolio, *_PLAIN).where(models.c.version > after)
    return records(connection, statement.order_by(models.c.version).limit(limit), ModelEntry)


def was_activated(query: Query, portfolio: Portfolio, version: int) -> bool:
    """Whether the model has ever been active, or scheduled to be."""
    sql = "SELECT 1 FROM activations WHERE portfolio_id = ? AND version = ? LIMIT 1"
    return bool(query(sql, (portfolio.id, version)))


def was_used(connection: Connection, portfolio: Portfolio, version: int) -> bool:
    activated = sa.select(activations.c.id).filter_by(portfolio_id=portfolio.id, version=version)
    quoted = sa.select(quotes.c.id).filter_by(portfolio_id=portfolio.id, model_version=version)
    return any(connection.scalar(statement.limit(1)) is not None for statement in (activated, quoted))


def delete(connection: Connection, portfolio: Portfolio, version: int) -> None:
    connection.execute(models.delete().filter_by(portfolio_id=portfolio.id, version=version))


def activate(
    connection: Connection, portfolio: Portfolio, schedule: Schedule, actor: str, at: dt.datetime
) -> None:
    """Stores the portfolio's new schedule, and its last entry as an activation."""
    first, last = schedule.entries[0], schedule.entries[-1]
    values = {
        "active_version": first.version if first.start is None else None,
        "schedule": schedule.as_text(),
    }
    connection.execute(portfolios.update().where(portfolios.c.id == portfolio.id).values(values))
    start = None if last.start is None else to_day(last.start)
    connection.execute(
        activations.insert().values(
            portfolio_id=portfolio.id, version=last.version, start=start, created_by=actor, created_at=at
        )
    )


def rules_of(connection: Connection, portfolio: Portfolio, version: int) -> dict[str, Any]:
    """The `rules` of a model, as its document has them."""
    rules = sa.select(models.c.document["rules"]).select_from(models)
    return connection.scalar(rules.filter_by(portfolio_id=portfolio.id, version=version)) or {}


def scales_scheduled(connection: Connection, portfolio: Portfolio) -> Entries:
    """The `scales_ahead` of the portfolio's schedule. They are empty if no model in it has a scale."""
    entries = schedule_of(portfolio).in_days
    return scales_ahead(entries, lambda version: rules_of(connection, portfolio, version).get("scale"))


def billing_versions(connection: Connection, portfolio: Portfolio) -> set[int]:
    """The models to which a billed level may belong: those ever active, and those of decided quotes.

    A quote of any other model is referred, and so cannot have been accepted.
    """
    decided = sa.select(quotes.c.model_version).join(decisions, decisions.c.quote_id == quotes.c.id)
    found = connection.scalars(decided.where(decisions.c.portfolio_id == portfolio.id).distinct())
    return {*found, *(each.version for each in activations_before(connection, portfolio, None))}


def scales_of_levels(connection: Connection, portfolio: Portfolio) -> dict[int, str]:
    """The scale, as JSON, of each of the `billing_versions` that has one."""
    versions = billing_versions(connection, portfolio)
    scales = {version: rules_of(connection, portfolio, version).get("scale") for version in versions}
    return {version: json.dumps(scale) for version, scale in scales.items() if scale}


def activations_before(
    connection: Connection,
    portfolio: Portfolio,
    limit: int | None,
    *,
    time: dt.datetime | None = None,
    cursor: int | None = None,
) -> list[Activation]:
    """Lists the activations up to a time, or before a cursor, latest first."""
    statement = sa.select(
        activations.c.id,
        activations.c.version,
        activations.c.start,
        activations.c.created_at.label("activated_at"),
        activations.c.created_by.label("activated_by"),
    ).where(activations.c.portfolio_id == portfolio.id)
    if time is not None:
        statement = statement.where(activations.c.created_at <= time)
    if cursor is not None:
        statement = statement.where(activations.c.id < cursor)
    return records(
        connection,
        statement.order_by(activations.c.id.desc()).limit(limit),
        lambda start, **row: Activation(**row, start=start_from(start, portfolio.definition.dated)),
    )


def put_diagnostics(
    connection: Connection, portfolio: Portfolio, version: int, report: Diagnostics, kind: str = OWN
) -> None:
    key = {"portfolio_id": portfolio.id, "version": version, "kind": kind}
    put(connection, model_reports, **key, document=report.model_dump(mode="json"))


def diagnostics(
    connection: Connection, portfolio: Portfolio, version: int, kind: str = OWN
) -> ModelDiagnostics | None:
    key = {"portfolio_id": portfolio.id, "version": version, "kind": kind}
    found = connection.scalar(sa.select(model_reports.c.document).filter_by(**key))
    return None if found is None else ModelDiagnostics(**found | {"model_version": version})
