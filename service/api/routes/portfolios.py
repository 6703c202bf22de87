"""Routes for a portfolio's definition."""

from fastapi import Response
from pydantic import ValidationError

from service.api.access import ADMIN, FILTERS, QUOTE, WRITE, stands_for
from service.api.problems import invalid
from service.api.routing import PORTFOLIO, CurrentCaller, CurrentService, Listing, PortfolioName, api_router
from service.usecases import portfolios
from service.usecases.portfolios import PortfolioPatch, PortfolioRequest
from service.usecases.results import Portfolio, PortfolioWithTotals
from service.usecases.values import Page

router = api_router("Portfolios")


@router.put(PORTFOLIO, dependencies=[WRITE], responses={201: {"model": Portfolio}})
def define_portfolio(
    service: CurrentService,
    caller: CurrentCaller,
    portfolio: PortfolioName,
    body: PortfolioRequest,
    response: Response,
) -> Portfolio:
    """Says what each column means. A change that stored history or models cannot follow is a 409."""
    defined, is_new = portfolios.define(service, caller, portfolio, body)
    response.status_code = 201 if is_new else 200
    return defined


@router.patch(PORTFOLIO, dependencies=[WRITE, stands_for("define_portfolio")])
def patch_portfolio(
    service: CurrentService, caller: CurrentCaller, portfolio: PortfolioName, body: PortfolioPatch
) -> Portfolio:
    """Changes the parts of the definition that are sent, as a JSON merge patch: null removes one."""
    try:
        return portfolios.patch(service, caller, portfolio, body)
    except ValidationError as error:  # of the patched definition
        raise invalid(error) from None


@router.get("/v1/portfolios", dependencies=[QUOTE, FILTERS])
def list_portfolios(service: CurrentService, caller: CurrentCaller, paging: Listing) -> Page[Portfolio]:
    """Lists the portfolios by name."""
    return portfolios.listed(service, caller, paging)


@router.get(PORTFOLIO, dependencies=[QUOTE])
def read_portfolio(service: CurrentService, portfolio: PortfolioName) -> PortfolioWithTotals:
    """Gives the portfolio's definition, and the totals of its history."""
    return portfolios.read(service, portfolio)


@router.delete(PORTFOLIO, dependencies=[ADMIN], status_code=204)
def delete_portfolio(
    service: CurrentService, caller: CurrentCaller, portfolio: PortfolioName, erase_quotes: bool = False
) -> None:
    """Deletes it with its history, models and jobs. If it has recorded quotes, only with `erase_quotes`."""
    portfolios.delete(service, caller, portfolio, erase_quotes=erase_quotes)


@router.delete(f"{PORTFOLIO}/history", dependencies=[WRITE], status_code=204)
def delete_history(service: CurrentService, caller: CurrentCaller, portfolio: PortfolioName) -> None:
    """Deletes all periods and claims. Models and recorded quotes stay."""
    portfolios.clear_history(service, caller, portfolio)
