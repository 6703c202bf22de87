"""These functions convert a whole column of cells at once, for an import and for a preview alike."""

from collections.abc import Callable

import polars as pl

from core.history.labels import span_of
from core.text import column_as_text, level_key
from service.ingest.cells.dates import LAST_YEAR, in_zone, parse_date, parse_with_pattern, without_time
from service.ingest.cells.numbers import parse_numbers
from service.ingest.options import FileOptions

FLAGS = dict.fromkeys(
    ("1", "true", "t", "yes", "y", "x", "oui", "o", "vrai", "ja", "j", "wahr", "si", "sí"), True
)
FLAGS |= dict.fromkeys(("0", "false", "f", "no", "n", "non", "faux", "nein", "nee", "falsch"), False)


def by_distinct(texts: pl.Series, convert: Callable[[pl.Series], pl.Series]) -> pl.Series:
    """Applies `convert` to a column, but only once to each distinct text if many repeat."""
    distinct = texts.unique()
    if 2 * len(distinct) > len(texts):
        return convert(texts)
    values = convert(distinct)
    return texts if values.equals(distinct, check_dtypes=True) else texts.replace_strict(distinct, values)


def written_numbers(chunk: pl.DataFrame, position: int) -> pl.Series:
    """Returns a column's text, without the cells that the format stored as numbers."""
    texts = chunk[f"c{position}"]
    stored = chunk.get_column(f"n{position}", default=None)
    return texts if stored is None else texts.set(stored.is_not_null(), None)


def read_numbers(chunk: pl.DataFrame, position: int, mark: str) -> pl.Series:
    """Reads a column as numbers. The decimal mark applies only to cells that were stored as text."""
    if (cells := chunk[f"c{position}"]).dtype != pl.String:
        return cells.cast(pl.Float64)
    numbers = by_distinct(written_numbers(chunk, position), lambda texts: parse_numbers(texts, mark))
    stored = chunk.get_column(f"n{position}", default=None)
    return numbers if stored is None else numbers.fill_null(stored)


def parse_dates(cells: pl.Series, order: str, options: FileOptions, *, far: bool = False) -> pl.Series:
    """Reads a column as dates. Only with `far` may they be after `LAST_YEAR`, as open ends are."""

    def parse(texts: pl.Series) -> pl.Series:
        days, pattern = without_time(texts).fill_null(""), options.date_format or ""
        dates = {
            day: ("%" in pattern and parse_with_pattern(day, pattern)) or parse_date(day, order)
            for day in days.unique()
        }
        dates = {
            day: date if far or (date and date.year <= LAST_YEAR) else None for day, date in dates.items()
        }
        found = days.replace_strict(dates, return_dtype=pl.Date)
        return in_zone(found, texts, options.time_zone) if options.time_zone else found

    return by_distinct(cells, parse)


def parse_spans(cells: pl.Series, *, last: bool) -> pl.Series:
    """Reads months and quarters as their first day, or as their `last`. Other cells are null."""
    texts = cells.fill_null("")
    days = {text: (span := span_of(text)) and span[last] for text in texts.unique()}
    return texts.replace_strict(days, return_dtype=pl.Date)


def as_cells(column: pl.Series) -> pl.Series:
    return column if column.dtype == pl.String else column_as_text(column)


def parse_flags(texts: pl.Series) -> pl.Series:
    return pl.Series([FLAGS.get(level_key(text or "")) for text in column_as_text(texts)], dtype=pl.Boolean)


def read_flags(chunk: pl.DataFrame, position: int) -> pl.Series:
    """Reads a column as yes or no. Codes of 0 and 1 do for value labels that are other words."""
    flags = by_distinct(as_cells(chunk[f"c{position}"]), parse_flags)
    codes = chunk.get_column(f"n{position}", default=None)
    return flags.fill_null(codes == 1) if codes is not None and codes.is_in([0.0, 1.0]).all() else flags


def shown(value: pl.Expr) -> pl.Expr:
    """Makes a cell fit to be stored and displayed: short, and with no NUL."""
    return value.cast(pl.String).str.slice(0, 80).str.replace_all("\x00", "␀", literal=True)
