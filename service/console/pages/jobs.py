"""A job's page shows its progress while it runs, and then what came of it."""

import csv
import itertools
import tempfile
from contextlib import suppress
from pathlib import Path

from fastapi import Response
from pydantic import Field

from core.frozen import Frozen
from core.history.definition import Definition
from core.text import level_key
from service.api.access import QUOTE, WRITE, stands_for
from service.api.routes.imports import download_rejected_rows
from service.api.routes.renewals import download_result
from service.api.routing import answer
from service.api.transfers import download
from service.console.charts import outcome_charts
from service.console.pages.design import design_form
from service.console.pages.portfolios import described, unfit_of
from service.console.pages.renewals import renewed
from service.console.pages.reviews import review_page
from service.console.pages.roles import as_fields
from service.console.pages.rules import trial_page
from service.console.rendering import HOME, link
from service.console.routing import UUID_PATTERN, CurrentVisit, Uuid, Visit, page_router
from service.errors import Gone, NotFound
from service.ingest.fields import REJECTED_COLUMNS
from service.jobs import watching
from service.usecases import jobs, portfolios
from service.usecases.billing import desk
from service.usecases.context import Service
from service.usecases.history import imports, staging
from service.usecases.modelling import models, rescheduling
from service.usecases.rating import renewal_rows
from service.usecases.rating.renewals import Format

router = page_router()
_IMPORTS = {"import": "periods", "claim_import": "claims"}
_ROWS_SHOWN = 50
_BadRow = tuple[str, str, list[tuple[str, bool]]]  # its number, its errors, and which cells are at fault


class _Source(Frozen):
    upload: str | None = Field(None, pattern=UUID_PATTERN)


def _rejected(service: Service, job: jobs.Job) -> tuple[list[str], list[_BadRow]] | None:
    """Returns the header and the first bad rows as the file had them, if they can still be had."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            path = imports.write_rejected(service, job, Path(folder))
        except (NotFound, Gone):
            return None
        with path.open(encoding="utf-8-sig", newline="") as file:
            delimiter = file.read(len(REJECTED_COLUMNS[0]) + 1)[-1]
            file.seek(0)
            try:
                header, *rows = itertools.islice(csv.reader(file, delimiter=delimiter), _ROWS_SHOWN + 1)
            except csv.Error:  # a cell too long to show
                return None
    errors = (job.result or job.error or {}).get("errors", ())
    faults = {(str(error["row"]), level_key(error["column"] or "")) for error in errors}
    names = header[2:]
    # Columns at fault come first, so that they are seen beside the message however wide the file is.
    blamed = {column for _, column in faults}
    order = sorted(range(len(names)), key=lambda i: level_key(names[i]) not in blamed)
    shown = [
        (row, message, [("".join(cells[i : i + 1]), (row, level_key(names[i])) in faults) for i in order])
        for row, message, *cells in rows
    ]
    return [names[i] for i in order], shown


def _import_page(visit: Visit, job: jobs.Job) -> Response:
    """Shows what an import took or why it took nothing, and offers to try again with the same file."""
    service, upload = visit.service, visit.given(_Source).upload
    if upload and job.status == "succeeded":
        staging.discard(service, visit.caller, upload)
    options = {name: value for name, value in job.options.items() if name != "on_error"}
    if tried := options.pop("definition", None):
        options |= as_fields(Definition(**tried), job.kind == "claim_import")
    return visit.show(
        "results/import.html",
        job=job,
        portfolio=described(visit, job.portfolio),
        unobserved=portfolios.unobserved(service, job.portfolio),
        rejected=None if "download_rejected_rows" in visit.caller.deny else _rejected(service, job),
        upload=upload if upload and staging.is_staged(service, visit.caller, upload) else None,
        again=options | {"portfolio": job.portfolio, "table": _IMPORTS[job.kind]},
        **design_form(visit, job.portfolio),
    )


@router.get("/console/jobs/{job_id}", dependencies=[QUOTE, stands_for("read_job")])
def job_page(visit: CurrentVisit, job_id: Uuid) -> Response:
    job = watching.get(visit.service, visit.caller, job_id)
    if job.status == "succeeded" and job.kind in ("training", "diagnostics", "variant"):
        version = (job.options | (job.result or {}))["model_version"]
        return visit.go(link("portfolios", job.portfolio, "models", version))
    if job.status == "succeeded" and visit.fields.get("then") == "desk":
        period = (job.result or {}).get("period")
        window = {end: job.options.get(end, period) for end in ("from", "to")}
        return visit.go(link("portfolios", job.portfolio, "desk", **window))
    if job.status == "succeeded" and job.kind == "rule_trial":
        return trial_page(visit, job)
    if job.status == "succeeded" and job.kind == "review":
        return review_page(visit, job)
    if job.kind in _IMPORTS and job.status not in jobs.OPEN:
        return _import_page(visit, job)
    values = {"job": job, "portfolio": described(visit, job.portfolio), "charts": outcome_charts}
    if job.status == "succeeded" and job.kind == "renewal":
        values["renewed"] = renewed(visit, job)
    if job.status == "succeeded" and job.kind == "recheck":
        values["rows"] = []
        with suppress(Gone):
            values["rows"] = (
                desk.rechecked(visit.service, job) if visit.may("quote", "download_result") else []
            )
    if job.status == "succeeded" and job.kind == "impact":
        compared = [(job.result or {})[side] for side in ("against", "model_version")]
        values["plan"] = rescheduling.plan(visit.service, job.portfolio)
        values["unfit"] = unfit_of(visit, job.portfolio, compared)
        values["of_amounts"] = models.get(visit.service, job.portfolio, compared[0])[2].outcome.is_amount
    if job.status == "succeeded" and (HOME / "templates" / (page := f"results/{job.kind}.html")).exists():
        return visit.show(page, **values, result=watching.result_of(job))
    return visit.show("job.html", **values, open=job.status in jobs.OPEN)


@router.get("/console/jobs/{job_id}/progress", dependencies=[QUOTE, stands_for("read_job")])
def progress(visit: CurrentVisit, job_id: Uuid) -> Response:
    job = watching.get(visit.service, visit.caller, job_id)
    return answer({"ended": job.status not in jobs.OPEN, "stage": job.stage, "fraction": job.fraction})


@router.post("/console/jobs/{job_id}/cancel", dependencies=[QUOTE, stands_for("cancel_job")])
def cancel(visit: CurrentVisit, job_id: Uuid) -> Response:
    watching.cancel(visit.service, visit.caller, job_id)
    return visit.go(link("jobs", job_id, upload=visit.given(_Source).upload))


@router.get("/console/jobs/{job_id}/rows", dependencies=[QUOTE, stands_for("download_result")])
def download_rows(visit: CurrentVisit, job_id: Uuid, format: Format = "csv") -> Response:
    """Sends the rows of a renewal that the page's filter shows, in its order and with their changes."""
    job, wanted = watching.get(visit.service, visit.caller, job_id), visit.given(renewal_rows.RowFilter)
    return download(lambda folder: renewal_rows.write(visit.service, job, wanted, format, folder))


# The API's own downloads, behind the console's sign-in.
router.add_api_route(
    "/console/jobs/{job_id}/rejected",
    download_rejected_rows,
    dependencies=[WRITE, stands_for("download_rejected_rows")],
)
router.add_api_route(
    "/console/jobs/{job_id}/result", download_result, dependencies=[QUOTE, stands_for("download_result")]
)
