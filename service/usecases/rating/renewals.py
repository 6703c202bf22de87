"""Asking for a renewal, and fetching its table."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, Self

import polars as pl
from pydantic import Field, model_validator

from core.errors import InputError
from core.history.earning import check_when
from service.errors import NotFound
from service.store.database import Connection, query_of
from service.store.tables import quotes
from service.store.tables.jobs import IMPORTS
from service.usecases import jobs, portfolios
from service.usecases.context import Caller, Service
from service.usecases.modelling import models
from service.usecases.portfolios import Portfolio
from service.usecases.rating.quotes import QuoteOptions
from service.usecases.values import Day

Format = Literal["csv", "parquet", "xlsx"]
_ROWS_AT_ONCE = 250_000


class RenewalRequest(QuoteOptions):
    first: Day | None = Field(None, alias="from", description="If dated, the first start date to renew.")
    last: Day | None = Field(None, alias="to", description="If dated, the last start date to renew.")
    record: bool = Field(False, description="Keep every row as a recorded quote.")

    @model_validator(mode="after")
    def _window_is_whole(self) -> Self:
        if (self.first is None) != (self.last is None) or (
            self.first and self.last and self.first > self.last
        ):
            raise ValueError(f"`from` is {self.first} and `to` is {self.last}: give both, in order")
        return self


def submit(service: Service, caller: Caller, name: str, request: RenewalRequest) -> jobs.Job:
    def options(connection: Connection, portfolio: Portfolio) -> dict[str, Any]:
        portfolios.resolve_as_of(portfolio, request.as_of)
        if portfolio.definition.dated:
            if request.first is None or request.period is not None:
                raise InputError(
                    "window_needed", f"{name!r} is dated: give `from` and `to`, and no `period`."
                )
        elif request.first is not None:
            raise InputError(
                "not_dated", f"{name!r} has numbered periods: give `period`, not `from` and `to`."
            )
        elif request.period is not None:
            check_when(request.period, portfolio.definition)
        version = models.resolve_version(query_of(connection), portfolio, request.model_version)
        return request.model_dump(mode="json", by_alias=True, exclude_none=True) | {"model_version": version}

    return jobs.submit(service, caller, name, "renewal", options)


def column_types(names: list[str], *, dated: bool) -> dict[str, pl.DataType]:
    """Every column of a renewal is a float, but for these."""
    known: dict[str, pl.DataType] = dict.fromkeys(
        ("policy_id", "warnings", "error", "quote_id", "group"), pl.String()
    )
    known |= {"model_version": pl.Int64(), "period": pl.Date() if dated else pl.Int64()}
    return {name: known.get(name, pl.Float64()) for name in names}


def _recorded(service: Service, job: jobs.Job, names: list[str]) -> Iterator[pl.DataFrame]:
    schema = column_types(names, dated="from" in job.options)
    yield pl.DataFrame(schema=schema)
    with service.database.read() as connection:
        for rows in quotes.renewal_rows(connection, job.id):
            yield pl.read_ndjson(io.StringIO("\n".join(rows)), schema=schema)


def _filed(path: Path) -> Iterator[pl.DataFrame]:
    table = pl.scan_parquet(path, glob=False)
    for start in range(0, max(table.select(pl.len()).collect().item(), 1), _ROWS_AT_ONCE):
        yield table.slice(start, _ROWS_AT_ONCE).collect()


def write_result(service: Service, job: jobs.Job, file_format: Format, folder: Path) -> Path:
    """A recorded renewal is read from the database, so it never expires."""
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
