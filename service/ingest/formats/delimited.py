"""This module reads CSV and its relatives.

Polars parses each block that is strictly regular. A block with stray quotes or uneven rows goes through
`_Splitter`, which is slower but knows how many cells each row had.
"""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import polars as pl

from core.errors import InputError, Notice
from service.ingest.formats.encoding import text_blocks
from service.ingest.formats.header import HEAD_ROWS, count_found, count_words, find_header, header_names
from service.ingest.formats.source import Source, check_width
from service.ingest.options import FileOptions, Limits
from service.ingest.results import Reading
from service.ingest.scratch import batch_rows

BLOCK_CHARACTERS = 8 << 20
_LONGEST_ROW = 1 << 20
_DELIMITERS = "\t;|,"  # the comma last: it is the likeliest to be part of a cell
_NUMBER = re.compile(r" *[-+]?[0-9][-0-9.,/ ]*")  # or a date


class _Splitter:
    def __init__(self, delimiter: str) -> None:
        self.delimiter = delimiter
        mark = f"\\x{ord(delimiter):02x}"
        pad = "" if delimiter == " " else " *+"
        self._cell = re.compile(rf'{pad}"((?:[^"]++|"")*+)(?:"{pad}(?=[{mark}\n])|(\Z))|[^{mark}\n]*+')
        strict = rf'(?:"(?:[^"]|"")*"|[^"{mark}\n]*)'
        self.regular = rf"\A(?:{strict}[{mark}\n])*\z"
        self.formula = re.compile(rf'(?<![^{mark}\n])="(\d+)"(?=[{mark}\n])')

    def rows(self, text: str, start: int = 0) -> Iterator[tuple[list[str], int]]:
        """Yields each row and where it ends, up to one whose quotes are still open at the end of `text`."""
        while (end := text.find("\n", start)) >= 0:
            line = text[start:end]
            if '"' not in line:
                start = end + 1
                yield line.split(self.delimiter), start
                continue
            cells: list[str] = []
            while not cells or text[start - 1] != "\n":
                match = self._cell.match(text, start)
                if match is None or match[2] is not None:
                    return
                cells.append(match[0] if match[1] is None else match[1].replace('""', '"'))
                start = match.end() + 1
            yield cells, start


def read_delimited(
    path: Path, encoding: str, wanted: Sequence[str], options: FileOptions, limits: Limits
) -> Source:
    """Reads delimited text. The `wanted` column names help to find its separator and its header."""
    lines = _Lines(path, encoding)
    blocks = iter(lines)
    text = next(blocks, "")
    declared = re.match(r'"?sep=([ -/:-@|~^\t])"?[;,\t ]*\n', text, re.IGNORECASE)
    if declared:
        text = "\n" + text[declared.end() :]
    count = HEAD_ROWS + (options.header_row or 0)
    candidates = options.delimiter or (declared[1] if declared and declared[1] != '"' else _DELIMITERS)
    head_text = text[: 2 * _LONGEST_ROW]
    head_text = head_text[: head_text.rfind("\n") + 1]
    heads = {mark: list(itertools.islice(_Splitter(mark).rows(head_text), count)) for mark in candidates}
    samples = {mark: [cells[: limits.columns + 2] for cells, _ in head] for mark, head in heads.items()}
    delimiter = _choose_delimiter(samples, wanted, options.header_row)
    rows = samples[delimiter]
    if not rows and text:
        raise _open_quote(1)
    at = find_header(rows, wanted, options.header_row)
    names = header_names(rows[at])
    check_width(len(names) - (names[-1] == ""), limits)
    # Some programs end every row but the header with a separator.
    usual = _usual_width(rows[at + 1 :])[0]
    widest = max(len(names), min(usual, len(names) + 10))
    body = itertools.chain([text[heads[delimiter][at][1] :]], blocks)
    reading = Reading(format="csv", encoding=encoding, delimiter=delimiter, header_row=at + 1)
    source = Source(names, iter(()), reading)

    def chunks() -> Iterator[pl.DataFrame]:
        swallowing = [at + 1] if _holds_rows(rows[at], delimiter, usual) else []
        for frame in _parse(body, _Splitter(delimiter), at + 2, widest):
            swallowing += _swallowing(frame, delimiter, len(names)) if lines.has_quotes else []
            yield _fit(frame, names, widest)
        if swallowing:
            message = (
                f"In {len(swallowing):,} row(s), the first being row {swallowing[0]}, a quoted cell holds "
                "lines that look like whole rows, and they were read as that cell's text. If they are rows, "
                "remove the stray quote and send the file again."
            )
            source.warnings.append(Notice(code="rows_inside_a_cell", message=message))
        source.ends_mid_line = lines.ends_mid_line

    source.chunks = chunks()
    return source


