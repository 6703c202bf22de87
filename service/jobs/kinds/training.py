"""Fits a model, and stores it with its diagnostics."""

from polars.exceptions import PanicException
from pydantic import Field

from core.errors import Notice
from core.evidence.diagnostics.report import Diagnostics
from core.frozen import Frozen
from core.history.periods import History
from core.model import Model
from core.numerics.shards import Shards
from core.options import TrainingOptions, check_options
from service import logs
from service.jobs.attempt import Attempt
from service.jobs.kind import JobKind
from service.jobs.snapshot import snapshot
from service.store.database import Connection, Query
from service.store.tables import models as stored
from service.usecases import portfolios
from service.usecases.modelling import models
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
    return with_own_scale(query, portfolio, request)


def _diagnose(attempt: Attempt, model: Model, shards: Shards[History]) -> Diagnostics | None:
    """The model's diagnostics, or None after a fault, which must not cost the user the model."""
    from core.evidence.diagnostics.routine import diagnose

    try:
        return diagnose(model, shards)
    except (Exception, PanicException) as error:
        logs.log.error("diagnostics_failed", job_id=attempt.job.id, **logs.failure(error))
        return None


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
            options,
            attempt.part(0.3, 0.8),
            max_coefficients=attempt.service.settings.max_coefficients,
        )
        attempt.progress("diagnostics", 0.8)
        diagnostics = _diagnose(attempt, model, history.shards)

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
