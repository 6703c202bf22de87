"""This module finds in an xlsx file's XML what the library does not give: merges, formulas and the calendar.

It searches the text with patterns, since a parser in Python would take longer than reading the workbook.
"""

import posixpath
import re
import shutil
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import polars as pl
from xlsxwriter.utility import xl_rowcol_to_cell

_BOOK, _RELATIONS = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
_LONGEST_PART = 64 << 20
_PREFIX = r"(?:\w+:)?"
_YES = ("1", "true")
# A cell whose first child is a formula, with the result if one follows.
_FORMULA = (
    rf"<{_PREFIX}c(?:\s[^>]*[^/>])?>\s*<{_PREFIX}f(?:\s[^>]*)?(?:/>|>[^<]*</{_PREFIX}f>)"
    rf"\s*(?:<{_PREFIX}(?:is|v)(?:\s[^>]*|/)?>[^<]*)?"
)
_HAS_RESULT = rf"<{_PREFIX}is\b|>\s*[^\s<>][^<>]*$"
_EMPTY_TEXT = rf"""^[^>]*\st=["']str["'].*<{_PREFIX}v\b"""
_ZERO = r">\s*0(?:\.0*)?\s*$"
_MERGE = rf"""<{_PREFIX}mergeCell\s[^>]*"""


@dataclass(frozen=True)
class Book:
    """A book is what the workbook's own part says about all its sheets."""

    sheets: list[str]  # the part of each, in their order
    is_1904: bool
    recalculates: bool  # the writer asks that every formula be calculated when the file is opened
    misleads: bool  # the library would take its dates for those of 1900


def _tags(xml: str, name: str) -> list[dict[str, str]]:
    """Returns the attributes of each tag of this name, whatever their prefixes."""
    tags = re.findall(rf"""<{_PREFIX}{name}\b((?:[^>"']|"[^"]*"|'[^']*')*+)>""", xml)
    pairs = (re.findall(r"""\b(\w+)\s*=\s*(["'])(.*?)\2""", tag) for tag in tags)
    return [{key: value for key, _, value in each} for each in pairs]


def _text(archive: zipfile.ZipFile, name: str) -> str:
    with archive.open(name) as content:
        return content.read(_LONGEST_PART).decode("utf-8", "replace")


def read_book(archive: zipfile.ZipFile) -> Book:
    xml = _text(archive, _BOOK)
    parts = {
        tag.get("Id"): posixpath.normpath(posixpath.join("/xl", tag.get("Target", ""))).lstrip("/").lower()
        for tag in _tags(_text(archive, _RELATIONS), "Relationship")
    }
    settings = _tags(xml, "workbookPr")
    is_1904 = any(tag.get("date1904") in _YES for tag in settings)
    return Book(
        sheets=[parts.get(tag.get("id"), "") for tag in _tags(xml, "sheet")],
        is_1904=is_1904,
        recalculates=any(tag.get("fullCalcOnLoad") in _YES for tag in _tags(xml, "calcPr")),
        misleads=is_1904 and len(settings) > 1,
    )


def copy_without_extensions(path: Path, destination: Path) -> Path:
    """Copies a workbook without the `extLst` of its own part.

    Excel puts a second `workbookPr` there, and the library takes the date system from the last that it meets.
    """
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(destination, "w") as copy:
        for name in source.namelist():
            if name == _BOOK:
                xml = re.sub(rf"(?s)<({_PREFIX}extLst)\b[^>]*(?<!/)>.*?</\1>", "", _text(source, name))
                copy.writestr(name, xml)
            else:
                with source.open(name) as content, copy.open(name, "w", force_zip64=True) as written:
                    shutil.copyfileobj(content, written, 1 << 20)
    return destination


def column_number(letters: str) -> int:
    """Counts a column from 1: `A` is 1, and `AA` is 27."""
    return sum((ord(letter) - 64) * 26**power for power, letter in enumerate(reversed(letters[:4].upper())))


def _numbered(letters: pl.Series) -> pl.Series:
    return letters.replace_strict({x: column_number(x) for x in letters.unique()}, return_dtype=pl.Int64)


def merges_in(text: str) -> pl.DataFrame | None:
    """Gives the first `column`, and the `first` and `last` row, of each merged range in some of a sheet."""
    if "mergeCell" not in text:
        return None
    tags = pl.Series([text]).str.extract_all(_MERGE)[0]
    ends = tags.str.extract_groups(r"""ref=["']([A-Za-z]+)([0-9]+):[A-Za-z]+([0-9]+)""").struct.unnest()
    ends = ends.drop_nulls()
    rows = {"first": ends["2"].cast(pl.Int64), "last": ends["3"].cast(pl.Int64)}
    return pl.DataFrame({"column": _numbered(ends["1"]), **rows}) if ends.height else None


class Formulas:
    """Takes a sheet's text in parts of whole rows, and finds the formulas whose results are in doubt."""

    def __init__(self, recalculates: bool) -> None:
        self._recalculates = recalculates
        self._found: list[pl.DataFrame] = []
        self._row = 0

    def see(self, text: str, *, is_addressed: bool) -> None:
        """`is_addressed` says that each cell gives its own address, as nearly all writers have it."""
        if not is_addressed:
            text = "".join(self._addressed(text))
        cells = pl.Series([text]).str.extract_all(_FORMULA)[0]
        is_empty = ~cells.str.contains(_HAS_RESULT)
        if not self._recalculates:  # then a result is one that was calculated, and may be an empty text
            cells = cells.filter(is_empty)
            cells = cells.filter(~cells.str.contains("(?s)" + _EMPTY_TEXT))
            is_empty = cells.is_not_null()
        if len(cells):
            place = cells.str.extract_groups(r"""\sr=["']([A-Za-z]+)([0-9]+)""").struct.unnest()
            found = {"column": _numbered(place["1"]), "row": place["2"].cast(pl.Int64)}
            self._found.append(pl.DataFrame(found | {"empty": is_empty, "zero": cells.str.contains(_ZERO)}))

    def _addressed(self, text: str) -> Iterator[str]:
        """Gives each cell its address. A row or a cell that has none follows the one before it."""
        column = done = 0
        for tag in re.finditer(rf"<{_PREFIX}(row|c)\b(?=([^>]*))", text):
            given = re.search(r"""\sr=["']([A-Za-z]*)([0-9]+)""", tag[2])
            if tag[1] == "row":
                self._row, column = int(given[2]) if given else self._row + 1, 0
                continue
            column = column_number(given[1]) if given else column + 1
            if not given:
                yield f'{text[done : tag.end()]} r="{xl_rowcol_to_cell(self._row - 1, column - 1)}"'
                done = tag.end()
        yield text[done:]

    def table(self) -> pl.DataFrame | None:
        """Gives each formula's `column` and `row`, and whether its result is `empty` or `zero`."""
        return pl.concat(self._found) if self._found else None
