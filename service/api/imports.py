"""Routes that take a file."""

from typing import Annotated

from fastapi import Query, Request, Response

from service.api.jobs import Job, Waiting, job_example, start
from service.api.routing import PortfolioName, Routes, keyed
from service.api.transfers import receive_upload
from service.usecases import imports

routes = Routes("Files")


class ImportParameters(imports.ImportOptions, Waiting):
    pass


_RESULT = {"rows": 3000, "policies": 1000, "claims": 312, "exposure": 2841.5, "skipped": 0, "warnings": []}


@routes(
    "POST /v1/portfolios/{portfolio}/imports",
    "write",
    Job,
    job_example("import", _RESULT),
    status=202,
    upload=True,
)
async def import_periods(
    request: Request, portfolio: PortfolioName, options: Annotated[ImportParameters, Query()]
) -> Response:
    """Stores a file of periods, all or nothing."""
    async with receive_upload(request) as upload:
        request.scope["caller"] = keyed(request, upload.digest)
        return await start(request, options.wait, imports.submit, portfolio, upload.path, options)
