"""This module finds the renewal that a portfolio comes to next, rates it, and describes its coefficients."""

import datetime as dt
from collections import Counter

import numpy as np
import polars as pl
from pydantic import Field

from core.errors import InputError
from core.evidence.sketch import Spread, Tally, spread, tally
from core.evidence.views import selected
from core.frozen import Frozen
from core.history.calendar import after, last_credible_year
from core.history.definition import Definition
from core.history.earning import earned
from core.history.periods import History, When
from core.model import Model
from core.numerics.arrays import Floats
from core.numerics.shards import Shards, total
from core.rating.renewal import renew

_COEFFICIENT_EDGES = tuple(step / 10 for step in range(1, 41))


class Coefficients(Frozen):
    """This describes the coefficients of the renewal that follows the training periods."""

    policies: int
    spread: Spread
    off_balance: float = Field(description="The mean coefficient, weighted by prior frequency.")
    unbounded_off_balance: float
    share_below_half: float = Field(description="Before bounds.")
    share_above_three_and_a_half: float = Field(description="Before bounds.")
    share_at_lower_bound: float
    share_at_upper_bound: float


def _observed(history: History, definition: Definition, as_of: dt.date | None) -> Counter[When]:
    periods = earned(history, definition, as_of).periods
    return Counter(dict(periods["period"].filter(periods["exposure"] > 0).value_counts().rows()))


def observed_periods(
    shards: Shards[History], definition: Definition, as_of: dt.date | None
) -> dict[When, int]:
    """List the periods that have exposure, in order, with their rows. A stray such as 20245 is not one."""
    if not (found := total(shards.map(_observed, definition, as_of))):
        raise InputError("no_history", "The portfolio has no period with exposure: import its history first.")
    year = last_credible_year()
    credible = {period: rows for period, rows in found.items() if definition.dated or period <= year}
    return dict(sorted((credible or found).items()))


def coming_renewal(shards: Shards[History], definition: Definition, as_of: dt.date | None) -> When:
    """Return the period after the last, or the last itself while most policies have yet to enter it."""
    rows = observed_periods(shards, definition, as_of)
    last = next(reversed(rows))
    return last if isinstance(last, int) and 2 * rows[last] < rows.get(last - 1, 0) else after(last)


def rate_renewal(
    history: History, model: Model, period: When, as_of: dt.date | None, look_back: bool = True
) -> pl.DataFrame:
    """Rate the renewal of `period`; if dated, of every policy whose next period starts then or later."""
    if isinstance(period, dt.date):
        return renew(
            model, history, window=(period, dt.date.max), as_of=as_of, look_back=look_back, next_only=True
        )
    return renew(model, history, period=period, as_of=as_of)


def _coefficient_sums(
    history: History, model: Model, period: When, as_of: dt.date | None
) -> tuple[Tally, Floats]:
    rated = rate_renewal(history, model, period, as_of).filter(pl.col("error").is_null())
    prior, bounded, free = (
        rated[name].to_numpy() for name in ("prior_frequency", "coefficient", "unbounded_coefficient")
    )
    counts = [np.sum(held) for held in (free < 0.5, free > 3.5, free < bounded, free > bounded)]
    sums = np.array([len(rated), prior.sum(), prior @ bounded, prior @ free, *counts])
    return tally(bounded, _COEFFICIENT_EDGES), sums


def coefficients(model: Model, shards: Shards[History]) -> Coefficients | None:
    assert model.fit and model.options
    trained, as_of = selected(shards, pl.col("period") <= model.fit.last_period), model.options.as_of
    parts = trained.map(_coefficient_sums, model, coming_renewal(trained, model.definition, as_of), as_of)
    policies, prior, bounded, free, low, high, lifted, capped = total([sums for _, sums in parts])
    if not policies:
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
