"""How ids and levels become text: the same rules for files, requests and tables in memory."""

import re
import unicodedata

import polars as pl

# The level of an empty categorical cell.
EMPTY_LEVEL = ""

# From this size on, a float cannot hold every whole number: in 32 bits, 16,777,217 becomes 16,777,216.
EXACT_BELOW: dict[object, int] = {pl.Float16(): 2**11, pl.Float32(): 2**24, pl.Float64(): 2**53}

_WHOLE = r"^(-?[0-9]+)(?:\.0+|,00?)$"  # but 1,000 may be a thousand
_whole = re.compile(_WHOLE)
# Unicode's White_Space, and the marks of no width that come with text copied from a page.
_SPACES = "\t\n\v\f\r \x85\xa0\u1680\u2028\u2029\u202f\u205f\u3000" + "".join(map(chr, range(0x2000, 0x200C)))
_SPACES += "\u200e\u200f\u2060\ufeff"
_NEVER_CHANGED = bytes(range(ord("!"), ord("~") + 1)).translate(None, b".,")
_AT_ONCE = 100_000
_UNSEEN = re.compile(f"[{_SPACES}\u0300-\u036f]")
# Quotes and dashes, which word processors and spreadsheets change as one types.
_TYPED = str.maketrans("\u2018\u2019\u201c\u201d\u2010\u2011\u2013\u2014", "''\"\"----")


def as_text(value: str | int | float | bool) -> str:
    """An id or a level: trimmed, spaces plain, accents composed, `12345.0` as `12345`. `007` stays."""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else repr(value)
    text = unicodedata.normalize("NFC", str(value).strip(_SPACES))
    text = text.replace("\xa0", " ").replace("\u202f", " ")
    return match[1] if (match := _whole.match(text)) else text


def column_as_text(column: pl.Series) -> pl.Series:
    """`as_text` for a column of any type. Missing cells, NaN included, are null."""
    if column.dtype.is_integer() or column.dtype == pl.Boolean:
        return column.cast(pl.String)
    if column.dtype.is_float():
        # Through its shortest text, so that a 32-bit 0.1 is "0.1".
        numbers = column.fill_nan(None)
        distinct = numbers.drop_nulls().unique()
        texts = [as_text(float(text)) for text in distinct.cast(pl.String)]
        if not texts:
            return numbers.cast(pl.String)
        return numbers.replace_strict(distinct, texts, default=None, return_dtype=pl.String)
    tidy = column.cast(pl.String).str.strip_chars(_SPACES).str.normalize("NFC")
    return tidy.str.replace_all("[\xa0\u202f]", " ").str.replace(_WHOLE, "$1")


def all_plain(texts: pl.Series) -> bool:
    """A quick proof that `as_text` would change none of these. It may say no when it need not."""
    parts = (texts.slice(start, _AT_ONCE).str.join("").item() for start in range(0, len(texts), _AT_ONCE))
    unusual = b"".join(part.encode().translate(None, _NEVER_CHANGED) for part in parts)
    return not unusual or not (unusual.strip(b".,") or texts.str.contains(_WHOLE).any())


def level_key(level: str) -> str:
    """Spellings with one key are one level: `Diesel` and `DIESEL`. Takes what `as_text` gives."""
    return " ".join((level if level.isascii() else level.translate(_TYPED)).casefold().split())


def level_outline(level: str) -> str:
    """Levels with one outline may be one, mistyped: `glass.`, `Glass` and `gl ass`. They are never merged.

    It drops case, accents, the width of letters, spaces, and quotes and stops at either end.
    """
    key = level_key(level if level.isascii() else unicodedata.normalize("NFKD", level))
    # Before a digit, a stop is a decimal mark.
    return re.sub(r"^[.,;:]+(?![0-9])", "", _UNSEEN.sub("", key).lstrip("'\"").rstrip("'\".,;:\u3002"))


def in_natural_order(level: str) -> list[tuple[float, str]]:
    """Returns a key that sorts `P2` before `P10`, and bands such as `[5,10)` by their first number."""
    if level.startswith("(-inf,"):
        return []
    if band := re.match(r"[(\[](-?[0-9]+(?:\.[0-9]+)?(?:e[-+]?[0-9]+)?),", level):
        return [(-1, "["), (float(band[1]), level)]
    parts = re.findall(r"([0-9]{1,18})|([^0-9]+)", level)
    return [(int(digits), "") if digits else (-1, words.casefold()) for digits, words in parts]
