"""The last period of a portfolio, from which its coming renewal follows."""

import time
from collections.abc import Iterable
from typing import NamedTuple

import polars as pl

from core.errors import Notice
from core.history.periods import History, When


def last_credible_year() -> int:
    """The next calendar year. A numbered period later than it that has exposure is taken for a slip."""
    return time.localtime().tm_year + 1


class Latest(NamedTuple):
    """The last period that has exposure, and apart from it the last `stray` one, such as 20245."""

    credible: When | None
    stray: int | None

    @property
    def period(self) -> When | None:
        """The one that a portfolio's coming renewal is `after`. If all are stray, they are not years."""
        return self.stray if self.credible is None else self.credible

    @property
    def warnings(self) -> list[Notice]:
        """What to say when a default period has passed over a stray one."""
        if self.credible is None or self.stray is None:
            return []
        message = (
            f"Period {self.stray} has exposure, but is later than next year, so {self.credible} is taken as "
            "the last period. Correct that row, or name the period that you want."
        )
        return [Notice(code="implausible_period", message=message)]


def latest_among(periods: Iterable[When | None]) -> Latest:
    """Finds the last of some periods that have exposure.

    >>> latest_among([2023, 20245, 2024])
    Latest(credible=2024, stray=20245)
    """
    found, year = {period for period in periods if period is not None}, last_credible_year()
    strays = {period for period in found if isinstance(period, int) and period > year}
    return Latest(max(found - strays, default=None), max(strays, default=None))


def latest(history: History) -> Latest:
    """Finds the last periods of a history."""
    lived = pl.col("period").filter(pl.col("exposure") > 0)
    found = latest_among([history.periods.select(lived.max()).item()])
    return latest_among(history.periods.select(lived.unique()).to_series()) if found.stray else found


def latest_of(parts: Iterable[Latest]) -> Latest:
    """Joins what `latest` found in each shard."""
    return latest_among(period for part in parts for period in part)
