"""Routes for commercial scales: their rules, a policy's level, their analysis, and their design."""

from typing import Annotated

from fastapi import Body, Path, Query, Response

from core.rules.scales.scale import Scale
from service.api.access import ADMIN, QUOTE
from service.api.routes.jobs import StartJob, starts
from service.api.routing import (
    PORTFOLIO,
    CurrentCaller,
    CurrentService,
    Listing,
    PolicyId,
    PortfolioName,
    api_router,
)
from service.jobs.kinds import scale_analysis, scale_design
from service.usecases.rating import scales
from service.usecases.rating.scales import LevelOptions, LevelRequest, ScaleLevel, StoredScale
from service.usecases.values import Page, Slug

router = api_router("Scales", PORTFOLIO)
ScaleName = Annotated[Slug, Path(description="`french` is built in.", examples=["french"])]


@router.get("/scales", dependencies=[QUOTE])
def list_scales(service: CurrentService, portfolio: PortfolioName, paging: Listing) -> Page[StoredScale]:
    """Lists the scales by name, the built-in French one among them."""
    return scales.listed(service, portfolio, paging)


@router.get("/scales/{scale}", dependencies=[QUOTE])
def read_scale(service: CurrentService, portfolio: PortfolioName, scale: ScaleName) -> StoredScale:
    """Gives the scale's rules, with every default filled in."""
    return scales.read(service, portfolio, scale)


@router.put("/scales/{scale}", dependencies=[ADMIN], responses={201: {"model": StoredScale}})
def define_scale(
    service: CurrentService,
    caller: CurrentCaller,
    portfolio: PortfolioName,
    scale: ScaleName,
    body: Annotated[Scale, Body()],
    response: Response,
) -> StoredScale:
    """Stores a table of levels, a row of steps, or a variant of the French scale, replacing any so named."""
    stored, is_new = scales.define(service, caller, portfolio, scale, body)
    response.status_code = 201 if is_new else 200
    return stored


@router.delete("/scales/{scale}", dependencies=[ADMIN], status_code=204)
def delete_scale(
    service: CurrentService, caller: CurrentCaller, portfolio: PortfolioName, scale: ScaleName
) -> None:
    """Deletes a scale. Its analyses stay, each with the rules that it used."""
    scales.delete(service, caller, portfolio, scale)


@router.get("/policies/{policy_id}/scales/{scale}", dependencies=[QUOTE])
def read_level(
    service: CurrentService,
    portfolio: PortfolioName,
    policy_id: PolicyId,
    scale: ScaleName,
    options: Annotated[LevelOptions, Query()],
) -> ScaleLevel:
    """Gives a stored policy's level, and the working of each year. It needs no model, and records nothing."""
    return scales.level(service, portfolio, policy_id, scale, options)


@router.post("/scales/{scale}/level", dependencies=[QUOTE])
def place_newcomer(
    service: CurrentService, portfolio: PortfolioName, scale: ScaleName, body: LevelRequest
) -> ScaleLevel:
    """Gives the level of someone who is not in the portfolio, from the history given. Nothing is recorded."""
    return scales.level_of_history(service, portfolio, scale, body)


@router.post("/scales/{scale}/analyses", **starts(scale_analysis.KIND))
async def analyse_scale(
    portfolio: PortfolioName, scale: ScaleName, body: scale_analysis.AnalysisRequest, start: StartJob
) -> Response:
    """Finds levels over time, drift, relativities and who pays more. The job's table has every level."""
    return await start(scale_analysis.KIND.submit, portfolio, scale, body)


@router.post("/scale-designs", **starts(scale_design.KIND))
async def design_scale(
    portfolio: PortfolioName, body: scale_design.ScaleDesignRequest, start: StartJob
) -> Response:
    """Searches scales of steps for the simplest that fits, and stores it with a model that bills it."""
    return await start(scale_design.KIND.submit, portfolio, body)
