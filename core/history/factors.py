"""Rating factors as arrays: levels as codes, numbers as they are."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from core.errors import InputError
from core.history.periods import factor_column
from core.numerics.arrays import Floats, Hashes, Ints, distinct, joint_codes

_PROBE = 2048


@dataclass(frozen=True)
class Coded:
    """A categorical column. The codes are this table's own: each shard numbers the levels that it has."""

    levels: list[str]
    codes: Ints


@dataclass(frozen=True)
class Table:
    """The rating factors of some rows: categorical ones as codes, numeric ones as numbers."""

    size: int
    coded: dict[str, Coded]
    numbers: dict[str, Floats]

    def take(self, rows: Ints) -> "Table":
        coded = {name: Coded(column.levels, column.codes.take(rows)) for name, column in self.coded.items()}
        return Table(len(rows), coded, {name: column.take(rows) for name, column in self.numbers.items()})


def missing_factor(factor: str) -> InputError:
    return InputError("missing_factor", f"The model rates on {factor!r}, which has no value here: give one.")


def runs(column: pl.Series) -> tuple[Ints, Hashes]:
    """The first row of each run of equal cells, and its hash. Hashes are far quicker to compare than text.

    A policy's periods usually lie together, so the work that follows is on several times fewer values.
    """
    hashes = column.hash().to_numpy()
    begins = np.ones(len(hashes), bool)
    np.not_equal(hashes[1:], hashes[:-1], out=begins[1:])
    starts = np.flatnonzero(begins)
    return starts, hashes if len(starts) == len(hashes) else hashes.take(starts)


def repeated(values: Ints, starts: Ints, size: int) -> Ints:
    """Spreads a value for each run of rows over that run's rows."""
    return values if len(starts) == size else np.repeat(values, np.diff(starts, append=size))


def run_numbers(starts: Ints, size: int) -> Ints:
    """For each row, the number of its run."""
    numbers = np.zeros(size, np.intp)
    numbers[starts[1:]] = 1
    return numbers.cumsum(out=numbers)


def picked(column: pl.Series, rows: Ints) -> pl.Series:
    """The cells of these rows. On a column in chunks, a filter is far quicker than a gather."""
    if not (rows[1:] > rows[:-1]).all():
        return column.gather(rows)
    wanted = np.zeros(len(column), bool)
    wanted[rows] = True
    return column.filter(pl.Series(wanted))


def _numbered(column: pl.Series) -> tuple[list[str | None], Ints, Ints | None]:
    """The distinct cells; each run's number among them; and the runs' first rows, if runs are long."""
    starts = None
    if len(runs(column.head(_PROBE))[0]) < _PROBE // 4:
        starts, hashes = runs(column)
    else:
        hashes = column.hash().to_numpy()
    chosen, number = distinct([hashes], len(hashes))
    rows = chosen if starts is None else starts.take(chosen)
    return column[rows].to_list(), number, starts


def _enumerated(column: pl.Series) -> Coded:
    found, codes = column.dtype.categories.to_list(), column.to_physical().to_numpy()  # type: ignore[attr-defined]
    # Searching bytes is many times quicker than counting.
    present = codes.tobytes() if codes.itemsize == 1 else set(np.flatnonzero(np.bincount(codes)).tolist())
    levels = sorted(level for code, level in enumerate(found) if code in present)
    return Coded(levels, codes if levels == found else _positions(found, levels).take(codes))


def encode(column: pl.Series) -> Coded:
    """Numbers a column's levels in sorted order. A missing cell gets the code after the last."""
    if column.dtype == pl.Enum and not column.has_nulls():
        return _enumerated(column)
    found, number, starts = _numbered(column.cast(pl.String))
    levels = sorted(level for level in found if level is not None)
    codes = _positions(found, levels).take(number)
    return Coded(levels, codes if starts is None else repeated(codes, starts, len(column)))


def _positions(found: Sequence[str | None], levels: list[str]) -> Ints:
    place: dict[str | None, int] = {level: index for index, level in enumerate(levels)}
    return np.array([place.get(level, len(levels)) for level in found], np.min_scalar_type(len(levels)))


def stacked(tables: list[Table]) -> Table:
    """Joins tables that have no missing cell, one below the other."""
    coded = {}
    for name in tables[0].coded:
        columns = [table.coded[name] for table in tables]
        levels = sorted({level for column in columns for level in column.levels})
        codes = [_positions(column.levels, levels).take(column.codes) for column in columns]
        coded[name] = Coded(levels, np.concatenate(codes))
    numbers = {name: np.concatenate([table.numbers[name] for table in tables]) for name in tables[0].numbers}
    return Table(sum(table.size for table in tables), coded, numbers)


def table_of(periods: pl.DataFrame, factors: Iterable[str]) -> Table:
    """Takes these factors out of a table of periods."""
    coded, numbers = {}, {}
    for name in factors:
        column = periods.get_column(factor_column(name), default=None)
        if column is None:
            raise missing_factor(name)
        if column.dtype.is_numeric():
            numbers[name] = column.cast(pl.Float64).to_numpy()
        else:
            coded[name] = encode(column)
    return Table(periods.height, coded, numbers)


def cell_keys(table: Table, *counts: Ints | Floats) -> list[Ints | Floats]:
    """A few columns that are equal just where the factors and these counts or amounts are."""
    codes = [(column.codes, len(column.levels) + 1) for column in table.coded.values()]
    amounts = [column for column in counts if column.dtype.kind == "f"]
    codes += (
        (x.astype(np.intp, copy=False), int(x.max(initial=0)) + 1) for x in counts if x.dtype.kind != "f"
    )
    return [*joint_codes(codes), *table.numbers.values(), *amounts]


def combinations(columns: list[Coded], size: int) -> tuple[list[tuple[str | None, ...]], Ints]:
    """The combinations of levels that occur, and each row's."""
    chosen, number = distinct(joint_codes([(each.codes, len(each.levels) + 1) for each in columns]), size)
    texts = [np.array([*each.levels, None], object).take(each.codes.take(chosen)) for each in columns]
    return list(zip(*texts, strict=True)), number
