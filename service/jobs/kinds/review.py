"""Rates a renewal as the schedule stands and under a proposed model, and says what customers would pay."""

import uuid
from typing import Annotated

import polars as pl
from pydantic import Field

from core.evidence.reviews.results import Review
from core.history.definition import Name
from service.jobs.attempt import Attempt
from service.jobs.kind import JobKind
from service.jobs.kinds import renewal
from service.store.database import Query
from service.store.files import Files
from service.usecases.modelling import models
from service.usecases.portfolios import Portfolio
from service.usecases.rating.quotes import view_of
from service.usecases.rating.renewals import RenewalWindow
from service.usecases.values import AsOf, Moment, Version


class ReviewRequest(RenewalWindow):
    proposed: Version = Field(description="The model to try, as if scheduled from the renewal's first day.")
    period: Moment | None = Field(None, description="If numbered; by default, the one after the last lived.")
    as_of: AsOf = None
    by: Annotated[tuple[Name, ...], Field(max_length=20)] = Field((), description="Factors to total by.")
    reprice: bool = Field(
        False, description="Move each base premium by the proposed over the current tariff."
    )


class ReviewOrder(ReviewRequest):
    current: renewal.RenewalOrder = Field(description="The current renewal, as it would have been queued.")


def prepare(query: Query, portfolio: Portfolio, request: ReviewRequest) -> ReviewOrder:
    from core.evidence.reviews.review import check_factors, check_reprice

    models.resolve_version(query, portfolio, request.proposed)
    check_factors(request.by, portfolio.definition)
    asked = request.model_dump(by_alias=True, exclude_unset=True)
    when = {name: asked[name] for name in ("from", "to", "period", "as_of") if name in asked}
    current = renewal.prepare(query, portfolio, renewal.RenewalRequest(**when))
    if request.reprice and current.model_version:  # under a schedule, the job finds the current models
        old, new = (
            models.read_document(query, portfolio, x) for x in (current.model_version, request.proposed)
        )
        check_reprice([old], new)
    return ReviewOrder(**asked, current=current)


def _write(table: pl.DataFrame, files: Files, folder: str) -> str:
    files.write_table(name := f"{folder}/{uuid.uuid4()}.parquet", table)
    return name


def run(attempt: Attempt, order: ReviewOrder) -> None:
    from core.evidence.reviews.review import review

    with renewal.history_for(attempt, order.current) as history:
        period, warnings = renewal.period_of(order.current, history)
        schedule = renewal.schedule_for(attempt, order.current, history, order.proposed)
        attempt.progress("rating", 0.5)
        found, tables = review(
            history.shards,
            schedule,
            schedule.models[order.proposed],
            order.proposed,
            order.window or (period, period),  # type: ignore[arg-type]
            view_of(history.portfolio, None, order.as_of),
            by=order.by,
            reprice=order.reprice,
        )
        attempt.progress("storing", 0.8)
        names = tables.map(_write, history.files, history.folder)
    paths = [history.files.fetch(name, attempt.scratch) for name in names]
    pl.scan_parquet(paths, glob=False).sink_parquet(table := attempt.scratch / "review.parquet")
    attempt.succeed(found.model_copy(update={"warnings": [*found.warnings, *warnings]}), attempt.keep(table))


KIND = JobKind(
    name="review",
    title="Review",
    role="admin",
    order=ReviewOrder,
    result=Review,
    prepare=prepare,
    run=run,
)
