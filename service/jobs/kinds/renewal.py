"""Rates every policy that is up for renewal, and records the quotes if asked."""

import datetime as dt
from dataclasses import dataclass
from typing import Any

import polars as pl
from pydantic import Field
from pydantic_core import to_json

from core.errors import InputError, Notice
from core.history.calendar import after, renewing
from core.history.definition import Definition
from core.history.periods import History, When
from core.history.policies import policies_of
from core.history.rows import rows_of
from core.model import Model
from core.rating import renewal
from core.rating.answers import RenewalSummary
from core.risk.base import GroupEvidence
from service.jobs.attempt import Attempt
from service.jobs.kind import JobKind
from service.jobs.snapshot import snapshot
from service.store.database import Connection, Query, query_of
from service.store.files import Files
from service.store.tables import audit
from service.store.tables import quotes as stored
from service.usecases import portfolios
from service.usecases.modelling import models
from service.usecases.portfolios import Portfolio
from service.usecases.rating import quotes
from service.usecases.rating.renewals import RenewalOptions


class RenewalRequest(RenewalOptions):
    record: bool = Field(False, description="Keep every row as a recorded quote.")


class RenewalResult(RenewalSummary):
    model_version: int
    period: When | None
    as_of: dt.date | None
    columns: list[str] = Field(description="Those of the job's table.")
    warnings: list[Notice] = Field(default_factory=list)


def prepare(query: Query, portfolio: Portfolio, request: RenewalRequest) -> RenewalRequest:
    portfolios.resolve_as_of(portfolio, request.as_of)
    if portfolio.definition.dated and (request.window is None or request.period is not None):
        raise InputError(
            "window_needed", f"{portfolio.name!r} is dated: give `from` and `to`, and no `period`."
        )
    return RenewalRequest(**request.checked(query, portfolio).model_dump(by_alias=True, exclude_none=True))


@dataclass(frozen=True)
class _ShardTask:
    """What each shard is told. It writes its own part, so that no process holds the whole table."""

    model: Model
    version: int
    definition: Definition
    period: When | None
    window: tuple[dt.date, dt.date] | None
    as_of: dt.date | None
    look_back: bool
    record: bool
    files: Files
    folder: str


def _records(table: pl.DataFrame, history: History, task: _ShardTask) -> pl.DataFrame:
    """Each row as a recorded quote, worked out by the single quote's code from the inputs kept with it."""
    model, policies = task.model, policies_of(history, task.definition)
    records = []
    for row in table.iter_rows(named=True):
        policy_id, quote_id, answer = row["policy_id"], quotes.new_id(), None
        others = GroupEvidence(**row.pop("others")) if "others" in row else None
        inputs = quotes.Inputs.model_construct(
            periods=policies[policy_id].periods,
            unmatched=policies[policy_id].unmatched or None,
            others=others,
            period=row["period"],
            as_of=task.as_of,
            look_back=task.look_back,
        )
        if row["error"] is None:
            answer = quotes.priced(model, task.version, policy_id, inputs)[0].model_dump()
            row |= {name: answer[name] for name in row if isinstance(answer.get(name), float)}
        row["quote_id"] = answer and quote_id
        text = answer and to_json(answer).decode()
        records.append((quote_id, policy_id, text, quotes.inputs_text(inputs), to_json(row).decode()))
    schema = dict.fromkeys(("id", "policy_id", "answer", "inputs", "renewal_row"), pl.String)
    return pl.DataFrame(records, schema=schema, orient="row").with_columns(model_version=task.version)


def _renew_shard(history: History, task: _ShardTask) -> tuple[str, list[str], Any]:
    rows = rows_of(history)
    table = renewal.renew(
        task.model,
        rows,
        period=task.period,
        window=task.window,
        as_of=task.as_of,
        look_back=task.look_back,
        with_others=task.record,
    )
    cancelled = renewing(rows, task.definition, task.period, task.window, task.as_of).cancelled
    totals = renewal.renewal_totals(table, task.model, cancelled)
    table = renewal.published(table, task.model).insert_column(
        2, pl.repeat(task.version, table.height, dtype=pl.Int64, eager=True).alias("model_version")
    )
    name = f"{task.folder}/{quotes.new_id()}.parquet"
    task.files.write_table(name, _records(table, history, task) if task.record else table)
    return name, [column for column in table.columns if column != "others"], totals


def run(attempt: Attempt, request: RenewalRequest) -> None:
    service, job = attempt.service, attempt.job
    portfolio, version, model = models.get(service, job.portfolio, request.model_version)
    if request.record:
        with service.database.read() as connection:
            model = quotes.for_the_record(query_of(connection), portfolio, version, model)
    with snapshot(attempt, attempt.part(0.0, 0.5)) as history:
        period, warnings = request.period, list(model.quote_warnings)
        if period is None and isinstance(history.latest.period, int):
            period = after(history.latest.period)
            warnings += history.latest.warnings
        task = _ShardTask(
            model,
            version,
            history.portfolio.definition,
            period,
            request.window,
            portfolios.resolve_as_of(history.portfolio, request.as_of),
            request.as_of is not None,
            request.record,
            history.files,
            history.folder,
        )
        attempt.progress("rating", 0.5)
        parts = history.shards.map(_renew_shard, task)
    attempt.progress("storing", 0.8)
    paths = [task.files.fetch(name, attempt.scratch) for name, _, _ in parts]
    summary = renewal.renewal_summary([totals for _, _, totals in parts], model)
    columns = parts[0][1]
    if request.record:  # where release 1 had it
        columns.insert(columns.index("error") + 1, "quote_id")
    result = RenewalResult(
        **dict(summary),
        model_version=version,
        period=period,
        as_of=task.as_of,
        columns=columns,
        warnings=warnings,
    )
    if not request.record:
        pl.scan_parquet(paths, glob=False).sink_parquet(table := attempt.scratch / "renewal.parquet")
        attempt.succeed(result, attempt.keep(table))
        return

    def record(connection: Connection, portfolio: Portfolio) -> RenewalResult:
        for path in paths:
            stored.add_renewal(
                connection, portfolio, job.id, job.created_by, pl.read_parquet(path, glob=False)
            )
        audit.add(
            connection, job.created_by, "renewal_recorded", portfolio.name, job_id=job.id, version=version
        )
        return result

    attempt.commit(record)


KIND = JobKind(
    name="renewal",
    title="Renewal",
    role="quote",
    order=RenewalRequest,
    result=RenewalResult,
    prepare=prepare,
    run=run,
)
