"""Starting backtests, impact reports, monitoring and the analysis of a scale."""

from typing import Any

from fastapi import Request, Response

from core.errors import InputError
from service.api.access import ADMIN, QUOTE, WRITE
from service.api.routing import PortfolioName, caller_of, service_of
from service.console.pages.policies import ScaleChoice
from service.console.pages.portfolios import PORTFOLIO, Chosen, models_of
from service.console.rendering import VARIANCES, link, show
from service.console.routing import fields_of, given, go, page_router
from service.jobs import watching
from service.jobs.kinds import backtest, impact, monitoring, scale_analysis
from service.usecases import portfolios
from service.usecases.context import Service
from service.usecases.modelling import models
from service.usecases.rating import scales
from service.usecases.values import Paging

router = page_router(PORTFOLIO)
_KINDS = ("backtest", "impact", "monitoring", "scale_analysis")
_CANDIDATES: dict[str, dict[str, Any]] = {
    "tariff": {"name": "Tariff alone", "tariff_only": True},
    **{variance: {"name": name, "options": {"variance": variance}} for variance, name in VARIANCES.items()},
    "decay": {"name": "Power link with decay", "options": {"decay": True}},
    "inar": {"name": "INAR(1)", "inar": True},
}


@router.get("/compare", dependencies=[QUOTE])
def compare(request: Request, portfolio: PortfolioName) -> Response:
    service, caller = service_of(request), caller_of(request)
    lists = (
        watching.listed(service, caller, watching.JobFilter(limit=10, portfolio=portfolio, kind=kind)).items
        for kind in _KINDS
    )
    return show(
        request,
        "compare.html",
        portfolio=portfolios.read(service, portfolio).model_dump(),
        jobs=sorted((job for each in lists for job in each), key=lambda job: job.created_at, reverse=True),
        scales=[scale.name for scale in scales.listed(service, portfolio, Paging()).items],
        candidates={key: candidate["name"] for key, candidate in _CANDIDATES.items()},
        **models_of(request, portfolio),
    )


def _as_trained(service: Service, name: str, version: str) -> dict[str, Any]:
    """A model's options, to be fitted again on the periods before the test."""
    _, number, model = models.get(service, name, Chosen.model_validate({"version": version}).version)
    if model.options is None:
        raise InputError(
            "model_not_trained", f"Model {number} was fitted elsewhere, so it cannot be refitted. Untick it."
        )
    options = model.options.model_dump(mode="json", exclude_defaults=True, exclude={"until", "as_of"})
    return {"name": f"As model {number}", "options": options}


@router.post("/backtests", dependencies=[ADMIN])
def run_backtest(request: Request, portfolio: PortfolioName) -> Response:
    service, fields = service_of(request), fields_of(request)
    candidates = [
        *(candidate for key, candidate in _CANDIDATES.items() if key in fields.getlist("method")),
        *({"name": f"Scale “{name}”", "scale": name} for name in fields.getlist("scale")),
        *(_as_trained(service, portfolio, version) for version in fields.getlist("model")),
    ]
    if not candidates:
        raise InputError("no_candidates", "No candidate is ticked. Tick those to compare.")
    asked = given(request, backtest.BacktestRequest, candidates=candidates)
    job = backtest.KIND.submit(service, caller_of(request), portfolio, asked)
    return go(request, link("jobs", job.id))


@router.post("/impact", dependencies=[ADMIN])
def report_impact(request: Request, portfolio: PortfolioName) -> Response:
    version, asked = given(request, Chosen).version, given(request, impact.ImpactRequest, top=10)
    job = impact.KIND.submit(service_of(request), caller_of(request), portfolio, version, asked)
    return go(request, link("jobs", job.id))


@router.post("/monitoring", dependencies=[WRITE])
def monitor(request: Request, portfolio: PortfolioName) -> Response:
    version, asked = given(request, Chosen).version, given(request, monitoring.MonitoringRequest)
    job = monitoring.KIND.submit(service_of(request), caller_of(request), portfolio, version, asked)
    return go(request, link("jobs", job.id))


@router.post("/scale-analyses", dependencies=[ADMIN])
def analyse_scale(request: Request, portfolio: PortfolioName) -> Response:
    scale, asked = given(request, ScaleChoice).scale, given(request, scale_analysis.AnalysisRequest)
    job = scale_analysis.KIND.submit(service_of(request), caller_of(request), portfolio, scale, asked)
    return go(request, link("jobs", job.id))
