"""Handing an uploaded file to an import job."""

from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from core.errors import BonusMalusError, InputError
from service.ingest.options import Limits, ReadOptions
from service.settings import Settings
from service.store.database import Connection
from service.usecases import jobs, portfolios
from service.usecases.context import Caller, Service
from service.usecases.portfolios import Portfolio
from service.usecases.values import Day


class ImportOptions(ReadOptions):
    mode: Literal["merge", "replace", "append"] = Field(
        "merge", description="`append` is for a portfolio with no `policy_id`, which cannot merge."
    )
    on_error: Literal["fail", "skip"] = "fail"
    dry_run: bool = Field(False, description="Give the full report, and store nothing.")
    observed_until: Day | None = Field(None, description="Sets the portfolio's, together with the rows.")


def limits(settings: Settings) -> Limits:
    return Limits(
        upload_bytes=settings.max_upload_bytes,
        columns=settings.max_columns,
        periods_per_policy=settings.max_periods_per_policy,
    )


def submit(
    service: Service, caller: Caller, name: str, upload: Path, request: ImportOptions, kind: str = "import"
) -> jobs.Job:
    """Takes the file over. It is stored before the job is, so that no job lacks its file."""

    def options(_connection: Connection, portfolio: Portfolio) -> dict[str, Any]:
        if request.observed_until:
            portfolios.resolve_as_of(portfolio, request.observed_until)
        if request.mode == "append" and portfolio.definition.columns.policy_id:
            raise InputError(
                "invalid_mode", f"{name!r} has a `policy_id`, so `append` could double rows. Use `merge`."
            )
        return request.model_dump(mode="json", include=set(ImportOptions.model_fields), exclude_unset=True)

    job_id = jobs.new_id()
    service.files.keep(upload, jobs.upload_name(job_id))
    try:
        job = jobs.submit(service, caller, name, kind, options, job_id)
    except BonusMalusError as error:
        # If the database was lost during the commit, the job may exist after all: the sweep decides.
        if error.code != "database_unavailable":
            service.files.remove(job_id)
        raise
    if job.id != job_id:
        service.files.remove(job_id)
    return job
