"""Time as whole numbers. The engine asks a `Calendar`, so it need not know whether a book has dates."""

import datetime as dt
from abc import ABC, abstractmethod
from calendar import isleap, monthrange
from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
import polars as pl

from core.errors import InputError
from core.history.definition import Definition
from core.history.periods import When
from core.numerics.arrays import Ints
from core.numerics.masks import Mask, Number, Whole, anywhere

NEVER = 2**50  # later than any time, as −NEVER is earlier
LAST_DAY = dt.date.max.toordinal()
OPEN_YEARS = 50
_REMEMBERED = 200
EPOCH = dt.date(1970, 1, 1).toordinal()  # from which Polars and the database count
# A year with no leap day, so that anniversaries are whole years apart.
_DAYS_BEFORE = (0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334)


def _of_days(function: Callable[[dt.date, int], Any], kind: type = np.int64) -> Callable[..., Any]:
    """Lets a function of a date and a number take day numbers, one or an array. Each is worked out once."""
    results: defaultdict[int, dict[int, Any]] = defaultdict(dict)

    @lru_cache(maxsize=64)
    def table(number: int) -> Any:
        return np.zeros(LAST_DAY + 1, kind)  # only the days that are filled in take memory

    def of_days(day: Whole, number: int = 0) -> Any:
        try:
            return results[number][day]
        except KeyError:
            found = function(dt.date.fromordinal(min(max(day, 1), LAST_DAY)), number)
            if len(results) > _REMEMBERED or len(results[number]) > _REMEMBERED**2:
                results.clear()
            results[number][day] = found
            return found
        except TypeError:  # an array is no key
            known = table(number)
        if np.count_nonzero(found := known.take(day, mode="clip")) < found.size:
            new = np.unique(day[found == 0].clip(0, LAST_DAY))
            known[new] = [of_days(each, number) for each in new.tolist()]
            found = known.take(day, mode="clip")
        return found

    return of_days


def _months_on(day: dt.date, months: int) -> int:
    year, month = divmod(day.year * 12 + day.month - 1 + months, 12)
    if not dt.MINYEAR <= year <= dt.MAXYEAR:
        return 1 if months < 0 else LAST_DAY + 1
    # A day that the month lacks becomes the first of the next going forward, and its last going back.
    latest = monthrange(year, month + 1)[1] + (months > 0)
    return dt.date(year, month + 1, 1).toordinal() + min(day.day, latest) - 1


class Calendar(ABC):
    """Counts a portfolio's time in days. Each method takes one day or an array of them."""

    dated: ClassVar[bool]
    shortest_year: ClassVar[int]  # limits and scales move after this many days

    @abstractmethod
    def day(self, when: When) -> int:
        """The day of a date, or the first of a numbered period."""

    @abstractmethod
    def days(self, column: pl.Series, missing: int = 0) -> Ints:
        """Does `day` for a column."""

    @abstractmethod
    def when(self, day: int) -> When:
        """The date of a day, or the number of its period."""

    @abstractmethod
    def column(self, days: Ints) -> pl.Series:
        """Does `when` for an array."""

    @abstractmethod
    def months_on(self, day: Whole, months: int) -> Whole:
        """The same day so many months later, or earlier if `months` is negative."""

    @abstractmethod
    def years(self, day: Whole) -> Number:
        """The start of a day on a scale of years: 2024.0 for the first of 2024."""

    @abstractmethod
    def year_length(self, day: Whole) -> Whole:
        """The days in the year that begins on this one."""

    @abstractmethod
    def stamp(self, day: Whole) -> Whole:
        """The day as a number such as 20240229, from which ages follow."""


