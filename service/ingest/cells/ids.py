"""This module catches the ways in which distinct ids could silently become one, or one id two."""

from collections.abc import Iterator, Sequence

import polars as pl

from core.errors import InputError, Notice

# What Excel, or a program that holds ids as floats, makes of a long one; or our own mark on a rejected one.
ROUNDED_ID = r"^[0-9](?:[.,][0-9]+)?[eE]\+[0-9]{2}$|^[0-9.e+]+ \(rounded\)$"
# What R, SAS, pandas and databases write for no value.
_PLACEHOLDERS = ["NA", "N/A", "n/a", "#N/A", "NULL", "null", "NaN", "nan", "None", ".", "-", "\\N"]


def id_warnings(ids: pl.Series, column: str) -> Iterator[Notice]:
    """Warns of ids such as `NA`, which joins strangers, and `'007`, which parts a policy from its past."""
    if len(found := ids.filter(ids.is_in(_PLACEHOLDERS))):
        remedy = "If it means none, empty those cells."
        message = f"In column {column!r}, {found[0]!r} was read as an id like any other. {remedy}"
        yield Notice(code="placeholder_id", message=message)
    if ids.str.starts_with("'").any():
        message = (
            f"In column {column!r}, ids begin with an apostrophe, which was kept: '007 and 007 are two ids. "
            "If it only marks them as text for a spreadsheet, remove it."
        )
        yield Notice(code="apostrophe_in_id", message=message)


def has_lost_digits(chunk: pl.DataFrame, position: int, *, in_workbook: bool) -> pl.Series:
    """Marks the ids that a spreadsheet or a float has rounded."""
    cells = chunk[f"c{position}"]
    if cells.dtype != pl.String:
        return (cells.cast(pl.Float64).abs() >= 2.0**53) & cells.dtype.is_float()
    lost = cells.str.strip_chars().str.contains(ROUNDED_ID)
    if (stored := chunk.get_column(f"n{position}", default=None)) is None:
        return lost
    too_long: pl.Series = stored.abs().ge(1e15 if in_workbook else 2.0**53)  # Excel keeps 15 digits
    return pl.Series(lost | too_long)


class Joiner:
    """Joins an id's parts with `/`, and refuses `A/B` and `C` in a file that also has `A` and `B/C`."""

    def __init__(self, columns: Sequence[str]) -> None:
        self._columns = columns
        # The hashes of ids with a `/` in a part, by how many each part has.
        self._seen: dict[tuple[int, ...], list[pl.Series]] = {}

    def join(self, parts: Sequence[pl.Series]) -> pl.Series:
        table = pl.DataFrame({str(i): part for i, part in enumerate(parts)})
        ids = table.select(pl.concat_str(pl.all(), separator="/")).to_series()
        slashes = table.select(pl.all().str.count_matches("/", literal=True), id=ids)
        slashes = slashes.filter(pl.sum_horizontal(table.columns) > 0).drop_nulls().unique()
        for shape, found in slashes.partition_by(table.columns, as_dict=True).items():
            hashes = found["id"].hash()
            others = [seen for other, every in self._seen.items() if other != shape for seen in every]
            if others and len(shared := found["id"].filter(hashes.is_in(pl.concat(others).implode()))):
                raise InputError(
                    "ambiguous_id",
                    f"Different values in the columns {', '.join(map(repr, self._columns))} join to the one "
                    f"id {shared.min()!r}. Replace the `/` within them by another character.",
                )
            self._seen.setdefault(shape, []).append(hashes)
        return ids
