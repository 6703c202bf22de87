"""Referrals for a history that may not be what it seems. None of them needs a model."""

import datetime as dt

import numpy as np
import polars as pl

from core.errors import Notice, referral
from core.history.calendar import Due, is_before, last_credible_year
from core.history.periods import Period, When
from core.history.reading import Reading
from core.history.rows import Rows
from core.history.term_tables import NO_DAY, anniversaries, day_number, days_of, term_ends
from core.history.terms import YEAR_DAYS, anniversary, term_end_of
from core.numerics.arrays import Ints
from core.rating.referrals.noting import of_first_row, worded

_LONGEST_GAP = 10  # years


def _unmatched(count: int, latest: When, first: When) -> Notice:
    year_later = anniversary(latest, 1) if isinstance(latest, dt.date) else latest + 1
    return Notice(
        code="unmatched_claims",
        message=f"{count} stored claim(s) fall in no period of the policy and do not count; the latest is of "
        f"{latest}. Store the period that holds each, correct its date, or withdraw it.",
        severity="note" if is_before(year_later, first) else "refer",
    )


def _disagreeing(period: When, count: int, listed: int) -> Notice:
    return referral(
        "claims_disagree",
        f"Period {period} counts {count} claim(s), but {listed} are stored in it, and the count was used. "
        "Send the period again with the right count, or withdraw the claims that do not belong.",
    )


def _cancelled(period: When) -> Notice:
    return referral(
        "policy_cancelled",
        f"The policy's last period, {period}, is marked as cancelled. If it goes on, reinstate it by sending "
        "its whole history.",
    )


def _ended(end: dt.date, term_end: dt.date) -> Notice:
    return referral(
        "cover_ended",
        f"The stored cover stops on {end}, but its term runs to {term_end}. Store the rest of the term, or "
        "mark the policy as cancelled.",
    )


def _mid_term(quoted: dt.date, year_start: dt.date) -> Notice:
    return referral(
        "maybe_mid_term",
        f"Stored cover goes on from {quoted}, less than a year after {year_start}, so that day may be a "
        "change and not a renewal. Give the periods their `term_end`.",
    )


def _stray(period: int) -> Notice:
    return referral(
        "implausible_period",
        f"Period {period} has exposure, but is later than next year. Correct its number, or its exposure.",
    )


def _far(quoted: When, last: When) -> Notice:
    return referral(
        "implausible_period",
        f"The quoted period, {quoted}, is over ten years after the history, which ends with {last}. "
        "Check `period`.",
    )


def history_referrals(reading: Reading) -> list[Notice]:
    """Checks one policy's history."""
    stored, found = reading.stored, []
    if not stored:
        return []
    if reading.unmatched:
        latest = max(each.moment for each in reading.unmatched)
        found.append(_unmatched(len(reading.unmatched), latest, stored[0].period))
    for row in stored:
        if len(row.claim_details) > row.claims:
            found.append(_disagreeing(row.period, row.claims, len(row.claim_details)))
            break
    last, quoted = stored[-1], reading.period
    if last.cancelled:
        found.append(_cancelled(last.period))
    if isinstance(last.period, int):
        if last.period > (year := last_credible_year()):
            strays = [row.period for row in stored if is_before(year, row.period) and row.exposure > 0]
            found += [_stray(period) for period in strays[:1] if isinstance(period, int)]
    elif reading.as_of and isinstance(quoted, dt.date):
        term_end = term_end_of(last)
        if term_end and last.end and last.end < min(term_end, reading.as_of) and not last.cancelled:
            found.append(_ended(last.end, term_end))
        if year_start := _unfinished_year(reading, quoted):
            found.append(_mid_term(quoted, year_start))
    if reading.earlier and quoted is not None:
        end = reading.earlier[-1].end or reading.earlier[-1].period
        limit = anniversary(end, _LONGEST_GAP) if isinstance(end, dt.date) else end + _LONGEST_GAP
        if is_before(limit, quoted):
            found.append(_far(quoted, end))
    return found


def _unfinished_year(reading: Reading, quoted: dt.date) -> dt.date | None:
    """The start of the policy year within which stored cover goes on from `quoted`, if no term is stated."""
    earlier, source = reading.earlier, reading.source
    if not earlier or not source or (source.end or quoted) < quoted or term_end_of(earlier[-1]):
        return None
    year_start = dt.date.min
    for row in earlier:
        if isinstance(row.period, dt.date) and (row.period - year_start).days >= YEAR_DAYS:
            year_start = row.period
    return year_start if (quoted - year_start).days < YEAR_DAYS else None


