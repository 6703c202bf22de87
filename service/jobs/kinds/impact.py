"""Rates the coming renewal with two models, and reports what would change."""

from core.evidence.impact import impact
from service.jobs.attempt import Attempt
from service.jobs.snapshot import snapshot
from service.usecases import portfolios
from service.usecases.modelling import models
from service.usecases.modelling.evidence import ImpactRequest


def run(attempt: Attempt) -> None:
    job, given = attempt.job, dict(attempt.job.options)
    _, version, after = models.get(attempt.service, job.portfolio, given.pop("model_version"))
    request = ImpactRequest.model_validate(given)
    _, against, before = models.get(attempt.service, job.portfolio, request.against)
    with snapshot(attempt, attempt.part(0.0, 0.5)) as history:
        attempt.progress("rating", 0.5)
        as_of = portfolios.resolve_as_of(history.portfolio, request.as_of)
        result = impact(before, after, history.shards, period=request.period, as_of=as_of, top=request.top)
    attempt.succeed({"model_version": version, "against": against, **result.model_dump(mode="json")})
