"""The first day of the term in which a day lies, which decides the model that rates that day."""

import datetime as dt
from collections.abc import Sequence

from core.history.calendar import in_order
from core.history.periods import Period, When
from core.history.reading import read_history
from core.history.terms import into_terms, term_end_of


def term_start(periods: Sequence[Period], quoted: When | None, as_of: dt.date | None) -> When | None:
    """The start of the term that holds the quoted day, or else the next renewal. None if there is neither.

    A day that no stored term holds begins one. So does a period that no earlier `term_end` reaches.
    """
    if quoted is None:
        return read_history(periods, None, as_of).period
    if not isinstance(start := quoted, dt.date):
        return quoted
    begun = [row for row in in_order(periods) if isinstance(row.period, dt.date) and row.period <= start]
    for row in reversed([part for whole in begun for part in into_terms(whole, start)]):
        if (term_end_of(row) or row.end or start) < start:
            break
        assert isinstance(row.period, dt.date)
        start = row.period
    return start
