"""The book: the policies that come up for renewal next."""

import datetime as dt
from collections import Counter

import numpy as np
import polars as pl

from core.errors import InputError
from core.evidence.diagnostics.report import Coefficients
from core.evidence.sketch import Tally, spread, tally
from core.evidence.views import selected
from core.history.calendar import after
from core.history.definition import Definition
from core.history.earning import earned
from core.history.periods import History, When
from core.model import Model
from core.numerics.arrays import Floats
from core.numerics.shards import Shards, total
from core.rating.renewal import renew

_COEFFICIENT_EDGES = tuple(step / 10 for step in range(1, 41))


def _observed(history: History, definition: Definition, as_of: dt.date | None) -> Counter[When]:
    periods = earned(history, definition, as_of).periods
    return Counter(dict(periods["period"].filter(periods["exposure"] > 0).value_counts().rows()))


def observed_periods(
    shards: Shards[History], definition: Definition, as_of: dt.date | None
) -> dict[When, int]:
    """Every period that has exposure, in order, with its number of rows."""
    if not (found := total(shards.map(_observed, definition, as_of))):
        raise InputError("no_history", "The portfolio has no period with exposure: import its history first.")
    return dict(sorted(found.items()))


def coming_renewal(shards: Shards[History], definition: Definition, as_of: dt.date | None) -> When:
    """The period after the last; or the last itself, while most of the book has yet to enter it."""
    rows = observed_periods(shards, definition, as_of)
    last = next(reversed(rows))
    return last if isinstance(last, int) and 2 * rows[last] < rows.get(last - 1, 0) else after(last)


def renew_book(history: History, model: Model, period: When, as_of: dt.date | None) -> pl.DataFrame:
    """The renewal of `period`; if dated, of every policy whose next period starts on that day or later."""
    if isinstance(period, dt.date):
        return renew(model, history, window=(period, dt.date.max), as_of=as_of)
    return renew(model, history, period=period, as_of=as_of)


def _coefficient_sums(
    history: History, model: Model, period: When, as_of: dt.date | None
) -> tuple[Tally, Floats]:
    rated = renew_book(history, model, period, as_of).filter(pl.col("error").is_null())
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
