"""These pages list the portfolios, and show one, where its models are activated."""

from typing import Any

from fastapi import Response

from core.frozen import Frozen
from core.history.periods import When
from service.api.access import FILTERS, QUOTE, stands_for
from service.api.routing import PortfolioName
from service.console.pages.design import design_form
from service.console.routing import CurrentVisit, Visit, page_router
from service.jobs import watching
from service.usecases import portfolios
from service.usecases.modelling import models, rescheduling, schedules
from service.usecases.values import Paging, Version

router = page_router()
PORTFOLIO = "/console/portfolios/{portfolio}"
_JUDGED = 10


class Chosen(Frozen):
    version: Version


def described(visit: Visit, name: str) -> dict[str, Any]:
    """Describes a portfolio without the totals of its history."""
    return portfolios.described(portfolios.get(visit.service, name)).model_dump(mode="json")


def starts_of(visit: Visit, name: str) -> dict[int, When | None]:
    """From when each scheduled model rates terms. It is empty while one model rates them all."""
    schedule = portfolios.get(visit.service, name).schedule
    return {entry.version: entry.start for entry in schedule.entries} if schedule else {}


def models_of(visit: Visit, name: str) -> dict[str, Any]:
    """Returns what the table of models shows: the latest first, and their schedule."""
    found = list((page := models.listed(visit.service, name, Paging(limit=1000))).items)
    while page.next_cursor:
        page = models.listed(visit.service, name, Paging(limit=1000, cursor=page.next_cursor))
        found += page.items
    activations = schedules.activations(visit.service, name, Paging(limit=10)).items
    starts, plan = starts_of(visit, name), rescheduling.plan(visit.service, name)
    return {"models": found[::-1], "activations": activations, "plan": plan, "starts": starts}


def jobs_of(visit: Visit, name: str, *kinds: str) -> list[watching.ShownJob]:
    """The latest ten jobs of each of these kinds, the latest first."""
    filters = (watching.JobFilter(limit=10, portfolio=name, kind=kind) for kind in kinds)
    jobs = [job for wanted in filters for job in watching.listed(visit.service, visit.caller, wanted).items]
    return sorted(jobs, key=lambda job: job.created_at, reverse=True)


def unfit_among(visit: Visit, name: str, entries: list[models.ModelEntry]) -> set[int]:
    """The unfit in a table of models. It reads whole models, so only the latest and the active."""
    judged = [entry.version for place, entry in enumerate(entries) if place < _JUDGED or entry.active]
    return unfit_of(visit, name, judged)


def unfit_of(visit: Visit, name: str, versions: list[int]) -> set[int]:
    """Those of these versions that refer every quote."""
    return {version for version in versions if models.get(visit.service, name, version)[2].quote_warnings}


@router.get("/", dependencies=[QUOTE, FILTERS, stands_for("list_portfolios")])
def home(visit: CurrentVisit) -> Response:
    return visit.show("home.html", listed=portfolios.listed(visit.service, visit.caller, visit.given(Paging)))


@router.get(
    PORTFOLIO,
    dependencies=[QUOTE, stands_for("read_portfolio", "list_jobs", "list_models", "list_activations")],
)
def overview(visit: CurrentVisit, portfolio: PortfolioName) -> Response:
    found = portfolios.read(visit.service, portfolio).model_dump()
    latest = watching.listed(visit.service, visit.caller, watching.JobFilter(limit=10, portfolio=portfolio))
    values = models_of(visit, portfolio)
    values |= design_form(visit, portfolio) | {"unfit": unfit_among(visit, portfolio, values["models"])}
    last, known = found["history"]["last_period"], found.get("observed_until")
    values["unobserved"] = known and last and last > known and portfolios.unobserved(visit.service, portfolio)
    if "rerated" in visit.fields and found["active_version"]:
        values["notices"] = schedules.history_rerated(found["active_version"])
    return visit.show("portfolio.html", portfolio=found, jobs=latest.items, **values)
