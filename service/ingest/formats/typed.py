"""This module turns columns that have a type, as in Parquet, SAS or R, into a source's cells."""

import re
from collections.abc import Iterator, Mapping

import polars as pl

from core.errors import Notice
from core.text import as_text, column_as_text
from service.ingest.formats.source import UNREADABLE, too_large
from service.ingest.options import Limits

Labels = Mapping[float | str, str]

_DAYS = -719_162, 2_932_896  # from 1970, the first of the year 1 and the last of 9999
# A longer cell is refused in any role. Cut, one text repeated a million times cannot fill the memory.
_LONGEST_CELL = 1000
# Valid UTF-8 with no control character but a tab or a line's end, in hexadecimal digits.
_UTF8 = (
    "^(?:0[9ad]|[2-7].|(?:c[2-9a-f]|d.)@|(?:e0[ab].|ed[89].|e[1-9abcef]@)@|(?:f0[9ab].|f[1-3]@|f48.)@@)*$"
).replace("@", "[89ab].")


def check_size(rows: int, columns: int, limits: Limits) -> None:
    # Even as CSV a cell takes two bytes, so this is the least that the file unpacks to.
    if 2 * rows * columns > limits.upload_bytes:
        raise too_large(f"With {rows:,} rows, the unpacked file", limits)


def within_limit(chunks: Iterator[pl.DataFrame], limits: Limits) -> Iterator[pl.DataFrame]:
    """Passes the chunks on until their texts add up to more than the limit."""
    unpacked = 0
    for chunk in chunks:
        unpacked += sum(int(column.str.len_bytes().sum()) for column in chunk if column.dtype == pl.String)
        if unpacked > limits.upload_bytes:
            raise too_large("Unpacked, the file", limits)
        yield chunk


def as_dates(days: pl.Series) -> pl.Series:
    """Writes days from 1970 as dates. One that is on no calendar stays a number, for a row error to show."""
    day = pl.lit(days.fill_nan(None).floor())
    date = pl.when(day.is_between(*_DAYS)).then(day).cast(pl.Int32).cast(pl.Date)
    return pl.select(date.cast(pl.String).fill_null(day.cast(pl.String))).to_series()


def labelled_cells(position: int, values: pl.Series, labels: Labels) -> list[pl.Series]:
    """Gives a column's cells. A code has its label as text, and is still itself as a number.

    But where a label has a digit, as `2005` for the code 1, that code is not the number that is meant.
    """
    cells = values.to_frame().select(plain(pl.first(), values.dtype).alias(f"c{position}")).to_series()
    if not labels:
        return [cells]
    codes = column_as_text(cells)
    texts = codes.replace({as_text(code): label for code, label in labels.items() if label})
    if not cells.dtype.is_numeric():
        return [texts]
    numbers = cells.cast(pl.Float64).alias(f"n{position}")
    if any(re.search("[0-9]", label) for label in labels.values()):
        numbers = numbers.set((texts != codes).fill_null(False), None)
    return [texts, numbers]


def label_notes(columns: Mapping[str, Labels]) -> list[Notice]:
    examples = [
        f"{name!r} ({as_text(code)} is {label[:40]!r})"
        for name, labels in columns.items()
        for code, label in list(labels.items())[:1]
    ]
    message = (
        f"{len(examples):,} column(s) have value labels, such as {', '.join(examples[:3])}. A level or an id "
        "is the label. A number is the code, unless the column's labels have digits."
    )
    return [Notice(code="value_labels", message=message)] if examples else []


def _from_bytes(column: pl.Expr) -> pl.Expr:
    """Reads bytes as the text that they are; else as a UUID if there are 16, or as hexadecimal digits."""
    digits = column.bin.encode("hex")
    is_text = digits.str.contains(_UTF8)
    text = pl.when(is_text).then(digits).str.decode("hex").cast(pl.String)
    uuid = digits.str.replace(r"^(.{8})(.{4})(.{4})(.{4})(.{12})$", "${1}-${2}-${3}-${4}-${5}")
    return text.fill_null(uuid).str.slice(0, _LONGEST_CELL)


def plain(column: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """Casts a column of any type to integers, doubles or text."""
    if dtype.is_integer():
        return column
    if dtype.is_float():
        # Through its shortest text, so that a 32-bit 0.1 is 0.1.
        return (column if dtype == pl.Float64 else column.cast(pl.String).cast(pl.Float64)).fill_nan(None)
    if dtype.is_decimal():
        return column.cast(pl.String).str.replace(r"(\.\d*[1-9])0+$|\.0+$", "$1")
    if isinstance(dtype, pl.Datetime):
        # In UTC the time is kept, since it may show that the date is that of another zone.
        in_utc = dtype.time_zone in ("UTC", "Etc/UTC", "GMT")
        return column.dt.to_string("%Y-%m-%dT%H:%M:%SZ") if in_utc else column.dt.date().cast(pl.String)
    if isinstance(dtype, pl.BaseExtension):
        return plain(column.ext.storage(), pl.Series(dtype=dtype.ext_storage()).dtype)
    if dtype == pl.Binary:
        return _from_bytes(column)
    if dtype.is_nested() or dtype in (pl.Duration, pl.Object):
        return pl.when(column.is_not_null()).then(pl.lit(UNREADABLE))
    return column.cast(pl.String).str.slice(0, _LONGEST_CELL)
