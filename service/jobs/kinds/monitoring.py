"""Compares each period's claims with what a model expected of it."""

from core.evidence.outcomes import Monitoring
from core.frozen import Frozen
from service.jobs.attempt import Attempt
from service.jobs.kind import JobKind
from service.jobs.snapshot import snapshot
from service.store.database import Query
from service.usecases import portfolios
from service.usecases.modelling import models
from service.usecases.portfolios import Portfolio
from service.usecases.values import AsOf


class MonitoringRequest(Frozen):
    as_of: AsOf = None


class MonitoringOrder(MonitoringRequest):
    model_version: int


class MonitoringResult(Monitoring):
    model_version: int


def prepare(query: Query, portfolio: Portfolio, version: int, request: MonitoringRequest) -> MonitoringOrder:
    portfolios.resolve_as_of(portfolio, request.as_of)
    return MonitoringOrder(**dict(request), model_version=models.resolve_version(query, portfolio, version))


def run(attempt: Attempt, order: MonitoringOrder) -> None:
    from core.evidence.monitoring import monitor

    _, version, model = models.get(attempt.service, attempt.job.portfolio, order.model_version)
    with snapshot(attempt, attempt.part(0.0, 0.5)) as history:
        attempt.progress("rating", 0.5)
        found = monitor(model, history.shards, as_of=portfolios.resolve_as_of(history.portfolio, order.as_of))
    attempt.succeed(MonitoringResult(**dict(found), model_version=version))


KIND = JobKind(
    name="monitoring",
    title="Monitoring",
    role="write",
    order=MonitoringOrder,
    result=MonitoringResult,
    prepare=prepare,
    run=run,
)
