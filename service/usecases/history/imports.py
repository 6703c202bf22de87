"""Handing an uploaded file to an import job, and what the two kinds of import share."""

import datetime as dt
import shutil
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import polars as pl
from pydantic import AwareDatetime, Field, field_validator

from core.errors import BonusMalusError, InputError, Notice
from core.history.definition import Definition
from core.history.life.terms import with_exposure_by_dates
from core.history.periods import History
from core.text import level_key
from service.errors import Conflict, NotFound
from service.ingest.options import Limits, ReadOptions
from service.ingest.results import ErrorReport, ImportReport
from service.settings import Settings
from service.store import totals
from service.store.database import Connection, Query, query_of
from service.store.tables import audit
from service.store.tables import portfolios as stored
from service.usecases import jobs, portfolios
from service.usecases.context import Caller, Service
from service.usecases.portfolios import Portfolio
from service.usecases.values import Day, parse_day

if TYPE_CHECKING:
    from service.ingest.rows.checked import Checked
    from service.ingest.rows.losses import Losses


class ImportOptions(ReadOptions):
    mode: Literal["merge", "restate", "replace", "append"] = Field(
        "merge",
        description="Under `restate`, each policy's stored periods give way from its first date in the file. "
        "`append` is for rows that have no id, and so cannot be merged.",
    )
    on_error: Literal["fail", "skip"] = Field("fail", description="`skip` takes the good rows.")
    dry_run: bool = Field(False, description="Give the full report, and store nothing.")
    observed_until: Day | None = Field(None, description="Sets the portfolio's, together with the rows.")
    extracted_at: AwareDatetime | None = Field(
        None,
        description="When the file was taken, such as 2025-03-01T02:00:00Z. It then passes over each policy "
        "that has been written live since.",
    )

    @field_validator("extracted_at")
    @classmethod
    def _has_come(cls, instant: dt.datetime | None) -> dt.datetime | None:
        parse_day(instant or dt.date.today())
        if instant and instant > dt.datetime.now(dt.UTC) + dt.timedelta(minutes=5):  # clocks differ a little
            raise ValueError(
                f"{instant.isoformat()} is still to come: give the time, and its zone, of the extract"
            )
        return instant


class ImportOrder(ImportOptions):
    """An import as its job keeps it."""

    definition: Definition | None = Field(
        None, description="New roles to read the file by. They are stored only if the file is."
    )

    def under_its_roles(self, portfolio: Portfolio) -> Portfolio:
        return replace(portfolio, definition=self.definition or portfolio.definition)


@dataclass(frozen=True)
class Outcome:
    """What came of applying a checked file to the stored history."""

    report_type: type[ImportReport]
    figures: dict[str, Any]  # the fields of the report that only the stored history can give
    clashes: pl.DataFrame  # the row errors that only the stored history shows
    warnings: list[Notice]
    losses: "Losses"


def limits(settings: Settings) -> Limits:
    return Limits(
        upload_bytes=settings.max_upload_bytes,
        columns=settings.max_columns,
        periods_per_policy=settings.max_periods_per_policy,
    )


def prepare(kind: str, _query: Query, portfolio: Portfolio, request: ImportOptions) -> ImportOrder:
    """Refuses options that do not suit the portfolio, and returns those that the job keeps."""
    order = ImportOrder(**request.model_dump(include=set(ImportOrder.model_fields), exclude_unset=True))
    portfolio = order.under_its_roles(portfolio)
    if request.observed_until and not portfolio.definition.dated:
        raise InputError(
            "not_dated",
            f"`observed_until` is {request.observed_until}, but the periods here are numbered. Leave it out.",
        )
    if kind == "import" and request.mode == "append" and portfolio.definition.columns.policy_id:
        raise InputError(
            "invalid_mode",
            f"{portfolio.name!r} has a `policy_id`, so `append` could double rows. Use `merge`.",
        )
    if kind == "import":
        if request.mode == "restate" and not portfolio.definition.columns.policy_id:
            raise InputError(
                "invalid_mode", f"{portfolio.name!r} has no `policy_id` to `restate`. Use `replace`."
            )
        if request.extracted_at and not portfolio.definition.columns.policy_id:
            raise InputError(
                "invalid_options",
                f"{portfolio.name!r} has no `policy_id` to tell rows by. Leave `extracted_at` out.",
            )
        request.check(portfolio.definition, request.observed_until or portfolio.observed_until)
    elif request.mode == "restate":
        raise InputError("invalid_mode", "`restate` is for periods. Send claims with `merge` or `replace`.")
    elif request.layout == "wide":
        raise InputError("invalid_options", "A file of claims has one row a claim. Leave `layout` out.")
    return order


def check(service: Service, name: str, request: ImportOptions, kind: str) -> None:
    """Refuses what `submit` would, before a large file has been sent for nothing."""
    with portfolios.reading(service, name) as (connection, portfolio):
        prepare(kind, query_of(connection), portfolio, request)


