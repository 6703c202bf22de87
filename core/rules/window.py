"""The rule that rates only a window of a history: a look-back, and a cut-off before the quoted period.

A dated period counts for its days inside the window, a claim if its date is inside, and a claim with no date
if its period starts inside.
"""

import calendar
import datetime as dt
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import polars as pl

from core.history.left_out import LeftOut, Reason, leave_out, leave_out_of
from core.history.periods import History, Period, When
from core.history.timing import CutPeriod

_DAY = dt.timedelta(days=1)
_ALWAYS = 2**32  # years, further back than any period


def months_before(day: dt.date, months: int) -> dt.date:
    """The same day of an earlier month, or that month's last."""
    year, month = divmod(day.year * 12 + day.month - 1 - months, 12)
    if year < dt.MINYEAR:
        return dt.date.min
    if year > dt.MAXYEAR:
        return dt.date.max
    return dt.date(year, month + 1, min(day.day, calendar.monthrange(year, month + 1)[1]))


@dataclass(frozen=True)
class Window:
    """The time that a quote rates. It is false if it is the whole history."""

    lookback_years: int | None = None
    cutoff_months: int = 0

    def __bool__(self) -> bool:
        return bool(self.lookback_years or self.cutoff_months)

    @property
    def statement(self) -> str:
        """A sentence that tells an actuary which time is rated."""
        time = f"the {self.lookback_years} year(s)" if self.lookback_years else "the time"
        end = f"{self.cutoff_months} month(s) before" if self.cutoff_months else "when"
        return f"Only {time} up to {end} the quoted period starts is rated."

    def closes(self, day: dt.date) -> dt.date:
        """The first day that comes too late for a period that starts on `day`."""
        return months_before(day, self.cutoff_months)

    def opens(self, day: When) -> When:
        """The first period or day that is rated for a period that starts on `day`."""
        if isinstance(day, int):
            return day - (self.lookback_years or _ALWAYS)
        return months_before(self.closes(day), 12 * (self.lookback_years or _ALWAYS))

    def one(
        self, periods: Sequence[Period], day: When, as_of: dt.date | None, left_out: LeftOut
    ) -> list[Period]:
        """The parts of one policy's earned periods that lie in the window of the period `day`."""
        opens, closes, kept = self.opens(day), day if isinstance(day, int) else self.closes(day), []
        for row in periods:
            if (row.end or row.period) < opens:  # type: ignore[operator]
                _leave_all_out(row, left_out, "before_lookback")
            elif row.end is None or (opens <= row.period and row.end < closes):  # type: ignore[operator]
                kept.append(row)
            elif row.period >= closes:  # type: ignore[operator]
                _leave_all_out(row, left_out, "after_cutoff")
            else:
                assert isinstance(opens, dt.date) and isinstance(closes, dt.date) and as_of
                kept.append(_cut(row, opens, closes, as_of, left_out))
        return kept

    def of_years(self, claims: Sequence[int]) -> tuple[list[int], list[float]]:
        """The claims and the shares of whole years that are rated, if each claim comes as its year begins."""
        closes = len(claims) - self.cutoff_months / 12
        opens = max(closes - (self.lookback_years or _ALWAYS), 0)
        years = range(math.floor(opens), math.ceil(closes))
        shares = [min(year + 1, closes) - max(year, opens) for year in years]
        return [claims[year] * (year >= opens) for year in years], shares

    def edges(self, days: pl.Series) -> tuple[pl.Series, pl.Series]:
        """For the start of each quoted period: the window's first moment, and the first beyond it."""
        if days.dtype != pl.Date:
            return days - (self.lookback_years or _ALWAYS), days
        closes = days.dt.offset_by(f"-{self.cutoff_months}mo")
        if self.lookback_years:
            return closes.dt.offset_by(f"-{self.lookback_years}y"), closes
        return pl.repeat(dt.date.min, len(days), eager=True), closes


def _leave_all_out(row: Period, left_out: LeftOut, reason: Reason) -> None:
    if row.claims or row.claim_details:
        leave_out(row, left_out, reason, lambda claim: True, unlisted=True)


def _cut(row: Period, opens: dt.date, closes: dt.date, as_of: dt.date, left_out: LeftOut) -> Period:
    """The part of a dated period that lies inside a window, which it overlaps."""
    start = row.period
    assert isinstance(start, dt.date) and row.end
    lived = min(row.end, as_of)
    last = min(lived, closes - _DAY)
    share = max((last - max(start, opens)).days + 1, 0) / max((lived - start).days + 1, 1)
    row = leave_out(
        row, left_out, "before_lookback", lambda claim: (claim.date or start) < opens, start < opens
    )
    row = leave_out(row, left_out, "after_cutoff", lambda claim: (claim.date or start) >= closes)
    row = replace(row, exposure=row.exposure * share, end=max(last, start))
    return CutPeriod.of(row, opens) if start < opens else row


def cut_to_windows(history: History, as_of: dt.date) -> History:
    """Cuts each dated period to a window that it overlaps. Both tables have its `opens` and `closes`."""
    start, opens, closes = pl.col("period"), pl.col("opens"), pl.col("closes")
    date = pl.col("date").fill_null(start)
    inside = leave_out_of(history, (date < opens) | (date >= closes), start < opens)
    lived = pl.min_horizontal("end", pl.lit(as_of))
    last = pl.min_horizontal(lived, closes - _DAY)
    days = (last - pl.max_horizontal(start, opens)).dt.total_days() + 1
    share = days.clip(0) / ((lived - start).dt.total_days() + 1).clip(1)
    is_cut = pl.when((start < opens) | (pl.col("end") >= closes))
    periods = inside.periods.with_columns(
        exposure=pl.col("exposure") * is_cut.then(share).otherwise(1.0),
        end=is_cut.then(pl.max_horizontal(last, start)).otherwise("end"),
        counted_from=pl.max_horizontal(start, opens),
    )
    return History(periods, inside.claims)


def known_before(periods: Sequence[Period], day: dt.date, left_out: LeftOut) -> list[Period]:
    """The periods without the claims that were reported too late for a renewal on `day`."""
    return [
        leave_out(row, left_out, "after_cutoff", lambda claim: (claim.reported or dt.date.min) >= day)
        if row.claim_details
        else row
        for row in periods
    ]
