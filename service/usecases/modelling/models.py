"""Storing, reading and activating models."""

from collections.abc import Mapping
from typing import Any

from pydantic import Field, create_model

from core.errors import Notice, refers
from core.history.checks import check_when
from core.history.definition import Definition
from core.history.periods import When
from core.model import Model, load_model
from service.errors import Conflict, NotFound
from service.store.database import Connection, Query, query_of
from service.store.tables import audit, models
from service.store.tables.models import ModelDiagnostics, ModelEntry, StoredModel
from service.store.tables.portfolios import latest_period
from service.usecases import portfolios
from service.usecases.context import Caller, Service, once
from service.usecases.modelling import schedules
from service.usecases.modelling.rules import scale_named
from service.usecases.portfolios import Portfolio
from service.usecases.values import Page, Paging

__all__ = ["ModelDiagnostics", "ModelEntry", "StoredModel"]

# What the service adds to a model's document when it shows one, and takes off when it loads one.
_ENVELOPE = [name for name in StoredModel.model_fields if name not in Model.model_fields]
_IGNORED: Any = {name: (StoredModel.model_fields[name].annotation | None, None) for name in _ENVELOPE}  # type: ignore[operator]
ModelDocument = create_model(
    "ModelDocument",
    __base__=Model,
    __doc__="A model to load: parameters, or a whole document. Where and when that was stored is ignored.",
    definition=(Definition | None, Field(None, description="Ignored: the portfolio's own is used.")),
    **_IGNORED,
)
_CACHED = 32


def without_envelope(document: Mapping[str, Any]) -> dict[str, Any]:
    return {field: value for field, value in document.items() if field not in _ENVELOPE}


def _unknown(portfolio: Portfolio, version: int) -> NotFound:
    return NotFound(
        "unknown_model", f"{portfolio.name!r} has no model {version}. List its models to find one."
    )


def resolve_version(
    query: Query, portfolio: Portfolio, version: int | None, start: When | None = None
) -> int:
    """The version asked for, or else the active one: under a schedule, that of a term from `start`."""
    if version is None:
        if portfolio.schedule and start is not None:
            check_when(start, portfolio.definition)
            return schedules.version_for(portfolio.schedule, start)
        if portfolio.active_version is None:
            raise Conflict(
                "no_active_model",
                f"{portfolio.name!r} has no active model. Train one with POST "
                f"/v1/portfolios/{portfolio.name}/training-jobs, or activate one that it has.",
            )
        return portfolio.active_version
    if version != portfolio.active_version and not models.exists(query, portfolio, version):
        raise _unknown(portfolio, version)
    return version


def read_document(query: Query, portfolio: Portfolio, version: int) -> Model:
    if model := models.model(query, portfolio, version):
        return model
    raise _unknown(portfolio, version)


def resolve(
    query: Query, service: Service, portfolio: Portfolio, version: int | None, start: When | None = None
) -> tuple[int, Model]:
    """The model that `resolve_version` names, with its version, at the maturity of the portfolio's data.

    Models are kept in memory once read.
    """
    version = resolve_version(query, portfolio, version, start)
    if (model := service.models.get((portfolio.id, version))) is None:
        if len(service.models) >= _CACHED:
            service.models.clear()
        model = service.models[portfolio.id, version] = read_document(query, portfolio, version)
    return version, model.with_latest(latest_period(query, portfolio)) if model.development else model


def get(service: Service, name: str, version: int | None) -> tuple[Portfolio, int, Model]:
    with portfolios.reading(service, name) as (connection, portfolio):
        return portfolio, *resolve(query_of(connection), service, portfolio, version)


