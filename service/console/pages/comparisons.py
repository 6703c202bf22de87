"""These pages start backtests, impact reports, monitoring and the analysis of a scale."""

from typing import Any

from fastapi import Response

from core.errors import InputError
from core.evidence.backtests.backtest import Candidate
from core.history.definition import Definition
from core.options import check_options
from service.api.access import ADMIN, QUOTE, WRITE, stands_for
from service.api.routing import PortfolioName
from service.console.pages.policies import ScaleChoice
from service.console.pages.portfolios import PORTFOLIO, Chosen, jobs_of, models_of, unfit_among
from service.console.rendering import VARIANCES
from service.console.routing import CurrentVisit, page_router
from service.jobs.kinds import backtest, impact, monitoring, scale_analysis
from service.usecases import portfolios
from service.usecases.rating import scales
from service.usecases.values import Paging

router = page_router(PORTFOLIO)
_KINDS = ("backtest", "impact", "monitoring", "scale_analysis")
_CANDIDATES: dict[str, dict[str, Any]] = {
    "tariff": {"name": "Tariff alone", "tariff_only": True},
    "auto": {"name": "Auto", "options": {"auto": True}},
    **{variance: {"name": name, "options": {"variance": variance}} for variance, name in VARIANCES.items()},
    "decay": {"name": "Power link with decay", "options": {"decay": True}},
    "trend": {"name": "Power link with a trend", "options": {"trend": True}},
    "predictive": {"name": "Predictive", "options": {"estimator": "predictive"}},
    "credibility": {"name": "Bühlmann-Straub", "options": {"estimator": "buhlmann_straub"}},
    "amounts": {"name": "Amounts, by Bühlmann-Straub", "options": {"target": "amount"}},
    "inar": {"name": "INAR(1)", "inar": True},
}


def _can_run(candidate: object, definition: Definition) -> bool:
    try:
        check_options(Candidate.model_validate(candidate).options, definition)
    except InputError:
        return False
    return True


@router.get(
    "/compare",
    dependencies=[
        QUOTE,
        stands_for("read_portfolio", "list_jobs", "list_scales", "list_models", "list_activations"),
    ],
)
def compare(visit: CurrentVisit, portfolio: PortfolioName) -> Response:
    service = visit.service
    definition = portfolios.get(service, portfolio).definition
    offered = {key: each["name"] for key, each in _CANDIDATES.items() if _can_run(each, definition)}
    listed = models_of(visit, portfolio)
    return visit.show(
        "compare.html",
        portfolio=portfolios.read(service, portfolio).model_dump(),
        jobs=jobs_of(visit, portfolio, *_KINDS),
        scales=[scale.name for scale in scales.listed(service, portfolio, Paging()).items],
        candidates=offered,
        unfit=unfit_among(visit, portfolio, listed["models"]),
        **listed,
    )


@router.post("/backtests", dependencies=[ADMIN, stands_for("run_backtest")])
def run_backtest(visit: CurrentVisit, portfolio: PortfolioName) -> Response:
    candidates = [
        *(candidate for key, candidate in _CANDIDATES.items() if key in visit.fields.getlist("method")),
        *({"name": f"Scale “{name}”", "scale": name} for name in visit.fields.getlist("scale")),
        *(
            {"name": f"As model {version}", "model_version": version}
            for version in visit.fields.getlist("model")
        ),
    ]
    if not candidates:
        raise InputError("no_candidates", "No candidate is ticked. Tick those to compare.")
    asked = visit.given(backtest.BacktestRequest, candidates=candidates)
    return visit.watch(backtest.KIND.submit(visit.service, visit.caller, portfolio, asked))


@router.post("/impact", dependencies=[ADMIN, stands_for("report_impact")])
def report_impact(visit: CurrentVisit, portfolio: PortfolioName) -> Response:
    version, asked = visit.given(Chosen).version, visit.given(impact.ImpactRequest, top=10)
    return visit.watch(impact.KIND.submit(visit.service, visit.caller, portfolio, version, asked))


@router.post("/monitoring", dependencies=[WRITE, stands_for("monitor_model")])
def monitor(visit: CurrentVisit, portfolio: PortfolioName) -> Response:
    version, asked = visit.given(Chosen).version, visit.given(monitoring.MonitoringRequest)
    return visit.watch(monitoring.KIND.submit(visit.service, visit.caller, portfolio, version, asked))


@router.post("/scale-analyses", dependencies=[ADMIN, stands_for("analyse_scale")])
def analyse_scale(visit: CurrentVisit, portfolio: PortfolioName) -> Response:
    scale, asked = visit.given(ScaleChoice).scale, visit.given(scale_analysis.AnalysisRequest)
    return visit.watch(scale_analysis.KIND.submit(visit.service, visit.caller, portfolio, scale, asked))
