"""The kernel link: σ²(s) = m2/m1² − 1 along the index s = log λ of the Poisson tariff.

m1 smooths n against t, and m2 smooths n(n−1) against t². Each bandwidth minimises its leave-one-out error.
"""

import math
from bisect import bisect_right
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from core.numerics.arrays import Floats, Ints, distinct, gapped, sums
from core.numerics.masks import Number
from core.numerics.shards import Shards
from core.numerics.smoothing import WIDTH, Bins, Smoother
from core.tariff.estimation.fit_shard import FitShard
from core.variance.curve import KernelCurve
from core.variance.likelihood import PooledFits
from core.variance.link import Link, LinkParameters

LOWEST, HIGHEST = 0.002, 2.0
_MOST_BINS = 2**17
_FEW_PERIODS = 20_000  # errors of binning do not cancel among so few, so their bins are finer
_GRID = 201
_PRIOR_WEIGHT = 10.0  # of the power link, in squared expected claims


@dataclass(frozen=True)
class Points:
    """Periods, or groups of `weight` equal ones."""

    index: Floats
    exposure: Floats
    claims: Floats
    weight: Floats


def points_of(shard: FitShard, theta: Floats) -> Points:
    cells = shard.cells
    return Points(cells.to_rows(shard.index(theta)), cells.exposure, cells.claims, cells.weight)


@dataclass(frozen=True)
class Binned:
    positions: Ints  # this shard's bins
    bin: Ints  # for each row, its place in `numbers`
    moments: Floats  # for each row: n, t, n(n−1), t²
    weight: Floats
    index: Floats  # for each bin: Σ t × index


def _edges(points: Points) -> tuple[float, float, float]:
    return points.index.min(initial=np.inf), points.index.max(initial=-np.inf), points.weight.sum()


def bin_width(span: float) -> float:
    return WIDTH * 2.0 ** math.ceil(math.log2(max(span / WIDTH / _MOST_BINS, 1)))


def _bin_points(points: Points, low: float, width: float) -> Binned:
    """Bins count from the lowest index, so that scaling a whole tariff moves no row to another."""
    number = np.rint((points.index - low) / width).astype(np.int64)
    first, row = distinct([number, points.claims, points.exposure], len(number))
    positions, place = np.unique(number[first], return_inverse=True)
    n, t = points.claims[first], points.exposure[first]
    index = sums(place.take(row), points.weight * points.exposure * points.index, len(positions))
    return Binned(
        positions, place, np.array([n, t, n * (n - 1), t * t]), sums(row, points.weight, len(first)), index
    )


def _bin_totals(binned: Binned) -> tuple[Ints, Floats]:
    size = len(binned.positions)
    totals = [sums(binned.bin, binned.weight * line, size) for line in binned.moments]
    return binned.positions, np.array([*totals, binned.index])


def merged(parts: list[tuple[Ints, Floats]], width: float) -> Bins:
    positions, place = np.unique(np.concatenate([part[0] for part in parts]), return_inverse=True)
    lines = np.concatenate([part[1] for part in parts], axis=1)
    return Bins(
        width, positions, np.array([sums(place, line, len(positions)) for line in lines]), positions * width
    )


def left_out(own: Floats, others: Floats, value: Floats, size: Floats) -> tuple[Floats, Floats]:
    """Each row's estimate from all other periods, and their weight. `own` and `others` are of its bin."""
    rest = own[1] - size
    weight = np.maximum(rest + others[1], 1e-300)
    return (own[0] - value + others[0]) / weight, weight


def _squared_error(binned: Binned, positions: Ints, own: Floats, others: Floats, pair: int) -> float:
    place = np.searchsorted(positions, binned.positions).take(binned.bin)
    value, size = binned.moments[2 * pair : 2 * pair + 2]
    estimate, _ = left_out(own.take(place, axis=1), others.take(place, axis=1), value, size)
    return float(binned.weight @ (value - size * estimate) ** 2)


