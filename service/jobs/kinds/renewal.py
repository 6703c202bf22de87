"""Rates every policy that is up for renewal, and records the quotes if asked."""

import datetime as dt
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import polars as pl
from pydantic import Field

from core.errors import InputError, Notice
from core.history.calendar import after
from core.history.due import Due, InWindow, period_due
from core.history.periods import History, When
from core.history.viewpoint import Viewpoint
from core.numerics.arrays import Floats
from core.rating import renewal
from core.rating.answers import RenewalSummary
from core.rating.schedule import Schedule
from service.jobs import renewal_changes
from service.jobs.attempt import Attempt
from service.jobs.kind import JobKind
from service.jobs.renewal_records import records
from service.jobs.snapshot import Snapshot, snapshot
from service.store import scanning
from service.store.database import Connection, Query, query_of
from service.store.files import Files
from service.store.packing import unpack
from service.store.tables import audit
from service.store.tables import models as stored_models
from service.store.tables import quotes as stored
from service.store.totals import total
from service.usecases import portfolios
from service.usecases.modelling.schedules import ScheduleEntry, schedule_of
from service.usecases.portfolios import Portfolio
from service.usecases.rating import quotes, scheduled
from service.usecases.rating.renewal_rows import write_table
from service.usecases.rating.renewals import RenewalOptions, recorded_tables


class RenewalRequest(RenewalOptions):
    record: bool = Field(False, description="Keep every row as a recorded quote.")
    with_previous: bool = Field(
        False, description="Give `previous_coefficient` even if no rule needs it. It takes longer."
    )


class RenewalOrder(RenewalRequest):
    schedule: tuple[ScheduleEntry, ...] = Field(
        (), description="As it was when the job was queued, if it counts."
    )


class RenewalResult(RenewalSummary):
    model_version: int = Field(description="If the window spans a switch of models, that of its first day.")
    period: When | None
    as_of: dt.date | None
    columns: list[str] = Field(description="Those of the job's table.")
    changed_while_running: list[renewal_changes.ChangedPolicy] = Field(
        default_factory=list, description="With `record`: the policies that were written after it read them."
    )
    warnings: list[Notice] = Field(default_factory=list)


def prepare(query: Query, portfolio: Portfolio, request: RenewalRequest) -> RenewalOrder:
    portfolios.resolve_as_of(portfolio, request.as_of)
    if portfolio.definition.dated and (request.window is None or request.period is not None):
        raise InputError(
            "window_needed", f"{portfolio.name!r} is dated: give `from` and `to`, and no `period`."
        )
    asked = request.checked(query, portfolio).model_dump(by_alias=True, exclude_none=True)
    if portfolio.schedule:
        asked["schedule"] = portfolio.schedule.entries
        if request.model_version is None:
            del asked["model_version"]  # the job knows which periods it renews, and so their models
    return RenewalOrder(**asked)


def history_for(attempt: Attempt, order: RenewalOrder) -> AbstractContextManager[Snapshot]:
    """The history of the policies that may renew. Reading it is the first half of the job."""
    choose = order.window and partial(scanning.may_renew, window=order.window)
    return snapshot(attempt, attempt.part(0.0, 0.5), choose)


def schedule_for(attempt: Attempt, order: RenewalOrder, history: Snapshot, *further: int) -> Schedule:
    """The job's schedule with its models and any `further` ones read, so that it can be sent to any shard."""
    with portfolios.reading(attempt.service, attempt.job.portfolio) as (connection, portfolio):
        query, named = query_of(connection), order.model_version
        # An import may have brought a later period since the history was copied.
        portfolio = replace(portfolio, latest_period=history.portfolio.latest_period)
        entries = order.schedule or schedule_of(portfolio).entries
        if (
            not order.schedule
            and named is not None
            and (portfolio.schedule or named == portfolio.active_version)
        ):
            named, entries = None, (ScheduleEntry(version=named, start=None),)  # as when the job was queued
        found = scheduled.schedule(query, attempt.service, portfolio, named, entries)
        found = scheduled.for_the_record(query, portfolio, found) if order.record else found
        versions = {named, *further, *stored_models.billing_versions(connection, portfolio)}
        return replace(found, models={version: found.models[version] for version in versions if version})


def period_of(order: RenewalOrder, history: Snapshot) -> tuple[When | None, list[Notice]]:
    """The numbered period that renews, with any warning about how a default one was chosen."""
    if order.period is None and isinstance(history.latest.period, int):
        return after(history.latest.period), [*history.latest.warnings]
    return order.period, []


