"""Routes for coefficients and recorded quotes.

They write their answers themselves: FastAPI would check each one again, on another thread.
"""

import datetime as dt
from typing import Annotated, Any

from fastapi import Path, Query, Response
from pydantic import Field
from pydantic_core import to_json

from core.rating.answers import GroupQuote, PricedQuote, Quote
from core.rating.losses import PolicyLosses
from core.rating.outlook import Outlook
from service.api.access import QUOTE
from service.api.routing import (
    PORTFOLIO,
    CurrentCaller,
    CurrentService,
    PolicyId,
    PortfolioName,
    answer,
    api_router,
    written,
)
from service.usecases.rating import coefficients, groups, losses, outlooks, quotes, recording, revisions
from service.usecases.rating.coefficients import BatchRequest
from service.usecases.rating.losses import LossOptions
from service.usecases.rating.quotes import QuoteFilter, QuoteOptions, QuoteRequest
from service.usecases.results import BatchItem, Recomputation
from service.usecases.values import Id, Moment, Page, Slug

router = api_router("Quotes")
QuoteId = Annotated[Slug, Path(examples=["01941f29-7c00-4a5e-9d3b-6f1c2a7e8b40"])]
GroupId = Annotated[Id, Path(description="Percent-encoded.", examples=["F1"])]


class RecordedQuote(PricedQuote):
    id: str
    portfolio: str
    created_at: dt.datetime
    created_by: str | None
    job_id: str | None = Field(description="The renewal that recorded it, if one did.")
    inputs: dict[str, Any] = Field(description="All that it was computed from, but for the model.")


def _as_recorded(record: quotes.QuoteRecord) -> bytes:
    """The JSON of a `RecordedQuote`, with its answer exactly as the release that recorded it gave it."""
    kept = {name: getattr(record, name) for name in ("portfolio", "created_at", "created_by", "job_id")}
    parts = to_json(record.id), record.answer.encode()[1:-1], to_json(kept)[1:-1], record.inputs.encode()
    return b'{"id":%b,%b,%b,"inputs":%b}' % parts


class GroupOptions(QuoteOptions):
    period: Moment | None = Field(None, description="Only earlier periods count. By default, all observed.")


@router.get(PORTFOLIO + "/policies/{policy_id}/bonus-malus", dependencies=[QUOTE], response_model=Quote)
async def read_coefficient(
    service: CurrentService,
    portfolio: PortfolioName,
    policy_id: PolicyId,
    options: Annotated[QuoteOptions, Query()],
) -> Response:
    """Gives a stored policy's coefficient, and what each period adds to it. Nothing is recorded or cached."""
    return written(await coefficients.one(service, portfolio, coefficients.Asked(policy_id, options)))


@router.post(f"{PORTFOLIO}/bonus-malus", dependencies=[QUOTE], response_model=Page[BatchItem])
async def read_coefficients(
    service: CurrentService, portfolio: PortfolioName, body: BatchRequest
) -> Response:
    """Rates up to 1,000 policies in one call, in order. One that cannot be rated gets an `error`."""
    return written(await coefficients.batch(service, portfolio, body))


@router.get(PORTFOLIO + "/policies/{policy_id}/losses", dependencies=[QUOTE])
def read_losses(
    service: CurrentService,
    portfolio: PortfolioName,
    policy_id: PolicyId,
    options: Annotated[LossOptions, Query()],
) -> PolicyLosses:
    """Gives the distribution of what a policy's accidents pay in a year, under a deductible and a limit."""
    return losses.distribution(service, portfolio, policy_id, options)


@router.get(PORTFOLIO + "/groups/{group}/bonus-malus", dependencies=[QUOTE], response_model=GroupQuote)
def read_group_coefficient(
    service: CurrentService,
    portfolio: PortfolioName,
    group: GroupId,
    options: Annotated[GroupOptions, Query()],
) -> Response:
    """Gives the coefficient that a new member would get, and what each member adds. Nothing is recorded."""
    return answer(groups.coefficient(service, portfolio, group, options))


@router.get(PORTFOLIO + "/policies/{policy_id}/outlook", dependencies=[QUOTE], response_model=Outlook)
def read_outlook(
    service: CurrentService,
    portfolio: PortfolioName,
    policy_id: PolicyId,
    options: Annotated[outlooks.OutlookOptions, Query()],
) -> Response:
    """Gives the next renewals with no further claim and with one more, and what that claim would cost."""
    return answer(outlooks.read(service, portfolio, policy_id, options))


@router.post(f"{PORTFOLIO}/quotes", dependencies=[QUOTE], status_code=201, response_model=RecordedQuote)
async def record_quote(
    service: CurrentService, caller: CurrentCaller, portfolio: PortfolioName, body: QuoteRequest
) -> Response:
    """Quotes a stored policy, or a newcomer from the history given, and keeps the quote with its inputs."""
    quote = await recording.record(service, caller, portfolio, body)
    return written(_as_recorded(quote), 201, f"/v1/quotes/{quote.id}")


@router.get(f"{PORTFOLIO}/quotes", dependencies=[QUOTE], response_model=Page[RecordedQuote])
def list_quotes(
    service: CurrentService, portfolio: PortfolioName, wanted: Annotated[QuoteFilter, Query()]
) -> Response:
    """Lists the recorded quotes, latest first."""
    page = quotes.listed(service, portfolio, wanted)
    items = b",".join(map(_as_recorded, page.items))
    return written(b'{"items":[%b],"next_cursor":%b}' % (items, to_json(page.next_cursor)))


@router.get("/v1/quotes/{quote_id}", dependencies=[QUOTE], response_model=RecordedQuote)
def read_quote(service: CurrentService, quote_id: QuoteId) -> Response:
    """Gives a quote as it was recorded. It is kept for ever, short of an erasure."""
    return written(_as_recorded(quotes.read(service, quote_id)))


@router.get("/v1/quotes/{quote_id}/recomputation", dependencies=[QUOTE], response_model=Recomputation)
def recompute_quote(service: CurrentService, quote_id: QuoteId) -> Response:
    """Works the quote out again from its stored inputs and model."""
    return answer(quotes.recompute(service, quote_id))


@router.get("/v1/quotes/{quote_id}/revision", dependencies=[QUOTE], response_model=revisions.Revision)
def revise_quote(service: CurrentService, quote_id: QuoteId) -> Response:
    """Rates the same request on the same model with the history as it is now, and says what is owed."""
    return answer(revisions.revise(service, quote_id))
