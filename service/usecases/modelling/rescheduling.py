"""Taking back part of a schedule of models: one entry, or the whole of its latest change."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass

from core.history.calendar import after
from core.history.checks import check_when
from core.history.periods import When
from service.errors import Conflict, NotFound
from service.store.database import Connection, lock, query_of
from service.store.tables import models
from service.store.tables.portfolios import latest_period
from service.usecases import portfolios
from service.usecases.context import Caller, Service
from service.usecases.modelling import schedules
from service.usecases.modelling.schedules import ActiveModel, Schedule, ScheduleEntry, schedule_of
from service.usecases.portfolios import Portfolio


def month_after(day: dt.date) -> dt.date:
    """The first day of the next month."""
    return (day.replace(day=1) + dt.timedelta(days=31)).replace(day=1)


@dataclass(frozen=True)
class Plan:
    """A portfolio's schedule, with what a person needs to know before changing it."""

    schedule: Schedule
    before: Schedule | None  # what a rollback would restore
    activation: int | None  # the id of the latest
    running: When | None  # a term that starts then or earlier has begun

    @property
    def coming(self) -> When | None:
        """The first renewal still to come: the first of next month, or the next numbered period."""
        if isinstance(self.running, dt.date):
            return month_after(self.running)
        return None if self.running is None else after(self.running)

    def has_begun(self, start: When | None) -> bool:
        """Whether an entry with this start rates terms that are running or past."""
        return start is None or (self.running is not None and start <= self.running)  # type: ignore[operator]


def _plan(connection: Connection, portfolio: Portfolio) -> Plan:
    made, now = models.activations_before(connection, portfolio, None), schedule_of(portfolio)
    # The activations of one change share their time.
    before = schedules.added_up([each for each in made if each.activated_at != made[0].activated_at])
    # No activation can leave terms without the model that they have, so such a schedule cannot come back.
    can_return = before.entries and before != now and now.with_entry(before.entries[0]).entries[:-1] == ()
    dated = portfolio.definition.dated
    running = dt.date.today() if dated else latest_period(query_of(connection), portfolio)
    return Plan(now, before if can_return else None, made[0].id if made else None, running)


def plan(service: Service, name: str) -> Plan:
    with portfolios.reading(service, name) as (connection, portfolio):
        return _plan(connection, portfolio)


def _locked(connection: Connection, name: str) -> Portfolio:
    portfolios.held(connection, name)
    lock(connection, f"schedule/{name}")
    return portfolios.find(query_of(connection), name)


def _put_again(
    connection: Connection, caller: Caller, portfolio: Portfolio, entries: Sequence[ScheduleEntry]
) -> ActiveModel:
    schedules.enter(connection, caller.name, portfolio, entries)
    return schedules.in_force(connection, portfolio)


def cancel(service: Service, caller: Caller, name: str, start: When) -> ActiveModel:
    """Removes the entry from `start`. The model before it rates its terms, and later entries stay."""
    with service.database.write() as connection:
        portfolio = _locked(connection, name)
        check_when(start, portfolio.definition, "from")
        entries = schedule_of(portfolio).entries
        if start not in (starts := [entry.start for entry in entries]):
            raise NotFound(
                "unknown_entry", f"No model of {name!r} is scheduled from {start}. Read its schedule again."
            )
        if (place := starts.index(start)) == 0:
            raise Conflict(
                "first_entry",
                f"No model comes before that from {start}, so its terms would have none. Activate another.",
            )
        return _put_again(connection, caller, portfolio, (entries[place - 1], *entries[place + 1 :]))


def roll_back(service: Service, caller: Caller, name: str, activation: int) -> ActiveModel:
    """Restores the whole schedule as it was before its latest change, which ended in this activation."""
    with service.database.write() as connection:
        found = _plan(connection, portfolio := _locked(connection, name))
        if found.activation != activation:
            raise Conflict(
                "schedule_changed",
                f"Activation {activation} is not the latest of {name!r}. Look at its schedule again.",
            )
        if found.before is None:
            raise Conflict(
                "nothing_to_restore",
                f"{name!r} has no earlier schedule with a model for every term that has one now. "
                "Activate a model instead.",
            )
        return _put_again(connection, caller, portfolio, found.before.entries)
