"""This module sets the observed frequency beside the model's tariff, one factor at a time."""

import math
from typing import NamedTuple

import numpy as np
import polars as pl

from core.evidence.diagnostics.observed import Observed
from core.evidence.diagnostics.relativities import most_exposed
from core.evidence.diagnostics.report import MISSING, OneWay
from core.history.periods import factor_column
from core.model import Model
from core.numerics.arrays import Floats, Ints, sums
from core.numerics.shards import Shards, total
from core.tariff.terms import Bands
from core.text import as_text

_BANDS = 12


class Axis(NamedTuple):
    """The levels, or the bands, in which a factor is shown."""

    factor: str
    levels: list[str]
    cuts: list[float] | None  # of a numeric factor
    omitted: int = 0


def _round_cuts(values: Floats, exposure: Floats) -> list[float]:
    """Cut at round numbers: evenly or, if one band would then hold half the exposure, near its quantiles."""
    shares = exposure.cumsum() / exposure.sum()
    low, high = values.take(shares.searchsorted([0.01, 0.99])).tolist()
    if high > low:
        unit = 10.0 ** math.floor(math.log10((high - low) / _BANDS))
        step = next(unit * size for size in (1, 2, 5, 10, 20) if unit * size * _BANDS >= high - low)
        even = [float(f"{n * step:.12g}") for n in range(int(low // step) + 1, int(high // step) + 1)]
        if np.bincount(np.searchsorted(even, values, side="right"), exposure).max() < exposure.sum() / 2:
            return even
    places = shares.searchsorted(np.arange(1, _BANDS) / _BANDS) + 1  # a band begins after each quantile
    starts = values.take(places, mode="clip").tolist()
    for digits in (2, 3, 4, 5):
        cuts = {float(f"{start:.{digits}g}") for start in starts}
        if min(cuts) > values[0] and 2 * len(cuts) > len(set(starts)):
            return sorted(cuts)
    return sorted(set(starts))


def axis_of(factor: str, table: pl.DataFrame) -> Axis:
    """Choose a factor's axis from the `exposure` at each `value`, in rising order."""
    values, exposure = table["value"], table["exposure"].to_numpy()
    if not values.dtype.is_numeric():
        shown = most_exposed(exposure)
        return Axis(factor, values.gather(shown).to_list(), None, len(values) - len(shown))
    if len(values) <= _BANDS:
        return Axis(factor, list(map(as_text, values)), values[1:].to_list())
    cuts = _round_cuts(values.to_numpy(), exposure)
    return Axis(factor, list(Bands(factor=factor, cuts=tuple(cuts)).levels), cuts)


def places_on(column: pl.Series, axis: Axis) -> Ints:
    """Return each value's level. After the last come the missing values, and then the levels not shown."""
    if axis.cuts is None:
        codes = column.cast(pl.Enum(axis.levels), strict=False).to_physical().cast(pl.Int64)
        places = codes.fill_null(len(axis.levels) + 1).to_numpy()
    else:  # rounded as the table of values was
        places = np.searchsorted(axis.cuts, column.round_sig_figs(6).to_numpy(), side="right")
    return np.where(column.is_null().to_numpy(), len(axis.levels), places)


def _level_sums(rows: Observed, model: Model, axes: list[Axis]) -> tuple[Floats, ...]:
    """Sum, for each axis and level, the exposure, the claims and the claims that the tariff expects."""
    expected = model.calibration * rows.prior(model) * rows.by_cell(rows.exposure)
    parts = rows.by_cell(rows.lived), rows.dispersion * rows.by_cell(rows.claims), rows.dispersion * expected

    def along(axis: Axis) -> Floats:
        places = places_on(rows.cells[factor_column(axis.factor)], axis)
        return np.array([sums(places, part, len(axis.levels) + 2)[:-1] for part in parts])

    return tuple(map(along, axes))


def one_way(model: Model, shards: Shards[Observed], values: dict[str, pl.DataFrame]) -> list[OneWay]:
    """Tabulate every factor, in the tariff or not. `values` has the `exposure` at each `value` of each."""
    axes = [axis_of(name, table) for name, table in values.items() if len(table)]
    found = []
    for axis, table in zip(axes, total(shards.map(_level_sums, model, axes)), strict=True):
        lived = np.flatnonzero(table[0])
        exposure, claims, expected = table[:, lived]
        found.append(
            OneWay(
                factor=axis.factor,
                levels=[(*axis.levels, MISSING)[place] for place in lived],
                exposure=exposure.tolist(),
                observed=(claims / exposure).tolist(),
                fitted=(expected / exposure).tolist(),
                omitted=axis.omitted,
            )
        )
    return found
