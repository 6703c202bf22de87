"""This module reads workbooks: xlsx, xls, xlsb and ods."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import fastexcel
import polars as pl

from core.text import column_as_text
from service.ingest.formats.header import HEAD_ROWS, find_header, header_names
from service.ingest.formats.sheets import Sheet, choose_sheet
from service.ingest.formats.source import Source, check_width, refusing_damage
from service.ingest.formats.surveys import survey
from service.ingest.formats.unpack import encrypted
from service.ingest.options import FileOptions, Limits
from service.ingest.results import Reading
from service.ingest.scratch import batch_rows

_TEXT_OR_NUMBER = r"^-?[1-9]\d{0,2}\.\d{3}$|^[-+]?\d{16}|^[-+]?[\d.]+[eE]\+?\d+$"


def read_workbook(
    path: Path, kind: str, wanted: Sequence[str], options: FileOptions, limits: Limits
) -> Source:
    with refusing_damage(kind):
        warnings = survey(path, kind, limits)
        try:
            book = fastexcel.read_excel(path)
        except fastexcel.FastExcelError as error:
            if "password" in str(error).lower() or _is_encrypted(path):
                raise encrypted() from None
            raise

        def load(name: str) -> Sheet[pl.DataFrame]:
            texts = _load(book, name, "string")
            head = texts.head(HEAD_ROWS + (options.header_row or 0)).rows()
            at = find_header(head, wanted, options.header_row)
            return Sheet(name, head[at], texts.height - at - 1, texts)

        sheet, notes = choose_sheet(book.sheet_names, load, wanted, options.sheet)
        check_width(sheet.content.width, limits)
        cells = _with_numbers(book, sheet.name, sheet.content)
    header_row = cells.height - sheet.rows
    reading = Reading(format=kind, sheet=sheet.name, sheets=book.sheet_names, header_row=header_row)
    body = cells.with_columns(row=pl.int_range(1, cells.height + 1)).slice(header_row)
    chunks = body.iter_slices(batch_rows(body.width))
    return Source(header_names(sheet.header), chunks, reading, warnings + notes)


def _is_encrypted(path: Path) -> bool:
    with path.open("rb") as file:
        return "EncryptedPackage".encode("utf-16-le") in file.read(1 << 24)


def _load(
    book: fastexcel.ExcelReader, sheet: str, dtype: Literal["string", "float", "boolean"]
) -> pl.DataFrame:
    frame = book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=dtype).to_polars()
    return frame.rename({name: f"c{i}" for i, name in enumerate(frame.columns)})


def _with_numbers(book: fastexcel.ExcelReader, sheet: str, texts: pl.DataFrame) -> pl.DataFrame:
    """Adds the numeric cells in full: as text, the library rounds them to nine decimals."""
    numbers = _load(book, sheet, "float")
    # The library also parses text that looks like a number, and the text 1.299 may mean 1299, and a long
    # id has all its digits only as text. Only a cell that is a number can be had as a boolean.
    doubtful = texts.select(pl.any_horizontal(pl.all().str.contains(_TEXT_OR_NUMBER).any())).item()
    stored = _load(book, sheet, "boolean") if doubtful else numbers
    columns = []
    for name in texts.columns:
        text, rounded = texts[name], texts[name].cast(pl.Float64, strict=False)
        is_number = stored[name].is_not_null() & rounded.is_finite().fill_null(False)
        number = pl.select(pl.when(is_number).then(numbers[name])).to_series()
        if len(lossy := (number != rounded).arg_true()):
            text = text.scatter(lossy, column_as_text(number.gather(lossy)))
        text = text.str.replace(r"^(\d{4}-\d\d-\d\d)[ T]00:00:00$", "$1")
        columns += [text, number.alias("n" + name[1:])]
    return pl.DataFrame(columns)
