"""This module reads workbooks: xlsx, xls, xlsb and ods."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import fastexcel
import polars as pl
from xlsxwriter.utility import xl_col_to_name

from core.text import column_as_text
from service.ingest.cells.dates import DAY_ZERO
from service.ingest.cells.flaws import no_result
from service.ingest.formats.header import HEAD_ROWS, count_found, find_header, header_names
from service.ingest.formats.layout import fill_merges, formula_flaws
from service.ingest.formats.sheets import Sheet, choose_sheet
from service.ingest.formats.source import Source, check_width, refusing_damage
from service.ingest.formats.surveys import survey
from service.ingest.formats.unpack import encrypted
from service.ingest.formats.xlsx import copy_without_extensions
from service.ingest.options import FileOptions, Limits
from service.ingest.results import Reading
from service.ingest.scratch import Scratch, batch_rows

_TEXT_OR_NUMBER = r"^-?[1-9]\d{0,2}\.\d{3}$|^[-+]?\d{16}|^[-+]?[\d.]+[eE]\+?\d+$"


def read_workbook(
    path: Path, kind: str, wanted: Sequence[str], options: FileOptions, limits: Limits, scratch: Scratch
) -> Source:
    with refusing_damage(kind):
        found = survey(path, kind, limits)
        if found.misleads:
            path = copy_without_extensions(path, scratch.new_path())
        try:
            book = fastexcel.read_excel(path)
        except fastexcel.FastExcelError as error:
            if "password" in str(error).lower() or _is_encrypted(path):
                raise encrypted() from None
            raise

        def load(name: str) -> Sheet[tuple[pl.DataFrame, int]]:
            texts, first_column = _load(book, name, "string")
            head = _numbered(texts.head(HEAD_ROWS + (options.header_row or 0)))
            merges = found.merges.get(book.sheet_names.index(name))
            own, shown = (
                rows.drop("row").rows()
                for rows in (head, fill_merges(head, merges, first_column, texts.width)[0])
            )
            at = find_header(own, wanted, options.header_row)
            # A header of two rows has some of its names in cells that are merged over both.
            below = find_header(shown, wanted, options.header_row)
            if count_found(shown[below], wanted) > count_found(own[at], wanted):
                at = below
            return Sheet(name, shown[at], texts.height - at - 1, (texts, first_column))

        sheet, notes = choose_sheet(book.sheet_names, load, wanted, options.sheet)
        (texts, first_column), place = sheet.content, book.sheet_names.index(sheet.name)
        check_width(texts.width, limits)
        header_row = texts.height - sheet.rows
        body = _numbered(_with_numbers(book, sheet.name, texts)).slice(header_row)
        body, flaws = fill_merges(body, found.merges.get(place), first_column, texts.width)
    formulas, names = found.formulas.get(place), header_names(sheet.header)
    if count_found(names, wanted) < len(wanted):  # the header itself may be formulas
        for flaw in formula_flaws(formulas, first_column, texts.width, header_row):
            if flaw.kind == "no_result" and flaw.rows[0] == header_row:
                raise no_result(xl_col_to_name(first_column - 1 + flaw.position), header_row)
    flaws += formula_flaws(formulas, first_column, texts.width, header_row + 1)
    reading = Reading(format=kind, sheet=sheet.name, sheets=book.sheet_names, header_row=header_row)
    if found.day_zero != DAY_ZERO:
        reading = reading.model_copy(update={"day_zero": found.day_zero})
    chunks = body.iter_slices(batch_rows(body.width))
    return Source(names, chunks, reading, found.warnings + notes, flaws=flaws)


def _numbered(cells: pl.DataFrame) -> pl.DataFrame:
    return cells.with_columns(row=pl.int_range(1, cells.height + 1, eager=True))


def _is_encrypted(path: Path) -> bool:
    with path.open("rb") as file:
        return "EncryptedPackage".encode("utf-16-le") in file.read(1 << 24)


def _load(
    book: fastexcel.ExcelReader, sheet: str, dtype: Literal["string", "float", "boolean"]
) -> tuple[pl.DataFrame, int]:
    """Returns the cells, and the number of their first column: the library drops empty ones before it."""
    loaded = book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=dtype)
    frame, first = loaded.to_polars(), min((x.absolute_index for x in loaded.selected_columns), default=0)
    return frame.rename({name: f"c{i}" for i, name in enumerate(frame.columns)}), first + 1


def _with_numbers(book: fastexcel.ExcelReader, sheet: str, texts: pl.DataFrame) -> pl.DataFrame:
    """Adds the numeric cells in full: as text, the library rounds them to nine decimals."""
    numbers = _load(book, sheet, "float")[0]
    # The library also parses text that looks like a number, and the text 1.299 may mean 1299, and a long
    # id has all its digits only as text. Only a cell that is a number can be had as a boolean.
    doubtful = texts.select(pl.any_horizontal(pl.all().str.contains(_TEXT_OR_NUMBER).any())).item()
    stored = _load(book, sheet, "boolean")[0] if doubtful else numbers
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
