"""Reading, waiting for and cancelling jobs of any kind."""

import asyncio
import datetime as dt
import pkgutil
import time
from contextlib import suppress
from importlib import import_module
from typing import Any, Literal

from pydantic import BaseModel, Field

from core.frozen import Frozen
from service.errors import Unavailable
from service.jobs import kinds
from service.jobs.kind import JobKind
from service.store.tables import jobs as stored
from service.usecases import jobs
from service.usecases.access import limits
from service.usecases.context import Caller, Service
from service.usecases.jobs import Job
from service.usecases.results import Problem
from service.usecases.values import Page, Paging, Slug

_MODULES = [import_module(f"{kinds.__name__}.{found.name}") for found in pkgutil.iter_modules(kinds.__path__)]
KINDS: dict[str, JobKind[Any, ...]] = {
    kind.name: kind for module in _MODULES for kind in vars(module).values() if isinstance(kind, JobKind)
}
Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]
# A job that runs here is still read this often, in case its worker is held up.
_READ_SECONDS = 1.0


class JobFilter(Paging):
    portfolio: Slug | None = None
    kind: str | None = Field(None, pattern=f"^({'|'.join(KINDS)})$")
    status: Status | None = None


class Progress(Frozen):
    stage: str
    fraction: float


class ShownJob(Frozen):
    """A job as a caller sees it. Its result is the JSON that was stored, whichever release stored it."""

    id: str
    kind: str
    status: Status
    progress: Progress
    result: dict[str, Any] | None
    error: Problem | None
    portfolio: str
    options: dict[str, Any]
    attempts: int
    created_at: dt.datetime
    created_by: str
    started_at: dt.datetime | None
    finished_at: dt.datetime | None


def shown(job: Job) -> ShownJob:
    fields = {name: value for name, value in vars(job).items() if name in ShownJob.model_fields}
    return ShownJob(**fields, progress=Progress(stage=job.stage, fraction=job.fraction))


def result_of(job: Job) -> BaseModel:
    """The result of a job that has succeeded, as the type that its kind declares."""
    return KINDS[job.kind].result.model_validate(job.result)


def get(service: Service, caller: Caller, job_id: str) -> Job:
    """Finds a job, if the caller's role may start one of its kind."""
    with service.database.read() as connection:
        job = jobs.find(connection, job_id)
    limits.require_role(caller, KINDS[job.kind].role)
    return job


async def wait(service: Service, caller: Caller, job: Job, seconds: float) -> Job:
    """Returns the job once it has ended or the time is up. It holds no thread or connection meanwhile."""
    started = read = time.monotonic()
    while job.status in jobs.OPEN and (waited := time.monotonic() - started) < seconds:
        if service.draining.is_set():
            break
        await asyncio.sleep(min(0.01 + waited / 50, 0.25))
        if job.id in service.running_here and time.monotonic() < min(read + _READ_SECONDS, started + seconds):
            continue
        read = time.monotonic()
        with suppress(Unavailable):  # a 503 would tell the caller to send again a job that is stored
            job = await asyncio.to_thread(get, service, caller, job.id)
    return job


def listed(service: Service, caller: Caller, wanted: JobFilter) -> Page[ShownJob]:
    """Lists jobs, latest first, and only of the kinds and portfolios that the caller may read."""
    readable = [name for name, kind in KINDS.items() if limits.may(caller, kind.role)]
    with service.database.read() as connection:
        found = stored.latest(
            connection,
            wanted.limit + 1,
            before=wanted.number,
            portfolio=wanted.portfolio,
            among=caller.portfolios,
            kinds=[name for name in readable if wanted.kind in (None, name)],
            statuses=None if wanted.status is None else [wanted.status],
        )
    return wanted.of(found, lambda job: job.position, shown)


def cancel(service: Service, caller: Caller, job_id: str) -> Job:
    """Cancels a job, if the caller may read it and has at least the role of its sender."""
    return jobs.cancel(service, caller, get(service, caller, job_id))
