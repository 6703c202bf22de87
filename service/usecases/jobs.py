"""Queueing and cancelling jobs, and keeping their files. What depends on their kind is in `service.jobs`."""

import datetime as dt
import uuid
from collections.abc import Callable
from contextlib import suppress

from pydantic import BaseModel

from service.errors import Conflict, Gone, NoRoom, NotFound, Unavailable
from service.store.database import Connection, Query, query_of
from service.store.schema import now
from service.store.tables import audit, jobs, keys
from service.store.tables.jobs import OPEN, Job
from service.usecases import portfolios
from service.usecases.access import limits
from service.usecases.context import Caller, Service, once
from service.usecases.portfolios import Portfolio

__all__ = ["OPEN", "Job"]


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
    order: Callable[[Query, Portfolio], BaseModel],
    job_id: str | None = None,
) -> Job:
    """Queues a job. `order` checks the request, and returns all that the job will need."""
    with service.database.write() as connection:

        def make() -> str:
            portfolio = portfolios.held(connection, name)
            made = job_id or new_id()
            options = order(query_of(connection), portfolio).model_dump(
                mode="json", by_alias=True, exclude_unset=True
            )
            jobs.add(connection, made, portfolio, kind, options, caller.name)
            return made

        job = find(connection, once(connection, caller, make))
    service.job_added.set()
    return job


def find(connection: Connection, job_id: str) -> Job:
    if job := jobs.find(connection, job_id):
        return job
    raise NotFound("unknown_job", f"No job has the id {job_id!r}. List them with GET /v1/jobs.")


def stopped_by(service: Service, job: Job) -> str | None:
    """Who has asked, by a file, that a job on SQLite be cancelled."""
    with suppress(FileNotFoundError, Unavailable):
        if service.database.file:
            with service.files.open(_stop_name(job.id)) as file:
                return file.read().decode() or None
    return None


def record_cancellation(connection: Connection, actor: str, job: Job) -> None:
    if jobs.cancel(connection, job):
        audit.add(connection, actor, "job_cancelled", job.portfolio, job_id=job.id)


def cancel(service: Service, caller: Caller, job: Job) -> Job:
    """Stops a job, and removes its files. One that has ended stays as it ended."""
    with service.database.read() as connection:
        sender = keys.role_of(query_of(connection), job.created_by)
    limits.require_role(caller, sender, f"Cancelling a job that was sent with the role {sender!r}")
    if job.status == "running" and service.database.file:
        # The job may be holding SQLite's one write lock, so its worker is told by a file.
        with suppress(FileNotFoundError, NoRoom):  # the first if it has just ended, and its folder is going
            service.files.write(_stop_name(job.id), caller.name.encode())
    with service.database.write() as connection:
        record_cancellation(connection, caller.name, job)
        job = find(connection, job.id)
    tidy(service, job)
    return job


def expired(service: Service, job: Job) -> bool:
    age = now() - (job.finished_at or now())
    return age > dt.timedelta(hours=service.settings.retention_hours)


def result_gone(job: Job) -> Gone:
    return Gone("result_expired", f"The file of job {job.id} has expired or been erased. Run the job again.")


def require_ended(job: Job) -> None:
    if job.status in OPEN:
        raise Conflict("job_not_finished", f"The job {job.id} is {job.status}. Wait for it with `?wait=60`.")


def output(service: Service, job: Job) -> str:
    """The name of the job's result file, in the file store."""
    require_ended(job)
    if job.output is None:
        raise NotFound(
            "no_result_file", f"This {job.kind} job ({job.status}) has no file. Read the job itself."
        )
    if expired(service, job) or not service.files.exists(job.output):
        raise result_gone(job)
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
