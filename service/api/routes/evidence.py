"""Routes for diagnostics, backtests, impact reports and monitoring."""

from fastapi import Response

from service.api.access import QUOTE
from service.api.routes.jobs import StartJob, starts
from service.api.routing import PORTFOLIO, CurrentService, ModelVersion, PortfolioName, api_router
from service.jobs.kinds import backtest, diagnostics, impact, monitoring
from service.usecases.modelling import models

router = api_router("Evidence", PORTFOLIO)


@router.get("/models/{version}/diagnostics", dependencies=[QUOTE])
def read_diagnostics(
    service: CurrentService, portfolio: PortfolioName, version: ModelVersion
) -> models.ModelDiagnostics:
    """Gives the model's diagnostics, which were computed at training and are ready to plot."""
    return models.diagnostics(service, portfolio, version)


@router.post("/models/{version}/diagnostics", **starts(diagnostics.KIND))
async def run_slow_diagnostics(
    portfolio: PortfolioName, version: ModelVersion, body: diagnostics.DiagnosticsRequest, start: StartJob
) -> Response:
    """Adds the single index and the zero-inflated fit to the model's diagnostics."""
    return await start(diagnostics.KIND.submit, portfolio, version)


@router.post("/backtests", **starts(backtest.KIND))
async def run_backtest(portfolio: PortfolioName, body: backtest.BacktestRequest, start: StartJob) -> Response:
    """Fits each candidate before a test period, and predicts that period from earlier claims only."""
    return await start(backtest.KIND.submit, portfolio, body)


@router.post("/models/{version}/impact", **starts(impact.KIND))
async def report_impact(
    portfolio: PortfolioName, version: ModelVersion, body: impact.ImpactRequest, start: StartJob
) -> Response:
    """Compares the claims that two models expect of the coming renewal. For premiums, run a review."""
    return await start(impact.KIND.submit, portfolio, version, body)


@router.post("/models/{version}/monitoring", **starts(monitoring.KIND))
async def monitor_model(
    portfolio: PortfolioName, version: ModelVersion, body: monitoring.MonitoringRequest, start: StartJob
) -> Response:
    """Compares actual with expected claims by period, each period predicted from earlier claims only."""
    return await start(monitoring.KIND.submit, portfolio, version, body)
