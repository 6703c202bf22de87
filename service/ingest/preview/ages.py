"""This module finds the columns that an age counts from, and the numbers that would be better as ages."""

import polars as pl

from core.history.ages import YEARS, faults, with_ages
from core.history.labels import number_of
from core.history.periods import OPEN_END, factor_column
from core.numerics.arrays import Floats
from service.ingest.cells.origins import as_origins, in_the_past
from service.ingest.preview import headers as h
from service.ingest.preview.column import Column, correlation, keys
from service.ingest.preview.draft import Draft
from service.ingest.preview.identity import days_of
from service.ingest.rows.ages import ENOUGH_ROWS, rising_numbers


def _periods(draft: Draft) -> pl.DataFrame | None:
    """Returns each row's `period` and any `end` as an import would read them, if those roles are settled."""
    if starts := draft.of("start"):
        end = days_of((draft.of("end") or starts)[0], last=True).fill_null(OPEN_END)
        return pl.DataFrame({"period": days_of(starts[0], last=False), "end": end})
    for column in draft.of("period"):
        numbers = {label: number_of(label) for label in column.texts.drop_nulls().unique()}
        periods = column.texts.replace_strict(numbers, default=None, return_dtype=pl.Int64)
        return pl.DataFrame({"period": periods})
    return None


def _is_origin(column: Column) -> bool:
    if not column.says(h.ORIGIN) or column.says(h.CLAIM, h.END_OF_VALIDITY):
        return False
    return column.kind == "date" or (column.kind == "whole" and column.within(YEARS[0], YEARS[-1]))


def _ages(column: Column, periods: pl.DataFrame | None) -> Floats | str:
    """Returns the column's ages in its `some` rows, or says why it cannot give one in every row."""
    if periods is None or not (
        periods["period"].dtype == pl.Date or periods["period"].is_between(YEARS[0], YEARS[-1]).any()
    ):
        return "It is a date. It could be a factor of the kind `age` if the rows had a year or a start."
    if column.kind == "date":
        origins = in_the_past(column.values, column.texts).cast(pl.String)
    else:
        origins = as_origins(pl.repeat(None, len(periods), dtype=pl.Date, eager=True), column.texts)
    rows = periods.with_columns(origins.alias(factor_column(column.name)))
    wrong = sum(int(where.sum()) for where, _ in faults(rows, column.name))
    if wrong := wrong + origins.null_count() - column.values.null_count():
        return (
            f"It is a date that gives no possible age in {wrong:,} row(s). Mend them, to use it as an `age`."
        )
    ages = with_ages(rows, [column.name])[factor_column(column.name)]
    return Column(column.name, "whole", column.texts, ages).numbers


def find_ages(draft: Draft) -> list[Column]:
    """Returns the columns to propose as ages. A year that cannot be one is still free to be a number."""
    candidates, found = draft.where(_is_origin), list[Column]()
    periods = _periods(draft) if candidates else None
    for column in sorted(candidates, key=lambda c: c.kind != "date"):
        if column not in draft.free:
            continue
        if isinstance(ages := _ages(column, periods), str):
            draft.leave([column] if column.kind == "date" else [], ages)
            continue
        found.append(column)
        years = column.some.dt.year().cast(pl.Float64).to_numpy() if column.kind == "date" else column.numbers
        twins = [
            other
            for other in draft.where(lambda c: c.is_numeric and c not in found)
            if max(abs(correlation(other.numbers, each)) for each in (ages, years)) > 0.998
        ]
        draft.leave(twins, f"It follows from {column.name!r}, whose age advances by itself.")
    return found


def note_rising_numbers(draft: Draft) -> None:
    """Points to the kind `age` for each numeric factor that rises by one a year within a policy."""
    numbers = [c for c in draft.free if draft.factors.get(c.name) == "numeric"]
    if not (numbers and (ids := draft.of("policy_id")) and (periods := _periods(draft)) is not None):
        return
    rows = periods.with_columns(
        *(c.values.alias(factor_column(c.name)) for c in numbers), policy_id=pl.Series(keys(ids))
    )
    some = rows.filter(pl.col("policy_id") % (1 + len(rows) // ENOUGH_ROWS) == 0)
    draft.warnings += rising_numbers(some.sort("policy_id", "period"), [c.name for c in numbers])
