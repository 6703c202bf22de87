"""Fits each candidate before each test period, and scores its predictions."""

from functools import partial

from core.auto.fit import fit_model
from core.evidence.backtests.backtest import BacktestOptions, backtest
from service.jobs.attempt import Attempt
from service.jobs.snapshot import snapshot
from service.usecases import portfolios


def run(attempt: Attempt) -> None:
    options = BacktestOptions.model_validate(attempt.job.options)
    with snapshot(attempt, attempt.part(0.0, 0.2)) as history:
        as_of = portfolios.resolve_as_of(history.portfolio, options.as_of)
        result = backtest(
            history.shards,
            history.portfolio.definition,
            options.model_copy(update={"as_of": as_of}),
            partial(fit_model, max_coefficients=attempt.service.settings.max_coefficients),
            attempt.part(0.2, 1.0),
        )
    attempt.succeed(result.model_dump(mode="json"))
