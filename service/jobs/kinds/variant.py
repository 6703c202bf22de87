"""Stores a model again under other rules and bounds, with the same parameters and no refit."""

from pydantic import Field

from core.errors import Notice
from core.frozen import Frozen
from service.jobs.attempt import Attempt
from service.jobs.kind import JobKind
from service.jobs.snapshot import snapshot
from service.store.database import Connection, Query
from service.usecases import portfolios
from service.usecases.modelling import models
from service.usecases.modelling.rules import RulesRequest
from service.usecases.portfolios import Portfolio


class VariantRequest(RulesRequest):
    activate: bool = Field(False, description="Make it the model of every term at once.")


class VariantOrder(VariantRequest):
    variant_of: int


class VariantResult(Frozen):
    model_version: int
    warnings: tuple[Notice, ...] = ()


def prepare(query: Query, portfolio: Portfolio, version: int, request: VariantRequest) -> VariantOrder:
    models.resolve_version(query, portfolio, version)
    return VariantOrder(**dict(request.checked(query, portfolio)), variant_of=version)


def run(attempt: Attempt, order: VariantOrder) -> None:
    from core.training.rules import with_rules

    job = attempt.job
    _, _, model = models.get(attempt.service, job.portfolio, order.variant_of)
    if order.rules and order.rules.balance is True:
        with snapshot(attempt, attempt.part(0.0, 0.4)) as history:
            attempt.progress("balancing", 0.4)
            as_of = portfolios.resolve_as_of(history.portfolio, order.as_of)
            variant = with_rules(model, order.rules, order.bounds, history.shards, as_of)
    else:
        variant = with_rules(model, order.rules, order.bounds, None)

    added = [each for each in variant.warnings if each not in model.warnings]

    def store(connection: Connection, portfolio: Portfolio) -> VariantResult:
        version, told = models.add(
            connection, job.created_by, portfolio, variant, order.activate, job.id, order.variant_of
        )
        return VariantResult(model_version=version, warnings=(*added, *told))

    attempt.commit(store)


KIND = JobKind(
    name="variant",
    title="Variant",
    role="admin",
    order=VariantOrder,
    result=VariantResult,
    prepare=prepare,
    run=run,
)
