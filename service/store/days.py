"""Periods and dates as the whole numbers that the tables hold."""

import datetime as dt
from functools import lru_cache

from core.history.calendar import EPOCH
from core.history.periods import When


def to_day(when: When) -> int:
    return when.toordinal() - EPOCH if isinstance(when, dt.date) else when


@lru_cache(maxsize=1 << 15)
def from_day(day: int) -> dt.date:
    return dt.date.fromordinal(day + EPOCH)
