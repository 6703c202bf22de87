"""This module shows the tariff term by term, as relativities with intervals and their exposure."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from core.evidence.diagnostics.report import Relativities, TermKind
from core.model import Model
from core.numerics.arrays import Floats, Ints, gapped, sums
from core.numerics.significance import Z95
from core.tariff.report import Curve
from core.tariff.terms import Discrete, Shrunk
from core.text import as_text

MOST_LEVELS = 200


def most_exposed(exposure: Floats) -> Ints:
    """Return the positions of the levels with the most exposure, in their own order."""
    return np.sort(np.argsort(-exposure, kind="stable")[:MOST_LEVELS])


def nearest(grid: Floats, values: Floats, weights: Floats) -> Floats:
    """Add up the weight that lies nearest to each point of a rising grid."""
    return sums(np.searchsorted((grid[1:] + grid[:-1]) / 2, values), weights, len(grid))


@np.errstate(over="ignore")
def _shown(
    term: str, kind: TermKind, x: Sequence[str | float], bands: Floats, exposure: Floats
) -> Relativities:
    """Show a term at its levels or values `x`. `bands` has the log estimate, then its interval's two ends."""
    shown = most_exposed(exposure)
    relativity, low, high = map(gapped, np.exp(bands[:, shown]))
    return Relativities(
        term=term,
        kind=kind,
        levels=None if kind == "curve" else [x[i] for i in shown],
        values=x if kind == "curve" else None,
        relativity=relativity,
        low=low,
        high=high,
        exposure=exposure[shown].tolist(),
        omitted=len(x) - len(shown),
    )


def _exposures(model: Model, factor: str, levels: Sequence[str]) -> Floats:
    assert model.fit
    totals = model.fit.levels.get(factor, {})
    return np.array([totals[level].exposure if level in totals else 0.0 for level in levels])


def _discrete(model: Model, term: Discrete) -> Relativities:
    errors = model.clustered_standard_errors.beta if model.clustered_standard_errors else {}
    effect = np.array([model.beta.get(name, 0.0) for name in term.names])
    # A base level, one with no claim and an aliased one have no standard error.
    half = Z95 * np.array([errors.get(name, np.nan) for name in term.names])
    bands = np.array([effect, effect - half, effect + half])
    return _shown(term.factor, "levels", term.levels, bands, _exposures(model, term.factor, term.levels))


def _shrunk(term: Shrunk, dispersion: float) -> Relativities:
    """Show a shrunk term. A relativity is a gamma of shape `k + claims`, whose cube root is near normal."""
    effect = np.log(term.relativities)
    ends = np.full((2, len(effect)), np.nan)
    if term.k and term.claims:
        ninth = 1 / (9 * (term.k + np.array(term.claims) / dispersion))
        roots = 1 - ninth + np.array([[-Z95], [Z95]]) * np.sqrt(ninth)
        ends = effect + 3 * np.log(np.maximum(roots, 1e-4))
    levels = [" × ".join(cell) for cell in term.levels]
    exposure = np.array(term.exposure or [0.0] * len(levels))
    return _shown(" × ".join(term.factors), "shrunk", levels, np.vstack([effect, ends]), exposure)


def _curve(model: Model, curve: Curve, values: dict[str, pl.DataFrame]) -> Relativities:
    bands = np.array([curve.effect, curve.lower, curve.upper])
    if curve.factor in model.base_levels:
        levels = list(map(as_text, curve.x))  # an older model may hold the level "1" as a number
        return _shown(curve.label, "levels", levels, bands, _exposures(model, curve.factor, levels))
    seen, exposure = values[curve.factor].select("value", "exposure").to_numpy().T
    return _shown(curve.label, "curve", curve.x, bands, nearest(np.array(curve.x), seen, exposure))


def relativities(model: Model, values: dict[str, pl.DataFrame]) -> list[Relativities]:
    """Show every term of the tariff. `values` has the `exposure` at each `value` of each factor."""
    assert model.fit
    curves = [*model.fit.curves, *(curve for test in model.fit.interactions for curve in test.curves)]
    return [
        *(_discrete(model, term) for term in model.terms if isinstance(term, Discrete)),
        *(_curve(model, curve, values) for curve in curves),
        *(_shrunk(term, model.dispersion) for term in model.terms if isinstance(term, Shrunk)),
    ]
