"""These pages list the portfolios, and show one, where its models are trained and activated."""

import re
from typing import Annotated, Any

from fastapi import Response
from pydantic import BeforeValidator, Field, JsonValue

from core.frozen import Frozen
from core.history.periods import When
from service.api.access import ADMIN, FILTERS, QUOTE, stands_for
from service.api.routing import PortfolioName
from service.console.rendering import link
from service.console.routing import CurrentVisit, Fields, Visit, page_router
from service.jobs import watching
from service.jobs.kinds import renewal, training
from service.usecases import portfolios
from service.usecases.modelling import models, schedules
from service.usecases.values import Moment, Paging, Version

router = page_router()
PORTFOLIO = "/console/portfolios/{portfolio}"


class _Training(Frozen):
    """These are the fields of the training form that a training request spells in another way."""

    until: Moment | None = None
    lowest: float = 0.0
    highest: float = 1e6
    groups: bool = False
    claim_types: bool = False


class _Counted(Frozen):
    """These are the fields of the training form that say which claims count."""

    minimum_fault: float | None = None
    exclude_types: Annotated[
        tuple[str, ...], BeforeValidator(lambda text: re.findall(r"[^,\s][^,]*", text))
    ] = ()
    minimum_cost: float | None = None
    per_accident: bool = False


class Chosen(Frozen):
    version: Version


class _Activation(Chosen):
    start: Moment | None = Field(None, alias="from")


def described(visit: Visit, name: str) -> dict[str, Any]:
    """Describes a portfolio without the totals of its history, which take a pass over every row."""
    return portfolios.described(portfolios.get(visit.service, name)).model_dump(mode="json")


def starts_of(visit: Visit, name: str) -> dict[int, When | None]:
    """From when each scheduled model rates terms. It is empty while one model rates them all."""
    schedule = portfolios.get(visit.service, name).schedule
    return {entry.version: entry.start for entry in schedule.entries} if schedule else {}


def models_of(visit: Visit, name: str) -> dict[str, Any]:
    """Returns what the table of models shows: the latest first, and the one to roll back to."""
    found = list((page := models.listed(visit.service, name, Paging(limit=1000))).items)
    while page.next_cursor:
        page = models.listed(visit.service, name, Paging(limit=1000, cursor=page.next_cursor))
        found += page.items
    activations = schedules.activations(visit.service, name, Paging(limit=10)).items
    previous = activations[1].version if len(activations) > 1 else None
    starts = starts_of(visit, name)
    return {"models": found[::-1], "activations": activations, "previous": previous, "starts": starts}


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
    return visit.show("portfolio.html", portfolio=found, jobs=latest.items, **models_of(visit, portfolio))


def _terms(fields: Fields) -> dict[str, Any]:
    """Reads the training form's choices for each factor as the options `terms` and `exclude`."""
    forms = {name.removeprefix("term:"): form for name, form in fields.items() if name.startswith("term:")}
    terms = []
    for name, form in forms.items():
        # Cuts that were typed are never passed over: they mean bands, or a refusal.
        cuts = fields.get(f"cuts:{name}", "").replace(", ", " ").split()
        term: dict[str, JsonValue] = {"form": "bands", "cuts": [*cuts]} if cuts else {}
        term |= {"form": form} if form in ("fractional", "bands") else {}
        term |= {"shrink": True} if form == "shrink" else {}
        if term and form != "exclude":
            terms.append({"factor": name, **term})
    if pair := [name for name in fields.getlist("interaction") if name]:
        terms.append({"interaction": [*pair]})
    chosen = {"terms": terms, "exclude": [name for name, form in forms.items() if form == "exclude"]}
    return {name: value for name, value in chosen.items() if value}


@router.post(f"{PORTFOLIO}/training-jobs", dependencies=[ADMIN, stands_for("train")])
def train(visit: CurrentVisit, portfolio: PortfolioName) -> Response:
    form, more = visit.given(_Training), _terms(visit.fields)
    more |= form.model_dump(include={"until", "groups", "claim_types"}, exclude_unset=True)
    if form.model_fields_set & {"lowest", "highest"}:
        more["bounds"] = form.lowest, form.highest
    if counted := visit.given(_Counted).model_dump(exclude_unset=True):
        more["counted"] = counted
    asked = visit.given(training.TrainingRequest, **more)
    return visit.watch(training.KIND.submit(visit.service, visit.caller, portfolio, asked))


@router.post(f"{PORTFOLIO}/active-model", dependencies=[ADMIN, stands_for("activate_model")])
def activate(visit: CurrentVisit, portfolio: PortfolioName) -> Response:
    asked = visit.given(_Activation)
    models.activate(visit.service, visit.caller, portfolio, asked.version, asked.start)
    return visit.go(link("portfolios", portfolio))


@router.post(f"{PORTFOLIO}/renewals", dependencies=[QUOTE, stands_for("renew")])
def renew(visit: CurrentVisit, portfolio: PortfolioName) -> Response:
    asked = visit.given(renewal.RenewalRequest)
    return visit.watch(renewal.KIND.submit(visit.service, visit.caller, portfolio, asked))