class CrossValidation:
    """The two leave-one-out criteria. `moment` is 1 or 2."""

    def __init__(self, points: Shards[Points]) -> None:
        low, high, periods = np.array(points.map(_edges)).T
        self.low, self.high = float(low.min()), float(high.max())
        width = bin_width(self.high - self.low) / (16 if periods.sum() < _FEW_PERIODS else 1)
        self.binned = points.derive(_bin_points, self.low, width)
        bins = merged(self.binned.map(_bin_totals), width)
        self.bins = replace(bins, totals=bins.totals[:4], index=bins.totals[4] / bins.totals[1])
        self.smoother = Smoother(self.bins)

    def criterion(self, bandwidth: float, moment: int) -> float:
        pair = moment - 1
        own, others = self.bins.totals[2 * pair : 2 * pair + 2], self.smoother.others(bandwidth, pair)
        return sum(self.binned.map(_squared_error, self.bins.positions, own, others, pair))

    def bandwidth(self, moment: int) -> float:
        """The best of a grid with steps of 3.7%: coarse first, since the criterion can have several dips."""
        grid = np.geomspace(LOWEST, HIGHEST, 193)
        values: dict[int, float] = {}
        wanted = list(range(0, len(grid), 16))
        for step in (8, 4, 2, 1, 0):
            values |= {place: self.criterion(grid[place], moment) for place in wanted}
            # Where the criterion is flat to within rounding, the smoother curve wins.
            least = min(values.values())
            best = max(place for place, value in values.items() if value <= least * (1 + 1e-11))
            wanted = [place for place in (best - step, best + step) if 0 <= place < len(grid)]
        return float(grid[best])


def _smoothed(bins: Bins, grid: Floats, bandwidth: float, lines: Floats) -> Floats:
    index, found = bins.index, np.empty((len(lines), len(grid)))
    for place, point in enumerate(grid):
        near = slice(*np.searchsorted(index, [point - 8 * bandwidth, point + 8 * bandwidth]))
        found[:, place] = lines[:, near] @ np.exp(-(((index[near] - point) / bandwidth) ** 2) / 2)
    return found


def fit_kernel(points: Shards[Points], a: float, e: float, calibration: float = 1.0) -> KernelCurve:
    """The curve that rates takes the larger bandwidth, and leans on `λ^e / a` where the data are thin.

    On a categorical tariff the first bandwidth runs to its limit, and the raw curve then explodes in a
    cell with no claim and drops to 0 where no period has two.
    """
    search = CrossValidation(points)
    first, second = search.bandwidth(1), search.bandwidth(2)
    bins, bandwidth, span = search.bins, max(first, second), search.high - search.low
    size = 1 if span < 1e-6 else min(max(_GRID, math.ceil(3 * span / bandwidth)), 10 * _GRID)
    grid = np.linspace(search.low, search.high, size)
    squares = bins.totals[3] * (calibration * np.exp(bins.index)) ** 2
    n, t, pairs, tt, weight = _smoothed(bins, grid, bandwidth, np.vstack([bins.totals, squares]))
    with np.errstate(all="ignore"):
        frequency = np.divide(*_smoothed(bins, grid, first, bins.totals[:2]))
        raw = np.divide(*_smoothed(bins, grid, second, bins.totals[2:])) / frequency**2 - 1
        variance, smooth = pairs / tt / (n / t) ** 2 - 1, n / t
    # Where no claim is within reach the data say nothing about the variance.
    weight = np.where(np.isfinite(variance), weight, 0)
    own = weight * np.maximum(np.nan_to_num(variance, posinf=0), 0)
    return KernelCurve(
        prior_frequency=np.exp(grid).tolist(),
        variance=((own + _PRIOR_WEIGHT * np.exp(e * grid) / a) / (weight + _PRIOR_WEIGHT)).tolist(),
        bandwidth=bandwidth,
        first_moment_bandwidth=first,
        second_moment_bandwidth=second,
        raw_variance=gapped(raw),
        frequency=gapped(smooth),
    )


@dataclass(frozen=True)
class KernelLink(Link):
    """The variance is read from a smoothed curve: straight in log frequency between points, flat beyond."""

    label = "Kernel link"
    formula = "of the kernel curve"
    needs = ("kernel",)

    curve: KernelCurve

    @classmethod
    def of(cls, parameters: LinkParameters) -> Self:
        assert parameters.kernel
        return cls(parameters.kernel)

    @classmethod
    def further_parameters(cls, fits: PooledFits, calibration: float) -> dict[str, object]:
        power, points = fits.power_link, fits.tariff.shards.derive(points_of, fits.tariff.theta)
        assert power.a and power.e is not None
        return {"kernel": fit_kernel(points, power.a, power.e, calibration)}

    @cached_property
    def _grid(self) -> list[float]:
        return [math.log(frequency) for frequency in self.curve.prior_frequency]

    def at(self, frequency: Number) -> Number:
        grid, curve = self._grid, self.curve.variance
        if isinstance(frequency, np.ndarray):
            return np.interp(np.log(frequency), grid, curve)
        # For one value, NumPy would spend far longer on copying the curve than on reading it.
        above = bisect_right(grid, index := math.log(frequency))
        if not 0 < above < len(grid):
            return curve[-1 if above else 0]
        share = (index - grid[above - 1]) / (grid[above] - grid[above - 1])
        return curve[above - 1] + share * (curve[above] - curve[above - 1])
