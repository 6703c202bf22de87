"""Lets one formula serve one policy and a million.

The engine's values are plain numbers for one policy, and arrays with an entry for each of many policies. A
condition is then a mask: `True` or `False`, or an array of them. `+`, `<`, `&` and `|` already work on both.
This module adds what does not: `if` becomes `where`, `max` becomes `most`, and so on.
`if anywhere(mask)` skips work that no policy needs. `each` calls a plain function once for each distinct
case, which is how a scale moves in exact decimals.

>>> where(3 > 2, 0.9, 1.0)
0.9
>>> where(np.array([3, 1]) > 2, 0.9, 1.0)
array([0.9, 1. ])
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import is_dataclass
from itertools import repeat
from operator import eq, itemgetter
from typing import Any, TypeVar

import numpy as np

from core.numerics.arrays import Bools, Floats, Ints, distinct, joint_codes

# Each is a plain value for one policy, and an array or a `Many` for several.
Number = Any
Whole = Any
Mask = Any
Value = Any

_Record = TypeVar("_Record")
_ARRAY = np.ndarray
_count = np.count_nonzero  # several times quicker than `any`


class Many:
    """Objects that an array cannot hold, such as texts or warnings: policy `i` has `values[codes[i]]`."""

    __slots__ = ("codes", "values")

    def __init__(self, values: Any, codes: Ints) -> None:
        self.values, self.codes = values, codes


_FIRST, _FEW_VALUES = itemgetter(0), 256
_PLURAL = frozenset((Many, _ARRAY))


def most(first: Number, second: Number) -> Number:
    """The larger of two numbers."""
    if type(first) is _ARRAY or type(second) is _ARRAY:
        return np.maximum(first, second)
    return first if first > second else second


def least(first: Number, second: Number) -> Number:
    """The smaller of two numbers."""
    if type(first) is _ARRAY or type(second) is _ARRAY:
        return np.minimum(first, second)
    return first if first < second else second


def exp(power: Number) -> Number:
    return np.exp(power) if type(power) is _ARRAY else math.exp(power if power < 709 else 709)


def log(number: Number) -> Number:
    return np.log(number) if type(number) is _ARRAY else math.log(number)


def floor(number: Number) -> Number:
    return np.floor(number) if type(number) is _ARRAY else number // 1


def looked_up(table: Floats, place: Whole) -> Number:
    """A table's entry. A place beyond either end gives that end."""
    return (
        table.take(place, mode="clip")
        if type(place) is _ARRAY
        else table.item(min(max(place, 0), len(table) - 1))
    )


def known(number: Number) -> Mask:
    """Whether a number is known. An unknown one is NaN, which equals nothing."""
    return number == number


def not_(mask: Mask) -> Mask:
    return mask ^ True


def anywhere(mask: Mask) -> bool:
    """Whether a condition holds for any policy. Work that no policy needs can then be skipped."""
    return mask is True or (mask is not False and bool(_count(mask)))


def where(mask: Mask, yes: Value, no: Value) -> Value:
    """For each policy, `yes` if the condition holds and `no` if it does not."""
    if mask is True or yes is no:
        return yes
    if mask is False or not (count := _count(mask)):
        return no
    if count == mask.size:
        return yes
    if isinstance(yes, _ARRAY | int | float) and isinstance(no, _ARRAY | int | float):
        return np.where(mask, yes, no)
    if is_dataclass(yes):
        return merged(mask, yes, no)
    yes, no = (x if isinstance(x, Many) else Many([x], np.zeros(1, np.intp)) for x in (yes, no))
    if yes.values is no.values:
        return type(yes)(yes.values, np.where(mask, yes.codes, no.codes))
    values, codes = [*yes.values, *no.values], np.where(mask, yes.codes, no.codes + len(yes.values))
    if len(values) <= _FEW_VALUES:
        return Many(values, codes)
    chosen, case = distinct([codes], len(codes))  # or the unused ones would double at each term of a walk
    return Many([values[code] for code in codes.take(chosen).tolist()], case)


def merged(mask: Mask, yes: _Record, no: _Record) -> _Record:
    """Applies `where` to each field of two records of one dataclass."""
    if mask is True:
        return yes
    if mask is False or not (count := _count(mask)):
        return no
    if count == mask.size:
        return yes
    assert is_dataclass(yes)
    fields = (where(mask, getattr(yes, name), getattr(no, name)) for name in yes.__dataclass_fields__)
    return type(yes)(*fields)  # type: ignore[misc]


def each(function: Callable[..., Any], *arguments: Value) -> Value:
    """Calls a plain function for each policy. With many, it is called once for each distinct case.

    >>> each(str.upper, Many(["a", "b"], np.array([1, 1, 0]))).values
    ['A', 'B']
    """
    for argument in arguments:
        if type(argument) in _PLURAL:
            return _each_case(function, arguments)
    return function(*arguments)


def _each_case(function: Callable[..., Any], arguments: Sequence[Value]) -> Value:
    # Codes and flags are packed into one small number, which needs no hashing.
    coded = [(x.codes, len(x.values)) for x in arguments if type(x) is Many]
    arrays = [x for x in arguments if type(x) is _ARRAY]
    columns = joint_codes([*coded, *((x, 2) for x in arrays if x.dtype == bool)])
    columns += [x for x in arrays if x.dtype != bool and _count(x != x[:1])]
    chosen, case = distinct(columns, len(coded[0][0] if coded else arrays[0]))
    results: dict[Any, int] = {}
    cases = zip(*(_entries(argument, chosen) for argument in arguments), strict=False)
    codes = [results.setdefault(function(*given), len(results)) for given in cases]
    return next(iter(results)) if len(results) == 1 else Many(list(results), np.array(codes, int).take(case))


