"""Routes for diagnostics, backtests, impact reports and monitoring."""

import json
from importlib import resources

from fastapi import Request, Response

from core.evidence.diagnostics.report import Diagnostics
from core.frozen import Frozen
from service.api.routes.jobs import Job, Wait, job_example, start
from service.api.routing import ModelVersion, PortfolioName, Routes, answer, service_of
from service.usecases.modelling import evidence
from service.usecases.modelling.evidence import BacktestRequest, ImpactRequest, MonitoringRequest

routes = Routes("Evidence")
_MODEL = "/v1/portfolios/{portfolio}/models/{version}"


class ModelDiagnostics(Diagnostics):
    model_version: int


class DiagnosticsRequest(Frozen):
    """There are no options."""


# Answers about a simulated portfolio, with their lists cut short.
_EXAMPLES = json.loads(resources.files(__package__).joinpath("evidence_examples.json").read_bytes())
_SLOW = {name: _EXAMPLES["diagnostics"][name] for name in ("model_version", "single_index", "zero_inflated")}
_DIAGNOSED = job_example("diagnostics", _SLOW | {"findings": _EXAMPLES["diagnostics"]["findings"]})
_TESTED, _COMPARED, _MONITORED = (
    job_example(kind, _EXAMPLES[kind]) for kind in ("backtest", "impact", "monitoring")
)
_BACKTEST = {
    "period": 2024,
    "candidates": [{"name": "power"}, {"name": "constant", "options": {"variance": "constant"}}],
}


@routes(f"GET {_MODEL}/diagnostics", "quote", ModelDiagnostics, _EXAMPLES["diagnostics"])
def read_diagnostics(request: Request, portfolio: PortfolioName, version: ModelVersion) -> Response:
    """Computed at training, and ready to plot."""
    return answer(evidence.diagnostics(service_of(request), portfolio, version))


@routes(f"POST {_MODEL}/diagnostics", "admin", Job, _DIAGNOSED, status=202, given={})
async def run_slow_diagnostics(
    request: Request,
    portfolio: PortfolioName,
    version: ModelVersion,
    body: DiagnosticsRequest,
    wait: Wait = 0,
) -> Response:
    """Adds the single index and the zero-inflated fit to the model's diagnostics."""
    return await start(request, wait, evidence.submit_diagnostics, portfolio, version)


@routes("POST /v1/portfolios/{portfolio}/backtests", "admin", Job, _TESTED, status=202, given=_BACKTEST)
async def run_backtest(
    request: Request, portfolio: PortfolioName, body: BacktestRequest, wait: Wait = 0
) -> Response:
    """Fits each candidate before a test period, and predicts that period from earlier claims only."""
    return await start(request, wait, evidence.submit_backtest, portfolio, body)


@routes(f"POST {_MODEL}/impact", "admin", Job, _COMPARED, status=202, given={"against": 1})
async def report_impact(
    request: Request, portfolio: PortfolioName, version: ModelVersion, body: ImpactRequest, wait: Wait = 0
) -> Response:
    """What activating this model would do to the coming renewal, and the policies that would move most."""
    return await start(request, wait, evidence.submit_impact, portfolio, version, body)


@routes(f"POST {_MODEL}/monitoring", "write", Job, _MONITORED, status=202, given={})
async def monitor_model(
    request: Request, portfolio: PortfolioName, version: ModelVersion, body: MonitoringRequest, wait: Wait = 0
) -> Response:
    """Actual against expected claims by period, each period predicted from earlier claims only."""
    return await start(request, wait, evidence.submit_monitoring, portfolio, version, body)
