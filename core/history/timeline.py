"""A timeline is a policy resolved once, for all that rates it: its closed periods, its terms and its claims.

Every field is a number for one policy, and an array for many policies of one shape (see `masks.py`). Only
`resolve` knows of open ends, and of how a period's count and its listed claims make up one list of claims.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import add, attrgetter

import numpy as np

from core.errors import InputError
from core.history.calendar import DATES, LAST_DAY, NEVER, Calendar
from core.history.periods import PlacedClaim
from core.limits import MOST_OPEN_YEARS, expect
from core.numerics.masks import (
    Mask,
    Number,
    Value,
    Whole,
    anywhere,
    folded,
    given,
    known,
    least,
    merged,
    most,
    not_,
    picked,
    places_between,
    same,
    where,
)

UNKNOWN = math.nan
_START = attrgetter("start")
# An open period's exposure is spread over its whole length. Below this rate it says nothing of one year.
LEAST_RATE = 0.1
LONGEST_OPEN = 366 * MOST_OPEN_YEARS  # days


@dataclass(frozen=True, slots=True)
class Bill:
    """What was stored as billed for a term. Either part may be missing."""

    coefficient: Number = UNKNOWN
    level: Value = None
    scale: Value = None  # to which the level belongs, as JSON
    accepted: Value = None  # if the bill is an accepted quote, its ledger (see `ledger.py`)


UNBILLED = Bill()


@dataclass(slots=True)
class Span:
    """One period, from its first day to its last. Its `row` has its factors, group and base premium."""

    start: Whole
    end: Whole
    exposure: Number
    row: Value
    claims: Number = 0  # its count, as stored
    term_end: Whole = -NEVER  # if it was stated
    amount: Number = UNKNOWN
    claims_by_type: Sequence[tuple[str, Number]] = ()
    bill: Bill = UNBILLED
    external: Mask = False
    cancelled: Mask = False
    real: Mask = True  # false for an empty period that only gives a policy the shape of the others


@dataclass(slots=True)
class Term:
    """The time from one renewal to the next. A change cuts it into several periods."""

    start: Whole
    last_day: Whole
    covered_to: Whole  # earlier than `last_day` after a cancellation
    bill: Bill
    external: Mask
    counts: Mask  # a term with no exposure, claim or bill makes no renewal


@dataclass(slots=True)
class Loss:
    """One listed claim, or all of a period's claims that are known only as a count."""

    place: Whole  # of its period, among the timeline's
    day: Whole  # a claim with no date lies on its period's first day
    count: Number = 1  # 0 for a listed claim that its period's count does not hold
    listed: Mask = False
    amount: Number = 0.0  # its part of its period's amount
    cost: Number = UNKNOWN
    fault: Number = 1.0
    reported: Whole = -NEVER
    type: Value = None  # as `level_key` spells it
    severe: Number = UNKNOWN  # or 0 or 1
    waived: Mask = False
    accident: Whole = -1  # if it names one, the place of that accident's first claim
    source: Value = None  # the stored claim


@dataclass(slots=True)
class Unmatched:
    """The stored claims that fall in no period."""

    count: Whole = 0
    latest: Whole = -NEVER
    claims: Sequence[PlacedClaim] = ()  # known for one policy alone


@dataclass(slots=True)
class StoredPolicy:
    """A policy as it is stored, in whole-number time. Periods and claims are each in order of time."""

    calendar: Calendar
    policy: Value  # its id, or its number in a table
    spans: list[Span]
    claims: list[Loss]
    unmatched: Unmatched
    last_report: Whole = -NEVER  # the day on which its latest claim was reported
    # Gives the ids of a listed claim and of its accident, from its `source`.
    ids_of: Callable[[Value], tuple[str | None, str | None]] = attrgetter("claim_id", "accident_id")


@dataclass(slots=True)
class Timeline:
    """A policy's closed periods, with the term of each, and its claims: first the listed, then the counts."""

    calendar: Calendar
    spans: list[Span]
    terms: list[Term]  # one for each span, so the periods of one term repeat it
    claims: list[Loss]
    shortfalls: list[Number]  # by how much each period's amount is below its listed claims' costs
    stored: StoredPolicy

    @property
    def began(self) -> Whole:
        """The first day of the policy's first term."""
        found = NEVER
        for term in self.terms:
            found = least(found, where(term.counts, term.start, NEVER))
            if not anywhere(found == NEVER):
                break
        return found

    def starting(self, first: Whole, day: Whole) -> range:
        """The places of the periods that start from `first` until before `day`, for any of the policies."""
        return places_between(self.spans, _START, first, day)

    def with_claims(self, claims: list[Loss]) -> "Timeline":
        """The same cover with other claims."""
        return Timeline(self.calendar, self.spans, self.terms, claims, self.shortfalls, self.stored)

    def on(self, day: Whole) -> tuple[Span, Term]:
        """The last period to have begun by a day, and its term. Before them all, the first."""
        place = len(self.spans) - 1
        span, term = self.spans[place], self.terms[place]
        while place and anywhere(too_late := span.start > day):
            place -= 1
            span, term = merged(too_late, self.spans[place], span), merged(too_late, self.terms[place], term)
        return span, term


