"""Routes that take a file, or give one back."""

import asyncio
from typing import Annotated

from fastapi import Query, Request, Response

from service.api.access import FILTERS, WRITE
from service.api.routes.jobs import JobId, JobStarter, Wait, starts
from service.api.routing import (
    PORTFOLIO,
    CurrentCaller,
    CurrentService,
    PortfolioName,
    api_router,
    caller_of,
    keyed,
    service_of,
)
from service.api.transfers import FILE_BODY, MEDIA_TYPES, TABLE_ANSWER, download, file_answer, receive_upload
from service.ingest.options import FileOptions
from service.ingest.results import Preview
from service.jobs import watching
from service.jobs.kinds.imports import CLAIMS, PERIODS
from service.usecases.access import limits
from service.usecases.history import exports, imports, previews
from service.usecases.rating.renewals import Format

router = api_router("Files")


class ImportParameters(imports.ImportOptions):
    """FastAPI gives a model all of the query, so `wait` is one of its fields."""

    wait: Wait = 0


async def _import(request: Request, portfolio: str, options: ImportParameters, kind: str) -> Response:
    limits.require_import_mode(caller_of(request), options.mode)
    await asyncio.to_thread(imports.check, service_of(request), portfolio, options, kind)
    async with receive_upload(request) as upload:
        request.scope["caller"] = keyed(request, upload.digest)
        return await JobStarter(request, options.wait)(imports.submit, portfolio, upload.path, options, kind)


@router.post(f"{PORTFOLIO}/imports", **starts(PERIODS), openapi_extra=FILE_BODY)
async def import_periods(
    request: Request, portfolio: PortfolioName, options: Annotated[ImportParameters, Query()]
) -> Response:
    """Stores a file of periods, all or nothing."""
    return await _import(request, portfolio, options, PERIODS.name)


@router.post(f"{PORTFOLIO}/claim-imports", **starts(CLAIMS), openapi_extra=FILE_BODY)
async def import_claims(
    request: Request, portfolio: PortfolioName, options: Annotated[ImportParameters, Query()]
) -> Response:
    """Stores a file with one row a claim, read by the portfolio's `claim_columns`, all or nothing."""
    return await _import(request, portfolio, options, CLAIMS.name)


@router.get(
    "/v1/jobs/{job_id}/rejected",
    dependencies=[WRITE],
    response_class=Response,
    responses=file_answer(MEDIA_TYPES["csv"]),
)
def download_rejected_rows(service: CurrentService, caller: CurrentCaller, job_id: JobId) -> Response:
    """Sends an import's bad rows as they came, each with its errors. Mend the file and send it as it is."""
    job = watching.get(service, caller, job_id)
    return download(lambda folder: imports.write_rejected(service, job, folder))


@router.post("/v1/previews", dependencies=[WRITE, FILTERS], openapi_extra=FILE_BODY)
async def preview_file(
    request: Request, service: CurrentService, options: Annotated[FileOptions, Query()]
) -> Preview:
    """Says how a file is read and what its columns hold, and proposes a definition. Nothing is stored."""
    async with receive_upload(request) as upload:
        return await asyncio.to_thread(previews.preview, service.settings, upload.path, options)


@router.get(f"{PORTFOLIO}/export", dependencies=[WRITE], response_class=Response, responses=TABLE_ANSWER)
def export_history(
    service: CurrentService,
    portfolio: PortfolioName,
    table: exports.Table = "periods",
    format: Format = "csv",
) -> Response:
    """Sends the periods or claims under the portfolio's own headers. The file imports again unchanged."""
    return download(lambda folder: exports.write(service, portfolio, table, format, folder))
