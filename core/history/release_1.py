"""How release 1 read a history. The quotes that it recorded are recomputed this way, so it never changes.

Its `as_of` always hid later claims, a period with no end was one long period, and a claim beyond its period's
count still had its cost and its type.
"""

import datetime as dt
from collections.abc import Sequence
from dataclasses import replace

from core.history.calendar import in_order, is_before, locate, next_renewal
from core.history.earning import earned_period
from core.history.left_out import LeftOut, leave_out
from core.history.periods import Period, When
from core.history.reading import Reading


def read_as_release_1(
    periods: Sequence[Period], period: When | None, as_of: dt.date | None, *_: object
) -> Reading:
    """Reads the periods that are stored with a quote of release 1. It takes `read_history`'s arguments."""
    stored, left_out = in_order(periods), LeftOut()
    rows = stored if as_of is None else [_as_of(row, as_of, left_out) for row in stored]
    if period is None:
        period = next_renewal(rows, as_of)
    return Reading(period, as_of, stored, (), rows, *locate(rows, period), left_out)


def _as_of(row: Period, as_of: dt.date, left_out: LeftOut) -> Period:
    if row.end is None or row.end <= as_of:
        return row
    to_come = is_before(as_of, row.period)
    row = leave_out(
        row, left_out, "after_as_of", lambda claim: to_come or (claim.date or as_of) > as_of, to_come
    )
    row = earned_period(row, as_of)
    return row if row.exposure else replace(row, claims=0)
