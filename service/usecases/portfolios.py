"""Defining, reading and deleting portfolios."""

import datetime as dt
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from pydantic import Field

from core.errors import InputError
from core.frozen import Frozen
from core.history.calendar import DATES
from core.history.definition import Definition, ExposureKind, FactorKind, Name, Names
from core.history.periods import Period, PolicyHistory
from core.history.policies import stored_policy
from core.history.timeline import LONGEST_OPEN, resolve
from service.errors import Conflict, NotFound, Unavailable
from service.store import totals
from service.store.database import Connection, Query, ask_to_forget, query_of
from service.store.days import from_day, to_day
from service.store.tables import audit, events, jobs, portfolios
from service.store.tables.portfolios import Portfolio
from service.usecases import results
from service.usecases.context import Caller, Service
from service.usecases.values import Day, Page, Paging

__all__ = ["Portfolio", "Query"]


class PortfolioRequest(Definition):
    observed_until: Day | None = Field(
        None, description="In a dated portfolio, the date of the last claims extract: the default `as_of`."
    )


class PortfolioPatch(Frozen):
    """What changes of a portfolio. A role or a factor that is null is removed."""

    columns: dict[Name, Name | Names | None] | None = None
    factors: dict[Name, FactorKind | None] | None = None
    claim_columns: dict[Name, Name | Names | None] | None = None
    exposure_kind: ExposureKind | None = None
    observed_until: Day | None = None


def find(query: Query, name: str) -> Portfolio:
    if portfolio := portfolios.find(query, name):
        return portfolio
    raise NotFound("unknown_portfolio", f"There is no portfolio {name!r}. List them with GET /v1/portfolios.")


@contextmanager
def reading(service: Service, name: str) -> Iterator[tuple[Connection, Portfolio]]:
    """Opens a read of one state of the database, and finds the portfolio in it."""
    with service.database.read() as connection:
        yield connection, find(query_of(connection), name)


def get(service: Service, name: str) -> Portfolio:
    with reading(service, name) as (_, portfolio):
        return portfolio


def exists(service: Service, name: str) -> bool:
    with service.database.read() as connection:
        return portfolios.find(query_of(connection), name) is not None


def held(connection: Connection, name: str, *, alone: bool = False) -> Portfolio:
    """The portfolio, which nobody else can redefine or delete until this transaction ends."""
    portfolios.hold(connection, name, alone=alone)
    return find(query_of(connection), name)


def locked(connection: Connection, name: str, policy_id: str | None = None) -> Portfolio:
    """Holds the portfolio, and keeps other writers off its history, or off that of one policy."""
    portfolio = held(connection, name)
    portfolios.lock_history(connection, name, policy_id)
    return portfolio


def resolve_as_of(portfolio: Portfolio, as_of: dt.date | None) -> dt.date | None:
    """The last day observed: the one asked for, else the portfolio's, else today. None if not dated."""
    if portfolio.definition.dated:
        return as_of or portfolio.observed_until or dt.date.today()
    if as_of is not None:
        raise InputError(
            "not_dated",
            f"`as_of` is {as_of}, but the periods of {portfolio.name!r} are numbered. Leave it out.",
        )
    return None


def described(portfolio: Portfolio) -> results.Portfolio:
    """The portfolio as the API and the console show it."""
    definition = {field: value for field, value in portfolio.definition if value not in (None, "time")}
    return results.Portfolio(
        name=portfolio.name,
        observed_until=portfolio.observed_until,
        active_version=portfolio.active_version,
        **definition,
    )


def _long_exposure(query: Query, portfolio: Portfolio, as_of: dt.date) -> float:
    """The exposure of the longest periods. An open one has that of its terms so far, not of its length."""
    found = 0.0
    for start, end, term_end, exposure, rows in totals.long_periods(query, portfolio):
        stated = None if term_end is None else from_day(term_end)
        history = PolicyHistory([Period(from_day(start), exposure, 0, end=from_day(end), term_end=stated)])
        through = min(as_of.toordinal(), from_day(start).toordinal() + LONGEST_OPEN)
        terms = resolve(stored_policy(history, DATES), through).spans
        found += rows * sum(term.exposure for term in terms)
    return found


