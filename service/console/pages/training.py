"""This module reads the training form as a request, and starts the training."""

import re
from typing import Annotated

from fastapi import Response
from pydantic import BeforeValidator, Field, JsonValue, ValidationError

from core.frozen import Frozen
from core.tariff.options import TermOption
from service.api.access import ADMIN, stands_for
from service.api.routing import PortfolioName
from service.console.pages.design import Design
from service.console.pages.portfolios import PORTFOLIO
from service.console.routing import (
    CurrentVisit,
    Fields,
    Visit,
    explained,
    field_error,
    fields_under,
    page_router,
)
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


def _numbers(text: str) -> list[str]:
    return text.replace(", ", " ").split()


class _Typed(Frozen):
    """These are the fields that a training request would not take as text."""

    until: Moment | None = None
    groups: bool = False
    claim_types: bool = False


class _Percents(Frozen):
    """These are the fields that are typed in percent."""

    selected_trend: float | None = Field(None, gt=-100, lt=100)
    development: Annotated[
        tuple[Annotated[float, Field(ge=2, le=200)], ...], BeforeValidator(_numbers)  # 0.65 would be a slip
    ] = ()

    def options(self) -> dict[str, object]:
        found: dict[str, object] = (
            {"development": [round(x / 100, 12) for x in self.development]} if self.development else {}
        )
        return (
            found if self.selected_trend is None else found | {"trend": round(self.selected_trend / 100, 12)}
        )


class _Counted(Frozen):
    """These are the fields that say which claims count."""

    minimum_fault: float | None = None
    exclude_types: Annotated[
        tuple[str, ...], BeforeValidator(lambda text: re.findall(r"[^,\s][^,]*", text))
    ] = ()
    minimum_cost: float | None = None
    per_accident: bool = False


def checked_term(term: dict[str, JsonValue], control: str) -> dict[str, JsonValue]:
    """Returns one factor's term, or refuses it beside the control that it came from."""
    try:
        TermOption.model_validate(term)
    except ValidationError as error:
        raise field_error(control, explained(error)) from None
    return term


def _term(name: str, form: str, typed: str) -> dict[str, JsonValue] | None:
    cuts, control = _numbers(typed), f"cuts:{name}"
    if form == "bands" and not cuts:
        raise field_error(control, f"Say where the bands of {name!r} begin, such as 25 40 65.")
    if cuts and form not in ("", "bands"):  # cuts that were typed are never passed over
        raise field_error(control, f"These cuts make bands of {name!r}: choose “Bands”, or clear them.")
    term: dict[str, JsonValue] = {"form": "bands", "cuts": [*cuts]} if cuts else _FORMS.get(form, {})
    return checked_term({"factor": name, **term}, control) if term else None


def _tariff(fields: Fields) -> dict[str, object]:
    """Reads the choices for each factor as the options `terms`, `exclude` and `base_levels`."""
    forms, bases = fields_under(fields, "term:"), fields_under(fields, "base:")
    chosen = (_term(name, form, fields.get(f"cuts:{name}", "")) for name, form in forms.items())
    terms = [term for term in chosen if term]
    if crossed := [name for name in fields.getlist("interaction") if name]:
        if len(set(crossed)) < 2:
            raise field_error(
                "interaction", "An interaction is of two different factors: choose both, or neither."
            )
        shrunk = _FORMS["shrink"] if "shrink" in fields else {}
        terms.append(checked_term({"interaction": [*crossed], **shrunk}, "interaction"))
    return {
        "terms": terms,
        "exclude": [name for name, form in forms.items() if form == "exclude"],
        "base_levels": {name: level for name, level in bases.items() if level},
    }


def request_of(visit: Visit) -> training.TrainingRequest:
    rules = visit.given(Design).request(None).model_dump(exclude_unset=True, exclude_none=True)
    parts = _tariff(visit.fields) | rules | {"counted": visit.given(_Counted).model_dump(exclude_unset=True)}
    more = {name: part for name, part in parts.items() if part} | visit.given(_Percents).options()
    return visit.given(training.TrainingRequest, **more, **visit.given(_Typed).model_dump(exclude_unset=True))


@router.post("/training-jobs", dependencies=[ADMIN, stands_for("train")])
def train(visit: CurrentVisit, portfolio: PortfolioName) -> Response:
    return visit.watch(training.KIND.submit(visit.service, visit.caller, portfolio, request_of(visit)))
