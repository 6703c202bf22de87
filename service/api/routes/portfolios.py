"""Routes for a portfolio's definition."""

import datetime as dt

from fastapi import Request, Response
from pydantic import BaseModel, Field

from core.history.definition import ClaimColumns, Columns, FactorKind
from service.api.routing import (
    Listing,
    PortfolioName,
    Routes,
    answer,
    caller_of,
    no_content,
    page,
    service_of,
)
from service.usecases import portfolios
from service.usecases.portfolios import PortfolioRequest
from service.usecases.values import Page

routes = Routes("Portfolios")


class Portfolio(BaseModel):
    name: str
    columns: Columns
    factors: dict[str, FactorKind]
    claim_columns: ClaimColumns | None = None
    observed_until: dt.date | None
    active_version: int | None


class HistoryTotals(BaseModel):
    rows: int
    policies: int
    claims: int
    exposure: float = Field(description="In years, before `as_of` cuts any of it.")
    first_period: int | dt.date | None
    last_period: int | dt.date | None


class PortfolioWithTotals(Portfolio):
    history: HistoryTotals


_DEFINITION = {
    "columns": {"policy_id": "policy", "period": "year", "claims": "claims", "exposure": "exposure"},
    "factors": {"usage": "categorical", "age": "numeric"},
}
_EXAMPLE = {"name": "motor", **_DEFINITION, "observed_until": None, "active_version": 1}
_TOTALS = {
    "rows": 3000,
    "policies": 1000,
    "claims": 312,
    "exposure": 2841.5,
    "first_period": 2022,
    "last_period": 2024,
}


@routes("PUT /v1/portfolios/{portfolio}", "write", Portfolio, _EXAMPLE, also=201, given=_DEFINITION)
def define_portfolio(request: Request, portfolio: PortfolioName, body: PortfolioRequest) -> Response:
    """Says what each column means. A change that stored history or models cannot follow is a 409."""
    shown, new = portfolios.define(service_of(request), caller_of(request), portfolio, body)
    return answer(shown, 201 if new else 200)


@routes("GET /v1/portfolios", "quote", Page[Portfolio], page(_EXAMPLE))
def list_portfolios(request: Request, paging: Listing) -> Response:
    """By name."""
    return answer(portfolios.listed(service_of(request), paging))


@routes("GET /v1/portfolios/{portfolio}", "quote", PortfolioWithTotals, _EXAMPLE | {"history": _TOTALS})
def read_portfolio(request: Request, portfolio: PortfolioName) -> Response:
    """The definition, and the totals of its history."""
    return answer(portfolios.read(service_of(request), portfolio))


@routes("DELETE /v1/portfolios/{portfolio}", "admin", status=204)
def delete_portfolio(request: Request, portfolio: PortfolioName, erase_quotes: bool = False) -> Response:
    """With its history, models and jobs. If it has recorded quotes, only with `erase_quotes`."""
    portfolios.delete(service_of(request), caller_of(request), portfolio, erase_quotes=erase_quotes)
    return no_content()


@routes("DELETE /v1/portfolios/{portfolio}/history", "write", status=204)
def delete_history(request: Request, portfolio: PortfolioName) -> Response:
    """All periods and claims. Models and recorded quotes stay."""
    portfolios.clear_history(service_of(request), caller_of(request), portfolio)
    return no_content()
