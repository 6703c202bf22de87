"""Applies a tariff to the factors of one row, or to those of many."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from core.errors import InputError, Notice, referral
from core.history.factors import Table, missing_factor
from core.history.periods import FactorValue
from core.numerics.arrays import Floats
from core.numerics.masks import (
    Many,
    Number,
    Value,
    Whole,
    each,
    each_number,
    either,
    given,
    known,
    looked_up,
    not_,
    said,
    where,
)
from core.tariff.terms import (
    INTERCEPT,
    NO_BAND,
    Bands,
    Categorical,
    Fractional,
    Gap,
    Interaction,
    Linear,
    Shrunk,
    Term,
    mains_of,
    product_names,
)
from core.text import as_text, level_key, level_outline

# Far beyond any frequency or cost, and small enough for its exponential to be squared.
_LIMIT = 100.0


class Evaluated(NamedTuple):
    """The logarithm of a tariff's value. Where there is a `problem`, it is 0 and means nothing."""

    linear: Number
    problem: Value = None
    warnings: Value = None  # a tuple of them


class _Part(NamedTuple):
    """What one factor brings to a row: the place and the value of each of its columns that is not 0."""

    columns: Sequence[tuple[Whole, Number]]
    problem: Value = None
    warning: Value = None


def _unseen(term: Categorical, level: FactorValue) -> InputError:
    if level is None:
        return missing_factor(term.factor)
    known = ", ".join(map(repr, list(term.places)[:8])) + (", …" if len(term.places) > 8 else "")
    return InputError(
        "unseen_level",
        f"The model has not seen the level {as_text(level)!r} of {term.factor!r}. "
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


def _named(term: Interaction | Shrunk, levels: Sequence[str | None]) -> str:
    return " with ".join(
        f"{level!r} of {factor!r}" for factor, level in zip(term.factors, levels, strict=True)
    )


def _new_pair(term: Interaction, *levels: str | None) -> Notice:
    message = f"The model has not seen {_named(term, levels)}: no interaction applies."
    return Notice(code="unseen_combination", message=message)


def _new_shrunk(term: Shrunk, *levels: str | None) -> Notice:
    message = f"The model has not seen {_named(term, levels)}: its relativity is 1."
    if (place := term.outlines.get(tuple(level_outline(x or "") for x in levels))) is None:
        return Notice(code="unseen_shrunk_level", message=message)
    return referral("similar_levels", f"{message} If it is {_named(term, term.levels[place])}, spell it so.")


def _number(factors: Mapping[str, Value], name: str) -> tuple[Number, Value]:
    """A numeric factor, which is NaN for a gap, with any refusal. A factor that is forgotten is no gap."""
    if type(value := factors.get(name)) is np.ndarray:
        return value, None
    if value is None:
        return math.nan, None if name in factors else missing_factor(name)
    try:
        if math.isfinite(number := float(value)):
            return number, None
    except (ValueError, OverflowError):
        pass
    return math.nan, InputError(
        "invalid_factor", f"{name!r} is numeric, and {value!r} is not a finite number."
    )


@lru_cache(maxsize=4096, typed=True)  # each set of a table's policies looks up all of its levels
def _key_of(level: str | float) -> str:
    return level_key(as_text(level))


def _of_level(function: Callable[[Any], int], level: Value) -> Whole:
    """Does `each_number` for a column of levels, which has them all listed already."""
    if type(level) is Many:
        return np.array([*map(function, level.values)]).take(level.codes)
    return function(level)


def _together(*notices: Notice | None) -> tuple[Notice, ...] | None:
    return tuple(dict.fromkeys(filter(None, notices))) or None


class Evaluator:
    """A tariff's terms with their effects, as lookup tables.

    Each table ends with a 0, for what is not in it.
    """

    def __init__(self, terms: tuple[Term, ...], beta: Mapping[str, float]) -> None:
        def effects(names: Sequence[str]) -> list[float]:
            return [*(beta.get(name, 0.0) for name in names), 0.0]

        self.intercept, self.mains = beta[INTERCEPT], mains_of(terms)
        self.effects = {name: np.array(effects(main.names)) for name, main in self.mains.items()}
        self.gaps = {main.of: main for main in self.mains.values() if isinstance(main, Gap)}
        self.places: dict[str, dict[str, int]] = {}
        self.levels: dict[str, list[str | None]] = {}
        for name, main in self.mains.items():
            if isinstance(main, Categorical):
                self.places[name] = {level_key(level): place for level, place in main.places.items()}
            if isinstance(main, Categorical | Bands):
                self.levels[name] = [*main.levels, NO_BAND if isinstance(main, Bands) else None]
        self.products = [
            (term, np.array([*map(effects, names), [0.0] * (len(names[0]) + 1)]), set(term.unseen))
            for term in terms
            if isinstance(term, Interaction)
            and (names := product_names(*map(self.mains.__getitem__, term.factors)))
        ]
        self.shrunk = [
            (term, {row: math.log(term.relativities[place]) for row, place in term.places.items()})
            for term in terms
            if isinstance(term, Shrunk)
        ]

    def of(self, factors: Mapping[str, Value]) -> Evaluated:
        """Adds up the effects: of each factor, of each interaction, and of each shrunk term."""
        value, problem, notes = self.intercept, None, []
        parts = {name: self._part(main, factors) for name, main in self.mains.items()}
        for name, part in parts.items():
            value = value + sum(looked_up(self.effects[name], place) * x for place, x in part.columns)
            problem = either(problem, part.problem)
            notes.append(part.warning)

        def level(name: str) -> Value:
            """A factor's level, or its band. Merged levels go by their one name."""
            if name not in self.levels:
                return each(lambda own: own if own is None else as_text(own), factors.get(name))
            place = parts[name].columns[0][0]
            return Many(self.levels[name], place) if type(place) is np.ndarray else self.levels[name][place]

        for term, matrix, unseen in self.products:
            (first, second), width = (parts[name].columns for name in term.factors), matrix.shape[1]
            value = value + sum(
                looked_up(matrix.ravel(), i * width + j) * x * y for i, x in first for j, y in second
            )
            if unseen:
                levels = [*map(level, term.factors)]
                notes.append(said(each_number(partial(_is_among, unseen), *levels), _new_pair, term, *levels))
        for shrunk, logs in self.shrunk:
            levels = [*map(level, shrunk.factors)]
            for name, own in zip(shrunk.factors, levels, strict=True):
                problem = either(problem, said(not_(given(own)), missing_factor, name))
            found = each_number(partial(_shrunk_effect, logs), *levels)
            value = value + where(known(found), found, 0.0)
            notes.append(said(not_(known(found)), _new_shrunk, shrunk, *levels))
        problem = either(problem, said(not_(abs(value) < _LIMIT), _extreme))
        return Evaluated(where(given(problem), 0.0, value), problem, each(_together, *notes))

    @np.errstate(invalid="ignore", over="ignore")
    def of_table(self, table: Table) -> Evaluated:
        """Does `of` for the rows of a table."""
        levels = {name: Many([*own.levels, None], own.codes) for name, own in table.coded.items()}
        return self.of({**levels, **table.numbers})

    def linears(self, table: Table) -> Floats:
        """The logarithm of the tariff's value in each row, or NaN where it has none."""
        linear, problem, _ = self.of_table(table)
        return np.zeros(table.size) + where(given(problem), math.nan, linear)  # type: ignore[no-any-return]

    def _place(self, name: str, level: FactorValue) -> int:
        unseen = len(self.levels[name]) - 1
        return unseen if level is None else self.places[name].get(_key_of(level), unseen)

    def _part(
        self, main: Categorical | Bands | Gap | Linear | Fractional, factors: Mapping[str, Value]
    ) -> _Part:
        if isinstance(main, Categorical):
            place = _of_level(partial(self._place, main.factor), level := factors.get(main.factor))
            return _Part([(place, 1.0)], said(place == len(main.levels), _unseen, main, level))
        if isinstance(main, Gap):
            number, problem = _number(factors, main.of)
            return _Part([(1 - known(number), 1.0)], problem)
        number, problem = _number(factors, main.factor)
        if (gap := self.gaps.get(main.factor)) is None:
            problem = either(problem, said(not_(known(number)), _unseen_gap, main.factor))
        elif gap.value is not None:
            number = where(known(number), number, gap.value)
        if isinstance(main, Bands):  # a gap is in no band
            band = sum(number >= cut for cut in main.cuts)
            return _Part([(where(known(number), band, len(main.cuts) + 1), 1.0)], problem)
        held = None
        if isinstance(main, Fractional):
            above = number > main.range[1]
            held = said(above | (number < main.range[0]), _held, main, above)
        return _Part([*enumerate(main.columns(number))], problem, held)


def _is_among(cells: set[tuple[str, str]], *levels: str | None) -> bool:
    return levels in cells


def _shrunk_effect(logs: Mapping[tuple[str, ...], float], *levels: str | None) -> float:
    return logs.get(tuple(level_key(level or "") for level in levels), math.nan)
