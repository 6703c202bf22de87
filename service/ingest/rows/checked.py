"""This module holds the outcome of reading and checking a file."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import polars as pl

from core.errors import Notice
from service.ingest.formats.table import Table
from service.ingest.options import Limits
from service.ingest.rows.convert import Converter
from service.ingest.scratch import Piece, Scratch

Progress = Callable[[str, float], None]


@dataclass(frozen=True)
class Checked:
    """A checked file has its good rows and its errors. It is valid while the working folder is there."""

    warnings: list[Notice]
    errors: pl.DataFrame  # row, column, value, code, message
    rows: int  # the good ones
    columns: dict[str, str]  # the file's header for each checked column; empty for one that has a default
    limits: Limits
    table: Table
    pieces: Sequence[Piece]

    def batches(self) -> Iterator[pl.DataFrame]:
        """Yields the good rows, whole policies to a batch, sorted by policy and period throughout."""
        return (piece.load() for piece in self.pieces)


def collect(batches: Iterator[pl.DataFrame], converter: Converter, scratch: Scratch) -> Checked:
    """Keeps the batches of good rows, together with what the converter found on the way."""
    pieces = [Piece(batch, scratch, sorting=True) for batch in batches if batch.height]
    return Checked(
        warnings=converter.warnings,
        errors=converter.problems.table(),
        rows=sum(piece.height for piece in pieces),
        columns={name: field.column for name, field in converter.fields.items()},
        limits=converter.limits,
        table=converter.table,
        pieces=pieces,
    )
