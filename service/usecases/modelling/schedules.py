"""Activating models, at once or from a date, and finding the model of a term."""

import datetime as dt
from collections.abc import Sequence
from functools import reduce

import polars as pl
from pydantic import Field

from core.errors import Notice
from core.history.checks import check_when
from core.history.life.terms import Spans
from core.history.periods import When
from core.rating.entries import version_for as scheduled_version
from core.rating.schedule import too_early
from service.errors import Conflict, NotFound
from service.store.database import Connection, lock, query_of
from service.store.days import to_day
from service.store.schedule import Schedule, ScheduleEntry
from service.store.schema import now
from service.store.tables import audit, events, models, periods
from service.store.tables.models import Activation
from service.store.tables.portfolios import lock_history, schedule_of
from service.usecases import portfolios
from service.usecases.context import Service
from service.usecases.history.settling import first_scales
from service.usecases.portfolios import Portfolio
from service.usecases.values import Page, Paging

__all__ = ["Activation", "Schedule", "ScheduleEntry", "schedule_of"]


class ActiveModel(Activation):
    """An activation, and the model of every term."""

    schedule: tuple[ScheduleEntry, ...] = Field(
        description="In order. Each rates terms until the next begins."
    )
    warnings: tuple[Notice, ...] = Field((), description="Of the call that activates it.")


def version_for(schedule: Schedule, start: When) -> int:
    """The version of the model that rates a term which starts then."""
    if (version := scheduled_version(schedule.in_days, to_day(start))) < 0:
        raise too_early(start, schedule.entries[0].start, Conflict)
    return int(version)


def put(
    connection: Connection, actor: str, name: str, version: int, start: When | None = None
) -> ActiveModel:
    """Makes a stored model rate the terms from `start` on, or all terms. Repeating it changes nothing."""
    lock(connection, f"schedule/{name}")
    portfolio = portfolios.find(query_of(connection), name)
    if start is not None:
        check_when(start, portfolio.definition, "from")
    old, warnings = schedule_of(portfolio), []
    if (new := old.with_entry(entry := ScheduleEntry(version=version, start=start))) != old:
        enter(connection, actor, portfolio, [entry])
        takes_over = start is None and any(entry.version != version for entry in old.entries)
        if takes_over and _starts_from_no_bill(connection, portfolio, version):
            warnings = history_rerated(version)
    made = models.activations_before(connection, portfolio, 1)[0]
    return ActiveModel(**dict(made), schedule=new.entries, warnings=tuple(warnings))


def enter(connection: Connection, actor: str, portfolio: Portfolio, entries: Sequence[ScheduleEntry]) -> None:
    """Activates these entries in order, as one change with one time. The caller holds the schedule's lock."""
    schedule, name, at = schedule_of(portfolio), portfolio.name, now()
    for entry in entries:
        schedule = schedule.with_entry(entry)
        models.activate(connection, portfolio, schedule, actor, at)
        detail = entry.model_dump(mode="json", exclude_none=True)
        audit.add(connection, actor, "model_activated", name, None, **detail)
        events.add(connection, "model_activated", name, model_version=entry.version)
    _give_levels_a_scale(connection, portfolios.find(query_of(connection), name))


def _starts_from_no_bill(connection: Connection, portfolio: Portfolio, version: int) -> bool:
    """Whether the model has limits or a scale, and some policy has no bill for them to start from."""
    rules = models.rules_of(connection, portfolio, version)
    has_memory = bool(rules.get("scale") or rules.get("change_limits"))
    return has_memory and periods.has_unbilled_last_term(connection, portfolio)


def history_rerated(version: int) -> list[Notice]:
    """Warns that a model which has taken every term starts its limits or its scale from what nobody paid."""
    message = (
        f"Model {version} now rates past terms too, and some policies have no bill stored for their latest "
        "term. Its limits or its scale start from what it would have charged them, so their real bills may "
        "move by more than the rules allow. Activate the earlier model again, then this one with `from`."
    )
    return [Notice(code="history_rerated", message=message)]


def _give_levels_a_scale(connection: Connection, portfolio: Portfolio) -> None:
    """Gives each stored level that has no scale the first that is scheduled for its term or later."""
    if not (scales := models.scales_scheduled(connection, portfolio)):
        return
    lock_history(connection, portfolio.name)  # or a write under the old schedule could commit unseen
    if periods.has_level_without_scale(connection, portfolio):
        names = ["billed_level", "scale_version", "cancelled", *["term_end"] * portfolio.definition.dated]
        for _, rows in periods.in_ranges(connection, portfolio, names):
            versions = pl.Series(first_scales(Spans.of(rows), scales).tolist(), dtype=pl.Int64)
            lacking = pl.col("billed_level").is_not_null() & pl.col("scale_version").is_null()
            rows = rows.with_columns(scale_version=pl.when(lacking).then(versions)).drop_nulls(
                "scale_version"
            )
            periods.update(connection, portfolio, rows, ["scale_version"])


def added_up(latest_first: list[Activation]) -> Schedule:
    """The schedule that these activations leave."""
    entries = (ScheduleEntry(version=each.version, start=each.start) for each in reversed(latest_first))
    return reduce(Schedule.with_entry, entries, Schedule(()))


def as_it_stood(connection: Connection, portfolio: Portfolio, at: dt.datetime) -> Schedule:
    """The schedule at a past time."""
    return added_up(models.activations_before(connection, portfolio, None, time=at))


def active(service: Service, name: str, at: dt.datetime | None = None) -> ActiveModel:
    """The activation in force now or at a past time, and the schedule as it then stood."""
    with portfolios.reading(service, name) as (connection, portfolio):
        return in_force(connection, portfolio, at)


def in_force(connection: Connection, portfolio: Portfolio, at: dt.datetime | None = None) -> ActiveModel:
    """Does what `active` does, inside a transaction."""
    made, name = models.activations_before(connection, portfolio, None, time=at), portfolio.name
    if not made:
        when = f"was active at {at.isoformat()}" if at else "is active"
        raise NotFound(
            "no_active_model", f"No model of {name!r} {when}. Its activations are listed in /activations."
        )
    schedule = added_up(made)
    latest = {ScheduleEntry(version=each.version, start=each.start): each for each in reversed(made)}
    current = latest[schedule.entry_on(at.date() if at else dt.date.today())]
    return ActiveModel(**dict(current), schedule=schedule.entries)


def activations(service: Service, name: str, paging: Paging) -> Page[Activation]:
    with portfolios.reading(service, name) as (connection, portfolio):
        rows = models.activations_before(connection, portfolio, paging.limit + 1, cursor=paging.number)
    return paging.of(rows, lambda row: row.id)
