"""A sketch gives quantiles without gathering rows. It holds sums on a fine grid, which add across shards."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pydantic import Field

from core.frozen import Frozen
from core.numerics.arrays import Floats, Ints

_STEP = 0.001
_PERCENTS = (1, 5, 25, 50, 75, 95, 99)


class Histogram(Frozen):
    """A histogram has `shares[i]` from `edges[i - 1]` up to `edges[i]`. Its outer bins are open."""

    edges: list[float]
    shares: list[float]


class Spread(Frozen):
    mean: float
    minimum: float
    maximum: float
    quantiles: dict[str, float] = Field(description="By percent: 1, 5, 25, 50, 75, 95, 99. Good to 0.1%.")
    histogram: Histogram


@dataclass(frozen=True)
class Sketch:
    """A sketch has in `sums[j, i]` the total of weight `j` over the values near `exp(steps[i] × 0.001)`."""

    steps: Ints
    sums: Floats

    @property
    def values(self) -> Floats:
        return np.asarray(np.exp(self.steps * _STEP))


def _collapse(steps: Ints, weights: Sequence[Floats]) -> Sketch:
    lowest = steps.min(initial=0)
    used = np.flatnonzero(np.bincount(steps - lowest))
    sums = [np.bincount(steps - lowest, weight)[used] for weight in weights]
    return Sketch(used + lowest, np.array(sums, dtype=np.float64))


def sketch(values: Floats, *weights: Floats) -> Sketch:
    """Sketch positive values. The first row of sums counts them, and the others follow `weights`."""
    steps = np.rint(np.log(np.clip(values, 1e-30, 1e30)) / _STEP).astype(np.int64)
    return _collapse(steps, [np.ones(len(values)), *weights])


def merge(parts: Sequence[Sketch]) -> Sketch:
    return _collapse(np.concatenate([p.steps for p in parts]), list(np.hstack([p.sums for p in parts])))


def tenths(table: Floats) -> Floats:
    """Merge a sketch's sums into up to ten parts, about equal in the first row, keeping ties together."""
    counts = table[0]
    tenth = ((np.cumsum(counts) - counts / 2) * 10 // counts.sum()).astype(np.int64)
    grouped = np.array([np.bincount(tenth, line) for line in table], np.float64)
    return grouped[:, grouped[0] > 0]


@dataclass(frozen=True)
class Tally:
    """A tally is one shard's part of a `Spread`."""

    sketch: Sketch
    total: float
    minimum: float
    maximum: float
    bins: Ints


def tally(values: Floats, edges: Sequence[float]) -> Tally:
    bins = np.bincount(np.searchsorted(edges, values, side="right"), minlength=len(edges) + 1)
    low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
    return Tally(sketch(values), float(values.sum()), float(low), float(high), bins)


def spread(parts: Sequence[Tally], edges: Sequence[float], shift: float = 0.0) -> Spread:
    """Describe the tallied values, at least one. `shift` is added to all, to turn ratios into changes."""
    whole = merge([part.sketch for part in parts])
    cumulated = np.cumsum(whole.sums[0])
    count = cumulated[-1]
    low, high = min(part.minimum for part in parts), max(part.maximum for part in parts)
    at = np.clip(whole.values[np.searchsorted(cumulated, np.array(_PERCENTS) * count / 100)], low, high)
    return Spread(
        mean=sum(part.total for part in parts) / count + shift,
        minimum=low + shift,
        maximum=high + shift,
        quantiles={str(percent): value + shift for percent, value in zip(_PERCENTS, at, strict=True)},
        histogram=Histogram(
            edges=[round(edge + shift, 12) for edge in edges],
            shares=(np.sum([part.bins for part in parts], axis=0) / count).tolist(),
        ),
    )
