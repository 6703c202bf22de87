"""This module collects the errors in a file's rows as a table, since there may be a great many."""

from collections.abc import Mapping, Sequence

import polars as pl

from core.errors import InputError
from core.history.checks import Check, faults_in
from service.ingest.cells.columns import shown
from service.ingest.results import ErrorReport

_SCHEMA = {"row": pl.Int64, "column": pl.String, "value": pl.String, "code": pl.String, "message": pl.String}
MOST_ERRORS = 1_000_000
_LISTED_ERRORS = 100
_LISTED_ROWS = 10


def report(errors: pl.DataFrame) -> ErrorReport:
    """Summarises a table of errors: the first of them, and a count for each cause."""
    errors = errors.sort("row", maintain_order=True)
    groups = errors.group_by("code", "column", maintain_order=True).agg(
        count=pl.len(), rows=pl.col("row").head(_LISTED_ROWS), message=pl.col("message").first()
    )
    return ErrorReport(
        errors=errors.head(_LISTED_ERRORS).to_dicts(),
        error_groups=groups.sort("count", descending=True, maintain_order=True).to_dicts(),
        skipped=errors["row"].n_unique(),
    )


class Problems:
    """Collects the errors in a file's rows, and gives the file up when there are too many."""

    def __init__(self) -> None:
        self._frames = [pl.DataFrame(schema=_SCHEMA)]
        self._count = 0

    def add(
        self, rows: pl.DataFrame, code: str, column: str | None, value: pl.Expr, message: pl.Expr
    ) -> None:
        """Adds an error for each of `rows`, which have `row` and whatever `value` and `message` refer to."""
        if rows.is_empty():
            return
        place = pl.col("row").cast(pl.Int64), pl.lit(column, pl.String).alias("column")
        self._frames.append(rows.select(*place, value=shown(value), code=pl.lit(code), message=message))
        self._count += rows.height
        if self._count > MOST_ERRORS:
            found = report(self.table())
            raise InputError(
                "too_many_errors",
                f"Reading stopped after {MOST_ERRORS:,} errors. The commonest: "
                f"{found.error_groups[0].message}",
                found.model_dump(exclude={"skipped"}),
            )

    def check(self, checks: Sequence[Check], rows: pl.DataFrame, headers: Mapping[str, str]) -> pl.Series:
        """Adds an error for each row that fails one of the checks, and returns which rows do."""
        bad = pl.repeat(False, rows.height, eager=True)
        for check, wrong, message in faults_in(checks, rows):
            self.add(rows.filter(wrong), check.row_code, headers[check.field], pl.col(check.field), message)
            bad |= wrong
        return bad

    def table(self) -> pl.DataFrame:
        # A row of a wide file is read once for each period, and would have some errors as often.
        errors = pl.concat(self._frames).unique(maintain_order=True).sort("row", maintain_order=True)
        # What follows from lost digits is no fault of its own, and its remedy would mislead.
        rounded = errors.filter(pl.col("code").is_in(("rounded_id", "rounded_date")))
        if rounded.is_empty():
            return errors
        cell = pl.struct("row", "column")
        is_rounded = cell.is_in(rounded.select(cell).to_series().implode())
        return errors.filter(~(is_rounded & pl.col("code").is_in(("duplicate", "invalid_date"))))
