"""One run of a job: what it is given, and the only way in which it can write."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from core.errors import BonusMalusError
from service.errors import problem_of
from service.store.database import Connection
from service.store.tables import jobs
from service.usecases import portfolios
from service.usecases.context import Service
from service.usecases.portfolios import Portfolio

MAX_ATTEMPTS = 3
# A job waits for a lock far longer than a request does, since nobody is kept waiting by it.
_LOCK_SECONDS = 3600


class LeaseLost(Exception):
    """The job was cancelled, or given to another worker."""


@dataclass(frozen=True)
class Attempt:
    """One run of a job. A job whose worker is lost gets another."""

    service: Service
    job: jobs.Job
    scratch: Path  # a local folder, removed when the attempt ends
    progress: Callable[[str, float], None]

    def part(self, start: float, end: float) -> Callable[[str, float], None]:
        """Progress for a step that takes the job from `start` to `end`."""
        return lambda stage, fraction: self.progress(stage, start + (end - start) * fraction)

    def name_of(self, file: Path) -> str:
        """Where `keep` puts a file: under this lease's own name, so a stale attempt cannot overwrite it."""
        return f"{self.job.id}/{self.job.lease}{file.suffix}"

    def keep(self, file: Path) -> str:
        """Stores the result file, and returns its name."""
        self.service.files.keep(file, name := self.name_of(file))
        return name

    def commit(self, write: Callable[[Connection, Portfolio], BaseModel], output: str | None = None) -> None:
        """Runs `write` and ends the job with what it returns, in one transaction, if the lease holds."""
        with self.service.database.write(wait=_LOCK_SECONDS) as connection:
            result = write(connection, portfolios.held(connection, self.job.portfolio))
            self._finish(
                connection, "succeeded", result=to_jsonable_python(result, inf_nan_mode="null"), output=output
            )

    def succeed(self, result: BaseModel, output: str | None = None) -> None:
        """Ends a job that stores nothing but its result."""
        self.commit(lambda _connection, _portfolio: result, output)

    def fail(self, error: BonusMalusError, output: str | None = None) -> None:
        """Ends the job as failed, with the error as a problem document."""
        with self.service.database.write(wait=_LOCK_SECONDS) as connection:
            problem = to_jsonable_python(problem_of(error), inf_nan_mode="null")
            self._finish(connection, "failed", error=problem, output=output)

    def _finish(self, connection: Connection, status: str, **outcome: Any) -> None:
        if not jobs.finish(connection, self.job, status, **outcome):
            raise LeaseLost
