"""The queue. Whoever holds a job's `lease` token may write its outcome; nobody else can."""

import datetime as dt
import secrets
from collections.abc import Collection, Iterator
from dataclasses import dataclass, fields
from functools import cache
from typing import Any

import sqlalchemy as sa

from service.store.database import Connection, clock, is_sqlite, records
from service.store.schema import jobs, now, portfolios
from service.store.tables import events
from service.store.tables.portfolios import Portfolio

OPEN = ("queued", "running")
# Later jobs of a portfolio wait for these, so that a fit sent after an import sees that import.
IMPORTS = ("import", "claim_import")


@dataclass(frozen=True)
class Job:
    position: int
    id: str
    portfolio: str
    kind: str
    status: str
    options: dict[str, Any]
    stage: str
    fraction: float
    result: dict[str, Any] | None
    error: dict[str, Any] | None
    output: str | None
    attempts: int
    lease: str | None
    created_at: dt.datetime
    created_by: str
    started_at: dt.datetime | None
    finished_at: dt.datetime | None


_COLUMNS = [jobs.c[field.name] for field in fields(Job) if field.name != "portfolio"]
_SELECT = sa.select(*_COLUMNS, portfolios.c.name.label("portfolio")).join_from(jobs, portfolios)
_RELEASED = {"lease": None, "lease_until": None}
_QUEUED = _RELEASED | {"status": "queued", "stage": "queued", "fraction": 0.0}
# Workers and waiting requests ask these many times a second. Building one costs more than running it.
_FIND = _SELECT.where(jobs.c.id == sa.bindparam("id"))
_LEASE = sa.select(jobs.c.lease).where(jobs.c.id == sa.bindparam("id"), jobs.c.status == "running")


def _update(connection: Connection, *where: Any, **values: Any) -> bool:
    return connection.execute(jobs.update().where(*where).values(values)).rowcount > 0


def _held(job: Job) -> tuple[Any, ...]:
    return jobs.c.id == job.id, jobs.c.status == "running", jobs.c.lease == job.lease


def add(
    connection: Connection, job_id: str, portfolio: Portfolio, kind: str, options: Any, actor: str
) -> None:
    values = {
        "id": job_id,
        "portfolio_id": portfolio.id,
        "kind": kind,
        "options": options,
        "created_by": actor,
    }
    connection.execute(jobs.insert().values(values | _QUEUED | {"attempts": 0}))


def find(connection: Connection, job_id: str) -> Job | None:
    row = connection.execute(_FIND, {"id": job_id}).mappings().first()
    return Job(**row) if row else None


def latest(
    connection: Connection,
    limit: int,
    *,
    before: int | None = None,
    portfolio: str | None = None,
    among: Collection[str] | None = None,
    kinds: Collection[str] | None = None,
    statuses: Collection[str] | None = None,
) -> list[Job]:
    statement = _SELECT.order_by(jobs.c.position.desc()).limit(limit)
    if before is not None:
        statement = statement.where(jobs.c.position < before)
    if portfolio is not None:
        statement = statement.where(portfolios.c.name == portfolio)
    if among is not None:
        statement = statement.where(portfolios.c.name.in_(among))
    if kinds is not None:
        statement = statement.where(jobs.c.kind.in_(kinds))
    if statuses is not None:
        statement = statement.where(jobs.c.status.in_(statuses))
    return records(connection, statement, Job)


def of_portfolio(connection: Connection, portfolio: str) -> Iterator[Job]:
    before = None
    while page := latest(connection, 200, before=before, portfolio=portfolio):
        yield from page
        before = page[-1].position