class _Lines:
    """Iterates over a file's text in blocks of whole lines."""

    def __init__(self, path: Path, encoding: str) -> None:
        self._blocks = text_blocks(path, encoding, BLOCK_CHARACTERS)
        self.ends_mid_line = self.has_quotes = False

    def __iter__(self) -> Iterator[str]:
        whole, rest = "", ""
        for block in self._blocks:
            if whole:
                yield whole
            block = rest + block
            self.has_quotes = self.has_quotes or '"' in block
            cut = block.rfind("\n") + 1
            whole, rest = block[:cut], block[cut:]
            starts = range(0, len(block) - _LONGEST_ROW, 1 << 18)
            if any(block.find("\n", start, start + _LONGEST_ROW) < 0 for start in starts):
                fault = f"The file has a line of more than {_LONGEST_ROW:,} characters."
                raise InputError("line_too_long", f"{fault} Send a table, one row a line.")
        rest = rest.rstrip("\x1a")  # the end-of-file mark of old DOS programs
        self.ends_mid_line = bool(rest)
        yield whole + rest + "\n" * bool(rest)


def _usual_width(rows: Sequence[Sequence[str]]) -> tuple[int, int]:
    widths = Counter(len(row) for row in rows if any(row))
    return widths.most_common(1)[0] if widths else (0, 0)


def _choose_delimiter(samples: dict[str, list[list[str]]], wanted: Sequence[str], given: int | None) -> str:
    def merit(delimiter: str) -> tuple[int, bool, int]:
        rows = samples[delimiter]
        try:
            header = rows[find_header(rows, wanted, given)]
        except InputError:
            return -1, False, 0
        width, count = _usual_width(rows)
        is_even = width > 1 and 2 * count >= sum(map(any, rows)) and abs(len(header) - width) <= 1
        return count_found(header, wanted), is_even, count_words(header)

    best = max(samples, key=merit)
    is_one_column = all(len(row) == 1 for row in samples[best])
    # With one column, a comma is more likely a decimal mark than a separator.
    return ";" if is_one_column and ";" in samples and samples[";"] == samples[best] else best


def _open_quote(row: int) -> InputError:
    return InputError(
        "damaged_file",
        f"A quote opens on row {row} and never closes. Close it, or send the whole file if it was cut off.",
    )


