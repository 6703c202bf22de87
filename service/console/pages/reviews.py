"""These pages start a review or the design of a scale, and serve a review's exhibit, as the API does."""

import datetime as dt
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from fastapi import Response
from pydantic import Field

from core.evidence.reviews.results import Review
from core.frozen import Frozen
from service.api.access import ADMIN, QUOTE, stands_for
from service.api.routes.jobs import JobId
from service.api.routing import CurrentCaller, CurrentService, PortfolioName, api_router
from service.api.transfers import MEDIA_TYPES, download, file_answer
from service.console.pages.models import dossier_of
from service.console.pages.portfolios import PORTFOLIO, described, jobs_of, models_of
from service.console.reports.report import Origin
from service.console.routing import CurrentVisit, Visit, field_error, page_router
from service.errors import NotFound
from service.jobs import watching
from service.jobs.kinds import review, scale_design
from service.usecases import jobs, portfolios
from service.usecases.context import Service
from service.usecases.modelling.rescheduling import month_after

if TYPE_CHECKING:
    from service.console.reports.exhibit import Exhibit

api = api_router("Renewals")
router = page_router()
_ON_THE_PAGE = "Premiums", "By factor", "By claims", "Change from current", "Change from before"
_OF_MODELS = "Relativities", "Held levels"
_USUAL = {name: field.default for name, field in scale_design.ScaleDesignRequest.model_fields.items()}


class _Ranges(Frozen):
    """The ranges in which a scale is looked for, with a control for each end."""

    fewest_levels: int = Field(_USUAL["levels"][0], ge=2, le=40)
    most_levels: int = Field(_USUAL["levels"][1], ge=2, le=40)
    fewest_steps: int = Field(_USUAL["first_claim"][0], ge=1, le=10)
    most_steps: int = Field(_USUAL["first_claim"][1], ge=1, le=10)
    lowest: float = Field(_USUAL["bounds"][0], ge=0.01, le=1)
    highest: float = Field(_USUAL["bounds"][1], ge=1, le=1000)

    def options(self) -> dict[str, tuple[float, float]]:
        for low, high in ("fewest_levels", "most_levels"), ("fewest_steps", "most_steps"):
            if getattr(self, low) > getattr(self, high):
                raise field_error(low, f"`{low}` is above `{high}`: change one.")
        if self.fewest_steps >= self.most_levels:
            raise field_error("fewest_steps", "`fewest_steps` must be below `most_levels`: change one.")
        return {
            "levels": (self.fewest_levels, self.most_levels),
            "first_claim": (self.fewest_steps, self.most_steps),
            "bounds": (self.lowest, self.highest),
        }


def _exhibit(service: Service, job: jobs.Job) -> "Exhibit":
    from service.console.reports.exhibit import Exhibit  # the workbook's library is slow to import

    found = Review.model_validate(job.result)
    dossiers = {each: dossier_of(service, job.portfolio, each) for each in (*found.current, found.proposed)}
    origin = Origin(job.finished_at or job.created_at, job.created_by, job.id)
    return Exhibit(f"Rate review of {job.portfolio}", found, dossiers, origin)


def review_page(visit: Visit, job: jobs.Job) -> Response:
    """Shows the chief tables of a finished review's exhibit."""
    whole = _exhibit(visit.service, job)
    titles = _ON_THE_PAGE + _OF_MODELS * visit.may("admin", "download_exhibit")
    return visit.show(
        "results/review.html",
        job=job,
        portfolio=described(visit, job.portfolio),
        result=whole.review,
        unfit=whole.proposed.model.quote_warnings,
        tables=[table for title in titles for table in whole.tables if table.title == title],
    )


@router.get(
    f"{PORTFOLIO}/review",
    dependencies=[ADMIN, stands_for("read_portfolio", "list_jobs", "list_models", "list_activations")],
)
def start_page(visit: CurrentVisit, portfolio: PortfolioName) -> Response:
    listed = models_of(visit, portfolio)
    year = None
    if observed := portfolios.resolve_as_of(portfolios.get(visit.service, portfolio), None):
        first = month_after(observed)
        year = first, first.replace(year=first.year + 1) - dt.timedelta(days=1)
    return visit.show(
        "review.html",
        portfolio=described(visit, portfolio),
        jobs=jobs_of(visit, portfolio, review.KIND.name, scale_design.KIND.name),
        ranges=_Ranges(),
        year=year,
        **listed,
    )


@router.post(f"{PORTFOLIO}/reviews", dependencies=[ADMIN, stands_for("review_renewal")])
def start_review(visit: CurrentVisit, portfolio: PortfolioName) -> Response:
    asked = visit.given(review.ReviewRequest, by=visit.fields.getlist("by"))
    return visit.watch(review.KIND.submit(visit.service, visit.caller, portfolio, asked))


@router.post(f"{PORTFOLIO}/scale-designs", dependencies=[ADMIN, stands_for("design_scale")])
def start_design(visit: CurrentVisit, portfolio: PortfolioName) -> Response:
    asked = visit.given(scale_design.ScaleDesignRequest, **visit.given(_Ranges).options())
    return visit.watch(scale_design.KIND.submit(visit.service, visit.caller, portfolio, asked))


@router.get("/console/jobs/{job_id}/report", dependencies=[QUOTE, stands_for("download_exhibit")])
@api.get(
    "/v1/jobs/{job_id}/report",
    dependencies=[QUOTE],
    response_class=Response,
    responses=file_answer("text/html", MEDIA_TYPES["xlsx"]),
)
def download_exhibit(
    service: CurrentService, caller: CurrentCaller, job_id: JobId, format: Literal["html", "xlsx"] = "html"
) -> Response:
    """A review's exhibit to file. It names no policy, and can be had for as long as its models are kept."""
    from service.console.reports import exhibit

    job = watching.get(service, caller, job_id)
    if job.kind == review.KIND.name:
        jobs.require_ended(job)
    if job.kind != review.KIND.name or job.result is None:
        raise NotFound(
            "no_report",
            f"This {job.kind} job ({job.status}) has no report. Only a review that succeeded has.",
        )

    def write(folder: Path) -> Path:
        exhibit.write(_exhibit(service, job), path := folder / f"review-{job.id}.{format}")
        return path

    return download(write)
