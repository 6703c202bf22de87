"""A model's page, and the same as a report or a workbook, for the console and for the API."""

from pathlib import Path
from typing import Annotated, Any, Literal

from fastapi import Query, Request, Response
from pydantic import Field, Json

from core.frozen import Frozen
from service.api.routing import ModelVersion, PortfolioName, Routes, caller_of, service_of
from service.api.transfers import MEDIA_TYPES, download
from service.console.pages.portfolios import PORTFOLIO, described
from service.console.rendering import link, show
from service.console.reports import report
from service.console.routing import Pages, fields_of, given, go
from service.errors import NotFound
from service.usecases.context import Service
from service.usecases.history import policies
from service.usecases.modelling import evidence, models
from service.usecases.values import Factors, Frequency, factor_values

pages = Pages()
routes = Routes("Models")
_MODEL = f"{PORTFOLIO}/models/{{version}}"


class ReportOptions(Frozen):
    format: Literal["html", "xlsx"] = "html"
    factors: Json[Factors] | None = Field(
        None,
        description="The risk of the bonus-malus table, as a JSON object. A factor left out is typical.",
        examples=['{"usage": "business"}'],
    )
    prior_frequency: Frequency | None = Field(None, description="The same, if the tariff is your own.")


def _dossier(service: Service, name: str, version: int, factors: Any, frequency: Any) -> report.Dossier:
    portfolio, _, model = models.get(service, name, version)
    policies.refuse_foreign_roles(portfolio.definition, prior_frequency=frequency)
    try:
        diagnostics = evidence.diagnostics(service, name, version)
    except NotFound:
        diagnostics = None
    chosen = factor_values(portfolio.definition, factors or {}, whole=False)
    stored = models.read(service, name, version)
    return report.dossier(f"{name}, model {version}", model, diagnostics, stored, chosen, frequency)


def _as_asked(request: Request, name: str, version: int) -> report.Dossier:
    fields = fields_of(request).items()
    factors = {field.removeprefix("factor:"): text for field, text in fields if field.startswith("factor:")}
    return _dossier(
        service_of(request), name, version, factors, given(request, ReportOptions).prior_frequency
    )


def _download(dossier: report.Dossier, version: int, file_format: str) -> Response:
    def write(folder: Path) -> Path:
        report.write(dossier, path := folder / f"model-{version}.{file_format}")
        return path

    return download(write)


@pages(f"GET {_MODEL}", "quote")
def model_page(request: Request, portfolio: PortfolioName, version: ModelVersion) -> Response:
    dossier = _as_asked(request, portfolio, version)
    return show(
        request,
        "model.html",
        portfolio=described(request, portfolio),
        version=version,
        **report.contents(dossier),
    )


@pages(f"GET {_MODEL}/report", "quote")
def model_report(request: Request, portfolio: PortfolioName, version: ModelVersion) -> Response:
    return _download(_as_asked(request, portfolio, version), version, given(request, ReportOptions).format)


@pages(f"POST {_MODEL}/diagnostics", "admin")
def diagnose_further(request: Request, portfolio: PortfolioName, version: ModelVersion) -> Response:
    job = evidence.submit_diagnostics(service_of(request), caller_of(request), portfolio, version)
    return go(request, link("jobs", job.id))


@routes(
    "GET /v1/portfolios/{portfolio}/models/{version}/report",
    "quote",
    example="<!doctype html><title>motor, model 1</title>",
    media=("text/html", MEDIA_TYPES["xlsx"]),
)
def download_report(
    request: Request,
    portfolio: PortfolioName,
    version: ModelVersion,
    options: Annotated[ReportOptions, Query()],
) -> Response:
    """The model's page as one HTML file, or its relativities and bonus-malus table as a workbook."""
    dossier = _dossier(service_of(request), portfolio, version, options.factors, options.prior_frequency)
    return _download(dossier, version, options.format)
