"""Routes for watching jobs, and what every route that starts a job shares."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import Annotated, Any, Literal, TypedDict

from fastapi import Depends, Path, Query, Request, Response
from pydantic import BaseModel, ConfigDict, Field, RootModel, create_model

from service.api.access import FILTERS, QUOTE, ROLE_CHECKS
from service.api.routing import CurrentCaller, CurrentService, answer, api_router, caller_of, service_of
from service.jobs import watching
from service.jobs.kind import JobKind
from service.usecases import jobs
from service.usecases.values import Page, Slug

router = api_router("Jobs", "/v1/jobs")
JobId = Annotated[Slug, Path(examples=["6f1c0a52-8d0e-4b57-9a43-2f6d1e7c9b10"])]
Wait = Annotated[
    float, Query(ge=0, le=60, description="Answer as soon as the job ends, or after this many seconds.")
]


def _schema(kind: JobKind[Any, ...]) -> type[BaseModel]:
    """The published schema of one kind's jobs, such as `TrainingJob`."""
    name = f"{kind.name.title().replace('_', '')}Job"
    fields: Any = {"kind": Literal[kind.name], "result": kind.result | None}
    return create_model(name, __base__=watching.ShownJob, **fields)


_SCHEMAS = {name: _schema(kind) for name, kind in watching.KINDS.items()}
_ANY_KIND: Any = reduce(or_, _SCHEMAS.values())


class Job(RootModel):  # type: ignore[type-arg]
    """A job of any kind. Its `kind` says which, and so what its `result` holds."""

    model_config = ConfigDict(defer_build=True)

    root: _ANY_KIND = Field(discriminator="kind")


class _RouteOptions(TypedDict):
    dependencies: list[Any]
    status_code: int
    response_model: type[BaseModel]


def starts(kind: JobKind[Any, ...]) -> _RouteOptions:
    """The options of a route that starts this kind of job: its role, its status and its answer's schema."""
    return {
        "dependencies": [ROLE_CHECKS[kind.role]],
        "status_code": 202,
        "response_model": _SCHEMAS[kind.name],
    }


@dataclass
class JobStarter:
    """Queues a job for a request, waits as long as the request asks, and answers 202 with the job."""

    request: Request
    wait: float

    async def __call__(self, submit: Callable[..., jobs.Job], *arguments: Any) -> Response:
        """The job is the one that `submit(service, caller, *arguments)` returns."""
        service, caller = service_of(self.request), caller_of(self.request)
        job = await asyncio.to_thread(submit, service, caller, *arguments)
        job = await watching.wait(service, caller, job, self.wait)
        return answer(watching.shown(job), 202, f"/v1/jobs/{job.id}")


async def _starter(request: Request, wait: Wait = 0) -> JobStarter:
    return JobStarter(request, wait)


StartJob = Annotated[JobStarter, Depends(_starter)]


@router.get("", dependencies=[QUOTE, FILTERS], response_model=Page[Job])
def list_jobs(
    service: CurrentService, caller: CurrentCaller, wanted: Annotated[watching.JobFilter, Query()]
) -> Response:
    """Lists jobs, latest first, of the kinds that the key's role may start."""
    return answer(watching.listed(service, caller, wanted))


@router.get("/{job_id}", dependencies=[QUOTE], response_model=Job)
async def read_job(service: CurrentService, caller: CurrentCaller, job_id: JobId, wait: Wait = 0) -> Response:
    """Gives the job, with 200 whatever its status. It needs the role that may start this kind of job."""
    job = await asyncio.to_thread(watching.get, service, caller, job_id)
    return answer(watching.shown(await watching.wait(service, caller, job, wait)))


@router.post("/{job_id}/cancel", dependencies=[QUOTE], response_model=Job)
def cancel_job(service: CurrentService, caller: CurrentCaller, job_id: JobId) -> Response:
    """Stops the work, and stores nothing of it. It needs the sender's role. An ended job stays as it is."""
    return answer(watching.shown(watching.cancel(service, caller, job_id)))
