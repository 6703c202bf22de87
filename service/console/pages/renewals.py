"""This module starts a renewal, and gathers what a page shows of its policies."""

from dataclasses import dataclass

from fastapi import Response

from service.api.access import QUOTE, stands_for
from service.api.routing import PortfolioName
from service.console.pages.portfolios import PORTFOLIO
from service.console.routing import CurrentVisit, Visit, page_router
from service.errors import Gone
from service.jobs import watching
from service.jobs.kinds import renewal
from service.usecases.jobs import Job
from service.usecases.rating import renewal_rows

router = page_router(PORTFOLIO)


@dataclass(frozen=True)
class Renewed:
    """A finished renewal, with a page of its rows or the reason why there is none."""

    job: Job
    rows: renewal_rows.Rows | None = None
    problem: str | None = None


def renewed(visit: Visit, job: Job) -> Renewed:
    if "download_result" in visit.caller.deny:
        return Renewed(job, problem="This key may not read the policies of a renewal.")
    try:
        return Renewed(job, renewal_rows.read(visit.service, job, visit.given(renewal_rows.RowFilter)))
    except Gone:
        return Renewed(job, problem="The renewal's table has expired, or went when a policy was erased.")


def latest(visit: Visit, portfolio: str) -> Job | None:
    """The portfolio's last renewal that succeeded, if the caller may read it."""
    if not {"list_jobs", "read_job", "download_result"}.isdisjoint(visit.caller.deny):
        return None
    wanted = watching.JobFilter(limit=1, portfolio=portfolio, kind="renewal", status="succeeded")
    found = watching.listed(visit.service, visit.caller, wanted).items
    return watching.get(visit.service, visit.caller, found[0].id) if found else None


@router.post("/renewals", dependencies=[QUOTE, stands_for("renew")])
def renew(visit: CurrentVisit, portfolio: PortfolioName) -> Response:
    asked = visit.given(renewal.RenewalRequest, with_previous=True)
    return visit.watch(renewal.KIND.submit(visit.service, visit.caller, portfolio, asked))