class Dates(Calendar):
    """The calendar of a dated portfolio.

    >>> DATES.when(DATES.months_on(DATES.day(dt.date(2024, 2, 29)), 12))
    datetime.date(2025, 3, 1)
    """

    dated = True
    shortest_year = 364  # contracts of 52 weeks, or of 365 days in a leap year, renew before the anniversary

    day: Any = staticmethod(dt.date.toordinal)
    months_on = staticmethod(_of_days(_months_on))
    years = staticmethod(_of_days(lambda x, _: x.year + (_DAYS_BEFORE[x.month - 1] + x.day - 1) / 365, float))
    year_length = staticmethod(_of_days(lambda x, _: 365 + isleap(x.year + (x.month > 2))))
    stamp = staticmethod(_of_days(lambda x, _: x.year * 10_000 + x.month * 100 + x.day))

    def days(self, column: pl.Series, missing: int = 0) -> Ints:
        days = column.to_physical()
        if days.has_nulls():
            return (days.cast(pl.Int64) + EPOCH).fill_null(missing).to_numpy()
        return days.to_numpy().astype(np.int64) + EPOCH

    def when(self, day: int) -> dt.date:
        if day > LAST_DAY:
            raise InputError("invalid_period", f"No period follows {dt.date.max}: give an earlier `period`.")
        return dt.date.fromordinal(day)

    def column(self, days: Ints) -> pl.Series:
        return pl.Series((np.minimum(days, LAST_DAY) - EPOCH).astype(np.int32)).cast(pl.Date)

    def is_open(self, start: Whole, end: Whole) -> Mask:
        """Whether a period has no real end: the last day of the calendar, or one 50 years or more away."""
        endless = end >= LAST_DAY
        if not anywhere(end - start >= 365 * OPEN_YEARS):
            return endless
        return endless | (end >= self.months_on(start, 12 * OPEN_YEARS))


class Numbers(Calendar):
    """The calendar of a portfolio with numbered periods. Each is a year of twelve months of 31 days."""

    dated = False
    shortest_year = 12 * 31

    def day(self, when: When) -> int:
        if isinstance(when, dt.date):
            return (when.year * 12 + when.month - 1) * 31 + when.day - 1
        return when * self.shortest_year

    def days(self, column: pl.Series, missing: int = 0) -> Ints:
        if column.dtype != pl.Date:
            return (column.cast(pl.Int64) * self.shortest_year).to_numpy()
        months = column.dt.year().cast(pl.Int64) * 12 + column.dt.month() - 1
        return (months * 31 + column.dt.day() - 1).fill_null(missing).to_numpy()

    def when(self, day: int) -> int:
        return day // self.shortest_year

    def column(self, days: Ints) -> pl.Series:
        return pl.Series(days // self.shortest_year)

    def months_on(self, day: Whole, months: int) -> Whole:
        return day + 31 * months

    def years(self, day: Whole) -> Number:
        return day / self.shortest_year

    def year_length(self, day: Whole) -> Whole:
        return self.shortest_year

    def stamp(self, day: Whole) -> Whole:
        return day // self.shortest_year * 10_000 + 101


DATES, NUMBERS = Dates(), Numbers()


def calendar_of(periods: Definition | pl.DataFrame) -> Calendar:
    """The calendar of a portfolio, or of its table of periods."""
    dated = periods.schema["period"] == pl.Date if isinstance(periods, pl.DataFrame) else periods.dated
    return DATES if dated else NUMBERS


def calendar_for(period: When | None) -> Calendar:
    """The calendar in which a period is named."""
    return DATES if isinstance(period, dt.date) else NUMBERS


def day_observed(definition: Definition, as_of: dt.date | None) -> dt.date | None:
    """The last day observed, by default today. Only a dated portfolio has one."""
    return (as_of or dt.date.today()) if definition.dated else None


def is_before(first: When, second: When) -> bool:
    """Compares two periods of one portfolio, which are both numbers or both dates."""
    return first < second  # type: ignore[operator]


def after(moment: When) -> When:
    """The next numbered period, or the next day."""
    return moment + dt.timedelta(days=1) if isinstance(moment, dt.date) else moment + 1
