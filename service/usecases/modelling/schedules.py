"""Activating models, at once or from a date, and finding the model of a term."""

import datetime as dt

from pydantic import Field

from core.history.earning import check_when
from core.history.periods import When
from service.errors import Conflict, NotFound
from service.store.database import Connection, lock, query_of
from service.store.schedule import Schedule, ScheduleEntry
from service.store.tables import audit, models
from service.store.tables.models import Activation
from service.usecases import portfolios
from service.usecases.context import Service
from service.usecases.portfolios import Portfolio
from service.usecases.values import Page, Paging

__all__ = ["Activation", "Schedule", "ScheduleEntry"]


class ActiveModel(Activation):
    """An activation, and the model of every term."""

    schedule: tuple[ScheduleEntry, ...] = Field(
        description="In order. Each rates terms until the next begins."
    )


def schedule_of(portfolio: Portfolio) -> Schedule:
    """The portfolio's schedule, also if that is one model for every term, or none."""
    version = portfolio.active_version
    return portfolio.schedule or Schedule((ScheduleEntry(version=version, start=None),) if version else ())


def version_for(schedule: Schedule, start: When) -> int:
    """The version of the model that rates a term which starts then."""
    if entry := schedule.entry_for(start):
        return entry.version
    raise Conflict(
        "no_active_model",
        f"No model rates a term that starts in {start}, since the first is active from "
        f"{schedule.entries[0].start}. Activate one for earlier terms, or give `model_version`.",
    )


def put(
    connection: Connection, actor: str, name: str, version: int, start: When | None = None
) -> ActiveModel:
    """Makes a stored model rate the terms from `start` on, or all terms. Repeating it changes nothing."""
    lock(connection, f"schedule/{name}")
    portfolio = portfolios.find(query_of(connection), name)
    if start is not None:
        check_when(start, portfolio.definition, "from")
    old = schedule_of(portfolio)
    if (new := old.with_entry(ScheduleEntry(version=version, start=start))) != old:
        models.activate(connection, portfolio, new, actor)
        detail = {} if start is None else {"from": start if isinstance(start, int) else start.isoformat()}
        audit.add(connection, actor, "model_activated", name, None, version=version, **detail)
    return ActiveModel(**dict(models.activations_before(connection, portfolio, 1)[0]), schedule=new.entries)


def active(service: Service, name: str, at: dt.datetime | None = None) -> ActiveModel:
    """The activation in force now or at a past time, and the schedule as it then stood."""
    with portfolios.reading(service, name) as (connection, portfolio):
        made = models.activations_before(connection, portfolio, None, time=at)
    if not made:
        when = f"was active at {at.isoformat()}" if at else "is active"
        raise NotFound(
            "no_active_model", f"No model of {name!r} {when}. Its activations are listed in /activations."
        )
    schedule, latest = Schedule(()), {}
    for activation in reversed(made):
        schedule = schedule.with_entry(
            entry := ScheduleEntry(version=activation.version, start=activation.start)
        )
        latest[entry] = activation
    in_force = latest[schedule.entry_on(at.date() if at else dt.date.today())]
    return ActiveModel(**dict(in_force), schedule=schedule.entries)


def activations(service: Service, name: str, paging: Paging) -> Page[Activation]:
    with portfolios.reading(service, name) as (connection, portfolio):
        rows = models.activations_before(connection, portfolio, paging.limit + 1, cursor=paging.number)
    return paging.of(rows, lambda row: row.id)
