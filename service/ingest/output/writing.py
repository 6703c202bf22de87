"""This module writes tables as CSV, Parquet or xlsx, a batch at a time."""

import datetime as dt
import itertools
import math
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Literal

import polars as pl

TableFormat = Literal["csv", "parquet", "xlsx"]
SHEET_ROWS = 1_048_576


def inert(text: pl.Expr) -> pl.Expr:
    """Puts a space before what a spreadsheet would run as a formula. An import trims it again."""
    runs = text.str.contains(r"^[-+=@]") & ~text.str.contains(r"^[-+][0-9.,]*(?:[eE][-+]?[0-9]+)?$")
    return pl.when(runs).then(pl.lit(" ") + text).otherwise(text).name.keep()


def inert_header(name: str) -> str:
    return f" {name}" if name.startswith(tuple("-+=@")) else name


def write_table(frames: Iterable[pl.DataFrame], format: TableFormat, destination: Path) -> None:
    """Writes frames with the same columns as one file. Give at least one, be it empty, to have a header."""
    remaining = iter(frames)
    every = itertools.chain([next(remaining, pl.DataFrame())], remaining)
    {"csv": _write_csv, "parquet": _write_parquet, "xlsx": _write_xlsx}[format](every, destination)


def _write_csv(frames: Iterator[pl.DataFrame], destination: Path) -> None:
    with destination.open("wb") as file:
        for index, frame in enumerate(frames):
            texts = [inert(pl.nth(i)) for i, dtype in enumerate(frame.dtypes) if dtype == pl.String]
            frame = frame.with_columns(texts)
            frame.columns = [inert_header(name) for name in frame.columns]
            frame.write_csv(file, include_header=index == 0)


def _write_parquet(frames: Iterator[pl.DataFrame], destination: Path) -> None:
    with tempfile.TemporaryDirectory(dir=destination.parent) as folder:
        parts = []
        for index, frame in enumerate(frames):
            parts.append(Path(folder) / str(index))
            frame.write_parquet(parts[-1])
        if len(parts) == 1:
            parts[0].replace(destination)
        else:
            scans = [pl.scan_parquet(part, glob=False) for part in parts]
            pl.concat(scans, how="vertical_relaxed").sink_parquet(destination)


class _Exact(float):
    """This float prints all its digits, where XlsxWriter would print 16, one fewer than it may need."""

    def __format__(self, specification: str) -> str:
        return float.__repr__(self)


def _write_xlsx(frames: Iterator[pl.DataFrame], destination: Path) -> None:
    import xlsxwriter

    settings = {"constant_memory": True, "tmpdir": str(destination.parent), "use_zip64": True}
    with xlsxwriter.Workbook(str(destination), settings) as book:
        bold, day = book.add_format({"bold": True}), book.add_format({"num_format": "yyyy-mm-dd"})

        def new_sheet(names: list[str]) -> Any:
            sheet = book.add_worksheet()
            sheet.freeze_panes(1, 0)
            for column, name in enumerate(names):
                sheet.set_column(column, column, max(len(name) + 2, 12))
                sheet.write_string(0, column, plain_text(name), bold)
            return sheet

        sheet, row = None, 1
        for frame in frames:
            sheet = sheet or new_sheet(frame.columns)
            for values in frame.iter_rows():
                if row == SHEET_ROWS:
                    sheet, row = new_sheet(frame.columns), 1
                for column, value in enumerate(values):
                    if isinstance(value, bool):
                        sheet.write_boolean(row, column, value)
                    elif isinstance(value, int | float) and math.isfinite(value):
                        sheet.write_number(row, column, _Exact(value) if isinstance(value, float) else value)
                    elif isinstance(value, dt.date):
                        sheet.write_datetime(row, column, value, day)
                    elif value is not None and value != "":
                        sheet.write_string(row, column, plain_text(str(value)))
                row += 1


def plain_text(text: str) -> str:
    # XlsxWriter takes a text within these tags for its own markup, and would not escape it.
    return text + " " if text.startswith("<r>") and text.endswith("</r>") else text
