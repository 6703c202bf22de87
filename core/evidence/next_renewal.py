"""This module rates the renewal that a portfolio comes to next, and describes its coefficients."""

import datetime as dt

import numpy as np
import polars as pl
from pydantic import Field

from core.evidence.sketch import Spread, Tally, spread, tally
from core.evidence.views import selected
from core.frozen import Frozen
from core.history.due import due_from
from core.history.periods import History, When
from core.history.viewpoint import viewpoint
from core.model import Model
from core.numerics.arrays import Floats
from core.numerics.shards import Shards, total
from core.rating.coming import coming_renewal
from core.rating.renewal import held_by, renew, weighed

_COEFFICIENT_EDGES = tuple(step / 10 for step in range(1, 41))


class Coefficients(Frozen):
    """This describes the coefficients of the renewal that follows the training periods."""

    policies: int
    spread: Spread
    off_balance: float = Field(
        description="The mean coefficient, weighted by prior frequency times any volume."
    )
    unbounded_off_balance: float
    share_below_half: float = Field(description="Before bounds.")
    share_above_three_and_a_half: float = Field(description="Before bounds.")
    share_at_lower_bound: float
    share_at_upper_bound: float


def _coefficient_sums(
    history: History, model: Model, period: When, as_of: dt.date | None
) -> tuple[Tally, Floats]:
    rated = renew(model, history, due_from(period), viewpoint(model.definition, as_of=as_of)).filter(
        pl.col("error").is_null()
    )
    prior = weighed(rated)
    bounded, free = (rated[name].to_numpy() for name in ("coefficient", "unbounded_coefficient"))
    counts = np.sum(free < 0.5), np.sum(free > 3.5), *held_by("bounds", rated)
    sums = np.array([len(rated), prior.sum(), prior @ bounded, prior @ free, *counts])
    return tally(bounded, _COEFFICIENT_EDGES), sums


def coefficients(model: Model, shards: Shards[History]) -> Coefficients | None:
    assert model.fit and model.options
    trained, as_of = selected(shards, pl.col("period") <= model.fit.last_period), model.options.as_of
    parts = trained.map(_coefficient_sums, model, coming_renewal(trained, model.definition, as_of), as_of)
    policies, prior, bounded, free, low, high, lifted, capped = total([sums for _, sums in parts])
    if not prior:
        return None
    return Coefficients(
        policies=round(policies),
        spread=spread([part for part, _ in parts], _COEFFICIENT_EDGES),
        off_balance=bounded / prior,
        unbounded_off_balance=free / prior,
        share_below_half=low / policies,
        share_above_three_and_a_half=high / policies,
        share_at_lower_bound=lifted / policies,
        share_at_upper_bound=capped / policies,
    )
