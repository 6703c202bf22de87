"""This module looks through a zipped workbook before the library loads it whole.

It refuses what would not fit in memory, such as a sheet with one cell in its far corner. And it finds what
the library does not give: the date system, merged ranges, formulas, and cells that hold an error.
"""

import datetime as dt
import mmap
import re
import struct
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

import polars as pl
from xlsxwriter.utility import xl_range, xl_rowcol_to_cell

from core.errors import InputError, Notice
from service.ingest.cells.dates import DAY_ZERO
from service.ingest.formats import xlsx
from service.ingest.formats.source import check_width, damaged, too_large
from service.ingest.formats.unpack import encrypted, unsupported
from service.ingest.options import Limits

# A sheet is held in memory whole, empty cells included, and so is the workbook's table of texts.
MOST_CELLS = 10_000_000
_MOST_TEXT_BYTES = 256 << 20
_FILLED_CELL = r"""<(?:\w+:)?c(?:\s[^>]*[^/>])?>"""
# The types of xlsb's records. The library passes over the short and the rich forms of a cell.
_ROW, _END_OF_CELLS, _CELLS, _ERRORS, _UNREAD = 0, 146, range(2, 12), (3, 11), {*range(13, 19), 62}
_SETTINGS = 153
_BLOCK = 1 << 22
_DAY_ZERO_1904 = dt.date(1904, 1, 1)
# In xls, the record of the date system, known by the one that comes before it or the one after.
_XLS_DATES = rb"(?s)\x8d\0\x02\0.\0\x22\0\x02\0([\0\x01])\0|\x22\0\x02\0([\0\x01])\0\x0e\0\x02\0"
# In xls, a record of merged ranges: its size, which is 2 and 8 for each range, then their number.
_XLS_MERGES = rb"(?s)\xe5\0(?=(.[\0-\x20].[\0-\x04]))"


@dataclass
class Survey:
    """A survey holds what was found. The tables, which `formats.xlsx` describes, go by a sheet's position."""

    day_zero: dt.date = DAY_ZERO
    misleads: bool = False  # see `xlsx.Book`
    merges: dict[int, pl.DataFrame] = field(default_factory=dict)
    formulas: dict[int, pl.DataFrame] = field(default_factory=dict)
    errors: int = 0
    first_error: str = ""
    unread_merge: str = ""  # a range over several rows, in a format whose merges are not filled in

    def add_errors(self, count: int, place: str) -> None:
        self.errors, self.first_error = self.errors + count, self.first_error or place

    @property
    def warnings(self) -> list[Notice]:
        message = (
            f"{self.errors:,} cell(s) of the workbook, such as {self.first_error}, hold an error like #N/A, "
            "and count as empty."
        )
        notices = [Notice(code="excel_errors", message=message)] if self.errors else []
        if self.unread_merge:
            message = (
                f"The workbook has cells that are merged over several rows, such as {self.unread_merge}. In "
                "xls only the first row has the value. If they are among the data, save the workbook as xlsx."
            )
            notices.append(Notice(code="merges_not_read", message=message))
        return notices


def survey(path: Path, kind: str, limits: Limits) -> Survey:
    found = Survey()
    if kind == "xls":
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            is_1904 = (record := re.search(_XLS_DATES, content)) and b"\x01" in record.groups()
            return Survey(_DAY_ZERO_1904 if is_1904 else DAY_ZERO, unread_merge=_lowest_merge(content))
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if "sharedstrings" in member.filename.lower() and member.file_size > _MOST_TEXT_BYTES:
                raise _too_many_cells()
        {"xlsx": _survey_xlsx, "xlsb": _survey_xlsb, "ods": _survey_ods}[kind](archive, limits, found)
    return found


def _lowest_merge(xls: mmap.mmap) -> str:
    """Names the range over several rows that ends lowest, and so is the least likely to be a title."""
    ranges: list[tuple[int, int, int, int]] = []
    for record in re.finditer(_XLS_MERGES, xls):
        size, count = struct.unpack("<HH", record[1])
        body = xls[record.end(1) : record.end(1) + 8 * count] if size == 2 + 8 * count else b""
        if len(body) == 8 * count:
            found = struct.iter_unpack("<4H", body)
            ranges += [(last, first, left, right) for first, last, left, right in found if last > first]
            ranges = sorted(ranges)[-1:]
    return next((xl_range(first, left, last, right) for last, first, left, right in ranges), "")


def _check_span(rows: int, columns: int, cells: int, limits: Limits) -> None:
    check_width(columns, limits)
    if max(cells, rows * columns) > MOST_CELLS:
        raise _too_many_cells()