def _entries(value: Value, places: Ints) -> Any:
    if type(value) is Many:
        return [value.values[code] for code in value.codes.take(places).tolist()]
    return value.take(places).tolist() if type(value) is _ARRAY else repeat(value)


def entries(value: Value, mask: Bools) -> list[tuple[int, Any]]:
    """The number and the value of each policy for which a condition holds."""
    places = np.flatnonzero(mask)
    return list(zip(places.tolist(), _entries(value, places), strict=False))


def each_number(function: Callable[..., Any], *arguments: Value) -> Number:
    """Does `each` for a function that gives a number, or true or false."""
    for argument in arguments:
        if type(argument) in _PLURAL:
            found = _each_case(function, arguments)
            return np.array(found.values).take(found.codes) if type(found) is Many else found
    return function(*arguments)


def given(value: Value) -> Mask:
    """Whether a value is there, and not None."""
    if type(value) is Many:
        return np.array([entry is not None for entry in value.values], bool).take(value.codes)
    return value is not None


def same(first: Value, second: Value) -> Mask:
    """Whether two values are equal, for each policy."""
    if type(first) is Many and type(second) is Many and first.values is second.values:
        return first.codes == second.codes
    if type(first) is Many and type(second) not in _PLURAL and len(first.values) <= len(first.codes):
        return np.array([entry == second for entry in first.values], bool).take(first.codes)
    return each_number(eq, first, second)


def either(first: Value, second: Value) -> Value:
    """The first value where it is given, else the second."""
    if first is None or second is None:
        return first if second is None else second
    return where(given(first), first, second)


def said(mask: Mask, wording: Callable[..., Any], *about: Value) -> Value:
    """A warning or an error for each policy for which a condition holds, and None for the others."""
    if mask is False or not anywhere(mask):
        return None
    if type(mask) is not _ARRAY:
        return each(wording, *about)
    places = np.flatnonzero(mask)
    found = each(wording, *(_taken(value, places) for value in about))
    values, codes = (found.values, found.codes) if type(found) is Many else ([found], 0)
    spread = np.zeros(len(mask), np.intp)
    spread[places] = codes + 1
    return Many([None, *values], spread)


def _taken(value: Value, places: Ints) -> Value:
    if type(value) is Many:
        return Many(value.values, value.codes.take(places))
    return value.take(places) if type(value) is _ARRAY else value


def stacked(rows: Sequence[Number], *beside: Number) -> Floats:
    """A matrix with a row for each number, and a column for each policy that they or those `beside` have."""
    policies = next((len(row) for row in (*beside, *rows) if type(row) is _ARRAY), None)
    if policies is None:
        return np.array(rows, np.float64).reshape(-1, 1)
    matrix = np.empty((len(rows), policies))
    for place, row in enumerate(rows):
        matrix[place] = row
    return matrix


def unstacked(row: Floats) -> Number:
    """A row of such a matrix as a number again."""
    return row.item() if len(row) == 1 else row


def folded(
    combine: Callable[[Number, Number], Number],
    start: float,
    size: int,
    places: Sequence[Whole],
    values: Sequence[Number],
) -> list[Number]:
    """Combines the values that share a place, for each place up to `size`.

    >>> folded(most, 0, 3, places=[2, 0, 2], values=[5, 1, 7])
    [1, 0, 7]
    """
    found: list[Number] = [start] * size
    spread = []
    for at, place in enumerate(places):
        value = values[at]
        if type(place) is _ARRAY:
            spread.append((place, value))
        else:
            found[place] = combine(found[place], value)
    if not spread:
        return found
    matrix = stacked(found, spread[0][0])
    cells, policy = matrix.reshape(-1), np.arange(matrix.shape[1])
    for place, value in spread:
        cell = place * len(policy) + policy
        cells[cell] = combine(cells.take(cell), value)
    return list(matrix)


def picked(values: Sequence[Number], places: Sequence[Whole]) -> list[Number]:
    """The value at each of some places."""
    if _ARRAY not in map(type, places):
        return [values[place] for place in places]
    matrix = stacked(values, *places)
    policy = np.arange(matrix.shape[1])
    return [matrix.take(place * len(policy) + policy) for place in places]


def places_between(rows: Sequence[Any], key: Callable[[Any], Number], low: Number, high: Number) -> range:
    """Of rows in rising order, those where some policy may have a key of `low` or more, and below `high`.

    >>> places_between([2, 4, 6, 8], abs, low=4, high=8)
    range(1, 3)
    """
    try:
        return range(bisect_left(rows, low, key=key), bisect_left(rows, high, key=key))
    except ValueError:  # an array is not simply above or below
        return _places_of_many(rows, key, low, high)


def _places_of_many(rows: Sequence[Any], key: Callable[[Any], Number], low: Number, high: Number) -> range:
    first = bisect_left(rows, True, key=lambda row: anywhere(key(row) >= low))
    return range(first, bisect_left(rows, True, key=lambda row: not anywhere(key(row) < high)))


def in_rising_order(rows: list[tuple[Number, ...]]) -> Sequence[Sequence[Number]]:
    """Sorts each policy's rows by their first number. Rows that tie keep their order."""
    if _ARRAY not in map(type, map(_FIRST, rows)):
        return sorted(rows, key=_FIRST)
    keys = stacked([row[0] for row in rows])
    cells = keys.argsort(axis=0, kind="stable") * keys.shape[1] + np.arange(keys.shape[1])
    others = [stacked(column, keys[0]) for column in list(zip(*rows, strict=True))[1:]]
    return list(zip(*(matrix.take(cells) for matrix in (keys, *others)), strict=True))
