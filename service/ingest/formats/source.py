"""Every format is read into a `Source`: a header, and chunks of cells as they were stored.

A chunk has `row`, the file's own row number, and `c0`, `c1`... for the file's columns, which are text unless
the format types whole columns. It may also have

    n0, n1...   the cell's value where the format stored it as a number, so that no decimal mark applies
    cells       for a row with the wrong number of cells, that number
    surplus     and the cells that have no column
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import polars as pl

from core.errors import InputError, Notice
from service.ingest.cells.flaws import Flaw
from service.ingest.options import Limits
from service.ingest.results import Reading

# Stands for a cell that holds a list or the like. Its NUL makes it an error in any role.
UNREADABLE = "\x00(not a single value)"


@dataclass
class Source:
    names: list[str]  # a column with no header has the name ""
    chunks: Iterator[pl.DataFrame]
    reading: Reading
    warnings: list[Notice] = field(default_factory=list)
    ends_mid_line: bool = False
    flaws: list[Flaw] = field(default_factory=list)  # like the warnings, whole once the chunks are read


def empty_file() -> InputError:
    return InputError("empty_file", "The file has no rows of data. Send a table with a header and rows.")


def check_width(columns: int, limits: Limits) -> None:
    if columns > limits.columns:
        raise InputError(
            "too_many_columns",
            f"The file has more than the limit of {limits.columns:,} columns. Remove those you do not need.",
        )


def too_large(what: str, limits: Limits) -> InputError:
    return InputError(
        "file_too_large",
        f"{what} is larger than the limit of {limits.upload_bytes:,} bytes. Send it in several parts.",
    )


def damaged(kind: str) -> InputError:
    return InputError(
        "damaged_file", f"This {kind} file is damaged or cut off. Save it again and send the whole file."
    )


@contextmanager
def refusing_damage(kind: str) -> Iterator[None]:
    """Turns whatever a library raises for a damaged file into one plain refusal."""
    try:
        yield
    except InputError:
        raise
    except BaseException as error:
        # Rust libraries report a panic as a BaseException, each with a class of its own.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        if isinstance(error, OSError) and error.errno == 28:  # a full disk is not the file's fault
            raise
        raise damaged(kind) from error
