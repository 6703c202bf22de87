"""Hands the engine a portfolio's schedule of models."""

from collections.abc import Sequence
from dataclasses import replace

from core.errors import referral
from core.history.calendar import NEVER, calendar_of
from core.rating.schedule import OnDemand, Schedule
from service.errors import Conflict
from service.store.database import Query
from service.store.tables import models as stored_models
from service.usecases.context import Service
from service.usecases.modelling import models
from service.usecases.modelling.schedules import ScheduleEntry, schedule_of
from service.usecases.portfolios import Portfolio


def schedule(
    query: Query,
    service: Service,
    portfolio: Portfolio,
    named: int | None,
    entries: Sequence[ScheduleEntry] | None = None,
) -> Schedule:
    """The schedule as it stands, or with these `entries`. `named` is the version that a request asks for."""
    if entries is None or named is not None:
        models.resolve_version(query, portfolio, named)  # a missing model is the first fault
    day = calendar_of(portfolio.definition).day
    entries = schedule_of(portfolio).entries if entries is None else entries
    starts = tuple((-NEVER if each.start is None else day(each.start), each.version) for each in entries)
    read = OnDemand(lambda version: models.resolve(query, service, portfolio, version)[1])
    return Schedule(read, starts, named, refusal=Conflict)


def for_the_record(query: Query, portfolio: Portfolio, chosen: Schedule) -> Schedule:
    """The schedule with which to record quotes. A named model that was never put to use refers them all."""
    version = chosen.named
    if version in (None, portfolio.active_version) or stored_models.was_activated(query, portfolio, version):
        return chosen
    assert version is not None
    message = (
        f"Model {version} has never been active or scheduled. Activate it, or leave `model_version` out to "
        "quote with the active one."
    )
    flagged = OnDemand(chosen.models.__getitem__)
    flagged[version] = chosen.models[version].with_warnings(referral("model_not_active", message))
    return replace(chosen, models=flagged)
