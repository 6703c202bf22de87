"""Fits each candidate before each test period, and scores its predictions."""

from functools import partial
from typing import Annotated

from pydantic import Field

from core.evidence.backtests.backtest import BacktestOptions, backtest, check_backtest
from core.evidence.outcomes import Backtest
from service.jobs.attempt import Attempt
from service.jobs.kind import JobKind
from service.jobs.snapshot import snapshot
from service.store.database import Query
from service.usecases import portfolios
from service.usecases.modelling import models
from service.usecases.modelling.rules import with_own_scale
from service.usecases.portfolios import Portfolio
from service.usecases.rating import scales
from service.usecases.values import AsOf, Moment


class BacktestRequest(BacktestOptions):
    period: Moment | None = Field(
        None, description="By default the last. If dated: a year, or the first day of twelve months."
    )
    periods: Annotated[tuple[Moment, ...], Field(min_length=1, max_length=20)] | None = Field(
        None, description="Several test periods, each with its own fits."
    )
    as_of: AsOf = None


def prepare(query: Query, portfolio: Portfolio, request: BacktestRequest) -> BacktestOptions:
    """The order keeps each model's options and each scale's rules, so no later change touches it."""
    portfolios.resolve_as_of(portfolio, request.as_of)
    if any(each.model_version for each in request.candidates):
        candidates = tuple(
            each.as_trained(models.read_document(query, portfolio, each.model_version))
            if each.model_version
            else each
            for each in request.candidates
        )
        request = request.model_copy(update={"candidates": candidates})
    check_backtest(request, portfolio.definition)
    asked = request.model_dump(mode="json", exclude_unset=True)
    for candidate, entry in zip(request.candidates, asked.get("candidates", ()), strict=True):
        if candidate.options.rules:
            options = with_own_scale(query, portfolio, candidate.options)
            entry["options"] = options.model_dump(mode="json", exclude_unset=True)
        if isinstance(scale := candidate.scale, str):
            scale = scales.resolve(query, portfolio, scale)
        if scale is not None:
            entry["scale"] = scale.model_dump(mode="json")
    return BacktestOptions.model_validate(asked)


def run(attempt: Attempt, order: BacktestOptions) -> None:
    from core.auto.fit import fit_model

    with snapshot(attempt, attempt.part(0.0, 0.2)) as history:
        as_of = portfolios.resolve_as_of(history.portfolio, order.as_of)
        result = backtest(
            history.shards,
            history.portfolio.definition,
            order.model_copy(update={"as_of": as_of}),
            partial(fit_model, max_coefficients=attempt.service.settings.max_coefficients),
            attempt.part(0.2, 1.0),
            history.portfolio.latest_period,
        )
    attempt.succeed(result)


KIND = JobKind(
    name="backtest",
    title="Backtest",
    role="admin",
    order=BacktestOptions,
    result=Backtest,
    prepare=prepare,
    run=run,
)
