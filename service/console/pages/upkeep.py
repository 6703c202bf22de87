"""These pages move the day up to which a portfolio's claims are known, and delete a portfolio."""

from fastapi import Response

from core.frozen import Frozen
from service.api.access import ADMIN, WRITE, stands_for
from service.api.routing import PortfolioName
from service.console.pages.portfolios import PORTFOLIO
from service.console.rendering import link
from service.console.routing import CurrentVisit, page_router
from service.console.wording import counted
from service.usecases import portfolios
from service.usecases.values import Day

router = page_router(PORTFOLIO)


class _Known(Frozen):
    observed_until: Day | None = None


class _Deletion(Frozen):
    erase_quotes: bool = False


@router.post("/observed-until", dependencies=[WRITE, stands_for("define_portfolio", "patch_portfolio")])
def set_observed_until(visit: CurrentVisit, portfolio: PortfolioName) -> Response:
    day, old = visit.given(_Known).observed_until, portfolios.get(visit.service, portfolio).observed_until
    if day and old and day < old:
        visit.ask(f"That goes back from {old} to {day}, so no policy earns a bonus for the days between.")
    portfolios.patch(visit.service, visit.caller, portfolio, portfolios.PortfolioPatch(observed_until=day))
    return visit.go(link("portfolios", portfolio))


@router.post("/deletion", dependencies=[ADMIN, stands_for("delete_portfolio")])
def delete(visit: CurrentVisit, portfolio: PortfolioName) -> Response:
    erase = visit.given(_Deletion).erase_quotes
    nouns = {"periods": "row", "claims": "listed claim", "models": "model", "quotes": "recorded quote"}
    sizes = {noun: portfolios.size(visit.service, portfolio, table) for table, noun in nouns.items()}
    if erase or not sizes["recorded quote"]:  # or else the use case refuses it
        lost = ", ".join(counted(size, noun) for noun, size in sizes.items())
        visit.ask(f"This deletes {portfolio} for good, with its {lost}.")
    portfolios.delete(visit.service, visit.caller, portfolio, erase_quotes=erase)
    return visit.go("/")
