"""Periods and dates as the whole numbers that the tables hold."""

import datetime as dt

from core.history.periods import When

_EPOCH = dt.date(1970, 1, 1).toordinal()


def to_day(when: When) -> int:
    return when.toordinal() - _EPOCH if isinstance(when, dt.date) else when


def from_day(day: int) -> dt.date:
    return dt.date.fromordinal(day + _EPOCH)
