"""Applying a tariff to one row in plain Python, or to a table in NumPy, with the same results."""

import math
from bisect import bisect_right
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from core.errors import InputError, Notice
from core.history.factors import Coded, Table, combinations, missing_factor
from core.history.periods import FactorValue
from core.numerics.arrays import Bools, Floats, distinct
from core.tariff.terms import (
    INTERCEPT,
    NO_BAND,
    Bands,
    Categorical,
    Discrete,
    Fractional,
    Gap,
    Interaction,
    Shrunk,
    Term,
    mains_of,
    numbers_of,
    product_names,
)
from core.text import as_text, level_key

# Far beyond any frequency or cost, and small enough for its exponential to be squared.
_LIMIT = 100.0
_SCHEMA = {"row": pl.Int64(), "code": pl.String(), "message": pl.String(), "refer": pl.Boolean()}
NO_NOTES = pl.DataFrame(schema=_SCHEMA)


@dataclass(frozen=True)
class Frequencies:
    """A tariff's value for each row, with notes that have `row`, `code`, `message` and `refer`.

    An error gives NaN.
    """

    values: Floats
    errors: pl.DataFrame
    warnings: pl.DataFrame


def _unseen(term: Categorical, level: str | None) -> InputError:
    if level is None:
        return missing_factor(term.factor)
    known = ", ".join(map(repr, list(term.places)[:8])) + (", …" if len(term.places) > 8 else "")
    return InputError(
        "unseen_level",
        f"The model has not seen the level {level!r} of {term.factor!r}. "
        f"Use one that it knows ({known}), or train on data that has this one.",
    )


def _unseen_gap(factor: str) -> InputError:
    return InputError(
        "missing_factor",
        f"{factor!r} has no value here, and the model saw no such gap in training, so it has no relativity "
        "for one. Give a value, or train on data with gaps.",
    )


def _extreme() -> InputError:
    return InputError(
        "extreme_factors",
        "These factors give a frequency beyond all reason: check the units of the numeric ones.",
    )


def _held(term: Fractional, above: bool) -> Notice:
    side, edge = ("above", term.range[1]) if above else ("below", term.range[0])
    return Notice(
        code="outside_training_range",
        message=f"{term.factor!r} is {side} the range seen in training, so it is rated as {edge:g}.",
    )


def _new(factors: tuple[str, ...], levels: tuple[str | None, ...], shrunk: bool) -> Notice:
    cell = " with ".join(f"{level!r} of {factor!r}" for factor, level in zip(factors, levels, strict=True))
    if shrunk:
        return Notice(
            code="unseen_shrunk_level", message=f"The model has not seen {cell}: its relativity is 1."
        )
    return Notice(
        code="unseen_combination", message=f"The model has not seen {cell}: no interaction applies."
    )


def _warn(warnings: list[Notice] | None, notice: Notice) -> None:
    if warnings is not None and notice not in warnings:
        warnings.append(notice)


