"""Sorting and filtering the table of a finished renewal, a page at a time. No policy is rated again."""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import polars as pl
from pydantic import Field, TypeAdapter

from core.frozen import Frozen
from core.history.periods import When
from service.errors import NotFound
from service.store.database import query_of
from service.store.tables import policies
from service.usecases import jobs, portfolios
from service.usecases.context import Service
from service.usecases.rating import renewals

PAGE_SIZE = 25
_SHOWN = {
    "all": pl.lit(True),
    "referred": pl.col("refer"),
    "clear": ~pl.col("refer"),
    "failed": pl.col("error").is_not_null(),
}


class RowFilter(Frozen):
    """Which rows are wanted, and in what order. Changes are in percent, and each limit is included."""

    show: Literal["all", "referred", "clear", "failed"] = "all"
    coefficient_from: float | None = None
    coefficient_to: float | None = None
    change_from: float | None = None
    change_to: float | None = None
    sort: Literal["policy_id", "coefficient", "change", "refer"] = "refer"
    order: Literal["ascending", "descending"] = "descending"
    page: int = Field(1, ge=1, le=10**8)

    @property
    def conditions(self) -> list[pl.Expr]:
        coefficient, change = pl.col("coefficient"), (100 * pl.col("change")).round(9)
        lows = ((coefficient, self.coefficient_from), (change, self.change_from))
        highs = ((coefficient, self.coefficient_to), (change, self.change_to))
        return [
            _SHOWN[self.show],
            *(column >= low for column, low in lows if low is not None),
            *(column <= high for column, high in highs if high is not None),
        ]


@dataclass(frozen=True)
class Row:
    policy_id: str
    period: When
    model_version: int | None
    coefficient: float | None
    previous_coefficient: float | None
    change: float | None
    premium: float | None
    refer: bool | None
    warnings: str | None
    error: str | None

    @property
    def warning_codes(self) -> list[str]:
        parts = (self.warnings or "").split(" | ")
        return list(dict.fromkeys(code for part in parts if (code := part.partition(": ")[0]).isidentifier()))


@dataclass(frozen=True)
class Rows:
    wanted: RowFilter
    items: list[Row]
    matching: int
    has_changes: bool
    deleted: frozenset[str] = frozenset()  # the page's policies that are no longer stored

    @property
    def first(self) -> int:
        """The place of the page's first row among those that match, counted from 1."""
        return (self.wanted.page - 1) * PAGE_SIZE + 1


_OPENING, _ROWS = "bonusmalus.opening_page", TypeAdapter(Rows)


def _chosen(table: pl.LazyFrame, wanted: RowFilter, dated: bool) -> pl.LazyFrame:
    """The rows that are wanted, in order, with every column of a `Row`."""
    # What a renewal was not asked for, or release 1 did not give, is null.
    types, present = renewals.column_types(list(Row.__annotations__), dated=dated), table.collect_schema()
    table = table.with_columns(pl.lit(None, kind).alias(x) for x, kind in types.items() if x not in present)
    table = table.with_columns(change=pl.col("coefficient") / pl.col("previous_coefficient") - 1)
    keys = {wanted.sort: wanted.order == "descending"}
    keys.setdefault("policy_id", False)
    return table.filter(wanted.conditions).sort(list(keys), descending=list(keys.values()), nulls_last=True)


def _page(table: pl.LazyFrame, wanted: RowFilter, dated: bool) -> Rows:
    present, ordered = table.collect_schema(), _chosen(table, wanted, dated).select(list(Row.__annotations__))
    page = ordered.slice((wanted.page - 1) * PAGE_SIZE, PAGE_SIZE).collect(engine="streaming")
    items = [Row(**row) for row in page.iter_rows(named=True)]
    return Rows(wanted, items, ordered.select(pl.len()).collect().item(), "previous_coefficient" in present)


def write_table(table: pl.LazyFrame, job: jobs.Job, path: Path) -> None:
    """Writes a renewal's file. Its footer has the page that the console opens with, which spares a sort."""
    opening = _ROWS.dump_json(_page(table, RowFilter(), "from" in job.options)).decode()
    table.sink_parquet(path, metadata={_OPENING: opening})


def _page_of(source: Path | pl.LazyFrame, wanted: RowFilter, dated: bool) -> Rows:
    if not isinstance(source, Path):
        return _page(source, wanted, dated)
    with source.open("rb") as file:
        opening = pl.read_parquet_metadata(file).get(_OPENING) if wanted == RowFilter() else None
    return (
        _ROWS.validate_json(opening) if opening else _page(pl.scan_parquet(source, glob=False), wanted, dated)
    )


def read(service: Service, job: jobs.Job, wanted: RowFilter) -> Rows:
    """Reads the stored table each time, so a policy that has been erased from it cannot be shown."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            rows = _page_of(renewals.result_file(service, job, Path(folder)), wanted, "from" in job.options)
        except FileNotFoundError:  # an erasure has just taken it
            raise jobs.result_gone(job) from None
    ids = [row.policy_id for row in rows.items]
    with portfolios.reading(service, job.portfolio) as (connection, portfolio):
        stored = policies.read_many(query_of(connection), portfolio, ids)
    return replace(rows, deleted=frozenset(ids).difference(stored))


def write(
    service: Service, job: jobs.Job, wanted: RowFilter, file_format: renewals.Format, folder: Path
) -> Path:
    """Writes all the rows that are wanted as a file, with the renewal's columns and any `change`."""
    from service.ingest.output import writing

    if job.kind != "renewal":
        raise NotFound("no_result_file", f"Job {job.id} is no renewal. Open a renewal's page.")
    source = renewals.result_file(service, job, folder)
    table = pl.scan_parquet(source, glob=False) if isinstance(source, Path) else source
    names = table.collect_schema().names()
    if "previous_coefficient" in names:
        names.insert(names.index("previous_coefficient") + 1, "change")
    rows = _chosen(table, wanted, "from" in job.options).select(names).collect()
    writing.write_table(iter([rows]), file_format, destination := folder / f"renewal-{job.id}.{file_format}")
    return destination
