"""Fits a model, and stores it with its diagnostics."""

from typing import Any

from core.auto.fit import fit_model
from core.options import TrainingOptions
from service.jobs.attempt import Attempt
from service.jobs.kinds.diagnostics import at_training
from service.jobs.snapshot import snapshot
from service.store.database import Connection
from service.store.tables import models as stored
from service.usecases import portfolios
from service.usecases.modelling import models
from service.usecases.portfolios import Portfolio


def run(attempt: Attempt) -> None:
    job = attempt.job
    options = TrainingOptions.model_validate(
        {name: job.options[name] for name in job.options.keys() - {"activate"}}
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
        diagnostics = at_training(attempt, model, history.shards)

    def store(connection: Connection, portfolio: Portfolio) -> dict[str, Any]:
        version = models.add(
            connection, job.created_by, portfolio, model, job.options.get("activate"), job.id
        )
        if diagnostics:
            stored.put_report(connection, portfolio, version, "diagnostics", diagnostics)
        return {"model_version": version}

    attempt.commit(store)
