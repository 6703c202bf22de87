"""Rates the coming renewal with two models, and compares the claims that they expect."""

from pydantic import Field

from core.errors import InputError
from core.evidence.outcomes import Impact
from core.frozen import Frozen
from core.history.checks import check_when
from service.jobs.attempt import Attempt
from service.jobs.kind import JobKind
from service.jobs.snapshot import snapshot
from service.store.database import Query
from service.usecases import portfolios
from service.usecases.modelling import models
from service.usecases.portfolios import Portfolio
from service.usecases.rating.quotes import view_of
from service.usecases.values import AsOf, Count, Moment, Version


class ImpactRequest(Frozen):
    as_of: AsOf = None
    against: Version | None = Field(None, description="The model to compare with: by default the active one.")
    period: Moment | None = Field(
        None, description="The renewal to rate, by default the coming one. If dated, its first start date."
    )
    top: Count = Field(20, le=1000, description="How many of the largest rises, and falls, to list.")


class ImpactOrder(ImpactRequest):
    model_version: int


class ImpactResult(Impact):
    model_version: int
    against: int


def prepare(query: Query, portfolio: Portfolio, version: int, request: ImpactRequest) -> ImpactOrder:
    portfolios.resolve_as_of(portfolio, request.as_of)
    models.resolve_version(query, portfolio, version)
    if request.period is not None:
        check_when(request.period, portfolio.definition)
    against = models.resolve_version(query, portfolio, request.against)
    if request.against is None and against == version:
        raise InputError(
            "already_active", f"Model {version} is the active one. Name the other model in `against`."
        )
    return ImpactOrder(**dict(request, against=against), model_version=version)


def run(attempt: Attempt, order: ImpactOrder) -> None:
    from core.evidence.impact import impact

    _, version, after = models.get(attempt.service, attempt.job.portfolio, order.model_version)
    _, against, before = models.get(attempt.service, attempt.job.portfolio, order.against)
    with snapshot(attempt, attempt.part(0.0, 0.5)) as history:
        attempt.progress("rating", 0.5)
        view = view_of(history.portfolio, None, order.as_of)
        found = impact(
            before,
            after,
            history.shards,
            period=order.period,
            view=view,
            top=order.top,
        )
    attempt.succeed(ImpactResult(**dict(found), model_version=version, against=against))


KIND = JobKind(
    name="impact",
    title="Impact",
    role="admin",
    order=ImpactOrder,
    result=ImpactResult,
    prepare=prepare,
    run=run,
)
