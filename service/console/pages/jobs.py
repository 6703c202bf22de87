"""A job's page: its progress while it runs, and then what came of it."""

import csv
import itertools
import tempfile
from pathlib import Path
from typing import Any

from fastapi import Request, Response
from pydantic import Field

from core.frozen import Frozen
from core.text import level_key
from service.api.access import QUOTE, WRITE
from service.api.routes.imports import download_rejected_rows
from service.api.routes.renewals import download_result
from service.api.routing import answer, caller_of, service_of
from service.console.charts import outcome_charts
from service.console.pages.portfolios import described
from service.console.rendering import link, show
from service.console.routing import UUID_PATTERN, Uuid, given, go, page_router
from service.errors import Gone, NotFound
from service.ingest.fields import REJECTED_COLUMNS
from service.jobs import watching
from service.usecases import jobs
from service.usecases.context import Service
from service.usecases.history import imports, staging

router = page_router()
_IMPORTS = ("import", "claim_import")
_ROWS_SHOWN = 50


class _Source(Frozen):
    upload: str | None = Field(None, pattern=UUID_PATTERN)


def _rejected(service: Service, job: jobs.Job) -> dict[str, Any] | None:
    """The first bad rows as the file had them, each with its errors and the cells at fault."""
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
    return {
        "names": [names[i] for i in order],
        "rows": [
            {
                "row": row,
                "message": message,
                "cells": [("".join(cells[i : i + 1]), (row, level_key(names[i])) in faults) for i in order],
            }
            for row, message, *cells in rows
        ],
    }


def _import_values(request: Request, job: jobs.Job) -> dict[str, Any]:
    service, upload = service_of(request), given(request, _Source).upload
    if upload and job.status == "succeeded":
        staging.discard(service, upload)
    table = "claims" if job.kind == "claim_import" else "periods"
    options = {name: value for name, value in job.options.items() if name != "on_error"}
    return {
        "rejected": _rejected(service, job),
        "upload": upload if upload and staging.is_staged(service, upload) else None,
        "again": options | {"portfolio": job.portfolio, "table": table},
    }


@router.get("/console/jobs/{job_id}", dependencies=[QUOTE])
def job_page(request: Request, job_id: Uuid) -> Response:
    service = service_of(request)
    job = watching.get(service, caller_of(request), job_id)
    if job.status == "succeeded" and job.kind in ("training", "diagnostics"):
        version = (job.options | (job.result or {}))["model_version"]
        return go(request, link("portfolios", job.portfolio, "models", version))
    values = {"job": job, "portfolio": described(request, job.portfolio), "charts": outcome_charts}
    if job.kind in _IMPORTS and job.status not in jobs.OPEN:
        return show(request, "results/import.html", **values, **_import_values(request, job))
    if job.status == "succeeded":
        return show(request, f"results/{job.kind}.html", **values, result=job.result)
    return show(request, "job.html", **values, open=job.status in jobs.OPEN)


@router.get("/console/jobs/{job_id}/progress", dependencies=[QUOTE])
def progress(request: Request, job_id: Uuid) -> Response:
    job = watching.get(service_of(request), caller_of(request), job_id)
    return answer({"ended": job.status not in jobs.OPEN, "stage": job.stage, "fraction": job.fraction})


@router.post("/console/jobs/{job_id}/cancel", dependencies=[QUOTE])
def cancel(request: Request, job_id: Uuid) -> Response:
    watching.cancel(service_of(request), caller_of(request), job_id)
    return go(request, link("jobs", job_id, upload=given(request, _Source).upload))


# The API's own downloads, behind the console's sign-in.
router.add_api_route("/console/jobs/{job_id}/rejected", download_rejected_rows, dependencies=[WRITE])
router.add_api_route("/console/jobs/{job_id}/result", download_result, dependencies=[QUOTE])
