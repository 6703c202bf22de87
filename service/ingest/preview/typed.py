"""This module gives a whole file as a table of typed columns, for a notebook."""

from collections import Counter
from collections.abc import Collection

import polars as pl

from core.errors import InputError, Notice
from core.text import EXACT_BELOW
from service.ingest.cells.flaws import BadCells, judge
from service.ingest.fields import Field, Kind
from service.ingest.formats.table import Table
from service.ingest.options import FileOptions
from service.ingest.preview import headers as h
from service.ingest.preview.column import Column
from service.ingest.preview.previewing import ColumnReader

ROW = "\x00row"  # each row's number in the file, under a name that no header has
_KINDS: dict[str, Kind] = {"whole": "whole", "number": "number", "date": "date"}


def narrowed(texts: pl.Series) -> pl.Series:
    """Returns ids or levels as whole numbers if that loses nothing. `007` and `1.10` stay text."""
    numbers = texts.cast(pl.Int64, strict=False)
    return numbers if texts.count() and numbers.cast(pl.String).equals(texts) else texts


def _spellings(column: Column) -> int:
    return column.texts.filter(column.values.is_not_null()).n_unique()


def _values(column: Column, is_label: bool) -> pl.Series:
    if column.kind in ("text", "empty") or is_label:
        return narrowed(column.texts)
    values = column.values
    if column.says(h.ID, h.POLICY, h.CODE) and column.distinct < _spellings(column):  # two ids would be one
        return narrowed(column.texts)
    if column.kind == "whole":
        if (values.abs() >= EXACT_BELOW[pl.Float64()]).any():
            return narrowed(column.texts)
        values = values.cast(pl.Int64)
    if column.unreadable.any():  # no cell is lost, and whatever reads the column will name the bad one
        return column.texts.zip_with(column.unreadable, values.cast(pl.String))
    return values


def _stray(column: Column, rows: pl.Series) -> Notice:
    first, kind = column.unreadable.arg_true()[0], "date" if column.kind == "date" else "number"
    message = (
        f"Column {column.name!r} is kept as text, since {column.unreadable.sum():,} of its cells are no "
        f"{kind}. The first is {column.texts[first]!r:.60}, on row {rows[first]}."
    )
    return Notice(code="kept_as_text", message=message)


def _flaws(table: Table, position: int, kind: Kind) -> list[Notice]:
    """Tells of a column's unsafe cells. They are no error here, since the column may never be used."""
    name, found = table.names[position], []
    for flaw in (flaw for flaw in table.flaws if flaw.position == position):
        verdict = judge(flaw, Field("amount" if kind == "number" else name, (name,), kind), name)
        if isinstance(verdict, InputError):
            raise verdict
        if isinstance(verdict, BadCells):
            told = f"Row {flaw.rows[0]} of column {name!r} {verdict.complaint}."
            verdict = Notice(code=verdict.code, message=told)
        found += [verdict] if verdict else []
    return found


def _headers(table: Table) -> dict[int, str]:
    """Names each column that has a header. A second `Age` is `Age (2)`."""
    seen, found = Counter[str](), {}
    for position, name in enumerate(table.names):
        seen[name] += 1
        found[position] = name if seen[name] == 1 else f"{name} ({seen[name]})"
    return {position: name for position, name in found.items() if table.names[position]}


def typed(
    table: Table, options: FileOptions, labels: Collection[str], skip: bool
) -> tuple[pl.DataFrame, list[Notice]]:
    """Returns every column as numbers, dates or text, after `ROW`. The `labels` hold ids or levels.

    A row that does not fit the header is refused, or with `skip` left out.
    """
    headers, notes = _headers(table), list(table.warnings)
    cells = pl.concat(table.chunks(list(headers)), how="diagonal_relaxed")
    if (misfits := cells.filter(pl.col("cells").is_not_null())).height:
        told = f"{misfits.height:,} row(s), the first being row {misfits['row'][0]}, do not fit the header"
        if not skip:
            raise InputError("wrong_cell_count", f"{told}. Mend them, or set `on_error=skip`.")
        notes.append(Notice(code="rows_skipped", message=f"{told}, and were skipped."))
        cells = cells.filter(pl.col("cells").is_null())
    reader, found = ColumnReader(cells, table, list(headers), options), {ROW: cells["row"]}
    for position, name in headers.items():
        stored, is_label, doubts = cells[f"c{position}"], name in labels, len(reader.warnings)
        if stored.dtype.is_integer() or stored.dtype in (pl.Boolean, pl.Date):
            found[name] = stored
            continue
        column = reader.column(position)
        for doubt in () if is_label else reader.warnings[doubts:]:
            raise InputError(doubt.code, doubt.message)
        found[name] = _values(column, is_label)
        notes += [_stray(column, cells["row"])] if column.unreadable.any() and not is_label else []
        notes += _flaws(table, position, "level" if is_label else _KINDS.get(column.kind, "level"))
    return pl.DataFrame(found), notes
