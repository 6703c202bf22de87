"""Saying which renewal a job is about, and fetching a job's table."""

import datetime as dt
import io
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Literal, Self

import polars as pl
from pydantic import Field, model_validator

from core.errors import InputError
from core.frozen import Frozen
from core.history.checks import check_when
from service.errors import Gone, NotFound
from service.store.database import Query
from service.store.tables import quotes
from service.store.tables.jobs import IMPORTS
from service.usecases import jobs
from service.usecases.context import Service
from service.usecases.modelling import models
from service.usecases.portfolios import Portfolio
from service.usecases.rating.quotes import QuoteOptions
from service.usecases.values import Day

Format = Literal["csv", "parquet", "xlsx"]
_ROWS_AT_ONCE = 250_000


class RenewalWindow(Frozen):
    """The start dates that a renewal of a dated portfolio takes."""

    first: Day | None = Field(None, alias="from", description="If dated, the first start date to renew.")
    last: Day | None = Field(None, alias="to", description="If dated, the last start date to renew.")

    @model_validator(mode="after")
    def _window_is_whole(self) -> Self:
        if (self.first or self.last) and not (self.first and self.last and self.first <= self.last):
            raise ValueError(f"`from` is {self.first} and `to` is {self.last}: give both, in order")
        return self

    @property
    def window(self) -> tuple[dt.date, dt.date] | None:
        return (self.first, self.last) if self.first and self.last else None


class RenewalOptions(RenewalWindow, QuoteOptions):
    """The renewal that a job is to rate: a period or, in a dated portfolio, a window of start dates."""

    def checked(self, query: Query, portfolio: Portfolio) -> Self:
        """Refuses what does not suit the portfolio, and returns the options with `model_version` fixed."""
        if self.window and not portfolio.definition.dated:
            raise InputError(
                "not_dated", f"{portfolio.name!r} has numbered periods: give `period`, not `from` and `to`."
            )
        if self.period is not None:
            check_when(self.period, portfolio.definition)
        version = models.resolve_version(query, portfolio, self.model_version, self.first or self.period)
        return self.model_copy(update={"model_version": version})


def column_types(names: list[str], *, dated: bool) -> dict[str, pl.DataType]:
    """The types of a renewal table's columns, most of which are floats."""
    known: dict[str, pl.DataType] = dict.fromkeys(
        (
            "policy_id",
            "warnings",
            "error",
            "quote_id",
            "group",
            "level",
            "outcome",
            "status",
            "message",
            "changes",
        ),
        pl.String(),
    )
    known |= {
        "model_version": pl.Int64(),
        "refer": pl.Boolean(),
        "period": pl.Date() if dated else pl.Int64(),
    }
    return {name: known.get(name, pl.Float64()) for name in names}


def table_of(rows: Sequence[tuple[object, ...]], names: Sequence[str], *, dated: bool) -> pl.DataFrame:
    """The table of a job that gives a row for each policy or quote."""
    columns = zip(*rows, strict=True) if rows else ([] for _ in names)
    return pl.DataFrame(
        [list(column) for column in columns], column_types([*names], dated=dated), orient="col"
    )


def recorded_tables(job: jobs.Job, rows: Iterable[list[str]], names: list[str]) -> Iterator[pl.DataFrame]:
    """The parts of a recorded renewal's table, from the JSON of their rows."""
    schema = column_types(names, dated="from" in job.options)
    yield pl.DataFrame(schema=schema)
    for part in rows:
        yield pl.read_ndjson(io.StringIO("\n".join(part)), schema=schema)


def _recorded(service: Service, job: jobs.Job, names: list[str]) -> Iterator[pl.DataFrame]:
    with service.database.read() as connection:
        yield from recorded_tables(job, quotes.renewal_rows(connection, job.id), names)


def _filed(path: Path) -> Iterator[pl.DataFrame]:
    table = pl.scan_parquet(path, glob=False)
    for start in range(0, max(table.select(pl.len()).collect().item(), 1), _ROWS_AT_ONCE):
        yield table.slice(start, _ROWS_AT_ONCE).collect()


def result_file(service: Service, job: jobs.Job, folder: Path) -> Path | pl.LazyFrame:
    """A finished renewal's file, which may be a copy in `folder`; or, if that has gone, what it recorded."""
    try:
        return service.files.fetch(jobs.output(service, job), folder)
    except (Gone, NotFound, FileNotFoundError):
        if job.options.get("record") and job.result:
            return pl.concat(_recorded(service, job, job.result["columns"])).lazy()
        raise


def write_result(service: Service, job: jobs.Job, file_format: Format, folder: Path) -> Path:
    """Writes a job's table as a file. A recorded renewal is read from the database, so it never expires."""
    from service.ingest.output.writing import write_table

    if job.kind in IMPORTS:
        raise NotFound(
            "no_result_file", f"An import has no table. Its bad rows are in /v1/jobs/{job.id}/rejected."
        )
    if job.options.get("record") and job.result:
        frames = _recorded(service, job, job.result["columns"])
    else:
        frames = _filed(service.files.fetch(jobs.output(service, job), folder))
    destination = folder / f"{job.kind}-{job.id}.{file_format}"
    write_table(frames, file_format, destination)
    return destination
