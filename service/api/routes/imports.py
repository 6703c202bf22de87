"""Routes that take a file, or give one back."""

import asyncio
from typing import Annotated

from fastapi import Query, Request, Response

from service.api.routes.jobs import Job, JobId, Waiting, job_example, start
from service.api.routing import PortfolioName, Routes, answer, caller_of, keyed, service_of
from service.api.transfers import MEDIA_TYPES, download, receive_upload
from service.ingest.options import FileOptions
from service.ingest.results import Preview
from service.usecases import jobs
from service.usecases.history import exports, imports, previews
from service.usecases.history.exports import Table
from service.usecases.rating.renewals import Format

routes = Routes("Files")


class ImportParameters(imports.ImportOptions, Waiting):
    pass


_READING = {"format": "csv", "encoding": "utf-8", "delimiter": ",", "header_row": 1}
_REPORT = {"replaced": 0, "skipped": 0, "errors": [], "error_groups": [], "warnings": [], "dry_run": False}
_REPORT |= {"reading": _READING}
_PERIODS = job_example(
    "import", {"rows": 3000, "policies": 1000, "claims": 312, "exposure": 2841.5, **_REPORT}
)
_MATCHES = {"unmatched": 0, "unmatched_claims": [], "disagreeing": 0, "disagreements": []}
_CLAIMS = job_example("claim_import", {"rows": 312, "policies": 240, "claims": 312, **_MATCHES, **_REPORT})
_PROFILE = {"name": "claims", "kind": "whole", "missing": 0, "distinct": 2, "min": 0, "max": 1}
_PREVIEW = {
    "reading": _READING,
    "rows": 2,
    "profiled_rows": 2,
    "first_rows": [["0"], ["1"]],
    "columns": [_PROFILE | {"commonest": ["0", "1"]}],
    "definition": {"columns": {"claims": "claims"}, "factors": {}},
    "warnings": [],
}
_EXPORT = "policy,year,exposure,claims\nP000001,2024,1.0,0\n"
_REJECTED = "bonusmalus:row,bonusmalus:error,policy,year,claims\n7,'-1' is out of range.,P000004,2024,-1\n"


async def _import(request: Request, portfolio: str, options: ImportParameters, kind: str) -> Response:
    await asyncio.to_thread(imports.check, service_of(request), portfolio, options, kind)
    async with receive_upload(request) as upload:
        request.scope["caller"] = keyed(request, upload.digest)
        return await start(request, options.wait, imports.submit, portfolio, upload.path, options, kind)


@routes("POST /v1/portfolios/{portfolio}/imports", "write", Job, _PERIODS, status=202, upload=True)
async def import_periods(
    request: Request, portfolio: PortfolioName, options: Annotated[ImportParameters, Query()]
) -> Response:
    """Stores a file of periods, all or nothing."""
    return await _import(request, portfolio, options, "import")


@routes("POST /v1/portfolios/{portfolio}/claim-imports", "write", Job, _CLAIMS, status=202, upload=True)
async def import_claims(
    request: Request, portfolio: PortfolioName, options: Annotated[ImportParameters, Query()]
) -> Response:
    """Stores a file with one row a claim, read by the portfolio's `claim_columns`, all or nothing."""
    return await _import(request, portfolio, options, "claim_import")


@routes("GET /v1/jobs/{job_id}/rejected", "write", None, _REJECTED, media=(MEDIA_TYPES["csv"],))
def download_rejected_rows(request: Request, job_id: JobId) -> Response:
    """An import's bad rows as they came, each with its errors. Mend the file and send it as it is."""
    service = service_of(request)
    job = jobs.get(service, caller_of(request), job_id)
    return download(lambda folder: imports.write_rejected(service, job, folder))


@routes("POST /v1/previews", "write", Preview, _PREVIEW, upload=True)
async def preview_file(request: Request, options: Annotated[FileOptions, Query()]) -> Response:
    """How a file is read, what its columns hold, and a definition to start from. Nothing is stored."""
    async with receive_upload(request) as upload:
        return answer(
            await asyncio.to_thread(previews.preview, service_of(request).settings, upload.path, options)
        )


@routes("GET /v1/portfolios/{portfolio}/export", "write", None, _EXPORT, media=tuple(MEDIA_TYPES.values()))
def export_history(
    request: Request, portfolio: PortfolioName, table: Table = "periods", format: Format = "csv"
) -> Response:
    """The stored periods or claims under the portfolio's own headers. The file imports again unchanged."""
    return download(lambda folder: exports.write(service_of(request), portfolio, table, format, folder))
