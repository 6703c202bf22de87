"""This module reads Parquet, whose columns keep their types."""

from collections.abc import Iterator
from pathlib import Path

import polars as pl

from service.ingest.formats.header import header_names
from service.ingest.formats.source import UNREADABLE, Source, check_width, refusing_damage, too_large
from service.ingest.options import Limits
from service.ingest.results import Reading
from service.ingest.scratch import batch_rows

# A longer cell is refused in any role. Cut, one text repeated a million times cannot fill the memory.
_LONGEST_CELL = 1000
# Valid UTF-8 with no control character but a tab or a line's end, in hexadecimal digits.
_UTF8 = (
    "^(?:0[9ad]|[2-7].|(?:c[2-9a-f]|d.)@|(?:e0[ab].|ed[89].|e[1-9abcef]@)@|(?:f0[9ab].|f[1-3]@|f48.)@@)*$"
).replace("@", "[89ab].")


def read_parquet(path: Path, limits: Limits) -> Source:
    with refusing_damage("Parquet"):
        scan = pl.scan_parquet(path, glob=False, hive_partitioning=False)
        schema = scan.collect_schema()
        check_width(len(schema), limits)
        rows = scan.select(pl.len()).collect().item()
    # Even as CSV a cell takes two bytes, so this is the least that the file unpacks to.
    if 2 * rows * len(schema) > limits.upload_bytes:
        raise too_large(f"With {rows:,} rows, the unpacked file", limits)
    cells = [_plain(pl.nth(i), dtype).alias(f"c{i}") for i, dtype in enumerate(schema.dtypes())]

    def chunks() -> Iterator[pl.DataFrame]:
        step, unpacked = batch_rows(len(schema)), 0
        for start in range(0, rows, step):
            with refusing_damage("Parquet"):
                frame = scan.slice(start, step).select(cells).collect()
                frame = frame.with_columns(row=pl.int_range(start + 1, start + frame.height + 1))
                texts = (column for column in frame if column.dtype == pl.String)
                unpacked += sum(int(column.str.len_bytes().sum()) for column in texts)
            if unpacked > limits.upload_bytes:
                raise too_large("Unpacked, the file", limits)
            yield frame

    return Source(header_names(schema.names()), chunks(), Reading(format="parquet"))


def _from_bytes(column: pl.Expr) -> pl.Expr:
    """Reads bytes as the text that they are; else as a UUID if there are 16, or as hexadecimal digits."""
    digits = column.bin.encode("hex")
    is_text = digits.str.contains(_UTF8)
    text = pl.when(is_text).then(digits).str.decode("hex").cast(pl.String)
    uuid = digits.str.replace(r"^(.{8})(.{4})(.{4})(.{4})(.{12})$", "${1}-${2}-${3}-${4}-${5}")
    return text.fill_null(uuid).str.slice(0, _LONGEST_CELL)


def _plain(column: pl.Expr, dtype: pl.DataType) -> pl.Expr:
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
        return _plain(column.ext.storage(), pl.Series(dtype=dtype.ext_storage()).dtype)
    if dtype == pl.Binary:
        return _from_bytes(column)
    if dtype.is_nested() or dtype in (pl.Duration, pl.Object):
        return pl.when(column.is_not_null()).then(pl.lit(UNREADABLE))
    return column.cast(pl.String).str.slice(0, _LONGEST_CELL)