@cache
def _ready(on_sqlite: bool, take_over: bool) -> sa.Select[Any]:
    """Selects the oldest job that may start, other than those in the parameter `here`."""
    earlier = jobs.alias("earlier")
    waits = sa.exists().where(
        earlier.c.portfolio_id == jobs.c.portfolio_id,
        earlier.c.position < jobs.c.position,
        earlier.c.status.in_(OPEN),
        earlier.c.kind.in_(IMPORTS),
    )
    free = jobs.c.status == "queued"
    if take_over:
        free |= jobs.c.lease_until < clock(on_sqlite)
    ready = jobs.c.status.in_(OPEN), free, ~waits, jobs.c.id.not_in(sa.bindparam("here", expanding=True))
    return sa.select(jobs.c.id).where(*ready).order_by(jobs.c.position).limit(1)


def any_ready(connection: Connection, running_here: Collection[str]) -> bool:
    return connection.scalar(_ready(is_sqlite(connection), True), {"here": list(running_here)}) is not None


def claim(
    connection: Connection, running_here: Collection[str], seconds: float, *, take_over: bool
) -> Job | None:
    """Leases the oldest job that is queued or, with `take_over`, whose worker has gone quiet."""
    ready = _ready(is_sqlite(connection), take_over).with_for_update(skip_locked=True, of=jobs)
    job_id = connection.scalar(ready, {"here": list(running_here)})
    if job_id is None:
        return None
    _update(
        connection,
        jobs.c.id == job_id,
        status="running",
        stage="starting",
        fraction=0.0,
        lease=secrets.token_hex(8),
        lease_until=clock(is_sqlite(connection)) + seconds,
        attempts=jobs.c.attempts + 1,
        started_at=now(),
    )
    return find(connection, job_id)


def holds(connection: Connection, job: Job) -> bool:
    return job.lease is not None and connection.scalar(_LEASE, {"id": job.id}) == job.lease


def renew(connection: Connection, job: Job, seconds: float, stage: str, fraction: float) -> bool:
    until = clock(is_sqlite(connection)) + seconds
    return _update(connection, *_held(job), lease_until=until, stage=stage, fraction=fraction)


def _end(connection: Connection, job: Job, *where: Any, **values: Any) -> bool:
    if ended := _update(connection, *where, **values):
        events.add(connection, "job_finished", job.portfolio, job_id=job.id)
    return ended


def finish(connection: Connection, job: Job, status: str, **outcome: Any) -> bool:
    """Ends the job. If the lease is lost it returns False, and the caller must roll back what it wrote."""
    done = {"fraction": 1.0} if status == "succeeded" else {}
    values = _RELEASED | done | outcome | {"status": status, "stage": status, "finished_at": now()}
    return _end(connection, job, *_held(job), **values)


def release(connection: Connection, job: Job, *, counted: bool) -> bool:
    """Queues the job again. An attempt that was stopped through no fault of the job is not counted."""
    return _update(connection, *_held(job), **_QUEUED, attempts=jobs.c.attempts - (0 if counted else 1))


def restart_open(connection: Connection, portfolio: Portfolio) -> None:
    """Sends running jobs back to the queue, uncounted. No worker can claim one until the transaction ends."""
    attempts = jobs.c.attempts - sa.case((jobs.c.status == "running", 1), else_=0)
    where = jobs.c.portfolio_id == portfolio.id, jobs.c.status.in_(OPEN)
    _update(connection, *where, **_QUEUED, attempts=attempts)


def cancel(connection: Connection, job: Job) -> bool:
    values = _RELEASED | {"status": "cancelled", "stage": "cancelled", "finished_at": now()}
    return _end(connection, job, jobs.c.id == job.id, jobs.c.status.in_(OPEN), **values)


def rewrite(connection: Connection, job_id: str, **values: Any) -> None:
    _update(connection, jobs.c.id == job_id, **values)


def counts(connection: Connection) -> list[tuple[str, str, int]]:
    statement = sa.select(jobs.c.kind, jobs.c.status, sa.func.count()).group_by(jobs.c.kind, jobs.c.status)
    return [(kind, status, count) for kind, status, count in connection.execute(statement)]
