"""Designs a scale from the history, and stores it with a model that bills it."""

from pydantic import Field

from core.scale_design.options import DesignOptions, check_design
from core.scale_design.results import ScaleDesign
from service.jobs.attempt import Attempt
from service.jobs.kind import JobKind
from service.jobs.snapshot import snapshot
from service.store.database import Connection, Query
from service.store.tables import models as stored
from service.usecases import portfolios
from service.usecases.modelling import models
from service.usecases.modelling.diagnosing import diagnosed
from service.usecases.portfolios import Portfolio
from service.usecases.rating import scales
from service.usecases.values import AsOf, Moment, Slug, Version


class ScaleDesignRequest(DesignOptions):
    name: Slug = Field(description="For the new scale. No other may have it.")
    model_version: Version | None = Field(
        None, description="It lends its options, `counted` and cut-off. By default the active one."
    )
    until: Moment | None = Field(None, description="The last period to design on.")
    as_of: AsOf = None


class ScaleDesignResult(ScaleDesign):
    name: str
    model_version: int = Field(description="The new model, which bills the scale. It is not activated.")


def prepare(query: Query, portfolio: Portfolio, request: ScaleDesignRequest) -> ScaleDesignRequest:
    portfolios.resolve_as_of(portfolio, request.as_of)
    version = models.resolve_version(query, portfolio, request.model_version)
    check_design(models.read_document(query, portfolio, version), request)
    scales.refuse_taken(query, portfolio, request.name)
    return request.model_copy(update={"model_version": version})


def run(attempt: Attempt, order: ScaleDesignRequest) -> None:
    from core.scale_design.design import design_scale

    job, limit = attempt.job, attempt.service.settings.max_coefficients
    _, _, source = models.get(attempt.service, job.portfolio, order.model_version)
    with snapshot(attempt, attempt.part(0.0, 0.1)) as history:
        asked = order.model_copy(update={"as_of": portfolios.resolve_as_of(history.portfolio, order.as_of)})
        design, model = design_scale(
            source, history.shards, asked, attempt.part(0.1, 0.9), max_coefficients=limit
        )
        attempt.progress("diagnostics", 0.9)
        model, diagnostics = diagnosed(model, history.shards, job.id)

    def store(connection: Connection, portfolio: Portfolio) -> ScaleDesignResult:
        scales.add(connection, job.created_by, portfolio, order.name, design.scale)
        version, _ = models.add(connection, job.created_by, portfolio, model, False, job.id)
        if diagnostics:
            stored.put_diagnostics(connection, portfolio, version, diagnostics)
        found = dict(design, warnings=(*design.warnings, *model.warnings))
        return ScaleDesignResult(**found, name=order.name, model_version=version)

    attempt.commit(store)


KIND = JobKind(
    name="scale_design",
    title="Design of a scale",
    role="admin",
    order=ScaleDesignRequest,
    result=ScaleDesignResult,
    prepare=prepare,
    run=run,
)
