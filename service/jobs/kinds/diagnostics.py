"""Computes a model's diagnostics with the slow ones among them, and stores them in place of its others."""

from core.errors import Notice
from core.evidence.diagnostics.report import ZeroInflation
from core.evidence.diagnostics.single_index import SingleIndex
from core.frozen import Frozen
from service.jobs.attempt import Attempt
from service.jobs.kind import JobKind
from service.jobs.snapshot import snapshot
from service.store.database import Connection, Query, query_of
from service.store.tables import models as stored
from service.usecases import portfolios
from service.usecases.modelling import models
from service.usecases.portfolios import Portfolio


class DiagnosticsRequest(Frozen):
    """A request for the slow diagnostics, which has no options."""


class DiagnosticsOrder(Frozen):
    model_version: int


class DiagnosticsResult(DiagnosticsOrder):
    """The parts that the slow diagnostics add. If one is null, a finding says why."""

    single_index: SingleIndex | None
    zero_inflated: ZeroInflation | None
    findings: list[Notice]


def prepare(query: Query, portfolio: Portfolio, version: int) -> DiagnosticsOrder:
    from core.evidence.diagnostics.slow import check_trained

    check_trained(models.read_document(query, portfolio, version))
    return DiagnosticsOrder(model_version=version)


def run(attempt: Attempt, order: DiagnosticsOrder) -> None:
    from core.evidence.diagnostics.slow import slow_diagnostics

    version = order.model_version
    with portfolios.reading(attempt.service, attempt.job.portfolio) as (connection, portfolio):
        model = models.read_document(query_of(connection), portfolio, version)  # at its training's maturity
    with snapshot(attempt, attempt.part(0.0, 0.2)) as history:
        report = slow_diagnostics(model, history.shards, attempt.part(0.2, 1.0))

    def store(connection: Connection, portfolio: Portfolio) -> DiagnosticsResult:
        models.resolve_version(query_of(connection), portfolio, version)  # it may have been deleted since
        stored.put_diagnostics(connection, portfolio, version, report)
        added = {name: part for name, part in report if name in DiagnosticsResult.model_fields}
        return DiagnosticsResult(model_version=version, **added)

    attempt.commit(store)


KIND = JobKind(
    name="diagnostics",
    title="Further diagnostics",
    role="admin",
    order=DiagnosticsOrder,
    result=DiagnosticsResult,
    prepare=prepare,
    run=run,
)
