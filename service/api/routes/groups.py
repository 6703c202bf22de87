"""The route of a fleet or household."""

from typing import Annotated

from fastapi import Path, Query, Request, Response
from pydantic import Field

from service.api.answers import GROUP_EXAMPLE, GroupQuote
from service.api.routing import PortfolioName, Routes, answer, service_of
from service.usecases.rating import groups
from service.usecases.rating.quotes import QuoteOptions
from service.usecases.values import Id, Moment

routes = Routes("Quotes")
GroupId = Annotated[Id, Path(description="Percent-encoded.", examples=[GROUP_EXAMPLE["group"]])]


class GroupOptions(QuoteOptions):
    period: Moment | None = Field(None, description="Only earlier periods count. By default, all observed.")


@routes("GET /v1/portfolios/{portfolio}/groups/{group}/bonus-malus", "quote", GroupQuote, GROUP_EXAMPLE)
def read_group_coefficient(
    request: Request, portfolio: PortfolioName, group: GroupId, options: Annotated[GroupOptions, Query()]
) -> Response:
    """The coefficient that a new member would get, and what each member adds to it. Nothing is recorded."""
    return answer(groups.coefficient(service_of(request), portfolio, group, options))
