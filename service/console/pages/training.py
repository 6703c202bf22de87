"""This module reads the training form as a request, and starts the training."""

import re
from typing import Annotated

from fastapi import Response
from pydantic import BeforeValidator, JsonValue

from core.frozen import Frozen
from service.api.access import ADMIN, stands_for
from service.api.routing import PortfolioName
from service.console.pages.design import Design
from service.console.pages.portfolios import PORTFOLIO
from service.console.routing import CurrentVisit, Fields, Visit, fields_under, page_router
from service.jobs.kinds import training
from service.usecases.values import Moment

router = page_router(PORTFOLIO)

# What each choice under "Enters as" adds to the factor's term.
_FORMS: dict[str, dict[str, JsonValue]] = {
    "linear": {"form": "linear"},
    "logarithm": {"form": "fractional", "powers": [0]},
    "fractional": {"form": "fractional"},
    "bands": {"form": "bands"},
    "shrink": {"shrink": True},
}


class _Typed(Frozen):
    """These are the fields that a training request would not take as text."""

    until: Moment | None = None
    groups: bool = False
    claim_types: bool = False


class _Counted(Frozen):
    """These are the fields that say which claims count."""

    minimum_fault: float | None = None
    exclude_types: Annotated[
        tuple[str, ...], BeforeValidator(lambda text: re.findall(r"[^,\s][^,]*", text))
    ] = ()
    minimum_cost: float | None = None
    per_accident: bool = False


def _tariff(fields: Fields) -> dict[str, object]:
    """Reads the choices for each factor as the options `terms`, `exclude` and `base_levels`."""
    forms, bases = fields_under(fields, "term:"), fields_under(fields, "base:")
    terms: list[JsonValue] = []
    for name, form in forms.items():
        # Cuts that were typed are never passed over: they mean bands, or a refusal.
        cuts = fields.get(f"cuts:{name}", "").replace(", ", " ").split()
        term: dict[str, JsonValue] = {"form": "bands", "cuts": [*cuts]} if cuts else {}
        term |= _FORMS.get(form, {})
        if term and form != "exclude":
            terms.append({"factor": name, **term})
    if crossed := [name for name in fields.getlist("interaction") if name]:
        terms.append({"interaction": [*crossed], **(_FORMS["shrink"] if "shrink" in fields else {})})
    return {
        "terms": terms,
        "exclude": [name for name, form in forms.items() if form == "exclude"],
        "base_levels": {name: level for name, level in bases.items() if level},
    }


def request_of(visit: Visit) -> training.TrainingRequest:
    rules = visit.given(Design).request(None).model_dump(exclude_unset=True, exclude_none=True)
    parts = _tariff(visit.fields) | rules | {"counted": visit.given(_Counted).model_dump(exclude_unset=True)}
    more = {name: part for name, part in parts.items() if part}
    return visit.given(training.TrainingRequest, **more, **visit.given(_Typed).model_dump(exclude_unset=True))


@router.post("/training-jobs", dependencies=[ADMIN, stands_for("train")])
def train(visit: CurrentVisit, portfolio: PortfolioName) -> Response:
    return visit.watch(training.KIND.submit(visit.service, visit.caller, portfolio, request_of(visit)))