@dataclass(frozen=True)
class _ShardTask:
    """What each shard is told. It writes its own part, so that no process holds the whole table."""

    schedule: Schedule
    versions: list[int]
    due: Due
    view: Viewpoint
    order: RenewalOrder
    files: Files
    folder: str


def _renew_shard(history: History, task: _ShardTask) -> tuple[str, list[str], list[Floats]]:
    schedule, parts, totals = task.schedule, list[pl.DataFrame](), []
    due = renewal.renewal_of(history, schedule.models[task.versions[0]].definition, task.due, task.view)
    for version, table in renewal.rated(due, schedule, task.versions, task.order.with_previous).items():
        totals.append(renewal.renewal_totals(table, 0 if parts else due.cancelled))
        own = pl.repeat(version, table.height, dtype=pl.Int64, eager=True).alias("model_version")
        parts.append(renewal.published(table, schedule.models[version]).insert_column(2, own))
    columns = list(dict.fromkeys(name for part in parts for name in part.columns))
    if task.order.record:
        look_back = task.order.as_of is not None
        parts = [records(part, history, schedule, task.view, look_back=look_back) for part in parts]
        digests = renewal_changes.digests(history)
        parts = [part.join(digests, on="policy_id", how="left", maintain_order="left") for part in parts]
    name = f"{task.folder}/{quotes.new_id()}.parquet"
    task.files.write_table(name, pl.concat(parts, how="diagonal"))
    return name, columns, totals


def _table_of(recorded: Path, attempt: Attempt, columns: list[str]) -> Path:
    """Writes the rows of a shard's records as a table."""
    packed = pl.read_parquet(recorded, columns=["renewal_row"], glob=False)
    rows = ([*map(unpack, part.to_series())] for part in packed.iter_slices())
    path = attempt.scratch / f"rows-{recorded.name}"
    pl.concat(recorded_tables(attempt.job, rows, columns)).write_parquet(path)
    return path


def run(attempt: Attempt, request: RenewalOrder) -> None:
    job = attempt.job
    with history_for(attempt, request) as history:
        period, warnings = period_of(request, history)
        due = InWindow(*request.window) if request.window else period_due(period, None)
        schedule, view = (
            schedule_for(attempt, request, history),
            quotes.view_of(history.portfolio, None, request.as_of),
        )
        versions = schedule.versions_between(*(request.window or (period, period)))  # type: ignore[arg-type]
        task = _ShardTask(schedule, versions, due, view, request, history.files, history.folder)
        attempt.progress("rating", 0.5)
        parts = history.shards.map(_renew_shard, task)
    attempt.progress("storing", 0.8)
    paths = [task.files.fetch(name, attempt.scratch) for name, _, _ in parts]
    version, of_models = (
        versions[0],
        [each for own in versions for each in schedule.models[own].quote_warnings],
    )
    totals = [each for _, _, totals in parts for each in totals]
    summary = renewal.renewal_summary(totals, schedule.models[version])
    columns = parts[0][1]
    if request.record:  # where release 1 had it
        columns.insert(columns.index("error") + 1, "quote_id")
    result = RenewalResult(
        **dict(summary),
        model_version=version,
        period=period,
        as_of=view.as_of,
        columns=columns,
        warnings=[*dict.fromkeys(of_models), *warnings],
    )
    # Of a recorded renewal the file is only a copy, which the console reads more quickly than the database.
    tables = [_table_of(path, attempt, columns) for path in paths] if request.record else paths
    write_table(pl.scan_parquet(tables, glob=False), job, file := attempt.scratch / "renewal.parquet")
    if not request.record:
        attempt.succeed(result, attempt.keep(file))
        return

    def record(connection: Connection, portfolio: Portfolio) -> RenewalResult:
        for path in paths:
            stored.add_renewal(
                connection,
                portfolio,
                job.id,
                job.created_by,
                pl.read_parquet(path, glob=False).drop("digest"),
            )
        # From here to the commit no write may land, or it would be in neither the rows nor the result.
        portfolios.locked(connection, portfolio.name)
        audit.add(
            connection, job.created_by, "renewal_recorded", portfolio.name, job_id=job.id, version=version
        )
        if total(query_of(connection), portfolio, "writes") == history.writes:
            return result
        rated = pl.scan_parquet(paths, glob=False).select("policy_id", "digest").collect()
        changed = renewal_changes.changed_since(connection, portfolio, rated, due, view)
        told = [*result.warnings, *renewal_changes.warnings(changed)]
        return result.model_copy(update={"changed_while_running": changed, "warnings": told})

    attempt.commit(record, attempt.keep(file))


KIND = JobKind(
    name="renewal",
    title="Renewal",
    role="quote",
    order=RenewalOrder,
    result=RenewalResult,
    prepare=prepare,
    run=run,
)
