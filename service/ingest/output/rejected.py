"""This module writes the rows that an import rejected as a file that can be mended and sent again."""

import csv
from pathlib import Path

import polars as pl

from service.ingest.cells.flaws import REJECTED_MARKS
from service.ingest.fields import REJECTED_COLUMNS
from service.ingest.formats.table import Table
from service.ingest.output.writing import inert, inert_header


def _cells(table: Table, position: int, errors: pl.DataFrame) -> pl.Expr:
    """Gives a column's text. A merged total or a rounded id is marked, lest it be sent back and taken."""
    text = pl.col(f"c{position}").cast(pl.String)
    if not any(flaw.position == position for flaw in table.flaws):
        return text
    names = [table.names[position], *(name for name, place in table.positions.items() if place == position)]
    for code, mark in REJECTED_MARKS.items():
        rows = errors.filter(pl.col("column").is_in(names), code=code)["row"]
        text = pl.when(pl.col("row").is_in(rows.implode())).then(text + mark).otherwise(text)
    return text


def write_rejected(table: Table, errors: pl.DataFrame, destination: Path) -> None:
    """Writes the rows as they came, each after its row number and its errors, which an import passes over."""
    reasons = errors.group_by("row").agg(pl.col("message").str.join(" "))
    kept = [i for i, name in enumerate(table.names) if name not in REJECTED_COLUMNS]
    dropped = len(table.names) - len(kept)
    # With a byte-order mark, or Excel would not take it for UTF-8.
    with destination.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file, delimiter=table.reading.delimiter or ",")
        names = [inert_header(table.names[i]) for i in kept]
        writer.writerow([*REJECTED_COLUMNS, *names])
        for piece in table.pieces:
            rows = piece.load().join(reasons, on="row", maintain_order="left")
            if "cells" not in rows.columns:
                rows = rows.with_columns(cells=None, surplus=None)
            texts = [inert(_cells(table, i, errors)) for i in kept]
            rows = rows.select("row", "message", "cells", "surplus", *texts)
            for row, message, count, surplus, *cells in rows.rows():
                if count is not None:
                    # A row of the wrong length stays so, lest it be sent back unmended and taken.
                    cells += [f" {cell}" for cell in surplus.split("\x1f")] if surplus else []
                    cells = (cells + [""] * count)[: max(count - dropped, 0)]
                writer.writerow([row, message, *cells])
