"""Routes for coefficients and recorded quotes."""

from typing import Annotated

from fastapi import Path, Query, Request, Response
from pydantic import BaseModel, Field

from service.api.answers import QUOTE_EXAMPLE, RECORDED_EXAMPLE, PricedQuote, Quote, RecordedQuote
from service.api.problems import Problem
from service.api.routing import PolicyId, PortfolioName, Routes, answer, caller_of, page, service_of
from service.usecases.rating import quotes
from service.usecases.rating.quotes import BatchRequest, QuoteOptions, QuoteRequest
from service.usecases.values import Id, Page, Paging, Slug

routes = Routes("Quotes")
_PORTFOLIO = "/v1/portfolios/{portfolio}"
QuoteId = Annotated[Slug, Path(examples=[RECORDED_EXAMPLE["id"]])]


class BatchItem(BaseModel):
    policy_id: str
    quote: Quote | None
    error: Problem | None


class Recomputation(BaseModel):
    id: str
    matches: bool = Field(description="Whether every recorded number came out again, to 1e-12.")
    quote: PricedQuote


class QuoteFilter(Paging):
    policy_id: Id | None = None


_POLICY = QUOTE_EXAMPLE["policy_id"]
_BATCH = page({"policy_id": _POLICY, "quote": QUOTE_EXAMPLE, "error": None})
_PRICED = {name: value for name, value in RECORDED_EXAMPLE.items() if name in PricedQuote.model_fields}
_AGAIN = {"id": RECORDED_EXAMPLE["id"], "matches": True, "quote": _PRICED}
_ASKED = {"policy_id": _POLICY, "base_premium": 420}


@routes(f"GET {_PORTFOLIO}/policies/{{policy_id}}/bonus-malus", "quote", Quote, QUOTE_EXAMPLE)
async def read_coefficient(
    request: Request, portfolio: PortfolioName, policy_id: PolicyId, options: Annotated[QuoteOptions, Query()]
) -> Response:
    """A stored policy's coefficient, and what each period adds to it. Nothing is recorded or cached."""
    service = service_of(request)
    return answer(await service.quick.run(quotes.coefficient, service, portfolio, policy_id, options))


COEFFICIENT = routes[-1]


@routes(f"POST {_PORTFOLIO}/bonus-malus", "quote", Page[BatchItem], _BATCH, given={"policy_ids": [_POLICY]})
def read_coefficients(request: Request, portfolio: PortfolioName, body: BatchRequest) -> Response:
    """Up to 1,000 policies in one call, in order. One that cannot be rated gets an `error`."""
    return answer(quotes.coefficients(service_of(request), portfolio, body))


@routes(f"POST {_PORTFOLIO}/quotes", "quote", RecordedQuote, RECORDED_EXAMPLE, status=201, given=_ASKED)
def record_quote(request: Request, portfolio: PortfolioName, body: QuoteRequest) -> Response:
    """Quotes a stored policy, or a newcomer from the history given, and keeps the quote with its inputs."""
    quote = quotes.record(service_of(request), caller_of(request), portfolio, body)
    return answer(quote, 201, f"/v1/quotes/{quote['id']}")


@routes(f"GET {_PORTFOLIO}/quotes", "quote", Page[RecordedQuote], page(RECORDED_EXAMPLE))
def list_quotes(
    request: Request, portfolio: PortfolioName, wanted: Annotated[QuoteFilter, Query()]
) -> Response:
    """Recorded quotes, latest first."""
    return answer(quotes.listed(service_of(request), portfolio, wanted.policy_id, wanted))


@routes("GET /v1/quotes/{quote_id}", "quote", RecordedQuote, RECORDED_EXAMPLE)
def read_quote(request: Request, quote_id: QuoteId) -> Response:
    """As it was recorded, for ever, short of an erasure."""
    return answer(quotes.read(service_of(request), quote_id))


@routes("GET /v1/quotes/{quote_id}/recomputation", "quote", Recomputation, _AGAIN)
def recompute_quote(request: Request, quote_id: QuoteId) -> Response:
    """Works the quote out again from its stored inputs and model."""
    return answer(quotes.recompute(service_of(request), quote_id))
