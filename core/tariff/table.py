"""Rating factors as arrays: levels as codes, numbers as they are."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import polars as pl

from core.errors import InputError
from core.history import factor_column
from core.tariff.arrays import Floats, Ints, distinct, joint_codes

_PROBE = 2048


@dataclass(frozen=True)
class Coded:
    """A categorical column. The codes are this table's own: each shard numbers the levels that it has."""

    levels: list[str]
    codes: Ints


@dataclass(frozen=True)
class Table:
    size: int
    coded: dict[str, Coded]
    numbers: dict[str, Floats]

    def take(self, rows: Ints) -> "Table":
        coded = {name: Coded(column.levels, column.codes.take(rows)) for name, column in self.coded.items()}
        return Table(len(rows), coded, {name: column.take(rows) for name, column in self.numbers.items()})

    def only(self, factors: Iterable[str]) -> "Table":
        names = list(factors)
        coded = {name: self.coded[name] for name in names if name in self.coded}
        return Table(self.size, coded, {name: self.numbers[name] for name in names if name in self.numbers})


def missing_factor(factor: str) -> InputError:
    return InputError("missing_factor", f"The model rates on {factor!r}, which has no value here: give one.")


def runs(column: pl.Series) -> tuple[pl.Series, Ints | None]:
    """A value for each run of equal cells, and the runs' lengths; or the column itself, if runs are short.

    A policy's periods usually lie together, so work on text can be done on several times fewer values.
    """
    head = column.head(_PROBE)
    if len(head) < _PROBE or head.rle_id()[-1] > _PROBE // 2:
        return column, None
    lengths, values = column.rle().struct.unnest()
    return values.alias(column.name), lengths.to_numpy().astype(np.intp)


def repeated(values: Ints, lengths: Ints | None) -> Ints:
    return values if lengths is None else np.repeat(values, lengths)


def encode(column: pl.Series) -> Coded:
    """A missing cell gets the code after the last level."""
    column, lengths = runs(column)
    levels = column.unique().drop_nulls().sort()
    codes = column.cast(pl.Enum(levels)).to_physical()
    if codes.has_nulls():
        codes = codes.cast(pl.UInt32).fill_null(len(levels))
    return Coded(levels.to_list(), repeated(codes.to_numpy(), lengths))


def table_of(periods: pl.DataFrame, factors: Iterable[str]) -> Table:
    coded, numbers = {}, {}
    for name in factors:
        column = periods.get_column(factor_column(name), default=None)
        if column is None:
            raise missing_factor(name)
        if column.dtype.is_numeric():
            numbers[name] = column.cast(pl.Float64).to_numpy()
        else:
            coded[name] = encode(column.cast(pl.String))
    return Table(periods.height, coded, numbers)


def combinations(columns: list[Coded], size: int) -> tuple[list[tuple[str | None, ...]], Ints]:
    """The combinations of levels that occur, and each row's."""
    chosen, number = distinct(joint_codes([(each.codes, len(each.levels) + 1) for each in columns]), size)
    texts = [np.array([*each.levels, None], object).take(each.codes.take(chosen)) for each in columns]
    return list(zip(*texts, strict=True)), number
