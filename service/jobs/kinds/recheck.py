"""Lists the offers that have gone stale, and the accepted terms that a correction would move."""

from pydantic import Field

from core.errors import InputError
from core.frozen import Frozen
from core.history.calendar import is_before
from core.history.checks import check_when
from core.rules.premium import difference
from service.jobs.attempt import Attempt
from service.jobs.kind import JobKind
from service.store.database import Connection, Query
from service.store.tables import events
from service.usecases.billing import rechecks
from service.usecases.portfolios import Portfolio
from service.usecases.rating.renewals import table_of
from service.usecases.values import Moment


class RecheckRequest(Frozen):
    first: Moment = Field(alias="from", description="The first quoted day, or numbered period.")
    last: Moment = Field(alias="to", description="The last one.")


class RecheckResult(Frozen):
    offers: int = Field(description="The quotes that were checked: those that may still be accepted.")
    stale: int
    newly_stale: int = Field(description="Those that no recheck had found before. Each has an event.")
    terms: int = Field(description="The accepted terms that were checked.")
    to_correct: int
    total_difference: float = Field(description="What corrections would move those terms' premiums by.")


def prepare(_query: Query, portfolio: Portfolio, request: RecheckRequest) -> RecheckRequest:
    check_when(request.first, portfolio.definition, "from")
    check_when(request.last, portfolio.definition, "to")
    if is_before(request.last, request.first):
        raise InputError(
            "invalid_request", f"`from` is {request.first} and `to` is {request.last}. Give them in order."
        )
    return request


def run(attempt: Attempt, order: RecheckRequest) -> None:
    rating = attempt.part(0.0, 0.9)
    found = rechecks.recheck(
        attempt.service, attempt.job.portfolio, order.first, order.last, lambda x: rating("rating", x)
    )
    table = table_of(found.rows, rechecks.Row._fields, dated=not isinstance(order.first, int))
    table.write_parquet(file := attempt.scratch / "recheck.parquet")
    stale = {row.quote_id: row.policy_id for row in found.rows if row.status != "accepted"}
    owed = [row.difference or 0.0 for row in found.rows if row.status == "accepted"]

    def store(connection: Connection, portfolio: Portfolio) -> RecheckResult:
        return RecheckResult(
            offers=found.offers,
            stale=len(stale),
            newly_stale=events.add_stale(connection, portfolio.name, stale),
            terms=found.terms,
            to_correct=len(owed),
            total_difference=difference(owed, ()),
        )

    attempt.commit(store, attempt.keep(file))


KIND = JobKind(
    name="recheck",
    title="Recheck",
    role="write",
    order=RecheckRequest,
    result=RecheckResult,
    prepare=prepare,
    run=run,
)
