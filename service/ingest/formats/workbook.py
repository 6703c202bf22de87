"""This module reads Excel workbooks, xlsx and xls."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal

import fastexcel
import polars as pl

from core.errors import InputError, Notice
from core.text import column_as_text
from service.ingest.formats.header import HEAD_ROWS, count_found, find_header, header_names
from service.ingest.formats.source import Source, check_width, empty_file, refusing_damage, too_large
from service.ingest.formats.unpack import encrypted
from service.ingest.options import FileOptions, Limits
from service.ingest.results import Reading
from service.ingest.scratch import batch_rows

# A sheet is held in memory whole, empty cells included, and so is the workbook's table of texts.
MOST_CELLS = 10_000_000
_MOST_TEXT_BYTES = 256 << 20
_TEXT_OR_NUMBER = r"^-?[1-9]\d{0,2}\.\d{3}$|^[-+]?\d{16}|^[-+]?[\d.]+[eE]\+?\d+$"
_FILLED_CELL = r"""<(?:\w+:)?c(?:\s[^>]*[^/>])?>"""


def read_workbook(
    path: Path, kind: str, wanted: Sequence[str], options: FileOptions, limits: Limits
) -> Source:
    with refusing_damage(kind):
        warnings = _survey(path, limits) if kind == "xlsx" else []
        try:
            book = fastexcel.read_excel(path)
        except fastexcel.FastExcelError as error:
            if "password" in str(error).lower() or _is_encrypted(path):
                raise encrypted() from None
            raise
        sheet, texts, at = _choose_sheet(book, wanted, options)
        check_width(texts.width, limits)
        cells = _with_numbers(book, sheet, texts)
    if not wanted and options.sheet is None and len(book.sheet_names) > 1:
        message = (
            f"The workbook has {len(book.sheet_names)} sheets; {sheet!r} was read. For another, set `sheet`."
        )
        warnings.append(Notice(code="sheet_chosen", message=message))
    reading = Reading(format=kind, sheet=sheet, sheets=book.sheet_names, header_row=at + 1)
    body = cells.with_columns(row=pl.int_range(1, cells.height + 1)).slice(at + 1)
    return Source(header_names(texts.row(at)), body.iter_slices(batch_rows(body.width)), reading, warnings)


def _is_encrypted(path: Path) -> bool:
    with path.open("rb") as file:
        return "EncryptedPackage".encode("utf-16-le") in file.read(1 << 24)


def _load(
    book: fastexcel.ExcelReader, sheet: str, dtype: Literal["string", "float", "boolean"]
) -> pl.DataFrame:
    frame = book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=dtype).to_polars()
    return frame.rename({name: f"c{i}" for i, name in enumerate(frame.columns)})


def _choose_sheet(
    book: fastexcel.ExcelReader, wanted: Sequence[str], options: FileOptions
) -> tuple[str, pl.DataFrame, int]:
    """Returns the name, cells and header index of the sheet with most wanted columns, else the largest."""
    sheets = book.sheet_names if options.sheet is None else [_named_sheet(book.sheet_names, options.sheet)]
    best: tuple[str, pl.DataFrame, int] | None = None
    best_merit = (-1, 0)
    complete = []
    for sheet in sheets:
        try:
            texts = _load(book, sheet, "string")
            head = texts.head(HEAD_ROWS + (options.header_row or 0)).rows()
            at = find_header(head, wanted, options.header_row)
        except InputError:
            if len(sheets) == 1:
                raise
            continue
        merit = (count_found(head[at], wanted), (texts.height - at - 1) * texts.width)
        if wanted and merit[0] == len(wanted) and merit[1]:
            complete.append(sheet)
        if merit > best_merit:
            best, best_merit = (sheet, texts, at), merit
    if len(complete) > 1:
        fault = f"The sheets {', '.join(map(repr, complete))} all have the columns."
        raise InputError("ambiguous_sheet", f"{fault} Set `sheet` to the one to read.")
    if best is None:
        raise empty_file()
    return best


def _named_sheet(sheets: Sequence[str], given: str) -> str:
    for sheet in sheets:
        if sheet.strip().casefold() == given.strip().casefold():
            return sheet
    if given.isdecimal() and 1 <= int(given) <= len(sheets):
        return sheets[int(given) - 1]
    raise InputError(
        "unknown_sheet", f"There is no sheet {given!r}. Set `sheet` to one of {', '.join(map(repr, sheets))}."
    )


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
        text = text.str.replace(r"^(\d{4}-\d\d-\d\d) 00:00:00$", "$1")
        columns += [text, number.alias("n" + name[1:])]
    return pl.DataFrame(columns)


def _survey(path: Path, limits: Limits) -> list[Notice]:
    """Refuses what would not fit in memory, such as a sheet with one cell in its far corner.

    Also tells of cells that hold an error, which the library gives as empty.
    """
    unpacked, errors, example = 0, 0, ""
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if "sharedstrings" in member.filename.lower() and member.file_size > _MOST_TEXT_BYTES:
                raise _too_many_cells()
            rows, columns, count = 0, 0, 0
            for text in _whole_tags(archive, member):
                unpacked += len(text)
                if unpacked > limits.upload_bytes:
                    raise too_large("Unpacked, the file", limits)
                tags = pl.Series([text]).str.extract_all(_FILLED_CELL)[0]
                if tags.is_empty() or not re.search(r"sheet[^/]*$", member.filename, re.IGNORECASE):
                    continue
                count += len(tags)
                place = tags.str.extract_groups(r"""\sr=["']([A-Za-z]+)([0-9]+)""").struct.unnest()
                rows = max([rows, *place["2"].cast(pl.Int64).drop_nulls().top_k(1)])
                columns = max([columns, *map(_column_number, place["1"].drop_nulls().unique())])
                check_width(columns, limits)
                if max(count, rows * columns) > MOST_CELLS:
                    raise _too_many_cells()
                if (faulty := place.filter(tags.str.contains(r"""\st=["']e["']"""))).height:
                    errors += faulty.height
                    example = example or "".join(part or "" for part in faulty.row(0))
    message = (
        f"{errors:,} cell(s) of the workbook, such as {example}, hold an error like #N/A, and count as empty."
    )
    return [Notice(code="excel_errors", message=message)] if errors else []


def _whole_tags(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[str]:
    rest = b""
    with archive.open(member) as content:
        while block := content.read(1 << 22):
            whole, end, rest = (rest + block).rpartition(b">")
            if len(rest) > 1 << 22 and member.filename.endswith(".xml"):
                raise _too_many_cells()
            rest = rest[-(1 << 22) - 1 :]
            yield (whole + end).decode("ascii", "ignore")


def _column_number(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**power for power, letter in enumerate(reversed(letters[:4].upper())))


def _too_many_cells() -> InputError:
    return InputError(
        "file_too_large",
        f"The workbook is too large: a sheet may span {MOST_CELLS:,} cells, and its texts may take "
        f"{_MOST_TEXT_BYTES >> 20} MiB. Save the sheet as CSV.",
    )