def history_notes(stored: Rows, rows: Rows, due: Due, as_of: dt.date | None) -> list[pl.DataFrame]:
    """Checks the history of each quote of a table. `rows` are the `stored` ones as a quote reads them."""
    table, policy, found = stored.table, due.policy, []
    if stored.claims is not None and stored.listed is not None:
        found += _unmatched_notes(stored, stored.claims, policy)
        listed = np.bincount(stored.listed["row"].to_numpy(), minlength=table.height)
        about = table["period"], table["claims"], pl.Series(listed)
        found += of_first_row(stored, listed > stored["claims"], policy, _disagreeing, *about)
    is_last, cancelled = np.zeros(table.height, bool), stored.flags("cancelled")
    is_last[stored.firsts[1:] - 1] = True
    found += of_first_row(stored, is_last & cancelled, policy, _cancelled, table["period"])
    if as_of is None:
        if stored["period"].max(initial=0) > (year := last_credible_year()):
            strays = (stored["period"] > year) & (stored["exposure"] > 0)
            found += of_first_row(stored, strays, policy, _stray, table["period"])
    else:
        if "term_end" in table.columns:
            short = is_last & ~cancelled & (stored["end"] < np.minimum(term_ends(table), day_number(as_of)))
            found += of_first_row(stored, short, policy, _ended, table["end"], table["term_end"])
        found += _mid_term_notes(rows, due)
    return found + _far_notes(rows, due)


def _unmatched_notes(stored: Rows, claims: pl.DataFrame, policy: Ints) -> list[pl.DataFrame]:
    if not claims["period"].has_nulls():
        return []
    lost = claims.filter(pl.col("period").is_null()).group_by("policy_id").agg(pl.len(), pl.max("moment"))
    firsts = stored.table.select("policy_id", "period")[stored.firsts.take(policy)]
    each = firsts.join(lost, on="policy_id", how="left", maintain_order="left")
    about = each.select(pl.col("len").fill_null(0), pl.coalesce("moment", "period"), "period")
    return worded(each["len"].is_not_null().to_numpy(), _unmatched, *(column.to_numpy() for column in about))


def _mid_term_notes(rows: Rows, due: Due) -> list[pl.DataFrame]:
    starts, quoted, first = days_of(rows.table["period"]), days_of(due.period), rows.firsts.take(due.policy)
    before = np.maximum(due.stop - 1, 0)
    doubtful = (due.stop > first) & (rows["end"].take(due.source) >= quoted)
    doubtful &= (term_ends(rows.table).take(before) == NO_DAY) & (quoted - starts.take(before) < YEAR_DAYS)
    which, year_start = np.flatnonzero(doubtful), starts.take(first)
    # All doubtful quotes step through their histories together, a row at a time.
    for step in range(1, (due.stop - first)[which].max(initial=0)):
        which = which[first[which] + step < due.stop[which]]
        start = starts.take(first[which] + step)
        year_start[which] = np.where(start - year_start[which] >= YEAR_DAYS, start, year_start[which])
    doubtful &= quoted - year_start < YEAR_DAYS
    return worded(doubtful, _mid_term, due.period.to_numpy(), year_start.astype("datetime64[D]"))


def _far_notes(rows: Rows, due: Due) -> list[pl.DataFrame]:
    dated = due.period.dtype == pl.Date
    ends = rows.table["end" if dated else "period"].to_numpy().take(due.stop - 1)
    quoted = due.period.to_numpy()
    limit = anniversaries(ends.astype(np.int64), _LONGEST_GAP) if dated else ends + _LONGEST_GAP
    far = (quoted.astype(np.int64, copy=False) > limit) & (due.stop > rows.firsts.take(due.policy))
    return worded(far, _far, quoted, ends)


def unused_history(reading: Reading) -> list[Notice]:
    """Checks a history that came with the request, all of which was surely meant to count."""
    quoted = reading.period
    unused: list[Period] = [
        row
        for row in reading.stored
        if quoted is not None and not is_before(row.period, quoted) and (row.exposure or row.claims)
    ]
    if not unused:
        return []
    message = (
        f"`history` has period {unused[0].period}, which is not before the quoted one, {quoted}, and so does "
        "not count. Quote a later `period`, or take it out."
    )
    return [referral("history_after_period", message)]
