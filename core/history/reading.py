"""How a quote reads a stored history: open periods as terms, exposure as earned, and the claims that count.

`as_of` always stops the earning of exposure. It hides claims only with `look_back`, which is for an `as_of`
that the user asked for: a claim that is known must not vanish because the last extract is older than it.
`read_history` does this for one policy and `read_rows` for a table.
"""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, replace

import polars as pl

from core.history.calendar import in_order, is_before, locate, next_renewal
from core.history.earning import earned_period, earned_rows
from core.history.left_out import (
    KEYS,
    LeftOut,
    Reason,
    in_claim_order,
    leave_out,
    leave_out_of,
    place_in_period,
)
from core.history.periods import Claim, History, Period, PlacedClaim, When
from core.history.rows import Rows
from core.history.term_tables import closed_with_origins
from core.history.terms import is_open, lived_terms


@dataclass(slots=True)
class Reading:
    """One policy's history, read for a quote of `period`."""

    period: When | None
    as_of: dt.date | None
    stored: list[Period]  # in order, and otherwise as they came
    unmatched: Sequence[PlacedClaim]
    rows: list[Period]  # closed and earned, with only the claims that count
    earlier: list[Period]  # the rows before `period`
    source: Period | None  # the row that lends `period` its factors: itself, else the last before it
    left_out: LeftOut


def read_history(
    periods: Sequence[Period],
    period: When | None,
    as_of: dt.date | None,
    look_back: bool = True,
    unmatched: Sequence[PlacedClaim] = (),
) -> Reading:
    """Reads periods, in any order, for a quote of `period` or of the next renewal."""
    stored, left_out = in_order(periods), LeftOut()
    rows, known = stored, as_of if look_back else None
    if as_of is not None and stored and is_open(stored[-1].period, stored[-1].end):
        rows = [*stored[:-1], *lived_terms(stored[-1], as_of, period)]
    rows = [
        _counted(row, known, left_out) if row.claims or row.claim_details or row.amount else row
        for row in rows
    ]
    if as_of is not None:
        rows = [earned_period(row, as_of) for row in rows]
    for each in unmatched:
        left_out.add(each.moment, each.claim, _reason(each.claim, known) or "no_period", placed=False)
    if period is None:
        period = next_renewal(rows, as_of)
    return Reading(period, as_of, stored, unmatched, rows, *locate(rows, period), left_out)


def read_member(periods: Sequence[Period], as_of: dt.date | None, look_back: bool) -> list[Period]:
    """Reads the periods of one of a group's members, as evidence on the group."""
    return read_history(periods, None, as_of, look_back).rows


def _reason(claim: Claim, known: dt.date | None) -> Reason | None:
    """Why a claim counts in no period, if the quote looks back to the day `known`."""
    if claim.waived:
        return "waived"
    if known is not None and any(day and day > known for day in (claim.date, claim.reported)):
        return "after_as_of"
    return None


def _counted(row: Period, known: dt.date | None, left_out: LeftOut) -> Period:
    if len(row.claim_details) > row.claims:
        # The count rules, and holds the earliest claims.
        listed = in_claim_order(row.claim_details)
        for claim in listed[row.claims :]:
            left_out.add(row.period, claim, _reason(claim, known) or "beyond_count")
        row = replace(row, claim_details=tuple(listed[: row.claims]))
    if row.claim_details:
        row = leave_out(row, left_out, "waived", lambda claim: claim.waived)
    if known is None:
        return row
    to_come = is_before(known, row.period)
    return leave_out(
        row, left_out, "after_as_of", lambda claim: to_come or bool(_reason(claim, known)), to_come
    )


def read_rows(stored: Rows, as_of: dt.date | None, look_back: bool = True) -> Rows:
    """Reads a table as `read_history` reads each policy's `rows`, for a quote at one of its renewals."""
    history, firsts = History(stored.table, stored.claims), stored.firsts
    if as_of is not None:
        history, origins = closed_with_origins(history, as_of)
        firsts = firsts if origins is None else origins.searchsorted(firsts)
    gone, to_come, names = pl.lit(False), None, []
    if history.claims is not None:
        names = history.claims.columns
        counts = history.periods.select(*KEYS, count="claims")
        placed = history.claims.join(counts, on=KEYS, maintain_order="left")
        if placed.select((pl.len().over(KEYS) > pl.col("count")).any()).item():
            placed = placed.filter(place_in_period() < pl.col("count"))
        history = History(history.periods, placed.drop("count"))
    if "waived" in names:
        gone = pl.col("waived")
    if as_of is not None and look_back:
        to_come = pl.col("period") > as_of
        gone |= pl.any_horizontal(pl.col("period", "date", *{"reported"}.intersection(names)) > as_of)
    history = leave_out_of(history, gone, to_come)
    return Rows(
        history.periods if as_of is None else earned_rows(history.periods, as_of), history.claims, firsts
    )
