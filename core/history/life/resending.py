"""Fits the periods that are sent again into the stored terms, which their sender may not know.

A system that keeps one open row from March 2021 sends it with an end in June 2024. It is stored as the four
terms that it was rated as, so that they keep their yearly moves and their bills.
"""

import datetime as dt
import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from core.history.calendar import DATES, LAST_DAY, after, is_before
from core.history.life.bills import NO_BILL, accepted_from, stored_terms, terms_in, timeline_of
from core.history.life.changes import closed_up_to, cut, days_of
from core.history.life.record import held
from core.history.periods import Period, PlacedClaim
from core.history.terms import DAY, anniversary, is_open, span_exposure, term_end_of
from core.history.timeline import goes_on


def _is_unfinished(stored: Sequence[Period]) -> bool:
    """Whether the stored cover is open, or stops before its last term does."""
    last = stored[-1]
    return is_open(last.period, last.end) or bool(last.term_end and last.term_end > days_of(last)[1])


def _cut_ended(period: Period, stored: Sequence[Period], claims: Sequence[PlacedClaim]) -> list[Period]:
    """Cuts at the stored terms a period that was open, and is now sent with its end.

    A `term_end` other than the stored one says that the term itself has changed.
    """
    start, end = days_of(period)
    terms = terms_in(timeline_of(stored, end.toordinal()))
    later = [x for x in terms if is_before(start, x.period) and not is_before(end, x.period)]
    if not later or not (term_end := later[-1].end) or term_end < end:
        return [period]
    if term_end_of(period) not in (None, term_end):
        return [period]
    parts = [replace(period, term_end=term_end)]
    for term in later:
        assert isinstance(term.period, dt.date)
        first, rest = cut(parts[-1], term.period, claims)
        parts[-1:] = replace(first, term_end=first.end), replace(rest, **NO_BILL)
    if math.isclose(period.exposure, span_exposure(start, end)):
        return [replace(part, exposure=span_exposure(*days_of(part))) for part in parts]
    return parts


def _were_open(parts: Sequence[Period], stored: Sequence[Period], claims: Sequence[PlacedClaim]) -> bool:
    """Whether the parts are the terms of a stored open period, or were cut off one as they are.

    Those are whole years of one risk, and only the first counts claims that are not listed.
    """
    if is_open(stored[-1].period, stored[-1].end) and not is_before(parts[0].period, stored[-1].period):
        return True
    by_days = {days_of(each): each for each in stored}
    twins = [by_days[days] for part in parts if (days := days_of(part)) in by_days]
    risks = [(x.factors, x.base_premium, x.prior_frequency, x.group) for x in twins]
    return (
        len(twins) == len(parts)
        and all(risk == risks[0] for risk in risks)
        and all(x.term_end == anniversary(days_of(x)[0], 1) - DAY for x in twins[1:])
        and all(x.claims <= len(held(x, claims)) for x in twins[1:])
    )


def was_cut(period: Period, stored: Sequence[Period], claims: Sequence[PlacedClaim]) -> bool:
    """Whether a period outlasts its `term_end` only because it is stored already, cut into its terms."""
    if not period.term_end or is_open(period.period, period.end) or period.term_end >= days_of(period)[1]:
        return False
    parts = _cut_ended(replace(period, term_end=None), stored, claims)
    return len(parts) > 1 and _were_open(parts, stored, claims)


def cut_at_terms(
    period: Period, stored: Sequence[Period], claims: Sequence[PlacedClaim], *, restates: bool = False
) -> list[Period]:
    """Cuts a period that is sent at the stored terms, so that they keep their yearly moves and their bills.

    An open one is cut up to the last accepted term, which stays open. A closed one is cut if the stored
    cover is open or has been cut on that day already, or if it `restates` a cut period with another end.
    """
    if isinstance(period.period, int) or not stored:
        return [period]
    accepted = accepted_from(stored, after(period.period))
    if not is_open(period.period, period.end):
        if (
            restates
            and _is_unfinished(stored)
            and any(x.term_end for x in stored if x.period == period.period)
        ):
            return _cut_ended(period, stored, claims)
        if not is_open(stored[-1].period, stored[-1].end) and all(x.end != period.end for x in stored):
            return [period]
        parts = _cut_ended(period, stored, claims)
        return parts if accepted or _were_open(parts, stored, claims) else [period]
    if not accepted:
        return [period]
    last, parts = accepted[-1], [period]
    terms = stored_terms(stored)
    edges = {term.period for term in terms}
    # A cancelled term's last day is no edge if the customer came back before it.
    edges |= {x.end + DAY for x, later in pairwise(terms) if x.end and is_before(x.end, later.period)}
    for day in sorted(edges):
        if isinstance(day, dt.date) and days_of(period)[0] < day and not is_before(last.period, day):
            parts[-1:] = closed_up_to(replace(parts[-1], term_end=day - DAY), day, claims)
    parts[-1].term_end = last.spans[0].row.term_end
    return parts


def with_renewal_kept(periods: Sequence[Period], stored: Sequence[Period]) -> list[Period]:
    """Gives the end of their term to the parts of a change or a cancellation that come with no `term_end`.

    Otherwise a change to open cover in July would move a renewal from March to July.
    """
    if not stored or not _is_unfinished(stored) or all(each.term_end for each in periods):
        return [*periods]
    timeline = timeline_of(stored, days_of(periods[-1])[0].toordinal())
    next_days = {days_of(each)[1].toordinal() + 1: each for each in stored}
    starts, found = {each.period for each in periods}, []
    for period in periods:
        start, end = days_of(period)
        span, term = timeline.on(day := start.toordinal())
        term_end, before = DATES.when(min(term.last_day, LAST_DAY)), next_days.get(day)
        is_part = before and not before.cancelled and before.term_end == term_end and goes_on(span, term, day)
        if not is_open(start, end):
            stops = end < term_end and (period.cancelled or end + DAY in starts)
            is_part = stops and (is_part or term.start == day)
        found.append(replace(period, term_end=term_end) if is_part and not period.term_end else period)
        next_days[end.toordinal() + 1] = found[-1]
    return found


def each_cut_at_terms(
    periods: Sequence[Period], stored: Sequence[Period], claims: Sequence[PlacedClaim], *, restates: bool
) -> list[list[Period]]:
    """Gives the parts of each period that is sent for a policy, in the terms that are stored.

    A write that `restates` the policy leaves none of the stored periods that it runs over.
    """
    starts: list[Any] = [each.period for each in stored]
    open_from = stored[-1].period if stored and is_open(stored[-1].period, stored[-1].end) else None
    cancelled_on = {each.end for each in stored if each.cancelled}
    found, is_new_contract = [], False
    for period in periods:
        runs_over = period.end and bisect_right(starts, period.period) < bisect_right(starts, period.end)
        was_open = open_from and not is_before(period.period, open_from)
        cuts = accepted_from(stored, after(period.period)) if is_new_contract else runs_over or was_open
        found.append(cut_at_terms(period, stored, claims, restates=restates) if cuts else [period])
        # What follows a new cancellation has its own renewal day.
        is_new_contract |= bool(period.cancelled) and period.end not in cancelled_on
    kept = iter(with_renewal_kept([part for parts in found for part in parts], stored))
    return [[next(kept) for _ in parts] for parts in found]


def with_held_count(period: Period, claims: Sequence[PlacedClaim]) -> Period:
    """Counts the listed claims of a period that has no count, so that a cut moves their costs with them."""
    return period if period.amount is None else replace(period, claims=len(held(period, claims)))