def _survey_xlsx(archive: zipfile.ZipFile, limits: Limits, found: Survey) -> None:
    book, unpacked = xlsx.read_book(archive), 0
    found.day_zero, found.misleads = _DAY_ZERO_1904 if book.is_1904 else DAY_ZERO, book.misleads
    for member in archive.infolist():
        name = member.filename.replace("\\", "/").lower()
        sheets = [place for place, part in enumerate(book.sheets) if part == name]
        rows, columns, count = 0, 0, 0
        formulas, merges = xlsx.Formulas(book.recalculates), []
        for text in _whole_rows(archive, member):
            unpacked += len(text)
            if unpacked > limits.upload_bytes:
                raise too_large("Unpacked, the file", limits)
            if not sheets and not re.search(r"sheet[^/]*$", name):
                continue
            if (ranges := xlsx.merges_in(text)) is not None:
                merges.append(ranges)
            tags = pl.Series([text]).str.extract_all(_FILLED_CELL)[0]
            if tags.is_empty():
                continue
            count += len(tags)
            place = tags.str.extract_groups(r"""\sr=["']([A-Za-z]+)([0-9]+)""").struct.unnest()
            rows = max([rows, *place["2"].cast(pl.Int64).drop_nulls().top_k(1)])
            columns = max([columns, *map(xlsx.column_number, place["1"].drop_nulls().unique())])
            _check_span(rows, columns, count, limits)
            if (faulty := place.filter(tags.str.contains(r"""\st=["']e["']"""))).height:
                found.add_errors(faulty.height, "".join(part or "" for part in faulty.row(0)))
            formulas.see(text, is_addressed=not place["1"].has_nulls())
        if merges:
            found.merges |= dict.fromkeys(sheets, pl.concat(merges))
        if (table := formulas.table()) is not None:
            found.formulas |= dict.fromkeys(sheets, table)


def _survey_xlsb(archive: zipfile.ZipFile, limits: Limits, found: Survey) -> None:
    if archive.testzip():  # the library stops short of the checksums
        raise damaged("xlsb")
    if next((flags for record, flags in _records(archive, "xl/workbook.bin") if record == _SETTINGS), 0) & 1:
        found.day_zero = _DAY_ZERO_1904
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
                    found.add_errors(1, xl_rowcol_to_cell(row, number))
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


def _survey_ods(archive: zipfile.ZipFile, limits: Limits, found: Survey) -> None:
    """Rows, cells and spaces may each say that they repeat. All the sheets are held at once."""
    if archive.testzip():
        raise damaged("ods")
    if b"encryption-data" in archive.open("META-INF/manifest.xml").read(_BLOCK):
        raise encrypted()
    row = column = rows = columns = earlier = text_bytes = 0
    down = across = 1
    merges: list[list[tuple[int, int, int]]] = []  # for each sheet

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
                    found.add_errors(down * across, xl_rowcol_to_cell(row - down, column - across))
                if (spanned := int(attributes.get("table:number-rows-spanned", 1))) > 1:
                    merges[-1].append((column, row, row + spanned - 1))
        elif tag == "table:table-row":
            down = abs(int(attributes.get("table:number-rows-repeated", 1)))
            row, column = row + down, 0
        elif tag == "text:s":
            see_text(abs(int(attributes.get("text:c", 1))))
        elif tag == "table:table":
            earlier, row, rows, columns, down, across = earlier + rows * columns, 0, 0, 0, 1, 1
            merges.append([])
        elif tag == "table:null-date":
            found.day_zero = dt.date.fromisoformat(attributes.get("table:date-value", str(DAY_ZERO))[:10])

    parser = expat.ParserCreate()
    parser.StartElementHandler = see_tag
    parser.CharacterDataHandler = lambda text: see_text(len(text.strip()))
    with archive.open("content.xml") as content:
        while block := content.read(_BLOCK):
            parser.Parse(block)
        parser.Parse(b"", True)
    for place, ranges in enumerate(merges):
        if ranges:
            found.merges[place] = pl.DataFrame(ranges, ["column", "first", "last"], orient="row")


def _whole_rows(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[str]:
    """Yields a part's text in blocks that end with a row, or else with a tag."""
    rest = b""
    with archive.open(member) as content:
        while block := content.read(_BLOCK):
            data = rest + block
            row = data.rfind(b"row>")
            cut = row + 4 if row >= 0 else data.rfind(b">") + 1
            if len(data) - cut > _BLOCK and member.filename.endswith(".xml"):
                raise _too_many_cells()
            rest = data[cut:][-_BLOCK - 1 :]
            yield data[:cut].decode("latin-1")
    yield rest.decode("latin-1")


def _too_many_cells() -> InputError:
    return InputError(
        "file_too_large",
        f"The workbook is too large: a sheet may span {MOST_CELLS:,} cells, and its texts may take "
        f"{_MOST_TEXT_BYTES >> 20} MiB. Save the sheet as CSV.",
    )
