"""A fingerprint is a hash of rows that does not depend on their order, the shards or any library."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from core.numerics.arrays import Hashes, Ints, bits

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_LOW_BYTES = np.array([256**count - 1 for count in range(9)], np.uint64)


def _mix(words: Hashes) -> Hashes:
    """Scramble the words in place, with SplitMix64's finaliser."""
    words += _GOLDEN
    shifted = words >> np.uint64(30)
    words ^= shifted
    words *= np.uint64(0xBF58476D1CE4E5B9)
    words ^= np.right_shift(words, np.uint64(27), out=shifted)
    words *= np.uint64(0x94D049BB133111EB)
    words ^= np.right_shift(words, np.uint64(31), out=shifted)
    return words


def combine(columns: Iterable[Hashes], size: int) -> Hashes:
    found, spare = np.zeros(size, np.uint64), np.empty(size, np.uint64)
    for column in columns:
        found += column
        found ^= np.right_shift(found, np.uint64(32), out=spare)
        found *= _GOLDEN
    return _mix(found)


def text_hashes(texts: pl.Series) -> Hashes:
    """Hash each text from its length and its bytes, taken eight at a time."""
    left = texts.str.len_bytes().to_numpy().astype(np.intp)
    data = texts.str.join("").item().encode() + bytes(8)
    words: Hashes = np.ndarray(len(data) - 7, "<u8", data, strides=(1,))  # one starts at every byte
    found, starts = left.view(np.uint64) * _GOLDEN, left.cumsum() - left
    rows: slice | Ints = slice(None)
    while len(left):
        found[rows] = _mix(found[rows] + (words[starts] & _LOW_BYTES.take(left, mode="clip")))
        more = np.flatnonzero(left > 8)
        rows = more if isinstance(rows, slice) else rows.take(more)
        left, starts = left.take(more) - 8, starts.take(more) + 8
    return found


def column_hashes(column: pl.Series) -> Hashes:
    if column.dtype == pl.String:
        return text_hashes(column.fill_null("\x00"))
    if column.dtype == pl.Int64 and not column.has_nulls():
        return bits(column.to_numpy())
    return bits(column.to_physical().cast(pl.Float64).fill_null(np.inf).to_numpy())


def digest(columns: Iterable[Hashes], size: int) -> int:
    """Hash all the rows into one number. The digests of shards add up, modulo 2⁶⁴."""
    return int(combine(columns, size).sum())