def resolve(stored: StoredPolicy, through: Whole) -> Timeline:
    """Makes a policy's timeline. An open period becomes yearly terms, up to the one that holds `through`."""
    spans, (claims, shortfalls) = stored.spans, _all_claims(stored)
    if spans and anywhere(is_open := ends_open(stored)):
        spans, claims = _closed(spans, claims, is_open, through)
        shortfalls = _spread(shortfalls, claims, len(spans))
    return Timeline(stored.calendar, spans, terms_of(spans), claims, shortfalls, stored)


def ends_open(stored: StoredPolicy) -> Mask:
    """Whether a policy's last period has no real end."""
    last = stored.spans[-1]
    return stored.calendar.dated and DATES.is_open(last.start, last.end)


def stated_term_end(span: Span) -> Whole:
    """A period's `term_end`. One that is itself open says nothing."""
    return where(DATES.is_open(span.start, span.term_end), -NEVER, span.term_end)


def terms_of(spans: Sequence[Span]) -> list[Term]:
    """Finds each period's term. A period continues the term before it if it starts by that term's last day.

    A cancellation ends a term. A term's bill is the last that its periods state.
    """
    terms: list[Term] = []
    continuing, cancelled = [], False
    for span in spans:
        bill, last_day = span.bill, span.end
        counts = (span.exposure > 0) | (span.claims > 0) | (span.amount > 0)
        if bill is not UNBILLED:
            counts = counts | known(bill.coefficient) | given(bill.level)
        if anywhere(span.term_end > last_day):
            last_day = most(last_day, stated_term_end(span))
        term = Term(span.start, last_day, span.end, bill, span.external, counts)
        if terms and anywhere(continues := span.start <= terms[-1].last_day):
            continues = continues & not_(cancelled & span.real)
            continuing.append((len(terms), continues))
            term = merged(continues, _extended(terms[-1], term), term)
        terms.append(term)
        cancelled = span.cancelled
    for place, continues in reversed(continuing):  # the earlier periods of a term learn how it ends
        terms[place - 1] = merged(continues, terms[place], terms[place - 1])
    return terms


def goes_on(span: Span, term: Term, day: Whole) -> Mask:
    """Whether a day is a later one of the term that `Timeline.on` gives for it. A cancellation ends it."""
    inside = (term.start < day) & (day <= term.last_day)
    return inside & not_(span.cancelled & (span.end < day)) if anywhere(inside) else inside


def _extended(term: Term, part: Term) -> Term:
    bill = term.bill
    if part.bill is not UNBILLED:
        bill = merged(known(part.bill.coefficient) | given(part.bill.level), part.bill, bill)
    last_day, counts = most(term.last_day, part.last_day), term.counts | part.counts
    return Term(term.start, last_day, part.covered_to, bill, term.external | part.external, counts)


def _all_claims(stored: StoredPolicy) -> tuple[list[Loss], list[Number]]:
    """Lists the claims, and gives the periods' shortfalls.

    A period's count rules. It holds the earliest listed claims, and what is left of it is a bare count.
    """
    spans = stored.spans
    listed = _held_by_counts(spans, stored.claims) if stored.claims else []
    shortfalls, bare, counts = [], [], [0] * len(spans)
    costs = counts
    if places := [claim.place for claim in listed]:
        counts = folded(add, 0, len(spans), places, [claim.count for claim in listed])
        costs = folded(add, 0.0, len(spans), places, [claim.amount for claim in listed])
    for place, span in enumerate(spans):
        left, amount, shortfall = span.claims - counts[place], 0.0, 0.0
        if span.amount is not UNKNOWN and anywhere(has_amount := known(span.amount)):
            amount = where(has_amount, most(span.amount - costs[place], 0.0), 0.0)
            shortfall = where(has_amount, most(costs[place] - span.amount, 0.0), 0.0)
        shortfalls.append(shortfall)
        if span.claims_by_type:
            listed, typed = _by_type(place, span, listed, left)
            bare += typed
            left = left - sum(each.count for each in typed)
        if anywhere((left > 0) | (amount > 0)):
            bare.append(Loss(place, span.start, left, False, amount))
    return listed + bare, shortfalls


