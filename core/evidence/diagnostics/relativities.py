"""The tariff, term by term, as relativities with intervals and the exposure behind them."""

import numpy as np
import polars as pl

from core.evidence.diagnostics.report import Relativities
from core.evidence.intervals import gapped
from core.model import Model
from core.numerics.arrays import Floats, Ints, sums
from core.numerics.significance import Z95
from core.tariff.report import Curve
from core.tariff.terms import Discrete, Shrunk

MOST_LEVELS = 200


def most_exposed(exposure: Floats) -> Ints:
    """The positions of the levels to show, in their own order."""
    return np.sort(np.argsort(-exposure, kind="stable")[:MOST_LEVELS])


def nearest(grid: Floats, values: Floats, weights: Floats) -> Floats:
    """The weight that lies nearest to each point of a rising grid."""
    return sums(np.searchsorted((grid[1:] + grid[:-1]) / 2, values), weights, len(grid))


@np.errstate(over="ignore")
def _by_level(term: str, levels: list[str], bands: Floats, exposure: Floats, shrunk: bool) -> Relativities:
    """`bands` has three rows of logarithms: the estimate, and the two ends of its interval."""
    shown = most_exposed(exposure)
    relativity, low, high = np.exp(bands[:, shown])
    return Relativities(
        term=term,
        kind="shrunk" if shrunk else "levels",
        levels=[levels[i] for i in shown],
        values=None,
        relativity=gapped(relativity),
        low=gapped(low),
        high=gapped(high),
        exposure=exposure[shown].tolist(),
        omitted=len(levels) - len(shown),
    )


def _exposures(model: Model, factor: str, levels: list[str]) -> Floats:
    assert model.fit
    totals = model.fit.levels.get(factor, {})
    return np.array([totals[level].exposure if level in totals else 0.0 for level in levels])


def _discrete(model: Model, term: Discrete) -> Relativities:
    errors = model.clustered_standard_errors.beta if model.clustered_standard_errors else {}
    effect = np.array([model.beta.get(name, 0.0) for name in term.names])
    # A base level, one with no claim and an aliased one have no standard error.
    half = Z95 * np.array([errors.get(name, np.nan) for name in term.names])
    levels = list(term.levels)
    bands = np.array([effect, effect - half, effect + half])
    return _by_level(term.factor, levels, bands, _exposures(model, term.factor, levels), shrunk=False)


def _shrunk(term: Shrunk) -> Relativities:
    """A level's relativity is the mean of a gamma of shape `k + claims`, whose cube root is near normal."""
    effect = np.log(term.relativities)
    ends = np.full((2, len(effect)), np.nan)
    if term.k and term.claims:
        ninth = 1 / (9 * (term.k + np.array(term.claims)))
        roots = 1 - ninth + np.array([[-Z95], [Z95]]) * np.sqrt(ninth)
        ends = effect + 3 * np.log(np.maximum(roots, 1e-4))
    levels = [" × ".join(cell) for cell in term.levels]
    exposure = np.array(term.exposure or [0.0] * len(levels))
    return _by_level(" × ".join(term.factors), levels, np.vstack([effect, ends]), exposure, shrunk=True)


@np.errstate(over="ignore")
def _curve(model: Model, curve: Curve, values: dict[str, pl.DataFrame]) -> Relativities:
    bands = np.array([curve.effect, curve.lower, curve.upper])
    if curve.x and isinstance(curve.x[0], str):
        levels = list(map(str, curve.x))
        return _by_level(curve.label, levels, bands, _exposures(model, curve.factor, levels), shrunk=False)
    grid, seen = np.array(curve.x, dtype=np.float64), values[curve.factor]
    relativity, low, high = np.exp(bands)
    return Relativities(
        term=curve.label,
        kind="curve",
        levels=None,
        values=grid.tolist(),
        relativity=gapped(relativity),
        low=gapped(low),
        high=gapped(high),
        exposure=nearest(grid, seen["value"].to_numpy(), seen["exposure"].to_numpy()).tolist(),
    )


def relativities(model: Model, values: dict[str, pl.DataFrame]) -> list[Relativities]:
    """`values` has the `exposure` at each `value` of each factor."""
    assert model.fit
    curves = [*model.fit.curves, *(curve for test in model.fit.interactions for curve in test.curves)]
    return [
        *(_discrete(model, term) for term in model.terms if isinstance(term, Discrete)),
        *(_curve(model, curve, values) for curve in curves),
        *(_shrunk(term) for term in model.terms if isinstance(term, Shrunk)),
    ]
