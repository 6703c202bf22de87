"""This module looks through a zipped workbook before the library loads it whole.

It refuses what would not fit in memory, such as a sheet with one cell in its far corner, and tells of cells
that hold an error, which the library gives as empty.
"""

import re
import struct
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.parsers import expat

import polars as pl
from xlsxwriter.utility import xl_rowcol_to_cell

from core.errors import InputError, Notice
from service.ingest.formats.source import check_width, damaged, too_large
from service.ingest.formats.unpack import encrypted, unsupported
from service.ingest.options import Limits

# A sheet is held in memory whole, empty cells included, and so is the workbook's table of texts.
MOST_CELLS = 10_000_000
_MOST_TEXT_BYTES = 256 << 20
_FILLED_CELL = r"""<(?:\w+:)?c(?:\s[^>]*[^/>])?>"""
# The types of xlsb's records. The library passes over the short and the rich forms of a cell.
_ROW, _END_OF_CELLS, _CELLS, _ERRORS, _UNREAD = 0, 146, range(2, 12), (3, 11), {*range(13, 19), 62}
_BLOCK = 1 << 22


@dataclass
class _Errors:
    count: int = 0
    example: str = ""

    def add(self, count: int, place: str) -> None:
        self.count, self.example = self.count + count, self.example or place


def survey(path: Path, kind: str, limits: Limits) -> list[Notice]:
    if kind == "xls":
        return []
    errors = _Errors()
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if "sharedstrings" in member.filename.lower() and member.file_size > _MOST_TEXT_BYTES:
                raise _too_many_cells()
        {"xlsx": _survey_xlsx, "xlsb": _survey_xlsb, "ods": _survey_ods}[kind](archive, limits, errors)
    message = (
        f"{errors.count:,} cell(s) of the workbook, such as {errors.example}, hold an error like #N/A, and "
        "count as empty."
    )
    return [Notice(code="excel_errors", message=message)] if errors.count else []


def _check_span(rows: int, columns: int, cells: int, limits: Limits) -> None:
    check_width(columns, limits)
    if max(cells, rows * columns) > MOST_CELLS:
        raise _too_many_cells()


def _survey_xlsx(archive: zipfile.ZipFile, limits: Limits, errors: _Errors) -> None:
    unpacked = 0
    for member in archive.infolist():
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
            _check_span(rows, columns, count, limits)
            if (faulty := place.filter(tags.str.contains(r"""\st=["']e["']"""))).height:
                errors.add(faulty.height, "".join(part or "" for part in faulty.row(0)))


def _survey_xlsb(archive: zipfile.ZipFile, limits: Limits, errors: _Errors) -> None:
    if archive.testzip():  # the library stops short of the checksums
        raise damaged("xlsb")
    for name in archive.namelist():
        if not re.search(r"worksheets/sheet[^/]*\.bin$", name, re.IGNORECASE):
            continue
        row, rows, columns, count = -1, 0, 0, 0
        for record, number in _records(archive, name):
            if record == _ROW:
                if number <= row:  # it would overwrite an earlier one
                    raise damaged("xlsb")
                row = number
            elif record in _CELLS:
                count += 1
                if row >= rows or number >= columns or count > MOST_CELLS:
                    rows, columns = max(rows, row + 1), max(columns, number + 1)
                    _check_span(rows, columns, count, limits)
                if record in _ERRORS:
                    errors.add(1, xl_rowcol_to_cell(row, number))
            elif record in _UNREAD:
                raise unsupported("an xlsb workbook with cells in a form that Excel does not write")
            elif record == _END_OF_CELLS:
                break
        else:
            raise damaged("xlsb")


def _records(archive: zipfile.ZipFile, name: str) -> Iterator[tuple[int, int]]:
    """Yields each record's type and its first four bytes, which are the number of a row or a column."""
    number_at = struct.Struct("<I").unpack_from
    data, at = b"", 0
    with archive.open(name) as content:
        while True:
            if at + 10 > len(data):
                content.seek(max(at - len(data), 0), 1)
                data, at = data[at:] + content.read(_BLOCK), 0
                if not data:
                    return
            # The type and the size have seven bits a byte; the eighth says that another follows.
            record = data[at]
            if record > 127:
                at += 1
                record += (data[at] << 7) - 128
            size = shift = 0
            while (byte := data[at := at + 1]) > 127 and shift < 21:
                size, shift = size + (byte - 128 << shift), shift + 7
            size += byte << shift
            yield record, number_at(data, at + 1)[0] if size >= 4 else 0
            at += 1 + size


def _survey_ods(archive: zipfile.ZipFile, limits: Limits, errors: _Errors) -> None:
    """Rows, cells and spaces may each say that they repeat. All the sheets are held at once."""
    if archive.testzip():
        raise damaged("ods")
    if b"encryption-data" in archive.open("META-INF/manifest.xml").read(_BLOCK):
        raise encrypted()
    row = column = rows = columns = earlier = text_bytes = 0
    down = across = 1

    def see_text(size: int) -> None:
        nonlocal text_bytes
        text_bytes += size * down * across
        if text_bytes > _MOST_TEXT_BYTES:
            raise _too_many_cells()
        if text_bytes > limits.upload_bytes:
            raise too_large("Unpacked, the file", limits)

    def see_tag(tag: str, attributes: dict[str, str]) -> None:
        nonlocal row, column, rows, columns, earlier, down, across
        if tag in ("table:table-cell", "table:covered-table-cell"):
            across = abs(int(attributes.get("table:number-columns-repeated", 1)))
            column += across
            if attributes and any(name.startswith(("office:", "table:formula")) for name in attributes):
                rows, columns = row, max(columns, column)
                _check_span(rows, columns, earlier + rows * columns, limits)
                see_text(len(attributes.get("office:string-value", "")))
                if attributes.get("calcext:value-type") == "error":
                    errors.add(down * across, xl_rowcol_to_cell(row - down, column - across))
        elif tag == "table:table-row":
            down = abs(int(attributes.get("table:number-rows-repeated", 1)))
            row, column = row + down, 0
        elif tag == "text:s":
            see_text(abs(int(attributes.get("text:c", 1))))
        elif tag == "table:table":
            earlier, row, rows, columns, down, across = earlier + rows * columns, 0, 0, 0, 1, 1

    parser = expat.ParserCreate()
    parser.StartElementHandler = see_tag
    parser.CharacterDataHandler = lambda text: see_text(len(text.strip()))
    with archive.open("content.xml") as content:
        while block := content.read(_BLOCK):
            parser.Parse(block)
        parser.Parse(b"", True)


def _whole_tags(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[str]:
    rest = b""
    with archive.open(member) as content:
        while block := content.read(_BLOCK):
            whole, end, rest = (rest + block).rpartition(b">")
            if len(rest) > _BLOCK and member.filename.endswith(".xml"):
                raise _too_many_cells()
            rest = rest[-_BLOCK - 1 :]
            yield (whole + end).decode("ascii", "ignore")


def _column_number(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**power for power, letter in enumerate(reversed(letters[:4].upper())))


def _too_many_cells() -> InputError:
    return InputError(
        "file_too_large",
        f"The workbook is too large: a sheet may span {MOST_CELLS:,} cells, and its texts may take "
        f"{_MOST_TEXT_BYTES >> 20} MiB. Save the sheet as CSV.",
    )
