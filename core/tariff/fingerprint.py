"""A hash of rows that does not depend on their order, on the sharding, or on any library's version."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from core.tariff.arrays import Hashes, bits


def mix(words: Hashes) -> Hashes:
    """SplitMix64's finaliser."""
    words = words + np.uint64(0x9E3779B97F4A7C15)
    words ^= words >> np.uint64(30)
    words *= np.uint64(0xBF58476D1CE4E5B9)
    words ^= words >> np.uint64(27)
    words *= np.uint64(0x94D049BB133111EB)
    words ^= words >> np.uint64(31)
    return words


def combine(columns: Iterable[Hashes], size: int) -> Hashes:
    found = np.zeros(size, np.uint64)
    for column in columns:
        found = mix(found + column)
    return found


def text_hashes(texts: pl.Series) -> Hashes:
    """The sum of a hash of each byte with its position."""
    if texts.is_empty():
        return np.zeros(0, np.uint64)
    lengths = texts.str.len_bytes().to_numpy().astype(np.int64) + 1
    data = np.frombuffer((texts.str.join("\n").item() + "\n").encode(), np.uint8)
    starts = lengths.cumsum() - lengths
    keys = np.arange(len(data)) - np.repeat(starts, lengths)
    keys <<= 8
    keys += data
    table = mix(np.arange(256 * lengths.max(), dtype=np.uint64))
    return np.add.reduceat(table.take(keys), starts)


def column_hashes(column: pl.Series) -> Hashes:
    if column.dtype == pl.String:
        return text_hashes(column.fill_null("\x00"))
    return bits(column.to_physical().cast(pl.Float64).fill_null(np.inf).to_numpy())


def digest(columns: Iterable[Hashes], size: int) -> int:
    """Digests add up over shards, modulo 2⁶⁴."""
    return int(combine(columns, size).sum())
