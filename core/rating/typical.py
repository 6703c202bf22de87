"""Rates a made-up policy, for charts and tables: whole years at one prior frequency, on its own."""

import datetime as dt
from collections.abc import Sequence

from core.history.periods import Period, PolicyHistory
from core.history.viewpoint import viewpoint
from core.model import Model
from core.numerics.masks import Number
from core.rating.engine import Rating, rate
from core.rating.quoting import timeline_for
from core.rating.schedule import Schedule

_FIRST_YEAR = 2001


def whole_year(model: Model, year: int, claims: int = 0) -> Period:
    """One calendar year of a made-up history."""
    exposure = model.outcome.usual_exposure
    if model.definition.dated:
        return Period(dt.date(year, 1, 1), exposure, claims, end=dt.date(year, 12, 31))
    return Period(year, exposure, claims)


def typical(model: Model, frequency: Number, claims: Sequence[int]) -> Rating:
    """Rates the renewal after these claims, each on its year's first day. `frequency` may be an array.

    With amounts, `claims` are multiples of a year's expected amount, and no cap applies. With a trend, the
    last year is that of the training. All claims are known in full.
    """
    columns = model.definition.columns.model_copy(update={"prior_frequency": "prior_frequency"})
    changes = {
        "definition": model.definition.model_copy(update={"columns": columns}),
        "trend": model.trend and model.trend.model_copy(update={"origin": _FIRST_YEAR + len(claims) - 0.5}),
        "claim_types": model.claim_types and model.claim_types.by_shares,
    }
    model = model.model_copy(update=changes | {"cap": None, "late_claims": None, "development": None})
    periods = [whole_year(model, year, count) for year, count in enumerate([*claims, 0], _FIRST_YEAR)]
    for year, row in enumerate(periods, _FIRST_YEAR):
        row.prior_frequency = frequency
        if model.outcome.is_amount:
            level = model.trend.factor(year + 0.5) if model.trend else 1.0
            row.amount = row.claims * model.calibration * frequency * row.exposure * level
    view = viewpoint(
        model.definition, periods[-1].period, observed_until=dt.date(_FIRST_YEAR + len(claims), 1, 1)
    )
    schedule = Schedule.of(model)
    timeline, view = timeline_for(PolicyHistory(periods), schedule.calendar, view)
    return rate(timeline, schedule.for_term(view.day), view)


def typical_credibility(model: Model, frequency: Number, years: int) -> Number:
    """The discount that so many claim-free years earn, before any rule."""
    bare = model.model_copy(update={"rules": None, "bounds": None})
    return typical(bare, frequency, [0] * years).credibility.predicted.prediction.credibility
