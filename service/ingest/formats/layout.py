"""This module applies a sheet's merged ranges and formulas to its cells, and notes their flaws."""

from collections.abc import Iterator

import polars as pl

from service.ingest.cells.flaws import Flaw


def _by_position(table: pl.DataFrame | None, first: int, width: int) -> Iterator[tuple[int, pl.DataFrame]]:
    """Divides a table by its `column`. The cells begin at the sheet's `first` column."""
    for (column,), part in table.partition_by("column", as_dict=True).items() if table is not None else ():
        if 0 <= column - first < width:
            yield column - first, part


def fill_merges(
    cells: pl.DataFrame, merges: pl.DataFrame | None, first_column: int, width: int
) -> tuple[pl.DataFrame, list[Flaw]]:
    """Gives each row of a merged range the value that the range shows, in its first column.

    A range that begins above `cells` is a title or a header. A row that is empty stays so: it is only space.
    """
    flaws: list[Flaw] = []
    if merges is None or cells.is_empty():
        return cells, flaws
    top = cells["row"][0]
    merges = merges.filter(pl.col("first") >= top, pl.col("last") > pl.col("first"))
    is_filled = pl.any_horizontal(pl.col(f"c{i}").str.strip_chars() != "" for i in range(width))
    rows = cells.filter(is_filled).select("row") if merges.height else cells
    for position, ranges in _by_position(merges, first_column, width):
        inside = rows.join_asof(ranges.sort("first"), left_on="row", right_on="first")
        inside = inside.filter(pl.col("row") <= pl.col("last"))
        own, shown = inside["row"] - top, inside["first"] - top
        names = [name for name in (f"c{position}", f"n{position}") if name in cells.columns]
        cells = cells.with_columns(cells[x].scatter(own, cells[x].gather(shown)) for x in names)
        has_value = cells[f"c{position}"].gather(shown).is_not_null()
        if len(shared := inside["row"].filter(has_value & inside["first"].is_duplicated())):
            flaws.append(Flaw("merged", position, shared))
    return cells, flaws


def formula_flaws(formulas: pl.DataFrame | None, first_column: int, width: int, top: int) -> Iterator[Flaw]:
    """Notes the formulas, from the row `top` down, that have no result to trust.

    A writer that cannot calculate stores nothing, or 0 for all. A column with other results was calculated.
    """
    for position, found in _by_position(formulas, first_column, width):
        found = found.filter(pl.col("row") >= top)
        zeros, empty = found["zero"], found["empty"]
        if (zeros | empty).all():
            empty = zeros | empty
        elif zeros.any():
            yield Flaw("zero_result", position, found["row"].filter(zeros))
        if empty.any():
            yield Flaw("no_result", position, found["row"].filter(empty))
