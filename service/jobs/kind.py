"""How a kind of job is declared. Each module of `service.jobs.kinds` declares one, as its `KIND`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from pydantic import BaseModel

from service.jobs.attempt import Attempt
from service.usecases.context import Role

Order = TypeVar("Order", bound=BaseModel)


@dataclass(frozen=True, kw_only=True)
class JobKind(Generic[Order]):
    """All that the queue, the worker, the API and the console need to know of one kind of job.

    The API's process imports every kind, so a kind imports its heavy numerics inside `run`.
    """

    name: str  # stored with each job, so it never changes
    title: str  # what the console calls it
    role: Role  # the least that may start, read and cancel one
    order: type[Order]  # the request as it is stored, with whatever was looked up when it was queued
    result: type[BaseModel]
    run: Callable[[Attempt, Order], None]  # it ends with `attempt.succeed` or `attempt.commit`
    preload: tuple[str, ...] = ()  # modules that an idle job process imports, to start a common job sooner
