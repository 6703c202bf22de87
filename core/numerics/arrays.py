"""This module names the array types, and adds up and numbers equal rows quickly."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Hashes = NDArray[np.uint64]

_ODD = np.uint64(0x9E3779B97F4A7C15)
_ROWS_AT_ONCE = 48_000
_CACHED_WIDTH = 16  # most columns have few values, so the first table is small enough for the cache


def sums(index: Ints, weights: Floats, size: int) -> Floats:
    """Add up the weights that share an index."""
    return np.bincount(index, weights, size).astype(np.float64, copy=False)


def gapped(values: Floats) -> list[float | None]:
    """List the values for JSON, with None for each that is not finite."""
    return [value if math.isfinite(value) else None for value in values.tolist()]


def counts_before(values: NDArray[Any]) -> Ints:
    """Return the running total of flags or whole numbers: before each one, and then of all."""
    found = np.zeros(len(values) + 1, np.intp)
    found[1:] = values
    return found.cumsum(out=found)


def pairs_within(owner: Ints) -> Iterator[tuple[Ints, Ints]]:
    """Yield each pair of rows with one owner, whose rows lie together, in batches that fit the cache."""
    has_next = np.append(owner[:-1] == owner[1:], False)
    for first in np.array_split(np.arange(len(owner)), 1 + len(owner) // _ROWS_AT_ONCE):
        second, apart = first, 0
        while len(first := first.compress(has_next.take(second))):
            second = first + (apart := apart + 1)
            yield first, second


def bits(column: NDArray[Any]) -> Hashes:
    """Turn numbers into 64-bit words that are equal when the numbers are. Adding 0 turns −0 into 0."""
    if column.dtype.kind == "f":
        return np.asarray(column + 0.0, np.float64).view(np.uint64)
    return column.view(np.uint64) if column.itemsize == 8 else column.astype(np.uint64)


def distinct(columns: Sequence[NDArray[Any]], size: int) -> tuple[Ints, Ints]:
    """Number the distinct rows. Return one row that stands for each, and every row's number.

    A hash table in NumPy, several times faster than sorting. One row stands for each slot; those
    equal to it are settled, and the others try again with another hash.
    """
    if not columns or not size:
        return np.zeros(min(size, 1), np.intp), np.zeros(size, np.intp)
    keys = [bits(column) for column in columns]
    if len(keys) == 1 and (largest := int(keys[0].max())) < min(4 * size, 1 << _CACHED_WIDTH):
        return _number_slots(keys[0].view(np.int64), largest + 1)  # small codes are their own hashes
    return _settle(keys, int(_ODD), _CACHED_WIDTH)


def _number_slots(slot: Ints, size: int) -> tuple[Ints, Ints]:
    table = np.full(size, -1, np.intp)
    table[slot] = np.arange(len(slot))
    used = np.flatnonzero(table >= 0)
    chosen = table.take(used)
    table[used] = np.arange(len(used))
    return chosen, table.take(slot)


def _settle(keys: list[Hashes], multiplier: int, widest: int = 32) -> tuple[Ints, Ints]:
    size = len(keys[0])
    hashed = keys[0] * np.uint64(multiplier)
    spare = np.empty_like(hashed)
    for key in keys[1:]:
        hashed ^= np.right_shift(hashed, np.uint64(29), out=spare)
        hashed += key
        hashed *= np.uint64(multiplier)
    width = min(size.bit_length() + 1, widest)
    hashed >>= np.uint64(64 - width)
    chosen, number = _number_slots(hashed.view(np.int64), 1 << width)
    differs = np.zeros(size, bool)
    for key in keys:
        differs |= key.take(chosen).take(number, out=spare, mode="wrap") != key
    if len(left := np.flatnonzero(differs)):
        more, own = _settle([key.take(left) for key in keys], multiplier * int(_ODD) % 2**64)
        number[left] = own + len(chosen)
        chosen = np.append(chosen, left.take(more))
    return chosen, number


def all_differ(hashes: Hashes) -> bool:
    """Say whether no hash repeats. Only the few that share their first bits with another are sorted."""
    width = len(hashes).bit_length() + 2
    slot, own = (hashes >> np.uint64(64 - width)).view(np.int64), np.arange(len(hashes), dtype=np.int32)
    table = np.empty(1 << width, np.int32)
    table[slot] = own
    winner = table.take(slot)
    lost = np.flatnonzero(winner != own)
    losers = hashes.take(lost)
    return bool((losers != hashes.take(winner.take(lost))).all() and np.diff(np.sort(losers)).all())


def joint_codes(codes: Sequence[tuple[Ints, int]]) -> list[Ints]:
    """Pack columns of codes, each with its count of values, into as few columns as will hold them."""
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
