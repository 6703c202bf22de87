"""These pages find a policy, and show its bill, its history and the working of its quote."""

import asyncio
import datetime as dt
from contextlib import suppress
from typing import Literal

from fastapi import Response
from pydantic import ValidationError

from core.errors import InputError
from core.frozen import Frozen
from core.history.terms import is_open, span_exposure
from core.rating.losses import Cover, PolicyLosses
from service.api.access import QUOTE, stands_for
from service.api.routing import PortfolioName
from service.console.charts.loss_charts import deductibles
from service.console.charts.outcome_charts import waterfall
from service.console.pages import renewals
from service.console.pages.bills import POLICY, Wanted, bill_of
from service.console.pages.portfolios import PORTFOLIO, described, models_of, starts_of
from service.console.routing import CurrentVisit, Visit, explained, page_router
from service.errors import Conflict, NotFound
from service.usecases.access import limits
from service.usecases.history import policies
from service.usecases.rating import coefficients, losses, outlooks, quotes, scales
from service.usecases.results import BatchItem, Policy
from service.usecases.values import Paging, Slug

router = page_router(PORTFOLIO)
_LISTING = ("list_policies", "read_coefficients")


class ScaleChoice(Frozen):
    scale: Slug = "french"


class _View(Frozen):
    view: Literal["renewal", "stored"] = "renewal"


def _listing(visit: Visit, name: str, problem: str | None = None) -> Response:
    """Shows the latest renewal's policies if it can; else a page of those stored, each rated now."""
    portfolio, job = described(visit, name), renewals.latest(visit, name)
    chosen, renewed = visit.given(quotes.QuoteOptions).model_version, None
    if job and visit.given(_View).view == "renewal" and not (chosen or visit.fields.get("cursor")):
        renewed = renewals.renewed(visit, job)
    starts, status = starts_of(visit, name), 404 if problem else 200
    values = {"portfolio": portfolio, "problem": problem, "latest": job, "renewed": renewed, "starts": starts}
    if renewed and renewed.rows:
        return visit.show("policies.html", status, **values)
    page = policies.listed(visit.service, name, visit.given(Paging, limit=25))
    items = [BatchItem(policy_id=item.policy_id, quote=None, error=None) for item in page.items]
    if (version := chosen or portfolio["active_version"]) and items:
        asked = coefficients.BatchRequest(policy_ids=[item.policy_id for item in items], model_version=chosen)
        items = coefficients.items(visit.service, name, asked)
    return visit.show(
        "policies.html", status, version=version, items=items, cursor=page.next_cursor, **values
    )


@router.get("/policies", dependencies=[QUOTE, stands_for(*_LISTING)])
def listing(visit: CurrentVisit, portfolio: PortfolioName) -> Response:
    return _listing(visit, portfolio)


def _yearly_volume(stored: Policy) -> float:
    """A year of the policy's latest volume. One unit, a quote's default, would move no coefficient."""
    for last in reversed(stored.periods):
        if last.exposure:
            if isinstance(last.period, dt.date) and last.end and not is_open(last.period, last.end):
                return last.exposure / span_exposure(last.period, last.end)
            return last.exposure
    return 1.0


def _typed_limit(visit: Visit) -> float | None:
    try:
        return visit.given(Cover).limit
    except ValidationError:  # the panel says why
        return None


def _cover(visit: Visit, portfolio: str, policy_id: str) -> PolicyLosses | str:
    """The losses under the deductible and the limit that were typed, or why those are refused."""
    try:
        return losses.distribution(visit.service, portfolio, policy_id, visit.given(losses.LossOptions))
    except ValidationError as error:
        return explained(error)
    except InputError as error:
        return error.detail


def _explained(visit: Visit, portfolio: str, policy_id: str, stored: Policy) -> Response:
    quote = curve = problem = level = scale_problem = outlook = None
    book = described(visit, portfolio)
    by_volume = book.get("exposure_kind") == "volume"
    try:
        year = {"exposure": _yearly_volume(stored)} if by_volume else {}
        asked = visit.given(quotes.QuoteRequest, policy_id=policy_id, **year)
        quote = quotes.what_if(visit.service, portfolio, asked)
        if visit.may("quote", "read_losses"):
            curve = losses.by_deductible(visit.service, portfolio, policy_id, asked, _typed_limit(visit))
    except (InputError, Conflict) as error:  # the history is still worth showing
        problem = error
    bill = bill_of(visit, portfolio, visit.given(Wanted), quote)  # before the parts that may run out of time
    if quote and not asked.as_of:
        with suppress(InputError, Conflict):  # as for a policy that has not begun
            outlook = outlooks.read(visit.service, portfolio, policy_id, visit.given(outlooks.OutlookOptions))
        if outlook and asked.period and outlook.renewals[0].period != quote.period:
            outlook = None  # it starts from today's next renewal, and another period was asked for
    if not (by_volume or (quote and quote.prior_rate)):  # a scale moves on yearly counts
        try:
            scale, options = visit.given(ScaleChoice).scale, visit.given(scales.LevelOptions)
            level = scales.level(visit.service, portfolio, policy_id, scale, options)
        except InputError as error:
            scale_problem = error.detail
    return visit.show(
        "policy.html",
        portfolio=book,
        policy_id=policy_id,
        periods=stored.periods,
        claims=stored.claims,
        is_open=is_open,
        scales=[each.name for each in scales.listed(visit.service, portfolio, Paging()).items],
        **models_of(visit, portfolio),
        quote=quote,
        waterfall=quote and waterfall(quote),
        losses=curve and deductibles(curve),
        cover=curve and _cover(visit, portfolio, policy_id),
        **bill,
        problem=problem,
        outlook=outlook,
        level=None if quote and quote.level else level,  # a billed scale has its own path
        scale_problem=scale_problem,
    )


@router.get("/policy", dependencies=[QUOTE, stands_for(*POLICY)])
async def policy(visit: CurrentVisit, portfolio: PortfolioName) -> Response:
    policy_id = visit.given(Wanted).policy_id
    try:
        stored = await visit.service.quick.run(policies.read, portfolio, policy_id)
    except NotFound as error:
        for operation in _LISTING:
            limits.require_operation(visit.caller, operation, f"{error.detail} The list of policies")
        return await asyncio.to_thread(_listing, visit, portfolio, error.detail)
    return await asyncio.to_thread(_explained, visit, portfolio, policy_id, stored)
