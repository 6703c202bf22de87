"""This module serves a review's exhibit in the API."""

from pathlib import Path
from typing import Literal

from fastapi import Response

from core.evidence.reviews.results import Review
from service.api.access import QUOTE
from service.api.routes.jobs import JobId
from service.api.routing import CurrentCaller, CurrentService, api_router
from service.api.transfers import MEDIA_TYPES, download, file_answer
from service.console.pages.models import dossier_of
from service.console.reports.report import Origin
from service.errors import NotFound
from service.jobs import watching
from service.jobs.kinds import review
from service.usecases import jobs

api = api_router("Renewals")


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
    from service.console.reports import exhibit  # the workbook's library is slow to import

    job = watching.get(service, caller, job_id)
    if job.kind == review.KIND.name:
        jobs.require_ended(job)
    if job.kind != review.KIND.name or job.result is None:
        raise NotFound(
            "no_report",
            f"This {job.kind} job ({job.status}) has no report. Only a review that succeeded has.",
        )
    found = Review.model_validate(job.result)
    dossiers = {each: dossier_of(service, job.portfolio, each) for each in (*found.current, found.proposed)}
    origin = Origin(job.finished_at or job.created_at, job.created_by, job.id)

    def write(folder: Path) -> Path:
        whole = exhibit.Exhibit(f"Rate review of {job.portfolio}", found, dossiers, origin)
        exhibit.write(whole, path := folder / f"review-{job.id}.{format}")
        return path

    return download(write)
