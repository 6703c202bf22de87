"""Computes a model's diagnostics with the slow ones among them, and stores them in place of its others."""

from typing import Any

from polars.exceptions import PanicException

from core.evidence.diagnostics.routine import diagnose
from core.evidence.diagnostics.slow import slow_diagnostics
from core.history.periods import History
from core.model import Model
from core.numerics.shards import Shards
from service import logs
from service.jobs.attempt import Attempt
from service.jobs.snapshot import snapshot
from service.store.database import Connection, query_of
from service.store.tables import models as stored
from service.usecases.modelling import models
from service.usecases.portfolios import Portfolio


def at_training(attempt: Attempt, model: Model, shards: Shards[History]) -> dict[str, Any] | None:
    """None after a fault, which is logged: a report on a model must not cost the user the model."""
    try:
        return diagnose(model, shards).model_dump(mode="json")
    except (Exception, PanicException) as error:
        logs.log.error("diagnostics_failed", job_id=attempt.job.id, **logs.failure(error))
        return None


def run(attempt: Attempt) -> None:
    job = attempt.job
    _, version, model = models.get(attempt.service, job.portfolio, job.options["model_version"])
    with snapshot(attempt, attempt.part(0.0, 0.2)) as history:
        report = slow_diagnostics(model, history.shards, attempt.part(0.2, 1.0)).model_dump(mode="json")

    def store(connection: Connection, portfolio: Portfolio) -> dict[str, Any]:
        models.resolve_version(query_of(connection), portfolio, version)  # it may have been deleted since
        stored.put_report(connection, portfolio, version, "diagnostics", report)
        added = {name: report[name] for name in ("single_index", "zero_inflated", "findings")}
        return {"model_version": version, **added}

    attempt.commit(store)
