"""This module turns columns that have a type, as in Parquet, SAS or R, into a source's cells."""

import re
from collections.abc import Iterator, Mapping

import polars as pl

from core.errors import Notice
from core.history.labels import number_of, span_of
from core.text import EXACT_BELOW, as_text, column_as_text
from service.ingest.cells.flaws import Flaw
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


def imprecise(
    position: int, values: pl.Series, start: int, short: tuple[int, int] | None = None
) -> list[Flaw]:
    """Notes the numbers that a short float may have rounded. `start` is the number of rows before them.

    SAS has floats of any length: `short` gives their bits, and the whole number from which they round.
    """
    if not short and values.dtype in (pl.Float16, pl.Float32):
        short = 16 if values.dtype == pl.Float16 else 32, EXACT_BELOW[values.dtype]
    if not short or not len(found := (values.cast(pl.Float64).fill_nan(None).abs() >= short[1]).arg_true()):
        return []
    return [Flaw("imprecise", position, found.cast(pl.Int64) + start + 1, f"a {short[0]}-bit float")]


def _states_another_number(code: float | str, label: str) -> bool:
    """Tells whether a label gives another number than its code: `2005` or `18 to 25` for 1, not `1 claim`."""
    numbers = re.findall(r"[0-9]+(?:[.,' ][0-9]+)*", label)
    if number_of(label) is not None or span_of(label):
        return numbers != [as_text(code)]
    is_sentence = re.match(r"[^\W\d]+ [^\W\d]+ ", label) and not re.search("[0-9]{4}", label)
    return bool(numbers) and as_text(code).lstrip("-") not in numbers and not is_sentence


class LabelledColumn:
    """Turns a column into cells, a chunk at a time. A code has its label as text, and is itself as a number.

    But where a label gives another number, as `2005` for the code 1, no labelled code is the number meant.
    """

    def __init__(self, position: int, labels: Labels) -> None:
        self._position = position
        self._labels = {as_text(code): label for code, label in labels.items() if label}
        self._codes_are_meant = not any(_states_another_number(*pair) for pair in labels.items())
        self._seen: list[pl.DataFrame] = []

    def cells(self, values: pl.Series, start: int) -> list[pl.Series]:
        """Gives the cells of the rows that follow the first `start`."""
        name = f"c{self._position}"
        cells = values.to_frame().select(plain(pl.first(), values.dtype).alias(name)).to_series()
        if not self._labels:
            return [cells]
        codes = column_as_text(cells)
        texts = codes.replace(self._labels)
        firsts = codes.arg_unique()
        seen = {"code": codes[firsts], "label": texts[firsts], "row": firsts.cast(pl.Int64) + start + 1}
        self._seen.append(pl.DataFrame(seen))
        if not cells.dtype.is_numeric():
            return [texts]
        numbers = cells.cast(pl.Float64).alias(f"n{self._position}")
        if not self._codes_are_meant:
            numbers = numbers.set((texts != codes).fill_null(False), None)
        return [texts, numbers]

    def shared_labels(self) -> list[Flaw]:
        """Notes the codes, of those in the rows so far, that have the same text as another."""
        if not self._seen:
            return []
        seen = pl.concat(self._seen).drop_nulls().unique("code", keep="first", maintain_order=True)
        seen = seen.with_columns(column_as_text(seen["label"])).filter(pl.col("label").is_duplicated())
        groups = seen.group_by("label", maintain_order=True).agg(pl.col("code").head(5))
        told = [
            f"the codes {' and '.join(x)} have the label {label[:40]!r}" for label, x in groups[:3].rows()
        ]
        more = f" (and so for {groups.height - 3:,} more labels)" * (groups.height > 3)
        return [Flaw("shared_label", self._position, seen["row"], ", ".join(told) + more)] if told else []


def label_notes(columns: Mapping[str, Labels]) -> list[Notice]:
    examples = [
        f"{name!r} ({as_text(code)} is {label[:40]!r})"
        for name, labels in columns.items()
        for code, label in list(labels.items())[:1]
    ]
    message = (
        f"{len(examples):,} column(s) have value labels, such as {', '.join(examples[:3])}. A level or an id "
        "is the label. A number is the code, unless the column's labels give other numbers."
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
