"""The list of portfolios, and a portfolio's own page, where models are trained and activated."""

from typing import Any

from fastapi import Request, Response

from core.frozen import Frozen
from service.api.access import ADMIN, QUOTE
from service.api.routing import PortfolioName, caller_of, service_of
from service.console.rendering import link, show
from service.console.routing import Fields, fields_of, given, go, page_router
from service.jobs import watching
from service.jobs.kinds import renewal, training
from service.usecases import portfolios
from service.usecases.modelling import models
from service.usecases.values import Moment, Paging, Version

router = page_router()
PORTFOLIO = "/console/portfolios/{portfolio}"
_FORMS: dict[str, dict[str, Any]] = {
    "fractional": {"form": "fractional"},
    "bands": {"form": "bands"},
    "shrink": {"shrink": True},
}


class _Training(Frozen):
    """The fields of the training form that the request spells in another way."""

    until: Moment | None = None
    lowest: float = 0.0
    highest: float = 1e6
    groups: bool = False
    claim_types: bool = False


class Chosen(Frozen):
    version: Version


def described(request: Request, name: str) -> dict[str, Any]:
    """A portfolio without the totals of its history, which take a pass over every row."""
    found = portfolios.get(service_of(request), name)
    definition = found.definition.model_dump(mode="json", exclude_none=True)
    return definition | {"name": name, "active_version": found.active_version}


def models_of(request: Request, name: str) -> dict[str, Any]:
    """What the table of models shows: the latest first, and the one to roll back to."""
    service, cursor = service_of(request), None
    found: list[models.ModelEntry] = []
    while True:
        page = models.listed(service, name, Paging(limit=1000, cursor=cursor))
        found += page.items
        if (cursor := page.next_cursor) is None:
            break
    activations = models.activations(service, name, Paging(limit=10)).items
    previous = activations[1].version if len(activations) > 1 else None
    return {"models": found[::-1], "activations": activations, "previous": previous}


@router.get("/", dependencies=[QUOTE])
def home(request: Request) -> Response:
    return show(request, "home.html", listed=portfolios.listed(service_of(request), given(request, Paging)))


@router.get(PORTFOLIO, dependencies=[QUOTE])
def overview(request: Request, portfolio: PortfolioName) -> Response:
    service = service_of(request)
    return show(
        request,
        "portfolio.html",
        portfolio=portfolios.read(service, portfolio).model_dump(),
        jobs=watching.listed(
            service, caller_of(request), watching.JobFilter(limit=10, portfolio=portfolio)
        ).items,
        **models_of(request, portfolio),
    )


def _terms(fields: Fields) -> dict[str, Any]:
    forms = {name.removeprefix("term:"): form for name, form in fields.items() if name.startswith("term:")}
    terms: list[dict[str, Any]] = []
    for name, form in forms.items():
        # Cuts that were typed are never passed over: they mean bands, or a refusal.
        cuts = fields.get(f"cuts:{name}", "").replace(", ", " ").split()
        term = ({"form": "bands", "cuts": cuts} if cuts else {}) | _FORMS.get(form, {})
        if term and form != "exclude":
            terms.append({"factor": name, **term})
    if pair := [name for name in fields.getlist("interaction") if name]:
        terms.append({"interaction": pair})
    chosen = {"terms": terms, "exclude": [name for name, form in forms.items() if form == "exclude"]}
    return {name: value for name, value in chosen.items() if value}


@router.post(f"{PORTFOLIO}/training-jobs", dependencies=[ADMIN])
def train(request: Request, portfolio: PortfolioName) -> Response:
    form, more = given(request, _Training), _terms(fields_of(request))
    more |= form.model_dump(include={"until", "groups", "claim_types"}, exclude_unset=True)
    if form.model_fields_set & {"lowest", "highest"}:
        more["bounds"] = form.lowest, form.highest
    asked = given(request, training.TrainingRequest, **more)
    job = training.KIND.submit(service_of(request), caller_of(request), portfolio, asked)
    return go(request, link("jobs", job.id))


@router.post(f"{PORTFOLIO}/active-model", dependencies=[ADMIN])
def activate(request: Request, portfolio: PortfolioName) -> Response:
    models.activate(service_of(request), caller_of(request), portfolio, given(request, Chosen).version)
    return go(request, link("portfolios", portfolio))


@router.post(f"{PORTFOLIO}/renewals", dependencies=[QUOTE])
def renew(request: Request, portfolio: PortfolioName) -> Response:
    asked = given(request, renewal.RenewalRequest)
    job = renewal.KIND.submit(service_of(request), caller_of(request), portfolio, asked)
    return go(request, link("jobs", job.id))