def _number(factors: Mapping[str, FactorValue], name: str) -> float:
    value = factors.get(name)
    if value is None:
        raise _unseen_gap(name) if name in factors else missing_factor(name)
    try:
        number = float(value)
    except (ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError("invalid_factor", f"{name!r} is numeric, and {value!r} is not a finite number.")
    return number


def _level(factors: Mapping[str, FactorValue], name: str) -> str:
    if (value := factors.get(name)) is None:
        raise missing_factor(name)
    return as_text(value)


def notes(where: Bools, about: Any, describe: Callable[[Any], InputError | Notice]) -> list[pl.DataFrame]:
    """A note for each row in `where`, worded once for each distinct value of the array `about`."""
    rows = np.flatnonzero(where)
    if not len(rows):
        return []
    chosen, number = distinct([about[rows]], len(rows))
    said = [describe(value) for value in about[rows[chosen]].tolist()]
    worded = [
        pl.Series("code", [each.code for each in said], pl.String),
        pl.Series("message", [each.message if isinstance(each, Notice) else each.detail for each in said]),
        pl.Series("refer", [isinstance(each, Notice) and each.severity == "refer" for each in said]),
    ]
    places = pl.Series(number.astype(np.uint32))
    return [pl.DataFrame([pl.Series("row", rows, pl.Int64), *(each.gather(places) for each in worded)])]


def _in_row_order(found: list[pl.DataFrame]) -> pl.DataFrame:
    return pl.concat(found).sort("row", maintain_order=True) if found else NO_NOTES


class Evaluator:
    """Applies a tariff to one row or to a table, from lookup tables that it builds once."""

    def __init__(self, terms: tuple[Term, ...], beta: Mapping[str, float]) -> None:
        self.intercept = beta[INTERCEPT]
        self.mains = mains_of(terms)
        self.effects = {
            name: [beta.get(column, 0.0) for column in main.names] for name, main in self.mains.items()
        }
        self.levels = {name: main.levels for name, main in self.mains.items() if isinstance(main, Discrete)}
        self.gaps = {main.of: main for main in self.mains.values() if isinstance(main, Gap)}
        self.levels |= {name: (*self.levels[name], NO_BAND) for name in self.gaps if name in self.levels}
        spelled = {name: main.places for name, main in self.mains.items() if isinstance(main, Categorical)}
        self.keys = {name: {level_key(x): i for x, i in places.items()} for name, places in spelled.items()}
        # The stored spelling is nearly always the one asked for, which spares making a key.
        self.plan: list[tuple[str, Any, list[float], dict[Any, int] | None]] = [
            (name, main, self.effects[name], spelled.get(name))
            for name, main in self.mains.items()
            if not isinstance(main, Gap)
        ]
        self.products = [
            (
                term,
                # Padded for the code of an unseen level, or of a gap among bands.
                np.pad(
                    [
                        [beta.get(name, 0.0) for name in row]
                        for row in product_names(*map(self.mains.__getitem__, term.factors))
                    ],
                    (0, 1),
                ).tolist(),
                set(term.unseen),
            )
            for term in terms
            if isinstance(term, Interaction)
        ]
        self.shrunk: list[tuple[Shrunk, dict[tuple[str, ...], float]]] = [
            (term, {row: math.log(term.relativities[place]) for row, place in term.places.items()})
            for term in terms
            if isinstance(term, Shrunk)
        ]

    def one(self, factors: Mapping[str, FactorValue], warnings: list[Notice] | None) -> float:
        value = self.intercept
        parts: dict[str, Any] = {}  # a level's position, or a numeric factor's columns
        for name, gap in self.gaps.items():
            if name not in factors:  # a factor that is forgotten is no gap
                raise missing_factor(name)
            is_gap = factors[name] is None
            value += self.effects[gap.factor][is_gap]
            if is_gap and gap.value is not None:
                factors = {**factors, name: gap.value}
            elif is_gap and name in self.levels:
                parts[name] = len(self.effects[name])
        for name, main, effects, spelled in self.plan:
            if spelled is not None:
                index = spelled.get(factors.get(name))
                if index is None:
                    index = self.keys[name].get(level_key(level := _level(factors, name)))
                    if index is None:
                        raise _unseen(main, level)
                parts[name] = index
                value += effects[index]
                continue
            if name in parts:  # a gap, which is in no band
                continue
            number = _number(factors, name)
            if main.kind == "linear":
                parts[name] = (number,)
                value += effects[0] * number
            elif main.kind == "bands":
                parts[name] = bisect_right(main.cuts, number)
                value += effects[parts[name]]
            else:
                if not main.range[0] <= number <= main.range[1]:
                    _warn(warnings, _held(main, number > main.range[1]))
                parts[name] = main.row(number)
                value += sum(effect * x for effect, x in zip(effects, parts[name], strict=True))
        for term, matrix, unseen in self.products:
            first, second = (parts[name] for name in term.factors)
            rows, columns = (
                ((part, 1.0),) if isinstance(part, int) else tuple(enumerate(part))
                for part in (first, second)
            )
            value += sum(matrix[i][j] * x * y for i, x in rows for j, y in columns)
            if unseen and (pair := tuple(self.levels[name][parts[name]] for name in term.factors)) in unseen:
                _warn(warnings, _new(term.factors, pair, shrunk=False))
        for shrunk, logs in self.shrunk:
            levels = tuple(
                self.levels[name][parts[name]] if name in self.levels else _level(factors, name)
                for name in shrunk.factors
            )
            if (log := logs.get(tuple(map(level_key, levels)))) is None:
                _warn(warnings, _new(shrunk.factors, levels, shrunk=True))
            else:
                value += log
        if not -_LIMIT < value < _LIMIT:
            raise _extreme()
        return value

    @np.errstate(invalid="ignore", over="ignore")
    def many(self, table: Table) -> Frequencies:
        values = np.full(table.size, self.intercept)
        errors: list[pl.DataFrame] = []
        warnings: list[pl.DataFrame] = []
        parts: dict[str, Coded | list[Floats]] = {}
        for name, main in self.mains.items():
            if isinstance(main, Categorical):
                parts[name] = coded = main.code(table)
                own = table.coded[name]
                errors += notes(coded.codes == len(main.levels), own.codes, partial(_unseen_code, main, own))
                values += np.array([*self.effects[name], 0.0]).take(coded.codes)
                continue
            if isinstance(main, Gap):
                values += np.take(self.effects[name], main.code(table).codes)
                continue
            numbers = numbers_of(name, self.mains, table)
            absent = np.isinf(numbers) if name in self.gaps else ~np.isfinite(numbers)
            errors += notes(absent, numbers, partial(_no_number, name))
            if isinstance(main, Bands):
                parts[name] = coded = main.code(table)
                values += np.array([*self.effects[name], 0.0]).take(coded.codes)
                continue
            if isinstance(main, Fractional):
                above = numbers > main.range[1]
                warnings += notes(above | (numbers < main.range[0]), above, partial(_held, main))
            parts[name] = columns = main.columns(numbers)
            values += sum(effect * x for effect, x in zip(self.effects[name], columns, strict=True))
        for term, matrix, unseen in self.products:
            first, second = (parts[name] for name in term.factors)
            padded = np.array(matrix)
            for i, x in _factors_of_product(first):
                for j, y in _factors_of_product(second):
                    values += padded[i, j] * x * y
            if unseen and isinstance(first, Coded) and isinstance(second, Coded):
                cells, number = combinations([first, second], table.size)
                new = np.array([cell in unseen for cell in cells], bool)
                warnings += notes(new.take(number), number, partial(_new_cell, term.factors, cells, False))
        for shrunk, logs in self.shrunk:
            coded_columns = [
                part if isinstance(part := parts.get(name), Coded) else table.coded[name]
                for name in shrunk.factors
            ]
            for name, coded in zip(shrunk.factors, coded_columns, strict=True):
                absent = coded.codes == len(coded.levels)
                errors += notes(absent, absent, partial(_absent, name))
            cells, number = combinations(coded_columns, table.size)
            found = np.array(
                [logs.get(tuple(level_key(x or "") for x in cell), np.nan) for cell in cells]
            ).take(number)
            warnings += notes(np.isnan(found), number, partial(_new_cell, shrunk.factors, cells, True))
            values += np.nan_to_num(found)
        extreme = ~(np.abs(values) < _LIMIT)
        errors += notes(extreme, extreme, lambda _: _extreme())
        if not errors:
            return Frequencies(values, NO_NOTES, _in_row_order(warnings))
        return failing(values, errors, _in_row_order(warnings))


def failing(values: Floats, errors: list[pl.DataFrame], warnings: pl.DataFrame) -> Frequencies:
    """Leaves each row that has errors with the first of them, no value and no warning."""
    failed = _in_row_order(errors).unique("row", keep="first", maintain_order=True)
    values[failed["row"].to_numpy()] = np.nan
    return Frequencies(values, failed, warnings.join(failed, on="row", how="anti", maintain_order="left"))


def _factors_of_product(part: Coded | list[Floats]) -> list[tuple[Any, Any]]:
    return [(part.codes, 1.0)] if isinstance(part, Coded) else list(enumerate(part))


def _absent(factor: str, _: bool) -> InputError:
    return missing_factor(factor)


def _no_number(factor: str, value: float) -> InputError:
    return _unseen_gap(factor) if math.isnan(value) else missing_factor(factor)


def _unseen_code(term: Categorical, column: Coded, code: int) -> InputError:
    return _unseen(term, column.levels[code] if code < len(column.levels) else None)


def _new_cell(
    factors: tuple[str, ...], cells: list[tuple[str | None, ...]], shrunk: bool, index: int
) -> Notice:
    return _new(factors, cells[index], shrunk)
