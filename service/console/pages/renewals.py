"""This module starts a renewal, and gathers what a page shows of its policies."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fastapi import Response

from service.api.access import QUOTE, stands_for
from service.api.routing import PortfolioName
from service.console.pages.portfolios import PORTFOLIO
from service.console.routing import CurrentVisit, Visit, page_router
from service.errors import Gone, NotFound
from service.jobs import watching
from service.jobs.kinds import renewal
from service.usecases import portfolios
from service.usecases.jobs import Job
from service.usecases.modelling import schedules
from service.usecases.rating import renewal_rows

router = page_router(PORTFOLIO)


@dataclass(frozen=True)
class Renewed:
    """A finished renewal, with a page of its rows or the reason why there is none."""

    job: Job
    rows: renewal_rows.Rows | None = None
    problem: str | None = None
    tried: int | None = None  # its model, unless that is the one that would rate these terms now


def _other_model(options: dict[str, Any], schedule: Sequence[schedules.ScheduleEntry]) -> int | None:
    """The model that a renewal names, unless the schedule is that model alone."""
    named: int | None = options.get("model_version")
    return None if [entry.version for entry in schedule] == [named] else named


def _is_what_if(visit: Visit, job: watching.ShownJob) -> bool:
    """Whether a renewal looked back to a past day, or tried a model in place of the schedule."""
    try:
        schedule = schedules.active(visit.service, job.portfolio, job.created_at).schedule
    except NotFound:
        schedule = ()
    return bool(job.options.get("as_of") or _other_model(job.options, schedule))


def renewed(visit: Visit, job: Job) -> Renewed:
    if "download_result" in visit.caller.deny:
        return Renewed(job, problem="This key may not read the policies of a renewal.")
    try:
        rows = renewal_rows.read(visit.service, job, visit.given(renewal_rows.RowFilter))
        schedule = schedules.schedule_of(portfolios.get(visit.service, job.portfolio))
        return Renewed(job, rows, tried=_other_model(job.options, schedule.entries))
    except Gone:
        return Renewed(job, problem="The renewal's table has expired, or went when a policy was erased.")


def latest(visit: Visit, portfolio: str) -> Job | None:
    """The renewal that lists the portfolio's policies, if the caller may read it.

    That is the latest that was recorded or is the caller's own, or else anyone's. A what-if is never it.
    """
    if not {"list_jobs", "read_job", "download_result"}.isdisjoint(visit.caller.deny):
        return None
    wanted = watching.JobFilter(limit=50, portfolio=portfolio, kind="renewal", status="succeeded")
    found = watching.listed(visit.service, visit.caller, wanted).items
    found.sort(key=lambda job: not (job.options.get("record") or job.created_by == visit.caller.name))
    real = (job for job in found if job.options.get("record") or not _is_what_if(visit, job))
    return next((watching.get(visit.service, visit.caller, job.id) for job in real), None)


@router.post("/renewals", dependencies=[QUOTE, stands_for("renew")])
def renew(visit: CurrentVisit, portfolio: PortfolioName) -> Response:
    asked = visit.given(renewal.RenewalRequest, with_previous=True)
    return visit.watch(renewal.KIND.submit(visit.service, visit.caller, portfolio, asked))