def _history_totals(query: Query, portfolio: Portfolio) -> results.HistoryTotals:
    as_of = resolve_as_of(portfolio, None)
    first, last = (
        day if day is None or not as_of else from_day(day) for day in totals.extent(query, portfolio)
    )
    return results.HistoryTotals(
        rows=totals.total(query, portfolio, "rows"),
        policies=totals.total(query, portfolio, "policies"),
        claims=totals.total(query, portfolio, "claims"),
        exposure=totals.exposure(query, portfolio)
        + (_long_exposure(query, portfolio, as_of) if as_of else 0),
        first_period=first,
        last_period=last,
    )


def read(service: Service, name: str) -> results.PortfolioWithTotals:
    """Describes the portfolio with the totals of its history."""
    with reading(service, name) as (connection, portfolio):
        history = _history_totals(query_of(connection), portfolio)
    return results.PortfolioWithTotals(**described(portfolio).model_dump(), history=history)


def size(service: Service, name: str, table: str) -> int:
    """How many `periods`, `claims`, `models` or `quotes` are stored, to say what a deletion would take."""
    with reading(service, name) as (connection, portfolio):
        return portfolios.size(connection, portfolio, table)


def unobserved(service: Service, name: str) -> int:
    """How many stored periods have begun by today, but after `observed_until`."""
    with reading(service, name) as (connection, portfolio):
        day = portfolio.observed_until
        return (
            totals.starting(query_of(connection), portfolio, to_day(day), to_day(dt.date.today()))
            if day
            else 0
        )


def listed(service: Service, caller: Caller, paging: Paging) -> Page[results.Portfolio]:
    with service.database.read() as connection:
        names = portfolios.names(connection, paging.cursor or "", paging.limit + 1, caller.portfolios)
        return paging.of(names, str, lambda name: described(find(query_of(connection), name)))


def _changes(old: Definition, new: Definition, *, models: bool) -> list[str]:
    """What stored rows, or models, could not follow. A column may always take another header."""
    changes = []
    for role in ("policy_id", "period", "start", "claims", "prior_frequency", "base_premium", "group"):
        before, after = getattr(old.columns, role), getattr(new.columns, role)
        if before and not after:
            changes.append(f"drops the role `{role}`")
        elif after and not before and role not in ("base_premium", "group"):
            changes.append(f"adds the role `{role}`")
    if bool(old.columns.amount) != bool(new.columns.amount):
        changes.append(f"{'adds' if new.columns.amount else 'drops'} the role `amount`")
    if old.exposure_kind != new.exposure_kind and (models or old.exposure_kind == "volume"):
        changes.append(f"makes `exposure_kind` {new.exposure_kind}")
    if old.type_columns != new.type_columns:
        changes.append(f"changes the claim types from {old.type_columns} to {new.type_columns}")
    for name, kind in new.factors.items():
        if name not in old.factors:
            changes.append(f"adds the factor {name!r}")
        elif kind != old.factors[name]:
            changes.append(f"makes the factor {name!r} {kind}")
    if models:
        changes += [f"drops the factor {name!r}" for name in old.factors if name not in new.factors]
    return changes


def _refuse_while_working(connection: Connection, name: str, but: str | None = None) -> None:
    for job in jobs.latest(connection, 2, portfolio=name, statuses=jobs.OPEN):
        if job.id != but:
            raise Conflict(
                "portfolio_busy",
                f"The {job.kind} job {job.id} of {name!r} is {job.status}. Wait for it, or cancel it.",
            )


def redefine_with_file(
    connection: Connection, job: jobs.Job, definition: Definition, *, replacing: bool
) -> None:
    """Gives the portfolio the roles that an import reads its file by, in the import's own transaction.

    If the file is `replacing` every period, the stored ones need not suit the new roles.
    """
    portfolio = held(connection, job.portfolio, alone=True)
    if replacing and _changes(portfolio.definition, definition, models=False):
        portfolios.clear(connection, portfolio, "periods")
    _redefine(connection, portfolio, definition, job.id)
    stated = definition.model_dump(mode="json")
    audit.add(connection, job.created_by, "portfolio_defined", portfolio.name, definition=stated)


