"""Brings a recorded history up to date for a correction: its bills, and the claims that it knew.

Its periods, exposures and factors stay as they were. So does its ignorance: a claim that came later is left
out, unless late claims are asked for.
"""

import datetime as dt
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from core.history.calendar import DATES, Calendar
from core.history.ledger import Claimed, claimed_in, matches, unmatched_entry
from core.history.life.bills import NO_BILL, stored_terms, timeline_of, with_bill
from core.history.life.changes import split
from core.history.life.record import Life
from core.history.life.renewing import history_in, life_in
from core.history.periods import Claim, Period, PlacedClaim, PolicyHistory, When, holder
from core.history.policies import claim_order
from core.history.scope import whole_history
from core.history.terms import is_open
from core.history.timeline import Timeline
from core.text import level_key


@dataclass(frozen=True)
class LateClaims:
    """Which late claims a quote is to see, and from when they are taken to have been known."""

    dated_by: int
    seen_by: int  # the quote did not see a later report
    not_before: (
        int  # the start of the last term that is left alone, which must not be taken to have settled them
    )

    def as_if_known(self, claim: Claim, day: int) -> Claim:
        reported = claim.reported and min(claim.reported, DATES.when(max(day, self.not_before)))
        return replace(claim, reported=reported)


class _Held(NamedTuple):
    """A listed claim, or some of a bare count, and what it adds to its period."""

    claimed: Claimed
    day: int
    claim: Claim | None
    claims: int  # 0 for a listed claim that its period's count does not hold
    amount: float = 0.0


def _held_in(history: PolicyHistory, timeline: Timeline) -> list[_Held]:
    found = []
    for claimed in claimed_in(whole_history(timeline))[0]:
        loss = timeline.claims[claimed.place]
        found.append(_Held(claimed, loss.day, loss.source, round(loss.count), loss.amount))
    for stray in history.unmatched:
        entry = unmatched_entry(stray, timeline.calendar)
        found.append(_Held(Claimed(entry, -1, entry.day, entry.day), entry.day, stray.claim, 1))
    return found


def _known(
    old: Sequence[_Held], new: Sequence[_Held], now: Timeline, late: LateClaims | None
) -> tuple[list[_Held], list[_Held]]:
    """Today's form of the claims that the quote is to see, and the listed claims that it is not."""
    known, unknown = list[_Held](), list[_Held]()
    old_left, new_left = ([each.claimed.entry.claims for each in own] for own in (old, new))
    for then, at, shared in matches([each.claimed.entry for each in old], [each.claimed for each in new]):
        old_left[then], new_left[at] = old_left[then] - shared, new_left[at] - shared
        was, own = old[then], new[at]
        if own.claim is None or (was.claim is None and own.claim == Claim(type=own.claim.type)):
            known.append(own._replace(day=was.day, claim=None, claims=shared))
            continue
        claim = replace(own.claim, reported=was.claim.reported if was.claim else None)
        is_unseen = late and now.calendar.dated and (was.claimed.entry.reported or 0) > late.seen_by
        if late and is_unseen and own.day <= late.dated_by:
            claim = late.as_if_known(claim, own.day)
        known.append(own._replace(claim=claim))
    for was, left in zip(old, old_left, strict=True):  # one whose term is gone has not been withdrawn
        if left and not any(x.start <= was.claimed.entry.day <= x.last_day for x in now.terms):
            known.append(was._replace(claims=min(was.claims, left)))
    for own, left in zip(new, new_left, strict=True):
        if left and late and own.day <= late.dated_by:
            seen = late.as_if_known(own.claim, own.day) if own.claim and now.calendar.dated else own.claim
            known.append(own._replace(claim=seen, claims=min(own.claims, left)))
        elif left and own.claim:
            unknown.append(own)
    return known, unknown


def _amount(period: Period, now: Timeline, unknown: Sequence[_Held], most: float) -> float | None:
    """A period's amount as it is now, less the claims that are left out, and no higher than `most`."""
    calendar = now.calendar
    first = calendar.day(period.period)
    last = calendar.day(period.end) if period.end else first + calendar.shortest_year - 1
    if period.amount is None or not any(x.start <= last and first <= x.end for x in now.spans):
        return period.amount
    parts = [x.amount for x in now.claims if first <= x.day <= last]
    parts += [-short for x, short in zip(now.spans, now.shortfalls, strict=True) if first <= x.start <= last]
    parts += [-x.amount for x in unknown if first <= x.day <= last]
    amount = min(max(math.fsum(parts), 0.0), most)
    return period.amount if math.isclose(amount, period.amount, abs_tol=1e-9) else amount


def _with_claims(period: Period, own: Sequence[_Held]) -> Period:
    by_type = Counter[str | None]()
    for each in own:
        by_type[each.claimed.entry.type] += each.claims
    listed = sorted((each.claim for each in own if each.claim), key=claim_order)
    return replace(
        period,
        claims=by_type.total(),
        claims_by_type=period.claims_by_type and {x: by_type[level_key(x)] for x in period.claims_by_type},
        claim_details=period.claim_details
        if Counter(listed) == Counter(period.claim_details)
        else (*listed,),
    )


def _raised_costs(period: Period, own: Sequence[_Held]) -> float:
    """By how much the listed claims that a period had then cost more now."""
    costs = {claim.claim_id: claim.cost or 0.0 for claim in period.claim_details if claim.claim_id}
    return sum(max(x.amount - costs.get(x.claim.claim_id or "", x.amount), 0.0) for x in own if x.claim)


def with_claims_of(
    then: PolicyHistory, life: Life, calendar: Calendar, late: LateClaims | None
) -> PolicyHistory:
    """The recorded history, with each claim that it knew as that is stored now."""
    counted = (
        x.claims or x.claim_details or x.amount for x in (*then.periods, *(life.periods if late else ()))
    )
    if not then.periods or not (then.unmatched or any(counted)):
        return then
    history = history_in(life)
    now = timeline_of(history.periods)
    known, unknown = _known(_held_in(then, timeline_of(then.periods)), _held_in(history, now), now, late)
    inside, unmatched = defaultdict[When, list[_Held]](list), []
    for each in known:
        if period := holder(then.periods, calendar.when(each.day)):
            inside[period.period].append(each)
        elif each.claim:
            unmatched.append(PlacedClaim(calendar.when(each.day), each.claim))
    periods = []
    for period in then.periods:
        own = inside[period.period]
        most = math.inf if late else (period.amount or 0.0) + _raised_costs(period, own)
        periods.append(replace(_with_claims(period, own), amount=_amount(period, now, unknown, most)))
    same = Counter(unmatched) == Counter(replace(each, live=False) for each in then.unmatched)
    return PolicyHistory(periods, then.unmatched if same else (*unmatched,))


def with_bills_of(then: PolicyHistory, life: Life, start: When, calendar: Calendar) -> PolicyHistory:
    """The recorded history, with today's bill on each term before `start`, and none from then on."""
    last = then.periods[-1] if then.periods else None
    if last and isinstance(start, dt.date) and is_open(last.period, last.end):
        whole = life_in(then)
        earlier, later = split(whole, start, [])
        then = history_in(replace(whole, periods=[*earlier, *later]))
    today, periods = {term.period: term for term in stored_terms(life.periods)}, then.periods
    for term in stored_terms(then.periods):
        if term.term.start >= calendar.day(start):
            periods = with_bill(periods, term, NO_BILL)
        elif term.period in today and (bill := today[term.period].bill) != term.bill:
            periods = with_bill(periods, term, bill)
    return PolicyHistory(periods, then.unmatched)
