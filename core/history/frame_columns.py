"""One column of a notebook's table as checked values. A refusal names the column, the row and the cell."""

import datetime as dt

import numpy as np
import polars as pl

from core.errors import InputError
from core.history.ages import AN_ORIGIN, YEARS
from core.history.factors import encode
from core.history.fields import Declared
from core.history.labels import span_of
from core.text import EMPTY_LEVEL, EXACT_BELOW, all_plain, as_text, column_as_text, level_key

NO_DATE = "is not a date; give dates, or text such as 2024-12-31"
_LARGEST_COUNT = 10**9
_YES, _NO = ["true", "yes", "1"], ["false", "no", "0"]


def refuse(bad: pl.Series, column: pl.Series, why: str) -> None:
    if bad.any():
        rows = bad.arg_true()
        value = column[rows[0]]
        shown = "an empty cell" if value is None else repr(value) if isinstance(value, str) else value
        more = f" ({len(rows):,} rows are like it)" if len(rows) > 1 else ""
        raise InputError(
            "invalid_value",
            f"column {column.name!r}, row {rows[0] + 1}: {shown} {why}{more}; mend or drop it",
        )


def _refuse_rounded(column: pl.Series) -> None:
    """Refuses ids, periods and dates in floats too short for them, where two may have become one."""
    if column.dtype.is_float():
        large = column.cast(pl.Float64).fill_nan(None).abs() >= EXACT_BELOW[column.dtype]
        refuse(
            large, column, f"is too large for {column.dtype}, and may have lost digits: give text or integers"
        )


def read_texts(column: pl.Series) -> pl.Series:
    _refuse_rounded(column)
    # Cleaning text costs far more than seeing that it is clean already.
    if column.dtype == pl.String and all_plain(column):
        return column
    return column_as_text(column).alias(column.name)


def read_levels(column: pl.Series) -> pl.Series:
    """Reads a column of levels as an Enum, with all spellings of a level written as its first."""
    if column.dtype not in (pl.String, pl.Categorical, pl.Enum):
        column = column_as_text(column)
    coded = encode(column)
    texts = [*map(as_text, coded.levels), *([EMPTY_LEVEL] if column.has_nulls() else [])]
    keys = [level_key(text) for text in texts]
    if len(set(keys)) < len(keys):
        first: dict[str, str] = {}
        for code in pl.Series(coded.codes).unique(maintain_order=True):
            first.setdefault(keys[code], texts[code])
        texts = [first[key] for key in keys]
    levels = pl.Enum(sorted(set(texts)))
    places = pl.Series(texts, dtype=levels).to_physical().to_numpy()
    codes = coded.codes if texts == levels.categories.to_list() else places.take(coded.codes)
    return pl.Series(column.name, codes).cat.to(levels)


def read_numbers(column: pl.Series, *, required: bool = True) -> pl.Series:
    if column.dtype == pl.Float64 and not column.has_nulls() and np.isfinite(column.to_numpy()).all():
        return column
    if column.dtype.is_numeric() or column.dtype == pl.Boolean:
        numbers = column.cast(pl.Float64).fill_nan(None)
    else:
        text = column.cast(pl.String).str.strip_chars()
        numbers = text.cast(pl.Float64, strict=False).fill_nan(None)
        refuse(numbers.is_null() & (text != ""), column, "is not a number")
    if required:
        refuse(numbers.is_null(), numbers, "is not a number")
    refuse(numbers.is_infinite(), numbers, "is not a finite number")
    return numbers


def read_amounts(column: pl.Series) -> pl.Series:
    numbers = read_numbers(column)
    refuse(numbers < 0, column, "is negative")
    return numbers


def read_whole(column: pl.Series) -> pl.Series:
    if not column.dtype.is_integer() or column.null_count():
        _refuse_rounded(column)
        column = read_numbers(column)
        refuse(column != column.floor(), column, "is not a whole number")
    whole = column.cast(pl.Int64, strict=False)
    refuse(
        whole.is_null() | (whole < 0) | (whole > _LARGEST_COUNT),
        column,
        f"is not from 0 to {_LARGEST_COUNT:,}",
    )
    return whole


def read_flags(column: pl.Series) -> pl.Series:
    if column.dtype == pl.Boolean:
        return column
    flags = read_texts(column).str.to_lowercase().replace("", None)
    refuse(~flags.is_in(_YES + _NO), flags, "must be true or false")
    return flags.is_in(_YES)


def read_dates(column: pl.Series, *, required: bool = True) -> pl.Series:
    if column.dtype == pl.Date:
        dates = column
    elif isinstance(column.dtype, pl.Datetime):
        dates = column.dt.date()
    else:
        dates = column.cast(pl.String).str.strip_chars().str.head(10).str.to_date("%Y-%m-%d", strict=False)
    usable = dates.is_between(dt.date(1000, 1, 1), dt.date.max).fill_null(False)
    if not required and not usable.all():
        usable |= read_texts(column).fill_null("") == ""
    refuse(~usable, column, NO_DATE)
    return dates


def read_declared(column: pl.Series, field: Declared) -> pl.Series:
    """Reads the column of a declared field, as its kind says."""
    kind = field.kind
    if kind.cell == "id":
        return read_texts(column).replace("", None)
    if kind.cell == "level":
        return read_levels(column).cast(pl.String).replace(EMPTY_LEVEL, None)
    if kind.cell == "flag":
        return read_flags(column).fill_null(False) if field.kept else read_flags(column)
    if kind.dtype == pl.Date:
        return read_dates(column, required=field.required)
    numbers = read_numbers(column, required=field.required)
    refuse(~numbers.is_between(kind.low, kind.high), column, f"is not {kind.expected}")
    return numbers


def read_origins(column: pl.Series) -> pl.Series:
    """Reads dates and years as the text in which an age is stored."""
    _refuse_rounded(column)
    given = column.fill_nan(None) if column.dtype.is_float() else column
    given = given.dt.date() if isinstance(column.dtype, pl.Datetime) else given
    distinct = given.unique()  # each is read once
    texts = read_texts(distinct).replace("", None)
    is_year = texts.str.contains("^[0-9]{4}$")
    dates = texts.str.extract("^([0-9]{4}-[0-9]{2}-[0-9]{2})(?:$|[T ])").str.to_date("%Y-%m-%d", strict=False)
    origins = texts.zip_with(is_year.fill_null(False), dates.cast(pl.String))
    usable = origins.str.head(4).cast(pl.Int64).is_between(YEARS[0], YEARS[-1]).fill_null(False)
    unusable = distinct.filter(~usable & texts.is_not_null())
    if len(unusable):
        refuse(given.is_in(unusable.implode()), column, f"is not {AN_ORIGIN}")
    return given.replace_strict(distinct, origins.cast(pl.Enum(origins.drop_nulls().unique())))


def read_months(column: pl.Series) -> tuple[pl.Series, pl.Series]:
    """Reads months or quarters as their first and their last days."""
    texts = read_texts(column).fill_null("")
    spans = {text: span for text in texts.unique() if (span := span_of(text))}
    refuse(~texts.is_in(list(spans)), column, "is no month or quarter, so name an `end` column too")
    first, last = (
        texts.replace_strict({text: span[at] for text, span in spans.items()}, return_dtype=pl.Date)
        for at in (0, 1)
    )
    return first, last