def submit(
    service: Service, caller: Caller, name: str, upload: Path, request: ImportOptions, kind: str = "import"
) -> jobs.Job:
    """Takes the file over. It is stored before the job is, so that no job lacks its file."""
    job_id = jobs.new_id()
    service.files.keep(upload, jobs.upload_name(job_id))
    try:
        job = jobs.submit(service, caller, name, kind, partial(prepare, kind, request=request), job_id)
    except BonusMalusError as error:
        # If the database was lost during the commit, the job may exist after all: the sweep decides.
        if error.code != "database_unavailable":
            service.files.remove(job_id)
        raise
    if job.id != job_id:
        service.files.remove(job_id)
    return job


def check_replacement(checked: "Checked") -> None:
    """Refuses to `replace` with a file of rejected rows: a few mended rows would wipe out the others."""
    if checked.table.is_rejected_rows:
        raise Conflict(
            "mode_needed",
            "This file holds only the rejected rows of another, and `mode=replace` would delete all the "
            "rest. Send it with `mode=merge` or, if its rows have no ids, with `mode=append`.",
        )


def is_large(connection: Connection, portfolio: Portfolio, checked: "Checked", total: totals.Name) -> bool:
    """Whether a file has so many rows, beside a `total`, that a pass over all beats seeking its policies."""
    return 4 * checked.rows > totals.total(query_of(connection), portfolio, total)


def newer_policies(connection: Connection, portfolio: Portfolio, options: ImportOptions) -> pl.Series:
    """The policies that were written live after the file was extracted, which it may not touch."""
    found = (
        audit.written_after(connection, portfolio.name, options.extracted_at) if options.extracted_at else []
    )
    return pl.Series("policy_id", found, pl.String)


def passed_over(policy_ids: Iterable[str]) -> tuple[dict[str, Any], list[Notice]]:
    """The report's list of the `newer_policies` that the file came to, and its warning."""
    ids = sorted(set(policy_ids))
    message = (
        f"{len(ids):,} policies were written live after `extracted_at`, so the file left them as they are. "
        "`newer_than_file` lists them. A later file will bring their rows."
    )
    return {"newer_than_file": ids}, [Notice(code="newer_than_file", message=message)] if ids else []


def respelt(
    connection: Connection, portfolio: Portfolio, rows: pl.DataFrame, fields: list[str]
) -> pl.DataFrame:
    """The rows with the stored spellings, which may have come since the file was read. Stores new ones."""
    found = {field: rows[field].drop_nulls().unique().to_list() for field in fields}
    known = stored.known_levels(connection, portfolio)
    for field, levels in found.items():
        spellings = {level_key(level): level for level in known.get(field, ())}
        stored.add_levels(
            connection, portfolio, {field: [x for x in levels if level_key(x) not in spellings]}
        )
        if changes := {x: to for x in levels if (to := spellings.get(level_key(x), x)) != x}:
            rows = rows.with_columns(pl.col(field).replace(changes))
    return rows


def refusal(found: ErrorReport) -> InputError:
    """Returns the error for a file with bad rows, which carries the whole report."""
    first = found.error_groups[0]
    return InputError(
        "invalid_rows",
        f"{found.skipped:,} row(s) have errors, so nothing was taken. The commonest, first on row "
        f"{first.rows[0]}: {first.message} Mend them, or take the good rows, if any, with "
        "`on_error=skip`.",
        found.model_dump(),
    )


def write_rejected(service: Service, job: jobs.Job, folder: Path) -> Path:
    if job.kind not in ("import", "claim_import") or (job.status not in jobs.OPEN and job.output is None):
        raise NotFound(
            "no_rejected_rows", f"The {job.kind} job {job.id} rejected no rows. Read the job itself."
        )
    source = service.files.fetch(jobs.output(service, job), folder)
    return shutil.copyfile(source, folder / f"rejected-{job.id}.csv")


def good_rows(checked: "Checked", skip: bool) -> tuple[pl.DataFrame, list[Notice]]:
    """A checked file's rows as one table, and its warnings. Bad rows refuse it, unless they are skipped."""
    from service.ingest.formats.source import empty_file
    from service.ingest.rows.problems import report

    if not checked.table.rows:
        raise empty_file()
    warnings = checked.warnings
    if checked.errors.height:
        if not (skip and checked.rows):
            raise refusal(report(checked.errors))
        row, message = checked.errors.select("row", "message").row(0)
        told = f"{checked.errors['row'].n_unique():,} row(s) were skipped. The first is row {row}: {message}"
        warnings = [*warnings, Notice(code="rows_skipped", message=told)]
    return pl.concat(checked.batches()), warnings


def read_history(
    settings: Settings,
    path: Path,
    definition: Definition,
    options: ReadOptions,
    *,
    skip: bool = False,
    as_of: dt.date | None = None,
) -> tuple[History, list[Notice]]:
    """A file of periods in memory, under the rules of an import and with no database."""
    from service.ingest.rows.periods import read_periods

    with tempfile.TemporaryDirectory() as folder:
        checked = read_periods(
            path, definition, options, limits(settings), levels={}, workdir=Path(folder), observed_until=as_of
        )
        periods, warnings = good_rows(checked, skip)
        periods = periods.drop("row")
        if "term_end" in periods.columns and not checked.columns["exposure"]:
            periods = with_exposure_by_dates(periods)
        return History(periods.with_columns(pl.col(pl.Boolean).fill_null(False))), warnings