def add(
    connection: Connection,
    actor: str,
    portfolio: Portfolio,
    model: Model,
    activate: bool | None,
    job_id: str | None = None,
    variant_of: int | None = None,
) -> tuple[int, tuple[Notice, ...]]:
    """Stores a model as the next version, and returns that with the warnings of its activation.

    Unless told, only a portfolio's first model becomes active.
    """
    if activate is None and refers(model.warnings):  # an unfit tariff is for a person to put to use
        activate = False
    version = models.add(connection, portfolio, model, actor, job_id)
    for kind in (models.INHERITED, models.OWN):
        if variant_of and (report := models.diagnostics(connection, portfolio, variant_of, kind)):
            models.put_diagnostics(connection, portfolio, version, report, models.INHERITED)
            break
    action = "variant_made" if variant_of else "model_trained" if job_id else "model_loaded"
    source = {"variant_of": variant_of} if variant_of else {}
    audit.add(connection, actor, action, portfolio.name, None, version=version, job_id=job_id, **source)
    if activate or (activate is None and len(models.entries(connection, portfolio, 0, 2)) == 1):
        return version, schedules.put(connection, actor, portfolio.name, version).warnings
    return version, ()


def _stored(connection: Connection, name: str, version: int) -> StoredModel:
    portfolio = portfolios.find(query_of(connection), name)
    if found := models.find(connection, portfolio, version):
        return found
    raise _unknown(portfolio, version)


def read(service: Service, name: str, version: int) -> StoredModel:
    with service.database.read() as connection:
        return _stored(connection, name, version)


def diagnostics(service: Service, name: str, version: int) -> ModelDiagnostics:
    with portfolios.reading(service, name) as (connection, portfolio):
        resolve_version(query_of(connection), portfolio, version)
        if report := models.diagnostics(connection, portfolio, version):
            return report
    raise NotFound(
        "no_diagnostics",
        f"Model {version} of {name!r} has no stored diagnostics, as when it was loaded. "
        "POST to this path to compute them, if it was trained on this history.",
    )


def inherited_diagnostics(service: Service, name: str, version: int) -> ModelDiagnostics | None:
    """The diagnostics that a variant's source had when the variant was made."""
    with portfolios.reading(service, name) as (connection, portfolio):
        return models.diagnostics(connection, portfolio, version, models.INHERITED)


def load(
    service: Service, caller: Caller, name: str, document: dict[str, Any], activate: bool | None
) -> StoredModel:
    """Stores a `ModelDocument`. It comes unchecked, since only the portfolio's definition can check it."""
    warnings: list[Notice] = []
    with service.database.write() as connection:

        def make() -> str:
            portfolio = portfolios.held(connection, name)
            own = without_envelope(document)
            if isinstance(rules := own.get("rules"), dict) and isinstance(scale := rules.get("scale"), str):
                own["rules"] = rules | {"scale": scale_named(query_of(connection), portfolio, scale)}
            model = load_model(own, portfolio.definition)
            version, told = add(connection, caller.name, portfolio, model, activate)
            warnings.extend(told)
            return str(version)

        stored = _stored(connection, name, int(once(connection, caller, make)))
    return stored.model_copy(update={"warnings": (*stored.warnings, *warnings)}) if warnings else stored


def listed(service: Service, name: str, paging: Paging) -> Page[ModelEntry]:
    with portfolios.reading(service, name) as (connection, portfolio):
        entries = models.entries(connection, portfolio, paging.number or 0, paging.limit + 1)
    return paging.of(entries, lambda entry: entry.version)


def delete(service: Service, caller: Caller, name: str, version: int) -> None:
    with service.database.write() as connection:
        portfolio = portfolios.held(connection, name, alone=True)
        resolve_version(query_of(connection), portfolio, version)
        if models.was_used(connection, portfolio, version):
            raise Conflict(
                "model_in_use",
                f"Model {version} has been active or scheduled, or has recorded quotes, so it is kept as "
                "evidence. To stop using it, activate another.",
            )
        models.delete(connection, portfolio, version)
        audit.add(connection, caller.name, "model_deleted", name, version=version)


def activate(
    service: Service, caller: Caller, name: str, version: int, start: When | None = None
) -> schedules.ActiveModel:
    """Makes a model rate the terms that start on or after `start`, or all terms."""
    with service.database.write() as connection:
        resolve_version(query_of(connection), portfolios.held(connection, name), version)
        return schedules.put(connection, caller.name, name, version, start)