def _redefine(
    connection: Connection, portfolio: Portfolio, definition: Definition, job_id: str | None = None
) -> None:
    _refuse_while_working(connection, portfolio.name, but=job_id)
    models = portfolios.has(connection, portfolio, "models")
    stored = models or any(portfolios.has(connection, portfolio, table) for table in ("periods", "claims"))
    if stored and (changes := _changes(portfolio.definition, definition, models=models)):
        remedy = "Define a new portfolio" + ("." if models else ", or delete this one's history first.")
        raise Conflict(
            "incompatible_definition",
            f"The new definition {' and '.join(changes)}, which the stored "
            f"{'models' if models else 'history'} of {portfolio.name!r} cannot follow. {remedy}",
        )
    portfolios.redefine(connection, portfolio.name, definition)


def _define(
    connection: Connection, caller: Caller, name: str, old: Portfolio | None, request: PortfolioRequest
) -> results.Portfolio:
    definition = Definition(**{field: getattr(request, field) for field in Definition.model_fields})
    if request.observed_until and not definition.dated:
        raise InputError(
            "not_dated",
            f"`observed_until` is {request.observed_until}, but only `start` and `end` earn exposure by the "
            "day. Leave it out.",
        )
    if old is None:
        portfolios.create(connection, name, definition, caller.name)
    elif old.definition != definition:
        _redefine(connection, old, definition)
    if "observed_until" in request.model_fields_set or not definition.dated:
        portfolios.set_observed_until(connection, name, request.observed_until)
    new = find(query_of(connection), name)
    if new != old:
        audit.add(
            connection, caller.name, "portfolio_defined", name, definition=request.model_dump(mode="json")
        )
    return described(new)


def define(
    service: Service, caller: Caller, name: str, request: PortfolioRequest
) -> tuple[results.Portfolio, bool]:
    """The portfolio, and whether it is new. An `observed_until` that is left out stays as it was."""
    with service.database.write() as connection:
        portfolios.hold(connection, name, alone=True)
        old = portfolios.find(query_of(connection), name)
        return _define(connection, caller, name, old, request), old is None


def _merged(document: Any, changes: Any) -> Any:
    """Applies a JSON merge patch (RFC 7396): objects merge, null removes, and all else replaces."""
    if not isinstance(changes, dict):
        return changes
    found = dict(document) if isinstance(document, dict) else {}
    found |= {name: _merged(found.get(name), value) for name, value in changes.items()}
    return {name: value for name, value in found.items() if value is not None}


def patch(service: Service, caller: Caller, name: str, request: PortfolioPatch) -> results.Portfolio:
    """Changes the parts of the definition that are sent, and `observed_until` if it is."""
    with service.database.write() as connection:
        old = held(connection, name, alone=True)
        stored = old.definition.model_dump(mode="json") | {"observed_until": old.observed_until}
        document = _merged(stored, request.model_dump(exclude_unset=True))
        whole = PortfolioRequest.model_validate({"observed_until": None} | document)
        return _define(connection, caller, name, old, whole)


def clear_history(service: Service, caller: Caller, name: str) -> None:
    with service.database.write() as connection:
        portfolios.clear(connection, locked(connection, name), "periods", "claims", "levels")
        audit.add(connection, caller.name, "history_deleted", name)


def delete(service: Service, caller: Caller, name: str, *, erase_quotes: bool = False) -> None:
    with service.database.write() as connection:
        portfolio = held(connection, name, alone=True)
        if not erase_quotes and portfolios.has(connection, portfolio, "quotes"):
            raise Conflict(
                "has_recorded_quotes",
                f"{name!r} has recorded quotes, which are kept for ever. To erase them with the portfolio, "
                "send `erase_quotes=true`.",
            )
        _refuse_while_working(connection, name)
        # Files go before the commit, so that a deletion that fails on one can be sent again.
        for folder in {job.id for job in jobs.of_portfolio(connection, name)} & set(service.files.names()):
            service.files.remove(folder)
        portfolios.delete(connection, portfolio)
        events.erase(connection, name, None)
        audit.forget(connection, name, None)
        audit.add(connection, caller.name, "portfolio_deleted", name)
        ask_to_forget(connection)
    with suppress(Unavailable):  # the portfolio is gone, so the request could not be sent again
        service.database.forget_deleted()
