"""This module reads any file as one table of unconverted cells, without titles, empty rows and totals."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from core.errors import InputError, Notice
from service.ingest.cells.flaws import Flaw, no_result
from service.ingest.fields import REJECTED_COLUMNS
from service.ingest.formats.delimited import read_delimited
from service.ingest.formats.encoding import find_encoding, text_blocks
from service.ingest.formats.header import locate
from service.ingest.formats.parquet import read_parquet
from service.ingest.formats.records import is_json, read_records
from service.ingest.formats.source import Source, empty_file
from service.ingest.formats.statistical import PROGRAMS, read_statistical
from service.ingest.formats.totals import drop_footer
from service.ingest.formats.unpack import unpack, unsupported
from service.ingest.options import FileOptions, Limits
from service.ingest.results import Reading
from service.ingest.scratch import Piece, Scratch


@dataclass
class Table:
    names: list[str]
    positions: dict[str, int]  # of the columns that were asked for
    pieces: list[Piece]
    reading: Reading
    warnings: list[Notice]
    flaws: list[Flaw]

    @property
    def rows(self) -> int:
        return sum(piece.height for piece in self.pieces)

    @property
    def is_rejected_rows(self) -> bool:
        """Tells whether the file is the rejected rows that an earlier import gave back."""
        return any(name in self.names for name in REJECTED_COLUMNS)

    def header(self, name: str, chunk: pl.DataFrame) -> str:
        """Returns the name by which an error in this chunk points to a column that was asked for."""
        return name

    def flaws_of(self, name: str, chunk: pl.DataFrame) -> list[Flaw]:
        """Returns the flaws of the file's column from which this chunk has a column that was asked for."""
        return [flaw for flaw in self.flaws if flaw.position == self.positions[name]]

    def chunks(self, positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        """Yields the chunks that `formats.source` describes, with these columns and always `cells`."""
        columns = ["row", "cells", *(f"{kind}{i}" for i in positions for kind in "cn")]
        for piece in self.pieces:
            chunk = piece.load(columns)
            yield chunk if "cells" in chunk.columns else chunk.with_columns(cells=pl.lit(None, pl.Int64))


def read_table(
    path: Path,
    wanted: Sequence[str],
    optional: Sequence[str],
    options: FileOptions,
    limits: Limits,
    scratch: Scratch,
) -> Table:
    """Reads a file of any format, which must have the `wanted` columns and may have the `optional` ones."""
    path, kind, archives = unpack(path, limits, scratch)
    if kind == "parquet":
        source = read_parquet(path, limits)
    elif kind in PROGRAMS:
        source = read_statistical(path, kind, wanted, options, limits, scratch)
    elif kind == "text":
        source = _read_text(path, wanted, options, limits, scratch)
    else:
        from service.ingest.formats.workbook import read_workbook

        source = read_workbook(path, kind, wanted, options, limits, scratch)
    positions = locate(source.names, wanted, optional)
    filled = (_without_empty_rows(chunk, len(source.names)) for chunk in source.chunks)
    pieces = [Piece(chunk, scratch) for chunk in filled if chunk.height]
    warnings = source.warnings + drop_footer(pieces, len(source.names), scratch)
    used = [positions[name] for name in wanted] or [i for i, name in enumerate(source.names) if name]
    flaws = _above_footer(source.flaws, pieces, used)
    if not pieces and flaws:  # its rows are all formulas
        raise no_result(source.names[flaws[0].position], flaws[0].rows[0])
    if not pieces and not wanted:  # with the wanted header, it is the file of a night when nothing happened
        raise empty_file()
    if pieces and source.ends_mid_line:
        row, cells = pieces[-1].load(["row", "cells"]).row(-1)
        if cells is not None and cells < len(source.names):
            raise InputError(
                "damaged_file",
                f"The file is cut off: it ends in the middle of row {row}. Send the whole file.",
            )
    reading = source.reading.model_copy(update={"archive": archives[0]} if archives else {})
    return Table(source.names, positions, pieces, reading, warnings, flaws)


def _above_footer(flaws: list[Flaw], pieces: list[Piece], used: list[int]) -> list[Flaw]:
    """Joins each column's flaws, and passes over those below the last row, as in a row of totals.

    But a row that has a formula with no result in each `used` column only looks empty.
    """
    if not flaws:
        return []
    alike: dict[tuple[str, int], list[Flaw]] = {}
    for flaw in flaws:  # each chunk has given its own
        alike.setdefault((flaw.kind, flaw.position), []).append(flaw)
    flaws = [replace(own[0], rows=pl.concat(flaw.rows for flaw in own)) for own in alike.values()]
    last = pieces[-1].load(["row"])["row"][-1] if pieces else 0
    unknown = [x.rows.filter(x.rows > last) for x in flaws if x.kind == "no_result" and x.position in used]
    if unknown and len(unknown) == len(used):
        counts = pl.concat(unknown).alias("row").value_counts()
        last = max([last, *counts["row"].filter(counts["count"] == len(used)).top_k(1)])
    kept = (replace(flaw, rows=flaw.rows.filter(flaw.rows <= last)) for flaw in flaws)
    return [flaw for flaw in kept if len(flaw.rows)]


def _read_text(
    path: Path, wanted: Sequence[str], options: FileOptions, limits: Limits, scratch: Scratch
) -> Source:
    encoding, warnings = find_encoding(path, options.encoding)
    head = next(text_blocks(path, encoding, 4096), "")
    if re.match(r"\s*<(\?xml|!doctype|html|table)", head, re.IGNORECASE):
        raise unsupported("a web page or XML")
    if (remarks := re.match(r"(?:\s*(?://|#|```).*\n)+", head)) and is_json(head[remarks.end() :]):
        raise InputError("damaged_file", "The JSON has a comment or a code fence before it. Remove that.")
    if is_json(head):
        source = read_records(path, encoding, limits, scratch)
    else:
        source = read_delimited(path, encoding, wanted, options, limits)
    source.warnings += warnings
    return source


def _without_empty_rows(chunk: pl.DataFrame, width: int) -> pl.DataFrame:
    empty = chunk
    # Most rows show in their first cell that they are not empty.
    for name in [*(f"c{i}" for i in range(width)), *{"surplus"}.intersection(chunk.columns)]:
        cells = empty[name]
        is_text = cells.dtype == pl.String
        is_empty = (cells.str.strip_chars() == "").fill_null(True) if is_text else cells.is_null()
        if not is_empty.any():
            return chunk
        empty = empty.filter(is_empty)
    return chunk.filter(~pl.col("row").is_in(empty["row"].implode()))
