"""Compares each period's claims with what a model expected of it."""

from core.evidence.monitoring import monitor
from service.jobs.attempt import Attempt
from service.jobs.snapshot import snapshot
from service.usecases import portfolios
from service.usecases.modelling import models
from service.usecases.modelling.evidence import MonitoringRequest


def run(attempt: Attempt) -> None:
    job, given = attempt.job, dict(attempt.job.options)
    _, version, model = models.get(attempt.service, job.portfolio, given.pop("model_version"))
    request = MonitoringRequest.model_validate(given)
    with snapshot(attempt, attempt.part(0.0, 0.5)) as history:
        attempt.progress("rating", 0.5)
        as_of = portfolios.resolve_as_of(history.portfolio, request.as_of)
        result = monitor(model, history.shards, as_of=as_of)
    attempt.succeed({"model_version": version, **result.model_dump(mode="json")})
