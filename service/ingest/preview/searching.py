"""This module looks for an id in a file whose columns have no roles yet."""

import re
from pathlib import Path

import polars as pl

from core.errors import InputError
from service.ingest.formats.table import Table, read_table
from service.ingest.options import FileOptions, Limits
from service.ingest.scratch import Scratch


def holds(path: Path, policy_id: str, limits: Limits, workdir: Path) -> bool:
    """Tells whether a cell of any sheet has the id as a whole word, in any case or behind zeros.

    So `p17` and `017` are found for `P17` and `17`, and `170` is not.
    """
    word = rf"(?i)(?:^|\W)0*{pl.escape_regex(re.sub('^0+(?=.)', '', policy_id))}(?:\W|$)"

    def read(sheet: str | None) -> Table:
        return read_table(path, (), (), FileOptions(sheet=sheet), limits, Scratch(workdir))

    if _has(first := read(None), word):
        return True
    for sheet in set(first.reading.sheets or ()) - {first.reading.sheet}:
        try:
            if _has(read(sheet), word):
                return True
        except InputError as error:
            if error.code != "empty_file":
                raise
    return False


def _has(table: Table, word: str) -> bool:
    found = pl.col("^(c[0-9]+|surplus)$").cast(pl.String).str.contains(word).any()
    in_cells = (any(piece.load().select(found).row(0)) for piece in table.pieces)
    # A file with no header has its first row there.
    return bool(pl.Series(table.names, dtype=pl.String).str.contains(word).any()) or any(in_cells)