def _held_by_counts(spans: Sequence[Span], claims: Sequence[Loss]) -> list[Loss]:
    """The listed claims, with a count of 0 for each that is one more than its period counts."""
    allowed = picked([span.claims for span in spans], [claim.place for claim in claims])
    held, rank, place = [], 0, -1
    for claim, count in zip(claims, allowed, strict=True):
        rank, place = where(claim.place == place, rank + 1, 0), claim.place
        if anywhere(beyond := claim.listed & (rank >= count)):
            claim = replace(
                claim, count=where(beyond, 0, claim.count), amount=where(beyond, 0.0, claim.amount)
            )
        held.append(claim)
    return held


def _by_type(place: int, span: Span, listed: list[Loss], left: Number) -> tuple[list[Loss], list[Loss]]:
    """Shares out a period's count columns: to its typed claims, its untyped ones, then bare counts."""
    bare, listed = [], listed.copy()
    own = [
        (at, (x.place == place) & (x.count > 0)) for at, x in enumerate(listed) if anywhere(x.place == place)
    ]
    expect(len(own) * len(span.claims_by_type))
    for kind, count in span.claims_by_type:
        if not anywhere(count > 0):
            continue
        count = count - sum(here & same(listed[at].type, kind) for at, here in own)
        for at, here in own if anywhere(count > 0) else ():
            if anywhere(takes := here & not_(given(listed[at].type)) & (count > 0)):
                listed[at] = replace(listed[at], type=where(takes, kind, listed[at].type))
            count = count - takes
        count = least(most(count, 0), left)
        if anywhere(count > 0):
            bare.append(Loss(place, span.start, count, type=kind))
            left = left - count
    return listed, bare


def _spread(shortfalls: list[Number], claims: Sequence[Loss], periods: int) -> list[Number]:
    """Shares an open period's shortfall among its terms. It comes off the costs of the earliest first."""
    *found, left = shortfalls
    if not anywhere(left > 0):
        return shortfalls + [0.0] * (periods - len(shortfalls))
    costs = folded(add, 0.0, periods, [x.place for x in claims], [x.amount for x in claims])
    for cost in costs[len(found) :]:
        found.append(least(left, cost))
        left = left - found[-1]
    return found


def _followed_too_far(start: int, through: int) -> InputError:
    return InputError(
        "open_period_too_long",
        f"The period from {DATES.when(start)} is open, and can be followed for {MOST_OPEN_YEARS} years, "
        f"not to {DATES.when(min(through, LAST_DAY))}. Give an earlier `as_of` or `observed_until`, or give "
        "the period an `end`.",
    )


def _closed(
    spans: Sequence[Span], claims: Sequence[Loss], is_open: Mask, through: Whole
) -> tuple[list[Span], list[Loss]]:
    """Cuts the last period into terms where it is open.

    Claims follow their dates, and the bill stays first.
    """
    *earlier, last = spans
    last = replace(last, cancelled=last.cancelled & not_(is_open))
    horizon = last.start + LONGEST_OPEN
    if anywhere(too_far := is_open & (through > horizon)):
        raise _followed_too_far(
            *(int(np.extract(too_far, x + 0 * too_far)[0]) for x in (last.start, through))
        )
    for claim in claims:  # one with a wild date stops no quote: it waits in the last term
        through = most(through, least(claim.day, horizon))
    rate = last.exposure * DATES.year_length(last.start) / (last.end - last.start + 1)
    rate = where(rate >= LEAST_RATE, rate, 1.0)

    def term(like: Span, start: Whole, end: Whole, year_start: Whole) -> Span:
        exposure = rate * ((end - start + 1) / DATES.year_length(year_start))
        return replace(like, start=start, end=end, term_end=end, exposure=exposure)

    stated = stated_term_end(last)
    end = where(stated > -NEVER, stated, DATES.months_on(last.start, 12) - 1)
    parts = [merged(is_open, term(last, last.start, end, terms_of(spans)[-1].start), last)]
    later = replace(last, cancelled=False, claims=0, amount=last.amount * 0, claims_by_type=(), bill=UNBILLED)
    while anywhere(renews := is_open & (parts[-1].end < least(through, LAST_DAY))):
        latest, start = parts[-1], parts[-1].end + 1
        empty = replace(later, start=latest.end, end=latest.end, term_end=latest.term_end)
        empty = replace(empty, exposure=0.0, real=False)
        parts.append(merged(renews, term(later, start, DATES.months_on(start, 12) - 1, start), empty))
    expect(len(claims) * len(parts) / 10)
    moved = [
        replace(claim, place=claim.place + sum(part.real & (part.start <= claim.day) for part in parts[1:]))
        for claim in claims
    ]
    return [*earlier, *parts], moved
