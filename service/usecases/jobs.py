"""Queueing, watching and cancelling jobs."""

import asyncio
import datetime as dt
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from service.errors import Conflict, Gone, NotFound, Unavailable
from service.store.database import Connection
from service.store.schema import now
from service.store.tables import audit, jobs
from service.store.tables.jobs import OPEN, Job
from service.usecases import portfolios
from service.usecases.access import keys
from service.usecases.context import Caller, Role, Service, once
from service.usecases.portfolios import Portfolio
from service.usecases.values import Paging

__all__ = ["OPEN", "Job"]

# Each kind of job, and the role that may read and cancel it. `service.jobs.kinds.<kind>` runs it.
KINDS: dict[str, Role] = {
    "import": "write",
    "claim_import": "write",
    "training": "admin",
    "renewal": "quote",
    "diagnostics": "admin",
    "backtest": "admin",
    "impact": "admin",
    "monitoring": "write",
    "scale_analysis": "admin",
}


def new_id() -> str:
    return str(uuid.uuid4())


def upload_name(job_id: str) -> str:
    return f"{job_id}/upload"


def _stop_name(job_id: str) -> str:
    return f"{job_id}/stop"


def submit(
    service: Service,
    caller: Caller,
    name: str,
    kind: str,
    options: Callable[[Connection, Portfolio], dict[str, Any]],
    job_id: str | None = None,
) -> Job:
    """Queues a job. `options` checks the request, and gives as JSON all that the job will need."""
    with service.database.write() as connection:

        def make() -> str:
            portfolio = portfolios.held(connection, name)
            made = job_id or new_id()
            jobs.add(connection, made, portfolio, kind, options(connection, portfolio), caller.name)
            return made

        job = _find(connection, once(connection, caller, make))
    service.job_added.set()
    return job


def shown(job: Job) -> dict[str, Any]:
    fields = ("portfolio", "options", "attempts", "created_at", "created_by", "started_at", "finished_at")
    return {
        "id": job.id,
        "kind": job.kind,
        "status": job.status,
        "progress": {"stage": job.stage, "fraction": job.fraction},
        "result": job.result,
        "error": job.error,
    } | {field: getattr(job, field) for field in fields}


def _find(connection: Connection, job_id: str) -> Job:
    if job := jobs.find(connection, job_id):
        return job
    raise NotFound("unknown_job", f"No job has the id {job_id!r}. List them with GET /v1/jobs.")


def get(service: Service, caller: Caller, job_id: str) -> Job:
    with service.database.read() as connection:
        job = _find(connection, job_id)
    keys.require(caller, KINDS[job.kind])
    return job


async def wait(service: Service, caller: Caller, job: Job, seconds: float) -> Job:
    """Holds no thread and no connection between looks."""
    started = time.monotonic()
    while job.status in OPEN and (waited := time.monotonic() - started) < seconds:
        if service.draining.is_set():
            break
        await asyncio.sleep(min(0.01 + waited / 50, 0.25))
        with suppress(Unavailable):  # a 503 would tell the caller to send again a job that is stored
            job = await asyncio.to_thread(get, service, caller, job.id)
    return job


def listed(
    service: Service,
    caller: Caller,
    paging: Paging,
    portfolio: str | None = None,
    kind: str | None = None,
    status: str | None = None,
) -> dict[str, Any]:
    """Latest first, and only the kinds that the caller may read."""
    kinds = [known for known, role in KINDS.items() if kind in (None, known) and keys.may(caller, role)]
    statuses = None if status is None else [status]
    with service.database.read() as connection:
        rows = jobs.latest(
            connection,
            paging.limit + 1,
            before=paging.number,
            portfolio=portfolio,
            kinds=kinds,
            statuses=statuses,
        )
    return paging.of(rows, lambda job: job.position, shown)


def stopped_by(service: Service, job: Job) -> str | None:
    """Who has asked, by a file, that a job on SQLite be cancelled."""
    with suppress(FileNotFoundError):
        if service.database.file:
            with service.files.open(_stop_name(job.id)) as file:
                return file.read().decode() or None
    return None


def record_cancellation(connection: Connection, actor: str, job: Job) -> None:
    if jobs.cancel(connection, job.id):
        audit.add(connection, actor, "job_cancelled", job.portfolio, job_id=job.id)


def cancel(service: Service, caller: Caller, job_id: str) -> Job:
    """A job that has ended stays as it ended."""
    job = get(service, caller, job_id)
    if job.status == "running" and service.database.file:
        # The job may be holding SQLite's one write lock, so its worker is told by a file.
        with suppress(FileNotFoundError):  # it has just ended, and its folder is going
            service.files.write(_stop_name(job_id), caller.name.encode())
    with service.database.write() as connection:
        record_cancellation(connection, caller.name, job)
        job = _find(connection, job_id)
    tidy(service, job)
    return job


def expired(service: Service, job: Job) -> bool:
    age = now() - (job.finished_at or now())
    return age > dt.timedelta(hours=service.settings.retention_hours)


def output(service: Service, job: Job) -> str:
    """The name of the job's result file, in the file store."""
    if job.status in OPEN:
        raise Conflict("job_not_finished", f"The job {job.id} is {job.status}. Wait for it with `?wait=60`.")
    if job.output is None:
        raise NotFound(
            "no_result_file", f"This {job.kind} job ({job.status}) has no file. Read the job itself."
        )
    if expired(service, job) or not service.files.exists(job.output):
        raise Gone(
            "result_expired", f"The file of job {job.id} has expired or been erased. Run the job again."
        )
    return job.output


def tidy(service: Service, job: Job) -> None:
    """Removes all of an ended job's files but its result, and that too once it has expired."""
    if job.status in OPEN:
        return
    if job.output is None or expired(service, job):
        service.files.remove(job.id)
        return
    for name in service.files.names(job.id):
        if f"{job.id}/{name}" != job.output:
            service.files.remove(f"{job.id}/{name}")
