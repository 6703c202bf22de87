"""Accepts the quotes of a recorded renewal, as a tacit renewal does."""

from collections import Counter

from pydantic import Field

from core.errors import InputError, Notice
from core.frozen import Frozen
from service.errors import Conflict
from service.jobs.attempt import Attempt
from service.jobs.kind import JobKind
from service.store.database import Connection, Query
from service.store.tables import policies
from service.usecases import jobs
from service.usecases.billing import tacit
from service.usecases.context import Caller, Service
from service.usecases.portfolios import Portfolio
from service.usecases.rating.renewals import table_of
from service.usecases.values import Id


class RenewalAcceptanceRequest(Frozen):
    excepted: list[Id] = Field(
        default_factory=list, alias="except", description="The policies that do not renew, or not yet."
    )


class AcceptanceOrder(RenewalAcceptanceRequest):
    renewal_id: str


class AcceptanceResult(Frozen):
    policies: int
    accepted: int = Field(description="With those whose quote had been accepted before.")
    outcomes: dict[str, int] = Field(description="How many policies have each `outcome` of the job's table.")
    warnings: list[Notice]


def prepare(
    query: Query, portfolio: Portfolio, renewal: jobs.Job, request: RenewalAcceptanceRequest
) -> AcceptanceOrder:
    if renewal.kind != "renewal" or not renewal.options.get("record"):
        raise InputError(
            "not_a_recorded_renewal",
            f'This {renewal.kind} job recorded no quotes. Give the id of a renewal with "record": true.',
        )
    if renewal.status != "succeeded":
        remedy = "Wait for it with `?wait=60`." if renewal.status in jobs.OPEN else "Send the renewal again."
        raise Conflict("job_not_finished", f"The renewal {renewal.id} is {renewal.status}. {remedy}")
    # A misspelt id would leave the policy that was meant to be billed.
    for policy_id in policies.never_seen(query, portfolio, request.excepted)[:1]:
        raise InputError(
            "unknown_policy",
            f"`except` has {policy_id!r}, which is no policy of {portfolio.name!r}. Check the id.",
        )
    return AcceptanceOrder.model_validate({"except": request.excepted, "renewal_id": renewal.id})


def _not_in_renewal(order: AcceptanceOrder, plan: tacit.Plan) -> list[Notice]:
    others = sorted(set(order.excepted) - plan.policies.keys())
    if not others:
        return []
    message = f"{len(others):,} of the policies in `except` are not in this renewal, such as {others[0]!r}."
    return [Notice(code="not_in_renewal", message=message)]


def run(attempt: Attempt, order: AcceptanceOrder) -> None:
    service, job = attempt.service, attempt.job
    rating = attempt.part(0.0, 0.8)
    plan = tacit.plan(
        service, job.portfolio, order.renewal_id, set(order.excepted), lambda x: rating("rating", x)
    )
    attempt.progress("storing", 0.8)
    file = attempt.scratch / "acceptance.parquet"

    def store(connection: Connection, portfolio: Portfolio) -> AcceptanceResult:
        rows = tacit.store(connection, service, plan, job.created_by, job.id)
        table_of(rows, tacit.Row._fields, dated=portfolio.definition.dated).write_parquet(file)
        attempt.keep(file)
        outcomes = Counter(row.outcome for row in rows)
        return AcceptanceResult(
            policies=len(rows),
            accepted=outcomes["accepted"],
            outcomes=dict(outcomes.most_common()),
            warnings=_not_in_renewal(order, plan),
        )

    attempt.commit(store, attempt.name_of(file))


KIND = JobKind(
    name="acceptance",
    title="Acceptance of a renewal",
    role="write",
    order=AcceptanceOrder,
    result=AcceptanceResult,
    prepare=prepare,
    run=run,
)


def submit(service: Service, caller: Caller, renewal_id: str, request: RenewalAcceptanceRequest) -> jobs.Job:
    """Queues the acceptance in the renewal's portfolio."""
    with service.database.read() as connection:
        renewal = jobs.find(connection, renewal_id)
    return KIND.submit(service, caller, renewal.portfolio, renewal, request)
