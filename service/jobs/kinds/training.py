"""Fits a model, and stores it with its diagnostics."""

import datetime as dt

import polars as pl
from pydantic import Field

from core.errors import Notice
from core.frozen import Frozen
from core.history.periods import History, When
from core.options import TrainingOptions, check_options
from service.jobs.attempt import Attempt
from service.jobs.kind import JobKind
from service.jobs.snapshot import Snapshot, snapshot
from service.store.database import Connection, Query
from service.store.tables import models as stored
from service.usecases import portfolios
from service.usecases.modelling import models
from service.usecases.modelling.constraints import check_stored_levels
from service.usecases.modelling.diagnosing import diagnosed
from service.usecases.modelling.rules import with_own_scale
from service.usecases.portfolios import Portfolio


class TrainingRequest(TrainingOptions):
    activate: bool | None = Field(
        None, description="By default, only a portfolio's first model is activated, unless it is unfit."
    )


class TrainingResult(Frozen):
    model_version: int
    warnings: list[Notice] = Field(default_factory=list, description="The model's.")


def prepare(query: Query, portfolio: Portfolio, request: TrainingRequest) -> TrainingRequest:
    portfolios.resolve_as_of(portfolio, request.as_of)
    check_options(request, portfolio.definition)
    check_stored_levels(query, portfolio, request)
    return with_own_scale(query, portfolio, request)


def _periods_between(history: History, after: dt.date, last: When) -> int:
    period = pl.col("period")
    return history.periods.filter(period > after, period <= last, pl.col("exposure") > 0).height


def _unobserved(history: Snapshot, until: When | None) -> list[Notice]:
    """Warns of the stored periods that have begun by today, but after the portfolio's `observed_until`."""
    observed, today = history.portfolio.observed_until, dt.date.today()
    last = min(until, today) if isinstance(until, dt.date) else today
    if not observed or not (count := sum(history.shards.map(_periods_between, observed, last))):
        return []
    message = (
        f"{count:,} stored period(s) start after the portfolio's `observed_until`, {observed}, so the model "
        "was trained without them. If their claims are in, move `observed_until` on and train again."
    )
    return [Notice(code="periods_after_observed_until", message=message)]


def run(attempt: Attempt, order: TrainingRequest) -> None:
    from core.auto.fit import fit_model

    job = attempt.job
    options = TrainingOptions.model_validate(
        order.model_dump(by_alias=True, exclude_unset=True, exclude={"activate"})
    )
    with snapshot(attempt, attempt.part(0.0, 0.3)) as history:
        if as_of := portfolios.resolve_as_of(history.portfolio, options.as_of):
            options = options.model_copy(update={"as_of": as_of})
        model = fit_model(
            history.shards,
            history.portfolio.definition,
            options.with_latest(history.portfolio.latest_period),
            attempt.part(0.3, 0.8),
            max_coefficients=attempt.service.settings.max_coefficients,
        )
        if as_of and order.as_of is None:
            model = model.with_warnings(*_unobserved(history, options.until))
        attempt.progress("diagnostics", 0.8)
        model, diagnostics = diagnosed(model, history.shards, job.id)

    def store(connection: Connection, portfolio: Portfolio) -> TrainingResult:
        version, told = models.add(connection, job.created_by, portfolio, model, order.activate, job.id)
        if diagnostics:
            stored.put_diagnostics(connection, portfolio, version, diagnostics)
        return TrainingResult(model_version=version, warnings=[*model.warnings, *told])

    attempt.commit(store)


KIND = JobKind(
    name="training",
    title="Training",
    role="admin",
    order=TrainingRequest,
    result=TrainingResult,
    prepare=prepare,
    run=run,
    preload=("core.auto.fit", "core.evidence.diagnostics.routine"),
)
