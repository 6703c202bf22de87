"""These pages change the schedule of models, once the user has agreed to what that does."""

from collections.abc import Sequence

from fastapi import Response
from pydantic import Field

from core.errors import InputError
from core.frozen import Frozen
from core.history.checks import check_when
from core.history.periods import When
from service.api.access import ADMIN, stands_for
from service.api.routes.models import Cancellation, RollbackRequest
from service.api.routing import PortfolioName
from service.console.pages.portfolios import PORTFOLIO, Chosen
from service.console.rendering import link
from service.console.routing import CurrentVisit, Visit, page_router
from service.usecases.modelling import models, rescheduling
from service.usecases.modelling.rescheduling import Plan
from service.usecases.modelling.schedules import ScheduleEntry
from service.usecases.values import Moment

router = page_router(PORTFOLIO)
_REPRICES = "Terms that have begun change model, so those with no stored bill are rated anew."


class _Start(Frozen):
    start: Moment | None = Field(None, alias="from")
    all_terms: bool = False


def _in_words(entries: Sequence[ScheduleEntry]) -> str:
    first = "for earlier terms" if len(entries) > 1 else "for every term"
    return ", then ".join(
        f"model {each.version} {first if each.start is None else f'from {each.start}'}" for each in entries
    )


def _start(asked: _Start, plan: Plan, has_memory: bool) -> When | None:
    """With no date, a model whose rules start from the last bill waits for the coming renewal."""
    if asked.all_terms and asked.start is not None:
        raise InputError("invalid_request", f"`from` is {asked.start}, and every term is ticked: keep one.")
    waits = has_memory and plan.schedule.entries and not asked.all_terms
    return plan.coming if asked.start is None and waits else asked.start


def _back(visit: Visit, portfolio: str, **query: object) -> Response:
    return visit.go(link("portfolios", portfolio, **query))


@router.post("/active-model", dependencies=[ADMIN, stands_for("activate_model")])
def activate(visit: CurrentVisit, portfolio: PortfolioName) -> Response:
    asked, plan = visit.given(_Start), rescheduling.plan(visit.service, portfolio)
    book, version, model = models.get(visit.service, portfolio, visit.given(Chosen).version)
    has_memory = bool(model.rules and (model.rules.scale or model.rules.change_limits))
    if (start := _start(asked, plan, has_memory)) is not None:
        check_when(start, book.definition, "from")
    old, new = plan.schedule.entries, plan.schedule.with_entry(ScheduleEntry(version=version, start=start))
    dropped = [each for each in old if each not in new.entries and each.start is not None]
    reprices = old and plan.has_begun(start) and (start is not None or has_memory)
    consequences = [
        start != asked.start and "It has limits or a scale, so it waits for the coming renewal.",
        dropped and f"That cancels {_in_words(dropped)}.",
        reprices and _REPRICES,
        model.quote_warnings and "It is unfit, so each of its quotes will be referred.",
    ]
    told = [sentence for sentence in consequences if isinstance(sentence, str)]
    if told or visit.is_scripted:
        visit.ask(" ".join([f"The schedule of {portfolio} will be: {_in_words(new.entries)}.", *told]))
    active = models.activate(visit.service, visit.caller, portfolio, version, start)
    return _back(visit, portfolio, rerated="yes" if active.warnings else None)


@router.post("/active-model/cancellation", dependencies=[ADMIN, stands_for("activate_model", "cancel_entry")])
def cancel(visit: CurrentVisit, portfolio: PortfolioName) -> Response:
    start, plan = visit.given(Cancellation).start, rescheduling.plan(visit.service, portfolio)
    if start in [each.start for each in plan.schedule.entries[1:]]:  # or else the use case refuses it
        kept = _in_words([each for each in plan.schedule.entries if each.start != start])
        visit.ask(f"The schedule of {portfolio} will be: {kept}." + f" {_REPRICES}" * plan.has_begun(start))
    rescheduling.cancel(visit.service, visit.caller, portfolio, start)
    return _back(visit, portfolio)


@router.post("/active-model/rollback", dependencies=[ADMIN, stands_for("activate_model", "roll_back")])
def roll_back(visit: CurrentVisit, portfolio: PortfolioName) -> Response:
    activation, plan = visit.given(RollbackRequest).activation, rescheduling.plan(visit.service, portfolio)
    if plan.before and plan.activation == activation:
        visit.ask(f"The schedule of {portfolio} will be as it was: {_in_words(plan.before.entries)}.")
    rescheduling.roll_back(visit.service, visit.caller, portfolio, activation)
    return _back(visit, portfolio)
