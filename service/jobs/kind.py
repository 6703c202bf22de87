"""How a kind of job is declared. The declarations are in `service.jobs.kinds`.

To add one, declare a `JobKind` in `kinds/NAME.py`; `monitoring.py` is the shortest to copy. Then add its
route, with `starts(KIND)`, to a file of `service/api/routes/`. The queue, `wait`, `Idempotency-Key` and
cancelling then work for it. A result is served as it was stored, so a field that is added to a released one
needs a default.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Concatenate, Generic, ParamSpec, TypeVar

from pydantic import BaseModel

from service.jobs.attempt import Attempt
from service.usecases import jobs
from service.usecases.context import Caller, Role, Service
from service.usecases.portfolios import Portfolio, Query

Order = TypeVar("Order", bound=BaseModel)
Asked = ParamSpec("Asked")


@dataclass(frozen=True, kw_only=True)
class JobKind(Generic[Order, Asked]):
    """All that the queue, the worker, the API and the console need to know of one kind of job.

    The API's process imports every kind, so a kind imports its heavy numerics inside `run`.
    """

    name: str  # stored with each job, so it never changes
    title: str  # what the console calls it
    role: Role  # the least that may start and read one
    order: type[Order]  # the request as it is stored, with whatever was looked up when it was queued
    result: type[BaseModel]
    prepare: Callable[Concatenate[Query, Portfolio, Asked], Order]  # checks a request, and makes its order
    run: Callable[[Attempt, Order], None]  # it ends with `attempt.succeed` or `attempt.commit`
    preload: tuple[str, ...] = ()  # modules that an idle job process imports, to start a common job sooner

    def submit(
        self, service: Service, caller: Caller, name: str, *asked: Asked.args, **named: Asked.kwargs
    ) -> jobs.Job:
        """Queues a job for the portfolio of this name. The further arguments go to `prepare`."""
        return jobs.submit(
            service, caller, name, self.name, lambda *found: self.prepare(*found, *asked, **named)
        )
