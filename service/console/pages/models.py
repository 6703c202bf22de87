"""This module serves a model's page, and the same as a report or a workbook, in the console and the API."""

from pathlib import Path
from typing import Annotated, Any, Literal

from fastapi import Query, Response
from pydantic import Field, Json

from core.errors import InputError
from core.frozen import Frozen
from service.api.access import ADMIN, QUOTE, stands_for
from service.api.routing import CurrentService, ModelVersion, PortfolioName, api_router
from service.api.transfers import MEDIA_TYPES, download, file_answer
from service.console.pages import constraints
from service.console.pages.design import Design, design_form
from service.console.pages.portfolios import PORTFOLIO, described, starts_of
from service.console.reports import report
from service.console.routing import CurrentVisit, Visit, fields_under, page_router
from service.errors import NotFound
from service.jobs.kinds import diagnostics as slow_diagnostics
from service.jobs.kinds import training
from service.usecases.context import Service
from service.usecases.history import policies
from service.usecases.modelling import models, rescheduling
from service.usecases.values import Factors, Frequency, factor_values

router = page_router(f"{PORTFOLIO}/models/{{version}}")
api = api_router("Models")


class ReportOptions(Frozen):
    format: Literal["html", "xlsx"] = "html"
    factors: Json[Factors] | None = Field(
        None,
        description="The risk of the bonus-malus table, as a JSON object. A factor left out is typical.",
        examples=['{"usage": "business"}'],
    )
    prior_frequency: Frequency | None = Field(None, description="The same, if the tariff is your own.")


def dossier_of(
    service: Service, name: str, version: int, factors: Any = None, frequency: float | None = None
) -> report.Dossier:
    """Gathers a stored model and its evidence. The last two arguments choose the risk of its table."""
    portfolio, _, model = models.get(service, name, version)
    policies.refuse_foreign_roles(portfolio.definition, prior_frequency=frequency)
    try:
        diagnostics = models.diagnostics(service, name, version)
    except NotFound:
        diagnostics = None
    chosen = factor_values(portfolio.definition.with_ages_as_numbers(), factors or {}, whole=False)
    stored = models.read(service, name, version)
    origin = report.Origin(stored.created_at, stored.created_by, stored.job_id, stored.active)
    inherited = models.inherited_diagnostics(service, name, version)
    return report.Dossier(
        f"{name}, model {version}", model, diagnostics, origin, chosen, frequency, inherited
    )


def _as_asked(visit: Visit, name: str, version: int) -> report.Dossier:
    factors = fields_under(visit.fields, "factor:")
    return dossier_of(visit.service, name, version, factors, visit.given(ReportOptions).prior_frequency)


def _download(dossier: report.Dossier, version: int, file_format: str) -> Response:
    def write(folder: Path) -> Path:
        report.write(dossier, path := folder / f"model-{version}.{file_format}")
        return path

    return download(write)


@router.get("", dependencies=[QUOTE, stands_for("read_model", "read_diagnostics")])
def model_page(visit: CurrentVisit, portfolio: PortfolioName, version: ModelVersion) -> Response:
    """Shows one tab, and so draws only its charts. An address that chooses a risk opens that risk's table."""
    dossier = _as_asked(visit, portfolio, version)
    tabs = {"summary": "Summary"} | dossier.sections
    tab = visit.fields.get("tab") or ("table" if dossier.factors or dossier.prior_frequency else "summary")
    if tab not in tabs:
        raise InputError(
            "unknown_tab", f"Model {version} has no tab {tab!r}. Its tabs are {', '.join(tabs)}."
        )
    return visit.show(
        "model.html",
        portfolio=described(visit, portfolio),
        version=version,
        tabs=tabs,
        open_tab=tab,
        overrulable=constraints.factors_of(dossier) if tab == "tariff" else [],
        starts=starts_of(visit, portfolio),
        plan=rescheduling.plan(visit.service, portfolio),
        **report.contents(dossier),
        **design_form(visit, portfolio, Design.of(dossier.model.rules, dossier.model.bounds)),
    )


@router.get("/report", dependencies=[QUOTE, stands_for("download_report")])
def model_report(visit: CurrentVisit, portfolio: PortfolioName, version: ModelVersion) -> Response:
    return _download(_as_asked(visit, portfolio, version), version, visit.given(ReportOptions).format)


@router.post("/diagnostics", dependencies=[ADMIN, stands_for("run_slow_diagnostics")])
def diagnose_further(visit: CurrentVisit, portfolio: PortfolioName, version: ModelVersion) -> Response:
    return visit.watch(slow_diagnostics.KIND.submit(visit.service, visit.caller, portfolio, version))


@router.post("/refits", dependencies=[ADMIN, stands_for("train")])
def refit(visit: CurrentVisit, portfolio: PortfolioName, version: ModelVersion) -> Response:
    dossier = dossier_of(visit.service, portfolio, version)
    asked = constraints.refit(dossier.model, constraints.factors_of(dossier), visit.fields)
    return visit.watch(training.KIND.submit(visit.service, visit.caller, portfolio, asked))


@api.get(
    "/v1/portfolios/{portfolio}/models/{version}/report",
    dependencies=[QUOTE],
    response_class=Response,
    responses=file_answer("text/html", MEDIA_TYPES["xlsx"]),
)
def download_report(
    service: CurrentService,
    portfolio: PortfolioName,
    version: ModelVersion,
    options: Annotated[ReportOptions, Query()],
) -> Response:
    """The model's page as one HTML file, or its relativities and bonus-malus table as a workbook."""
    dossier = dossier_of(service, portfolio, version, options.factors, options.prior_frequency)
    return _download(dossier, version, options.format)
