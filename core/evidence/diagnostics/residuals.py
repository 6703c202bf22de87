"""This module averages the Poisson tariff's residuals by level, or smooths them along a numeric factor."""

from typing import NamedTuple

import numpy as np
import polars as pl

from core.evidence.diagnostics.observed import Observed
from core.evidence.diagnostics.relativities import most_exposed
from core.evidence.diagnostics.report import Residuals
from core.history.periods import factor_column
from core.numerics.arrays import Floats, Ints, distinct, sums
from core.numerics.shards import Shards, total
from core.numerics.significance import Z95
from core.tariff.estimation.poisson import deviance

_KNOTS = 21
# A row that is fitted exactly has a leverage of 1 and no residual.
_LEAST_FREEDOM = 1e-8


def _value_sums(rows: Observed, factors: list[str]) -> list[pl.DataFrame]:
    weights = {"rows": np.bincount(rows.cell), "exposure": rows.by_cell(rows.lived)}
    found = []
    for name in factors:
        column = rows.cells[factor_column(name)]
        if column.dtype.is_numeric():
            column = column.round_sig_figs(6)  # keeps the table of a continuous factor small
        found.append(pl.DataFrame({"value": column, **weights}).drop_nulls().group_by("value").sum())
    return found


def factor_values(shards: Shards[Observed], factors: list[str]) -> dict[str, pl.DataFrame]:
    """Tabulate, for each factor, the `rows` and `exposure` at each `value`, in order."""
    parts = zip(*shards.map(_value_sums, factors), strict=True)
    return {
        name: pl.concat(tables).group_by("value").sum().sort("value")
        for name, tables in zip(factors, parts, strict=True)
    }


def standardised(rows: Observed, covariance: Floats | None) -> tuple[Floats, Floats]:
    """Return each row's Pearson and deviance residual, divided by `√(1 − leverage)`."""
    residual = rows.claims - rows.expected
    freedom = np.ones(len(residual))
    if covariance is not None:
        leverage = rows.expected * rows.design.quadratic(covariance).take(rows.cell)
        freedom = np.maximum(1 - leverage, _LEAST_FREEDOM)
    squares = np.maximum(deviance(rows.claims, rows.expected), 0)
    return residual / np.sqrt(rows.expected * freedom), np.copysign(np.sqrt(squares / freedom), residual)


class _Axis(NamedTuple):
    factor: str
    points: pl.Series  # the levels shown, or the knots
    omitted: int


def _axis(factor: str, values: pl.DataFrame) -> _Axis:
    if not values["value"].dtype.is_numeric():
        shown = most_exposed(values["exposure"].to_numpy())
        return _Axis(factor, values["value"].gather(shown), len(values) - len(shown))
    if len(values) <= _KNOTS:
        return _Axis(factor, values["value"], 0)
    cumulated = values["rows"].cum_sum().to_numpy()
    knots = np.searchsorted(cumulated, np.linspace(0.005, 0.995, _KNOTS) * cumulated[-1])
    return _Axis(factor, values["value"].gather(np.unique(knots)), 0)


def _places(column: pl.Series, points: pl.Series) -> tuple[Ints, Floats | None]:
    """Return each value's point, and the share of it that a triangular kernel gives to the next knot.

    What is missing or not shown goes to one place beyond the last.
    """
    beyond = len(points)
    if not points.dtype.is_numeric():
        codes = column.cast(pl.Enum(points), strict=False).to_physical().cast(pl.Int64)
        return codes.fill_null(beyond).to_numpy(), None
    place = np.interp(column.to_numpy(), points.to_numpy(), np.arange(beyond))
    place = np.where(column.is_null().to_numpy(), beyond, place)
    point = place.astype(np.intp)
    return point, place - point


def _residual_sums(rows: Observed, axes: list[_Axis], covariance: Floats | None) -> tuple[Floats, ...]:
    """Sum, for each axis and point, w, w², both residuals, and the squares of policies' Pearson sums."""
    # A policy's rows in one cell count as one, which on a panel is far fewer.
    first, spell = distinct([rows.policy.astype(np.int64) * len(rows.cells) + rows.cell], len(rows.cell))
    policy, cell = rows.policy.take(first).astype(np.int64), rows.cell.take(first)
    count = np.bincount(spell).astype(np.float64)
    pearson, deviances = (sums(spell, each, len(first)) for each in standardised(rows, covariance))

    def along(axis: _Axis) -> Floats:
        size = len(axis.points) + 2
        point, share = _places(rows.cells[factor_column(axis.factor)], axis.points)
        point = point.take(cell)
        sides: list[tuple[Ints, Floats | float]] = [(point, 1.0)]
        if share is not None:
            sides = [(point, 1 - share.take(cell)), (point + 1, share.take(cell))]
        found = np.zeros((5, size))
        for place, w in sides:
            scores = w * pearson
            for row, term in zip(
                found, (w * count, w * w * count, scores, w * deviances, scores**2), strict=True
            ):
                row += sums(place, term, size)
        if len(first) > rows.policies:
            keys = np.concatenate([policy * size + place for place, _ in sides])
            chosen, number = distinct([keys], len(keys))
            scores = sums(number, np.concatenate([w * pearson for _, w in sides]), len(chosen))
            found[4] = sums(keys.take(chosen) % size, scores**2, size)
        return found[:, :-2]

    return tuple(map(along, axes))


def residuals(
    shards: Shards[Observed], values: dict[str, pl.DataFrame], covariance: Floats | None
) -> list[Residuals]:
    axes = [_axis(name, table) for name, table in values.items() if len(table)]
    found = []
    for axis, table in zip(axes, total(shards.map(_residual_sums, axes, covariance)), strict=True):
        weight, squares, pearson, deviances, clustered = table
        # A few rows with no claim scatter very little, so the band is never narrower than Poisson chance.
        mean, half = pearson / weight, Z95 * np.sqrt(np.maximum(clustered, squares)) / weight
        numeric = axis.points.dtype.is_numeric()
        found.append(
            Residuals(
                factor=axis.factor,
                levels=None if numeric else axis.points.to_list(),
                values=axis.points.to_list() if numeric else None,
                rows=np.rint(weight).astype(int).tolist(),
                pearson=mean.tolist(),
                low=(mean - half).tolist(),
                high=(mean + half).tolist(),
                deviance=(deviances / weight).tolist(),
                omitted=axis.omitted,
            )
        )
    return found