def _parse(blocks: Iterator[str], splitter: _Splitter, row: int, widest: int) -> Iterator[pl.DataFrame]:
    """Yields frames of `row`, `cells`, `c0`... and, for rows longer than `widest`, `surplus`."""
    rest = ""
    for block in blocks:
        text = rest + block
        if '"' in text and '="' in text:
            text = splitter.formula.sub(r"\1", text)  # how exports keep Excel from dropping leading zeros
        if not text.strip("\n"):
            row += len(text)
            continue
        end = 0
        if (frame := _regular(text, splitter, widest)) is not None:
            yield frame.with_columns(
                row=pl.int_range(row, row + frame.height), cells=pl.lit(frame.width, pl.Int64)
            )
            row, end = row + frame.height, len(text)
        rows = splitter.rows(text, end)
        while some := list(itertools.islice(rows, batch_rows(widest) // 4 + 1)):
            yield _uneven([cells for cells, _ in some], row, widest)
            row, end = row + len(some), some[-1][1]
        rest = text[end:]
        if len(rest) > _LONGEST_ROW:
            raise _open_quote(row)
    if rest:
        raise _open_quote(row)


def _regular(text: str, splitter: _Splitter, widest: int) -> pl.DataFrame | None:
    """Returns the block as a table if its quoting is strict and all its rows are equally long."""
    mark = splitter.delimiter
    first = next(splitter.rows(text), None)
    width = len(first[0]) if first else 0
    if not 1 < width <= widest or text.startswith("\ufeff"):
        return None
    quoted = '"' in text
    separators = text.count(mark)
    if text.count("\n") * (width - 1) > 2 * separators:  # so many short rows would take much memory
        return None
    if quoted and not pl.Series([text]).str.contains(splitter.regular).item():
        return None
    try:
        frame = pl.read_csv(
            b"\n" + text.encode(),  # a first line of our own, or Polars may take the text for an archive
            skip_lines=1,
            has_header=False,
            separator=mark,
            quote_char='"' if quoted else None,
            schema={f"c{i}": pl.String for i in range(width)},
        )
    except pl.exceptions.PolarsError:
        return None
    expected = frame.height * (width - 1)
    if quoted and separators > expected:
        expected += sum(frame.select(pl.all().str.count_matches(mark, literal=True).sum()).row(0))
    elif quoted and frame.select(pl.any_horizontal(pl.all().str.contains(mark, literal=True).any())).item():
        return None
    return frame if separators == expected else None


def _uneven(rows: list[list[str]], first: int, widest: int) -> pl.DataFrame:
    columns = itertools.zip_longest(*(cells[:widest] for cells in rows))
    frame = pl.DataFrame([pl.Series(f"c{i}", column, pl.String) for i, column in enumerate(columns)])
    return frame.with_columns(
        row=pl.int_range(first, first + len(rows)),
        cells=pl.Series([len(cells) for cells in rows], dtype=pl.Int64),
        surplus=pl.Series(["\x1f".join(cells[widest:]) or None for cells in rows], dtype=pl.String),
    )


def _swallowing(frame: pl.DataFrame, delimiter: str, width: int) -> list[int]:
    """Returns the rows in which a stray quote seems to have made the next rows into text."""
    cells = pl.col(r"^c\d+$")
    broken = frame.filter(pl.any_horizontal(cells.str.contains("\n", literal=True)))
    is_long = cells.str.contains("\n", literal=True) & (cells.str.count_matches(delimiter, literal=True) > 0)
    rows = broken.filter(pl.any_horizontal(is_long)).select("row", "cells", cells).iter_rows()
    return [row for row, count, *own in rows if _holds_rows(own[:count], delimiter, width)]


def _holds_rows(cells: Sequence[str | None], delimiter: str, width: int) -> bool:
    """Tells whether, without its quotes, a row would be several whole ones.

    An address has commas too, so a later line must have a number where the first has one, if it has any.
    """
    whole = delimiter.join(x if x and "\n" in x else (x or "").replace(delimiter, ".") for x in cells)
    first, *later = (line.split(delimiter) for line in whole.split("\n"))
    numbers = [place for place, cell in enumerate(first[:width]) if _NUMBER.fullmatch(cell)]
    rows = (line for line in later if 1 < width <= len(line) <= width + 1)
    return any(not numbers or any(_NUMBER.fullmatch(line[place]) for place in numbers) for line in rows)


def _fit(frame: pl.DataFrame, names: Sequence[str], widest: int) -> pl.DataFrame:
    """Gives the frame a column for each name, and keeps `cells` only for rows that do not fit the header."""
    named = max((i + 1 for i, name in enumerate(names) if name), default=0)
    absent = [name for name in (*(f"c{i}" for i in range(widest)), "surplus") if name not in frame.columns]
    frame = frame.with_columns(pl.lit(None, pl.String).alias(name) for name in absent)
    beyond = [*(f"c{i}" for i in range(len(names), widest)), "surplus"]
    surplus = pl.concat_str(beyond, separator="\x1f", ignore_nulls=True).str.strip_chars_end("\x1f \t")
    fits = pl.col("cells").is_between(named, widest) & (surplus == "")
    return frame.select(
        "row",
        *(f"c{i}" for i in range(len(names))),
        cells=pl.when(~fits).then("cells"),
        surplus=pl.when(surplus != "").then(surplus),
    )
