"""Routes for commercial scales: their rules, a policy's level, and their analysis against a model."""

import datetime as dt
from typing import Annotated

from fastapi import Body, Path, Query, Request, Response
from pydantic import BaseModel, Field

from core.rules.scales.results import PolicyLevel
from core.rules.scales.scale import Scale
from service.api.routes.jobs import Job, Wait, job_example, start
from service.api.routing import (
    Listing,
    PolicyId,
    PortfolioName,
    Routes,
    answer,
    caller_of,
    no_content,
    page,
    service_of,
)
from service.usecases.rating import scales
from service.usecases.rating.scales import AnalysisRequest, LevelOptions, LevelRequest
from service.usecases.values import Page, Slug

routes = Routes("Scales")
_PORTFOLIO = "/v1/portfolios/{portfolio}"
_SCALE = f"{_PORTFOLIO}/scales/{{scale}}"
ScaleName = Annotated[Slug, Path(description="`french` is built in.", examples=["french"])]


class StoredScale(BaseModel):
    name: str
    built_in: bool
    scale: Scale
    created_at: dt.datetime | None
    created_by: str | None


class ScaleLevel(PolicyLevel):
    policy_id: str | None = Field(description="Null for a newcomer.")
    scale: str
    as_of: dt.date | None


_TABLE = {
    "kind": "table",
    "start": "standard",
    "levels": [
        {"level": "bonus", "coefficient": 0.6, "moves": ["bonus", "standard"]},
        {"level": "standard", "coefficient": 1.0, "moves": ["bonus", "standard"]},
    ],
}
_STORED = {
    "name": "no-claim-discount",
    "built_in": False,
    "scale": _TABLE | {"count_shared_fault": True, "minimum_exposure": 0.75},
    "created_at": "2025-01-06T09:30:00Z",
    "created_by": "actuary (3f9a1c07be42)",
}
_HISTORY = {"history": [{"period": 2024, "claims": 1, "exposure": 1, "fault_shares": [0.5]}]}
_LEVEL = {
    "policy_id": "P000001",
    "scale": "french",
    "as_of": None,
    "period": 2025,
    "level": "1.12",
    "coefficient": 1.12,
    "path": [
        {
            "periods": [2024],
            "exposure": 1.0,
            "at_fault": 0,
            "shared_fault": 1,
            "not_at_fault": 0,
            "level_before": "1.00",
            "level": "1.12",
            "coefficient": 1.12,
            "explanation": "One claim: 1.00 × 1.125 = 1.125, cut down to 1.12.",
        }
    ],
    "next_renewal": [
        {"claims": claims, "level": level, "coefficient": float(level)}
        for claims, level in enumerate(("1.06", "1.40", "1.75"))
    ],
    "warnings": [],
}
_MEANS = {"mean_coefficient": 0.64, "weighted_coefficient": 0.65, "drift": -0.36}
_ANALYSIS = {
    "scale": "no-claim-discount",
    "model_version": 1,
    "period": 2025,
    "policies": 1000,
    "levels": [
        {"level": "bonus", "coefficient": 0.6, "long_run_share": 0.9, "fair_relativity": 0.92},
        {"level": "standard", "coefficient": 1.0, "long_run_share": 0.1, "fair_relativity": 1.72},
    ],
    "years": [{"year": 1, "shares": [0.9, 0.1], **_MEANS}],
    "long_run": _MEANS,
    "comparison": {"rebasing": 1.54, "overall": {"policies": 1000, "pay_more": 0.61, "pay_less": 0.17}},
    "warnings": [],
}


@routes(f"GET {_PORTFOLIO}/scales", "quote", Page[StoredScale], page(_STORED))
def list_scales(request: Request, portfolio: PortfolioName, paging: Listing) -> Response:
    """By name, the built-in French one among them."""
    return answer(scales.listed(service_of(request), portfolio, paging))


@routes(f"GET {_SCALE}", "quote", StoredScale, _STORED)
def read_scale(request: Request, portfolio: PortfolioName, scale: ScaleName) -> Response:
    """Its rules, with every default filled in."""
    return answer(scales.read(service_of(request), portfolio, scale))


@routes(f"PUT {_SCALE}", "admin", StoredScale, _STORED, also=201, given=_TABLE)
def define_scale(
    request: Request, portfolio: PortfolioName, scale: ScaleName, body: Annotated[Scale, Body()]
) -> Response:
    """A table of levels and moves, or a variant of the French scale. It replaces one of the same name."""
    shown, new = scales.define(service_of(request), caller_of(request), portfolio, scale, body)
    return answer(shown, 201 if new else 200)


@routes(f"DELETE {_SCALE}", "admin", status=204)
def delete_scale(request: Request, portfolio: PortfolioName, scale: ScaleName) -> Response:
    """Its analyses stay, each with the rules that it used."""
    scales.delete(service_of(request), caller_of(request), portfolio, scale)
    return no_content()


@routes(f"GET {_PORTFOLIO}/policies/{{policy_id}}/scales/{{scale}}", "quote", ScaleLevel, _LEVEL)
def read_level(
    request: Request,
    portfolio: PortfolioName,
    policy_id: PolicyId,
    scale: ScaleName,
    options: Annotated[LevelOptions, Query()],
) -> Response:
    """A stored policy's level, and the working of each year. It needs no model, and nothing is recorded."""
    return answer(scales.level(service_of(request), portfolio, policy_id, scale, options))


@routes(f"POST {_SCALE}/level", "quote", ScaleLevel, _LEVEL | {"policy_id": None}, given=_HISTORY)
def place_newcomer(
    request: Request, portfolio: PortfolioName, scale: ScaleName, body: LevelRequest
) -> Response:
    """The level of someone who is not in the portfolio, from the history given. Nothing is recorded."""
    return answer(scales.level_of_history(service_of(request), portfolio, scale, body))


@routes(
    f"POST {_SCALE}/analyses",
    "admin",
    Job,
    job_example("scale_analysis", _ANALYSIS),
    status=202,
    given={"years": 30},
)
async def analyse_scale(
    request: Request, portfolio: PortfolioName, scale: ScaleName, body: AnalysisRequest, wait: Wait = 0
) -> Response:
    """Levels over time, drift, fair relativities, and who pays more. The job's table has every level."""
    return await start(request, wait, scales.submit, portfolio, scale, body)
