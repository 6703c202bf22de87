"""Array types, and the numbering of equal rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Hashes = NDArray[np.uint64]

_ODD = np.uint64(0x9E3779B97F4A7C15)


def sums(index: Ints, weights: Floats, size: int) -> Floats:
    """The total weight at each index."""
    return np.bincount(index, weights, size).astype(np.float64, copy=False)


def bits(column: NDArray[Any]) -> Hashes:
    """Equal numbers as equal 64-bit words. Adding 0 turns −0 into 0."""
    if column.dtype.kind == "f":
        return np.add(column, 0.0, dtype=np.float64).view(np.uint64)
    return column.view(np.uint64) if column.itemsize == 8 else column.astype(np.uint64)


def distinct(columns: Sequence[NDArray[Any]], size: int) -> tuple[Ints, Ints]:
    """Number the distinct rows: one row that stands for each, and every row's number.

    A hash table in NumPy, several times faster than sorting. All rows write their position into their slot;
    those equal to the slot's last writer are settled, and the others try again with another hash.
    """
    if not columns or not size:
        return np.zeros(min(size, 1), np.intp), np.zeros(size, np.intp)
    keys = [bits(column) for column in columns]
    twin = pending = np.arange(size)
    multiplier = int(_ODD)
    while count := len(pending):
        slot = keys[0] * np.uint64(multiplier)
        for key in keys[1:]:
            slot ^= slot >> np.uint64(29)
            slot += key
            slot *= np.uint64(multiplier)
        width = count.bit_length() + 1
        slot >>= np.uint64(64 - width)
        table = np.empty(1 << width, np.int32)
        table[slot.view(np.int64)] = np.arange(count, dtype=np.int32)
        found = table.take(slot.view(np.int64)).astype(np.intp)
        differs = keys[0].take(found) != keys[0]
        for key in keys[1:]:
            differs |= key.take(found) != key
        if count == size:
            twin = found
        else:
            twin[pending] = pending.take(found)
        left = np.flatnonzero(differs)
        pending, keys = pending.take(left), [key.take(left) for key in keys]
        multiplier = multiplier * int(_ODD) % 2**64
    chosen = np.flatnonzero(twin == np.arange(size))
    number = np.empty(size, np.intp)
    number[chosen] = np.arange(len(chosen))
    return chosen, number.take(twin)


def joint_codes(codes: Sequence[tuple[Ints, int]]) -> list[Ints]:
    """Columns of codes, each with its count of values, packed into as few columns as will hold them."""
    packed: list[Ints] = []
    room = 0
    for column, count in codes:
        if packed and room * count < 2**62:
            packed[-1] *= count
            packed[-1] += column
            room *= count
        else:
            packed.append(column.astype(np.int64))
            room = count
    return packed
