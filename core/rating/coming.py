"""Finds the periods that a portfolio has lived, and the renewal that it comes to next."""

import datetime as dt
from collections import Counter

from core.errors import InputError
from core.history.calendar import after, day_observed, is_before
from core.history.definition import Definition
from core.history.earning import closed
from core.history.latest import latest_among
from core.history.periods import History, When
from core.numerics.shards import Shards, total


def _observed(history: History, definition: Definition, as_of: dt.date | None) -> Counter[When]:
    as_of = day_observed(definition, as_of)
    periods = closed(history, definition, as_of).periods
    lived = (periods["exposure"] > 0) & (as_of is None or periods["period"] <= as_of)
    return Counter(dict(periods["period"].filter(lived).value_counts().rows()))


def observed_periods(
    shards: Shards[History], definition: Definition, as_of: dt.date | None
) -> dict[When, int]:
    """List the periods that have exposure, in order, with their rows. A stray such as 20245 is not one."""
    if not (found := total(shards.map(_observed, definition, as_of))):
        raise InputError("no_history", "The portfolio has no period with exposure: import its history first.")
    last = latest_among(found).period
    assert last is not None
    return {period: rows for period, rows in sorted(found.items()) if not is_before(last, period)}


def coming_renewal(shards: Shards[History], definition: Definition, as_of: dt.date | None) -> When:
    """Return the period after the last, or the last itself while most policies have yet to enter it."""
    rows = observed_periods(shards, definition, as_of)
    last = next(reversed(rows))
    return last if isinstance(last, int) and 2 * rows[last] < rows.get(last - 1, 0) else after(last)
