"""Routes for rating a whole portfolio, and fetching the table."""

from fastapi import Response

from service.api.access import QUOTE
from service.api.routes.jobs import JobId, StartJob, starts
from service.api.routing import PORTFOLIO, CurrentCaller, CurrentService, PortfolioName, api_router
from service.api.transfers import TABLE_ANSWER, download
from service.jobs import watching
from service.jobs.kinds import renewal, review
from service.usecases.rating.renewals import Format, write_result

router = api_router("Renewals")


@router.post(f"{PORTFOLIO}/renewals", **starts(renewal.KIND))
async def renew(portfolio: PortfolioName, body: renewal.RenewalRequest, start: StartJob) -> Response:
    """Rates every policy with a row in that period or the one before. Its numbers are the single quote's."""
    return await start(renewal.KIND.submit, portfolio, body)


@router.post(f"{PORTFOLIO}/reviews", **starts(review.KIND))
async def review_renewal(portfolio: PortfolioName, body: review.ReviewRequest, start: StartJob) -> Response:
    """Says what customers would pay: a renewal as the schedule stands, and under a proposed model."""
    return await start(review.KIND.submit, portfolio, body)


@router.get("/v1/jobs/{job_id}/result", dependencies=[QUOTE], response_class=Response, responses=TABLE_ANSWER)
def download_result(
    service: CurrentService, caller: CurrentCaller, job_id: JobId, format: Format = "csv"
) -> Response:
    """Sends the job's table. It expires, unless it is that of a recorded renewal."""
    job = watching.get(service, caller, job_id)
    return download(lambda folder: write_result(service, job, format, folder))
