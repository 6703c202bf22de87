"""This module makes one risk's bonus-malus table. Each cell is a quote, made as any other is."""

import datetime as dt
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import accumulate

from core.errors import Notice
from core.evidence.diagnostics.report import Diagnostics
from core.history.periods import FactorValue, PolicyHistory
from core.history.viewpoint import viewpoint
from core.model import Model
from core.rating.answers import Quote
from core.rating.explaining import explain
from core.rating.notices import REPLAYED
from core.rating.quoting import RiskChange, rate_policy
from core.rating.schedule import Schedule
from core.rating.typical import whole_year
from core.tariff.terms import INTERCEPT, Bands, Categorical, Fractional, Shrunk, mains_of

YEARS = (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 15, 20)
CLAIMS = (0, 1, 2, 3, 4, 5)
_QUOTED_YEAR = 2021
_USUAL_FREQUENCY = 0.1


@dataclass(frozen=True)
class RiskTable:
    factors: dict[str, FactorValue]  # none for a risk at the book's mean frequency
    prior_frequency: float
    coefficients: dict[int, list[float]]  # by years, then in the order of CLAIMS
    warnings: list[Notice]
    headings: list[str]  # of the columns
    offered: dict[str, FactorValue]  # the factors, or those that a form starts from
    at_mean: bool


def known_levels(model: Model) -> dict[str, list[str]]:
    """Returns the levels of each categorical factor that the tariff reads."""
    found = {term.factor: list(term.levels) for term in model.terms if isinstance(term, Categorical)}
    for term in model.terms:
        for place, name in enumerate(term.factors) if isinstance(term, Shrunk) else ():
            if model.definition.factors[name] == "categorical" and isinstance(term, Shrunk):
                found.setdefault(name, list(dict.fromkeys(cell[place] for cell in term.levels)))
    return found


def _median(values: list[float], weights: list[int]) -> float:
    half = sum(weights) / 2
    return next(value for value, seen in zip(values, accumulate(weights), strict=True) if seen >= half)


def _typical_number(model: Model, name: str, diagnostics: Diagnostics | None) -> float:
    term = mains_of(model.terms).get(name)
    if isinstance(term, Bands):
        place = term.levels.index(model.base_levels.get(name, term.levels[0]))
        return term.cuts[place - 1] if place else term.cuts[0] - 1
    for part in diagnostics.residuals if diagnostics else ():
        if part.factor == name and (values := part.values):
            median = _median(values, part.rows)
            size = min(values[-1] - values[0], abs(median)) or 1
            return float(round(median, 1 - math.floor(math.log10(size))))
    return sum(term.range if isinstance(term, Fractional) else model.factor_ranges.get(name, (0, 0))) / 2


def _typical_factors(model: Model, diagnostics: Diagnostics | None) -> dict[str, FactorValue]:
    """Chooses base levels and medians; for a shrunk term, its most exposed level."""
    levels: dict[str, str] = {name: known[0] for name, known in known_levels(model).items()}
    for term in model.terms:
        if isinstance(term, Shrunk) and term.exposure:
            levels |= zip(term.factors, term.levels[term.exposure.index(max(term.exposure))], strict=True)
    levels |= model.base_levels
    return {
        name: levels[name] if kind == "categorical" else _typical_number(model, name, diagnostics)
        for name, kind in model.definition.factors.items()
        if model.tariff and name in model.tariff.factors
    }


def _mean_frequency(model: Model, diagnostics: Diagnostics | None) -> float | None:
    """The mean prior frequency of the book that the model was trained on."""
    if diagnostics:
        return diagnostics.long_run_credibility.prior_frequency
    return model.fit.expected_claims / model.fit.exposure / model.calibration if model.fit else None


def _flat(model: Model, frequency: float) -> Model:
    """The model with a tariff that gives every risk this prior frequency."""
    types = model.claim_types and model.claim_types.by_shares
    flat = {"terms": (), "beta": {INTERCEPT: math.log(frequency)}, "claim_types": types, "costs": None}
    return model.model_copy(update=flat)


def risk_table(
    model: Model,
    diagnostics: Diagnostics | None,
    factors: Mapping[str, FactorValue],
    frequency: float | None,
) -> RiskTable:
    """Quotes a risk after whole years at unchanged factors, with all the claims in the last of them.

    With no risk given, it has the book's mean frequency. With amounts, a column is a multiple of one year's
    expected amount, taken as within any cap.
    """
    model = model.model_copy(update={"cap": None}) if model.cap else model
    if model.definition.ages:
        model = model.model_copy(update={"definition": model.definition.with_ages_as_numbers()})
    typical = _typical_factors(model, diagnostics)
    chosen = offered = {name: factors.get(name, value) for name, value in typical.items()}
    mean = None if factors or frequency else _mean_frequency(model, diagnostics)
    if model.tariff is None:
        frequency = frequency or float(f"{mean or _USUAL_FREQUENCY:.2g}")
    elif mean:
        model, chosen = _flat(model, mean), {}

    # Under a trend the years matter, so the histories end where the training did.
    coming = math.floor(model.trend.origin) + 1 if model.trend else _QUOTED_YEAR
    model = model.with_latest(coming - 1)  # development counts back from the last of these years

    def quote(years: int, claims: int, unit: float = 0.0) -> Quote:
        history = [whole_year(model, coming - ago, claims * (ago == 1)) for ago in range(years, 0, -1)]
        history = [replace(row, amount=row.claims * unit) for row in history]
        period = whole_year(model, coming).period
        view = viewpoint(model.definition, period, period if isinstance(period, dt.date) else None)
        risk = RiskChange(chosen, frequency)
        return explain(rate_policy(PolicyHistory(history), Schedule.of(model), view, change=risk), period)

    first = quote(1, 0)
    unit, prior = first.history[0].expected_claims, first.prior_frequency or first.prior_rate or 0.0
    coefficients = {years: [quote(years, claims, unit).coefficient for claims in CLAIMS] for years in YEARS}
    headings = [f"{count} claim{'s' * (count != 1)}" for count in CLAIMS]
    if model.outcome.is_amount:
        headings = [f"{count} × a year’s expected" for count in CLAIMS]
    warnings = [each for each in first.warnings if each != REPLAYED]  # a made-up history was never billed
    return RiskTable(chosen, prior, coefficients, warnings, headings, offered, bool(mean))
