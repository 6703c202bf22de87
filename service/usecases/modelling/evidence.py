"""Reading a model's diagnostics, and asking for backtests, impact reports and monitoring."""

from typing import Annotated, Any

from pydantic import Field

from core.errors import InputError
from core.evidence.backtests import backtest
from core.evidence.diagnostics.slow import check_trained
from core.frozen import Frozen
from core.history.earning import check_when
from service.errors import NotFound
from service.store.database import Connection, query_of
from service.store.tables import models as stored
from service.usecases import jobs, portfolios
from service.usecases.context import Caller, Service
from service.usecases.modelling import models
from service.usecases.portfolios import Portfolio
from service.usecases.rating import scales
from service.usecases.values import Count, Day, Moment, Version


class BacktestRequest(backtest.BacktestOptions):
    period: Moment | None = Field(
        None, description="By default the last. If dated: a year, or the first day of twelve months."
    )
    periods: Annotated[tuple[Moment, ...], Field(min_length=1, max_length=20)] | None = Field(
        None, description="Several test periods, each with its own fits."
    )
    as_of: Day | None = Field(None, description="In a dated portfolio, the last day observed.")


class MonitoringRequest(Frozen):
    as_of: Day | None = Field(None, description="In a dated portfolio, the last day observed.")


class ImpactRequest(MonitoringRequest):
    against: Version | None = Field(None, description="The model to compare with: by default the active one.")
    period: Moment | None = Field(
        None, description="The renewal to rate, by default the coming one. If dated, its first start date."
    )
    top: Count = Field(20, le=1000, description="How many of the largest rises, and falls, to list.")


def diagnostics(service: Service, name: str, version: int) -> dict[str, Any]:
    with service.database.read() as connection:
        portfolio = portfolios.find(query_of(connection), name)
        models.resolve_version(query_of(connection), portfolio, version)
        report = stored.report(connection, portfolio, version, "diagnostics")
    if report is None:
        raise NotFound(
            "no_diagnostics",
            f"Model {version} of {name!r} has no stored diagnostics, as when it was loaded. "
            "POST to this path to compute them, if it was trained on this history.",
        )
    return {"model_version": version, **report}


def submit_diagnostics(service: Service, caller: Caller, name: str, version: int) -> jobs.Job:
    def options(connection: Connection, portfolio: Portfolio) -> dict[str, Any]:
        check_trained(models.resolve(query_of(connection), service, portfolio, version)[1])
        return {"model_version": version}

    return jobs.submit(service, caller, name, "diagnostics", options)


def submit_backtest(service: Service, caller: Caller, name: str, request: BacktestRequest) -> jobs.Job:
    """The job keeps each scale's rules, so a later change to the scale does not touch it."""

    def options(connection: Connection, portfolio: Portfolio) -> dict[str, Any]:
        portfolios.resolve_as_of(portfolio, request.as_of)
        backtest.check_backtest(request, portfolio.definition)
        asked = request.model_dump(mode="json", exclude_unset=True)
        for candidate, entry in zip(request.candidates, asked.get("candidates", ()), strict=True):
            if isinstance(scale := candidate.scale, str):
                scale = scales.resolve(query_of(connection), portfolio, scale)
            if scale is not None:
                entry["scale"] = scale.model_dump(mode="json")
        return asked

    return jobs.submit(service, caller, name, "backtest", options)


def submit_impact(
    service: Service, caller: Caller, name: str, version: int, request: ImpactRequest
) -> jobs.Job:
    def options(connection: Connection, portfolio: Portfolio) -> dict[str, Any]:
        portfolios.resolve_as_of(portfolio, request.as_of)
        models.resolve_version(query_of(connection), portfolio, version)
        if request.period is not None:
            check_when(request.period, portfolio.definition)
        against = models.resolve_version(query_of(connection), portfolio, request.against)
        if request.against is None and against == version:
            raise InputError(
                "already_active", f"Model {version} is the active one. Name the other model in `against`."
            )
        return request.model_dump(mode="json") | {"model_version": version, "against": against}

    return jobs.submit(service, caller, name, "impact", options)


def submit_monitoring(
    service: Service, caller: Caller, name: str, version: int, request: MonitoringRequest
) -> jobs.Job:
    def options(connection: Connection, portfolio: Portfolio) -> dict[str, Any]:
        portfolios.resolve_as_of(portfolio, request.as_of)
        models.resolve_version(query_of(connection), portfolio, version)
        return request.model_dump(mode="json") | {"model_version": version}

    return jobs.submit(service, caller, name, "monitoring", options)
