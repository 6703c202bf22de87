"""Estimates F(d), the share of claims that are reported within d days.

The long delays of recent claims cannot have been seen yet, so plain shares are too high. With e_u claims of
delay u, among R_u whose delay is at most u and whose age is at least u,

    F(d) = Π_{u > d} (1 − e_u / R_u)
"""

import datetime as dt
from collections.abc import Iterator

import numpy as np
import polars as pl

from core.errors import FitError, Notice
from core.history.periods import History
from core.history.timing import LONGEST_DELAY, LateClaims
from core.numerics.arrays import Ints
from core.numerics.shards import Shards, total

_LEAST_AT_RISK = 30  # with fewer, one stray old claim would take F to 0
_DAILY, _GROWTH = 60, 1.02  # the grid has every day at first, and then points 2% apart
_NEAR_THE_SPAN = 0.8
_SILENT_DAYS = 30


def _counts(history: History, as_of: dt.date) -> tuple[Ints, Ints, Ints, int]:
    """Counts the claims by their delay, by their age and by the days since their report; then all claims."""
    claims, periods = history.claims, history.periods
    days = pl.DataFrame(schema=dict.fromkeys(("delay", "age", "silence"), pl.Int64))
    if claims is not None and "reported" in claims.columns:
        date, reported, today = pl.col("date"), pl.col("reported"), pl.lit(as_of)
        days = (
            claims.filter(date <= reported, reported <= today)
            .join(periods, on=["policy_id", "period"], how="semi")
            .select(delay=reported - date, age=today - date, silence=today - reported)
            .select(pl.all().dt.total_days().clip(0, LONGEST_DELAY))
        )
    delay, age, silence = (np.bincount(each.to_numpy(), minlength=LONGEST_DELAY + 1) for each in days)
    return delay, age, silence, 0 if claims is None else claims.height


def fit_late_claims(rows: Shards[History], as_of: dt.date) -> tuple[LateClaims, list[Notice]]:
    """Estimates F from the claims of the training `rows` that were known on `as_of`."""
    by_delay, by_age, by_silence, listed = total(rows.map(_counts, as_of))
    at_risk = by_delay.cumsum() - (by_age.cumsum() - by_age)  # no claim's delay exceeds its age
    kept = np.flatnonzero((by_delay > 0) & (at_risk >= _LEAST_AT_RISK))
    if not len(kept):
        raise FitError(
            "too_few_reported_dates",
            f"As of {as_of}, {by_delay.sum():,} claims have both a `date` and a `reported` date, too few to "
            f"estimate the delays: at least {_LEAST_AT_RISK} must be old enough to compare. Import those "
            'dates, or give the shares, as in `"late_claims": {"days": [30, 365], "reported": [0.6, 1]}`.',
        )
    longest = int(kept[-1])
    steps = np.ones(longest + 2)
    steps[kept] = 1 - by_delay[kept] / at_risk[kept]
    shares = np.cumprod(steps[::-1])[::-1][1:]
    spaced = _DAILY * _GROWTH ** np.arange(np.log(LONGEST_DELAY / _DAILY) / np.log(_GROWTH))
    grid = np.unique(np.minimum([*range(_DAILY), *spaced.astype(int), longest], longest))
    curve = LateClaims(days=tuple(grid.tolist()), reported=tuple(shares[grid].tolist()))
    span, silence = int(np.flatnonzero(by_age)[-1]), int(np.flatnonzero(by_silence)[0])
    return curve, list(_warnings(longest, span, silence, int(by_delay.sum()), listed, as_of))


def _warnings(
    longest: int, span: int, silence: int, used: int, listed: int, as_of: dt.date
) -> Iterator[Notice]:
    if longest > _NEAR_THE_SPAN * (span - silence):
        yield Notice(
            code="delays_cut_short",
            message=f"The longest delay kept is {longest:,} days, and the data span {span - silence:,}. "
            "Longer delays cannot be seen yet, so more claims may be to come than the model allows for.",
        )
    # At the usual pace of reports, so long a silence would have held twenty of them.
    if silence > _SILENT_DAYS and silence * used > 20 * (span - silence):
        yield Notice(
            code="no_recent_reports",
            message=f"The last claim was reported on {as_of - dt.timedelta(silence)}, {silence:,} days "
            "before `as_of`. If the claims were taken from your system then, set `as_of` to that day.",
        )
    if used < 0.9 * listed:
        yield Notice(
            code="reported_dates_missing",
            message=f"The delays are those of {used:,} claims out of {listed:,}: the others lack a `date` or "
            "a `reported` date, or lie outside the training periods.",
        )
