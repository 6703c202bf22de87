"""Finding a policy, and its page: the history, and the quote explained."""

import asyncio
from typing import Any

from fastapi import Request, Response
from pydantic import Field

from core.errors import InputError
from core.frozen import Frozen
from service.api.access import QUOTE
from service.api.routing import PortfolioName, service_of
from service.console.charts.outcome_charts import waterfall
from service.console.pages.portfolios import PORTFOLIO, described, models_of
from service.console.rendering import show
from service.console.routing import given, page_router
from service.errors import Conflict, NotFound
from service.usecases.history import policies
from service.usecases.rating import quotes, scales
from service.usecases.results import BatchItem
from service.usecases.values import Id, Paging, Slug

router = page_router(PORTFOLIO)


class ScaleChoice(Frozen):
    scale: Slug = "french"


class _Wanted(Frozen):
    policy_id: Id = Field(alias="id")


def _listing(request: Request, name: str, problem: str | None = None) -> Response:
    """A page of policies, each with its coefficient if there is a model."""
    service = service_of(request)
    portfolio = described(request, name)
    page = policies.listed(service, name, given(request, Paging, limit=25))
    items = [BatchItem(policy_id=item.policy_id, quote=None, error=None) for item in page.items]
    version = given(request, quotes.QuoteOptions).model_version or portfolio["active_version"]
    if items and version:
        asked = quotes.BatchRequest(policy_ids=[item.policy_id for item in items], model_version=version)
        items = quotes.coefficients(service, name, asked).items
    values = {"portfolio": portfolio, "items": items, "cursor": page.next_cursor, "problem": problem}
    return show(request, "policies.html", 404 if problem else 200, version=version, **values)


@router.get("/policies", dependencies=[QUOTE])
def listing(request: Request, portfolio: PortfolioName) -> Response:
    return _listing(request, portfolio)


def _explained(request: Request, portfolio: str, policy_id: str, periods: list[dict[str, Any]]) -> Response:
    service = service_of(request)
    found: dict[str, Any] = dict.fromkeys(("quote", "waterfall", "level", "problem", "scale_problem"))
    try:
        asked = given(request, quotes.QuoteRequest, policy_id=policy_id)
        found["quote"] = quote = quotes.what_if(service, portfolio, asked)
        found["waterfall"] = waterfall(quote)
    except (InputError, Conflict) as error:  # the history is still worth showing
        found["problem"] = error
    try:
        scale, options = given(request, ScaleChoice).scale, given(request, scales.LevelOptions)
        found["level"] = scales.level(service, portfolio, policy_id, scale, options)
    except InputError as error:
        found["scale_problem"] = error.detail
    return show(
        request,
        "policy.html",
        portfolio=described(request, portfolio),
        policy_id=policy_id,
        periods=periods,
        scales=[each.name for each in scales.listed(service, portfolio, Paging()).items],
        **models_of(request, portfolio),
        **found,
    )


# The id is in the query, where a browser leaves `..` and the like alone.
@router.get("/policy", dependencies=[QUOTE])
async def policy(request: Request, portfolio: PortfolioName) -> Response:
    policy_id = given(request, _Wanted).policy_id
    try:
        stored = await service_of(request).quick.run(policies.read, portfolio, policy_id)
    except NotFound as error:
        return await asyncio.to_thread(_listing, request, portfolio, error.detail)
    return await asyncio.to_thread(_explained, request, portfolio, policy_id, stored.model_dump()["periods"])
