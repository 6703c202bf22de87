"""Routes for rating a whole book, and fetching the table."""

from fastapi import Request, Response

from service.api.routes.jobs import Job, JobId, Wait, job_example, start
from service.api.routing import PortfolioName, Routes, caller_of, service_of
from service.api.transfers import MEDIA_TYPES, download
from service.usecases import jobs
from service.usecases.rating import renewals
from service.usecases.rating.renewals import Format, RenewalRequest

routes = Routes("Renewals")

_RESULT = {"policies": 1000, "errors": 0, "off_balance": 0.998, "model_version": 1, "period": 2025}
_RENEWED = job_example("renewal", _RESULT)
_TABLE = "policy_id,period,model_version,prior_frequency,coefficient\nP000001,2025,1,0.07,0.9251\n"


@routes(
    "POST /v1/portfolios/{portfolio}/renewals", "quote", Job, _RENEWED, status=202, given={"period": 2025}
)
async def renew(request: Request, portfolio: PortfolioName, body: RenewalRequest, wait: Wait = 0) -> Response:
    """Rates every policy with a row in that period or the one before. Its numbers are the single quote's."""
    return await start(request, wait, renewals.submit, portfolio, body)


@routes("GET /v1/jobs/{job_id}/result", "quote", None, _TABLE, media=tuple(MEDIA_TYPES.values()))
def download_result(request: Request, job_id: JobId, format: Format = "csv") -> Response:
    """The job's table. It expires, unless it is that of a recorded renewal."""
    service = service_of(request)
    job = jobs.get(service, caller_of(request), job_id)
    return download(lambda folder: renewals.write_result(service, job, format, folder))
