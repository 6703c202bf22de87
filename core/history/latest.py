"""The last period of a portfolio, from which its coming renewal follows."""

import time
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import polars as pl

from core.errors import Notice
from core.history.periods import History, Period, When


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


def latest(history: History) -> Latest:
    """Finds the last periods of a history."""
    periods, period, exposed = history.periods, pl.col("period"), pl.col("exposure") > 0
    last = periods.select(period.filter(exposed).max()).item()
    if not isinstance(last, int) or last <= (year := last_credible_year()):
        return Latest(last, None)
    return Latest(periods.select(period.filter(exposed & (period <= year)).max()).item(), last)


def latest_among(periods: Iterable[Period]) -> int | None:
    """The last numbered period with exposure of one history, stray years aside."""
    lived = [row.period for row in periods if row.exposure > 0 and isinstance(row.period, int)]
    return max([period for period in lived if period <= last_credible_year()] or lived, default=None)


def latest_of(parts: Sequence[Latest]) -> Latest:
    """Joins what `latest` found in each shard."""
    return Latest(
        max((part.credible for part in parts if part.credible is not None), default=None),
        max((part.stray for part in parts if part.stray is not None), default=None),
    )
