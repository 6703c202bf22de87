"""Routes for watching jobs, and the answer of every route that starts one."""

import asyncio
import datetime as dt
from collections.abc import Callable
from typing import Annotated, Any, Literal

from fastapi import Path, Query, Request, Response
from pydantic import BaseModel, Field

from service.api.problems import Problem
from service.api.routing import Routes, answer, caller_of, page, service_of
from service.usecases import jobs
from service.usecases.values import Page, Paging, Slug

routes = Routes("Jobs")

JobId = Annotated[Slug, Path(examples=["6f1c0a52-8d0e-4b57-9a43-2f6d1e7c9b10"])]
_WAIT = "Answer as soon as the job ends, or after this many seconds."
Wait = Annotated[float, Query(ge=0, le=60, description=_WAIT)]
Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]


class Waiting(BaseModel):
    """For a route whose other parameters are a model."""

    wait: float = Field(0, ge=0, le=60, description=_WAIT)


class Progress(BaseModel):
    stage: str
    fraction: float


class Job(BaseModel):
    id: str
    kind: str
    status: Status
    progress: Progress
    result: dict[str, Any] | None = Field(description="As in the example of the route that started the job.")
    error: Problem | None
    portfolio: str
    options: dict[str, Any]
    attempts: int
    created_at: dt.datetime
    created_by: str
    started_at: dt.datetime | None
    finished_at: dt.datetime | None


class JobFilter(Paging):
    portfolio: Slug | None = None
    kind: str | None = Field(None, pattern=f"^({'|'.join(jobs.KINDS)})$")
    status: Status | None = None


def job_example(kind: str, result: dict[str, Any]) -> dict[str, Any]:
    return {
        "id": "6f1c0a52-8d0e-4b57-9a43-2f6d1e7c9b10",
        "kind": kind,
        "status": "succeeded",
        "progress": {"stage": "succeeded", "fraction": 1.0},
        "result": result,
        "error": None,
        "portfolio": "motor",
        "options": {},
        "attempts": 1,
        "created_at": "2025-01-06T09:30:00Z",
        "created_by": "actuary (3f9a1c07be42)",
        "started_at": "2025-01-06T09:30:00Z",
        "finished_at": "2025-01-06T09:30:02Z",
    }


async def start(request: Request, wait: float, submit: Callable[..., jobs.Job], *arguments: Any) -> Response:
    """Queues a job with `submit(service, caller, *arguments)`, and answers 202 with it."""
    service, caller = service_of(request), caller_of(request)
    job = await asyncio.to_thread(submit, service, caller, *arguments)
    return answer(jobs.shown(await jobs.wait(service, caller, job, wait)), 202, f"/v1/jobs/{job.id}")


_EXAMPLE = job_example("training", {"model_version": 1})


@routes("GET /v1/jobs", "quote", Page[Job], page(_EXAMPLE))
def list_jobs(request: Request, wanted: Annotated[JobFilter, Query()]) -> Response:
    """Latest first, of the kinds that the key's role may start."""
    service, caller = service_of(request), caller_of(request)
    return answer(jobs.listed(service, caller, wanted, wanted.portfolio, wanted.kind, wanted.status))


@routes("GET /v1/jobs/{job_id}", "quote", Job, _EXAMPLE)
async def read_job(request: Request, job_id: JobId, wait: Wait = 0) -> Response:
    """200 whatever the job's status. It needs the role that may start this kind of job."""
    service, caller = service_of(request), caller_of(request)
    job = await asyncio.to_thread(jobs.get, service, caller, job_id)
    return answer(jobs.shown(await jobs.wait(service, caller, job, wait)))


@routes("POST /v1/jobs/{job_id}/cancel", "quote", Job, _EXAMPLE | {"status": "cancelled", "result": None})
def cancel_job(request: Request, job_id: JobId) -> Response:
    """Stops the work, and stores nothing of it. A job that has ended stays as it ended."""
    return answer(jobs.shown(jobs.cancel(service_of(request), caller_of(request), job_id)))
