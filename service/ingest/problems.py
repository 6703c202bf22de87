"""Row errors: collected as a table, since a file may have a great many."""

import polars as pl

from core.errors import InputError

ERROR_SCHEMA = pl.Schema(
    {
        "row": pl.Int64(),
        "column": pl.String(),
        "value": pl.String(),
        "code": pl.String(),
        "message": pl.String(),
    }
)
MOST_ERRORS = 1_000_000


def row_errors(
    rows: pl.DataFrame, code: str, column: str | None, value: pl.Expr, message: pl.Expr
) -> pl.DataFrame:
    """One error for each of `rows`, which have `row` and whatever `value` and `message` refer to."""
    return rows.select(
        pl.col("row").cast(pl.Int64),
        column=pl.lit(column, pl.String),
        value=shown(value),
        code=pl.lit(code),
        message=message,
    )


def shown(value: pl.Expr) -> pl.Expr:
    """A cell, fit to be stored and displayed."""
    return value.cast(pl.String).str.slice(0, 80).str.replace_all("\x00", "␀", literal=True)


class Problems:
    def __init__(self) -> None:
        self._frames = [pl.DataFrame(schema=ERROR_SCHEMA)]
        self._count = 0

    def add(
        self, rows: pl.DataFrame, code: str, column: str | None, value: pl.Expr, message: pl.Expr
    ) -> None:
        if rows.is_empty():
            return
        self._frames.append(row_errors(rows, code, column, value, message))
        self._count += rows.height
        if self._count > MOST_ERRORS:
            from service.ingest.reporting import report

            found = report(self.table())
            raise InputError(
                "too_many_errors",
                f"Reading stopped after {MOST_ERRORS:,} errors. The commonest: "
                f"{found['error_groups'][0]['message']}",
                {"errors": found["errors"], "error_groups": found["error_groups"]},
            )

    def table(self) -> pl.DataFrame:
        return pl.concat(self._frames).sort("row", maintain_order=True)
