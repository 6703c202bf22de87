"""Rates every policy that is up for renewal, and records the quotes if asked."""

import datetime as dt
from dataclasses import dataclass
from itertools import pairwise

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
from core.numerics.arrays import Floats
from core.rating import renewal
from core.rating.answers import RenewalSummary
from core.rating.billing.policy import Standing
from core.risk.base import GroupEvidence
from service.jobs.attempt import Attempt
from service.jobs.kind import JobKind
from service.jobs.snapshot import snapshot
from service.store.database import Connection, Query, query_of
from service.store.files import Files
from service.store.tables import audit
from service.store.tables import quotes as stored
from service.usecases import portfolios
from service.usecases.modelling import models, schedules
from service.usecases.modelling.schedules import ScheduleEntry
from service.usecases.portfolios import Portfolio
from service.usecases.rating import quotes
from service.usecases.rating.renewals import RenewalOptions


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
    warnings: list[Notice] = Field(default_factory=list)


def prepare(query: Query, portfolio: Portfolio, request: RenewalRequest) -> RenewalOrder:
    portfolios.resolve_as_of(portfolio, request.as_of)
    if portfolio.definition.dated and (request.window is None or request.period is not None):
        raise InputError(
            "window_needed", f"{portfolio.name!r} is dated: give `from` and `to`, and no `period`."
        )
    asked = request.checked(query, portfolio).model_dump(by_alias=True, exclude_none=True)
    if portfolio.schedule and request.model_version is None:
        del asked["model_version"]  # the job knows which periods it renews, and so their models
        asked["schedule"] = portfolio.schedule.entries
    return RenewalOrder(**asked)


@dataclass(frozen=True)
class _Span:
    """A model, and the part of the window that it rates."""

    version: int
    model: Model
    start: When | None = None
    stop: When | None = None

    def of(self, table: pl.DataFrame) -> pl.DataFrame:
        """The rows of a renewal that are this model's."""
        table = table if self.start is None else table.filter(pl.col("period") >= self.start)
        return table if self.stop is None else table.filter(pl.col("period") < self.stop)


def _spans(attempt: Attempt, order: RenewalOrder, period: When | None) -> list[_Span]:
    """The models of a renewal in order of time: one, unless its window spans a switch."""
    entries: list[tuple[int | None, When | None]] = [(order.model_version, None)]
    first, last = order.window or (period, period)
    if order.schedule and first is not None and last is not None:
        schedule = schedules.Schedule(order.schedule)
        later = [(entry.version, entry.start) for entry in schedule.after(first, last)]
        entries = [(schedules.version_for(schedule, first), None), *later]
    spans = []
    with portfolios.reading(attempt.service, attempt.job.portfolio) as (connection, portfolio):
        query = query_of(connection)
        for (wanted, start), (_, stop) in pairwise([*entries, (None, None)]):
            version, model = models.resolve(query, attempt.service, portfolio, wanted)
            if order.record:
                model = quotes.for_the_record(query, portfolio, version, model)
            spans.append(_Span(version, model, start, stop))
    return spans


@dataclass(frozen=True)
class _ShardTask:
    """What each shard is told. It writes its own part, so that no process holds the whole table."""

    spans: list[_Span]
    definition: Definition
    period: When | None
    window: tuple[dt.date, dt.date] | None
    as_of: dt.date | None
    look_back: bool
    record: bool
    with_previous: bool
    files: Files
    folder: str


def _records(table: pl.DataFrame, history: History, task: _ShardTask, span: _Span) -> pl.DataFrame:
    """Each row as a recorded quote, worked out by the single quote's code from the inputs kept with it."""
    model, policies = span.model, policies_of(history, task.definition)
    records = []
    for row in table.iter_rows(named=True):
        policy_id, quote_id, answer = row["policy_id"], quotes.new_id(), None
        others = GroupEvidence(**row.pop("others")) if "others" in row else None
        inputs = quotes.Inputs.model_construct(
            periods=policies[policy_id].periods,
            unmatched=policies[policy_id].unmatched or None,
            others=others,
            standing=Standing(**row.pop("standing")) if "standing" in row else None,
            period=row["period"],
            as_of=task.as_of,
            look_back=task.look_back,
        )
        if row["error"] is None:
            answer = quotes.priced(model, span.version, policy_id, inputs)[0].model_dump()
            row |= {name: answer[name] for name in row if isinstance(answer.get(name), float)}
        row["quote_id"] = answer and quote_id
        text = answer and to_json(answer).decode()
        records.append((quote_id, policy_id, text, quotes.inputs_text(inputs), to_json(row).decode()))
    schema = dict.fromkeys(("id", "policy_id", "answer", "inputs", "renewal_row"), pl.String)
    return pl.DataFrame(records, schema=schema, orient="row").with_columns(model_version=span.version)


def _renew_shard(history: History, task: _ShardTask) -> tuple[str, list[str], list[Floats]]:
    rows, parts, columns, totals = rows_of(history), list[pl.DataFrame](), list[str](), []
    cancelled = renewing(rows, task.definition, task.period, task.window, task.as_of).cancelled
    for span in task.spans:
        # Each model is given the whole window, since a narrower one could take a policy on a second day.
        table = renewal.renew(
            span.model,
            rows,
            period=task.period,
            window=task.window,
            as_of=task.as_of,
            look_back=task.look_back,
            with_others=task.record,
            with_previous=task.with_previous,
        )
        table = span.of(table)
        totals.append(renewal.renewal_totals(table, span.model, 0 if parts else cancelled))
        table = renewal.published(table, span.model).insert_column(
            2, pl.repeat(span.version, table.height, dtype=pl.Int64, eager=True).alias("model_version")
        )
        columns += [name for name in table.columns if name not in (*columns, *renewal.RECORDED)]
        parts.append(_records(table, history, task, span) if task.record else table)
    name = f"{task.folder}/{quotes.new_id()}.parquet"
    task.files.write_table(name, pl.concat(parts, how="diagonal"))
    return name, columns, totals


def run(attempt: Attempt, request: RenewalOrder) -> None:
    job = attempt.job
    with snapshot(attempt, attempt.part(0.0, 0.5)) as history:
        period, warnings = request.period, []
        if period is None and isinstance(history.latest.period, int):
            period = after(history.latest.period)
            warnings += history.latest.warnings
        spans = _spans(attempt, request, period)
        task = _ShardTask(
            spans,
            history.portfolio.definition,
            period,
            request.window,
            portfolios.resolve_as_of(history.portfolio, request.as_of),
            request.as_of is not None,
            request.record,
            request.with_previous,
            history.files,
            history.folder,
        )
        attempt.progress("rating", 0.5)
        parts = history.shards.map(_renew_shard, task)
    attempt.progress("storing", 0.8)
    paths = [task.files.fetch(name, attempt.scratch) for name, _, _ in parts]
    version, of_models = spans[0].version, [each for span in spans for each in span.model.quote_warnings]
    summary = renewal.renewal_summary([each for _, _, totals in parts for each in totals], spans[0].model)
    columns = parts[0][1]
    if request.record:  # where release 1 had it
        columns.insert(columns.index("error") + 1, "quote_id")
    result = RenewalResult(
        **dict(summary),
        model_version=version,
        period=period,
        as_of=task.as_of,
        columns=columns,
        warnings=[*dict.fromkeys(of_models), *warnings],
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
    order=RenewalOrder,
    result=RenewalResult,
    prepare=prepare,
    run=run,
)
