"""Analyses a commercial scale against a model, and files each policy's level."""

import datetime as dt
from typing import TYPE_CHECKING

import polars as pl
from pydantic import Field

from core.errors import InputError
from core.evidence.scales.results import Analysis
from core.rules.scales.scale import Scale
from service.jobs.attempt import Attempt
from service.jobs.kind import JobKind
from service.jobs.snapshot import snapshot
from service.store.database import Query
from service.store.files import Files
from service.usecases import jobs, portfolios
from service.usecases.modelling import models
from service.usecases.portfolios import Portfolio
from service.usecases.rating import scales
from service.usecases.rating.quotes import view_of
from service.usecases.rating.renewals import RenewalOptions

if TYPE_CHECKING:
    from core.evidence.scales.renewal import RatedShard


class AnalysisRequest(RenewalOptions):
    years: int = Field(30, ge=1, le=100, strict=True, description="How many years to follow the scale for.")


class AnalysisOrder(AnalysisRequest):
    """The request with the scale's rules, so that a later change to the scale does not touch the job."""

    scale_name: str
    scale: Scale


class ScaleAnalysisResult(Analysis):
    scale: str
    model_version: int
    as_of: dt.date | None


def prepare(query: Query, portfolio: Portfolio, scale_name: str, request: AnalysisRequest) -> AnalysisOrder:
    rules = scales.resolve(query, portfolio, scale_name).model_dump(mode="json")
    portfolios.resolve_as_of(portfolio, request.as_of)
    if portfolio.definition.dated and request.period is not None:
        raise InputError(
            "window_needed", f"{portfolio.name!r} is dated: give `from` and `to` in place of `period`."
        )
    asked = request.checked(query, portfolio).model_dump(by_alias=True, exclude_none=True)
    return AnalysisOrder.model_validate(asked | {"scale_name": scale_name, "scale": rules})


def _write_part(shard: "RatedShard", rebasing: float, files: Files, folder: str) -> str:
    from core.evidence.scales.comparison import policy_changes

    files.write_table(name := f"{folder}/{jobs.new_id()}.parquet", policy_changes(shard, rebasing))
    return name


def run(attempt: Attempt, order: AnalysisOrder) -> None:
    from core.evidence.scales.analysis import analyse
    from core.evidence.scales.renewal import renew_both_ways

    _, version, model = models.get(attempt.service, attempt.job.portfolio, order.model_version)
    with snapshot(attempt, attempt.part(0.0, 0.3)) as history:
        view = view_of(history.portfolio, None, order.as_of)
        period = order.period if isinstance(order.period, int) else None
        attempt.progress("rating", 0.3)
        renewal = renew_both_ways(
            order.scale,
            model,
            history.shards,
            period=period,
            window=order.window,
            view=view,
        )
        analysis = analyse(renewal, order.years, attempt.part(0.5, 0.9))
        parts = renewal.shards.map(_write_part, analysis.comparison.rebasing, history.files, history.folder)
    attempt.progress("storing", 0.9)
    paths = [history.files.fetch(name, attempt.scratch) for name in parts]
    pl.scan_parquet(paths, glob=False).sink_parquet(table := attempt.scratch / "levels.parquet")
    result = ScaleAnalysisResult(
        **dict(analysis), scale=order.scale_name, model_version=version, as_of=view.as_of
    )
    attempt.succeed(result, attempt.keep(table))


KIND = JobKind(
    name="scale_analysis",
    title="Commercial scale",
    role="admin",
    order=AnalysisOrder,
    result=ScaleAnalysisResult,
    prepare=prepare,
    run=run,
)
