"""A ledger lists the claims that an accepted quote knew, and what it made of each. The term stores it.

Claims go on changing after an acceptance: a bare count becomes a listed claim, a fault is revised, a second
claim joins an accident. So a ledger is matched with the claims as they are now, to find those that are
settled, and those that were charged and should not have been.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import lru_cache
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from pydantic_core import from_json, to_json

from core.history.calendar import NEVER, Calendar
from core.history.periods import PlacedClaim
from core.history.scope import Reason, Scope
from core.history.timeline import Timeline
from core.numerics.masks import Mask, Number, Whole, each_number, entries, least, most, picked, where
from core.text import level_key

NO_CLAIMS = "[]"
# A claim that was left out for one of these reasons is judged afresh at the next move.
_WAITING = ("after_cutoff", "after_as_of", "waived", "same_accident")
# The field on which each of these reasons rests. The others rest on the claim's day.
_DECIDED_BY = {"not_at_fault": "fault", "excluded_type": "type", "below_minimum_cost": "cost"}


class Entry(NamedTuple):
    """A listed claim, or some claims of a bare count. A ledger stores these fields, in this order."""

    listed: bool
    claim_id: str | None
    day: int  # of a bare count, the middle of its period, which stays in the term if the dates are shifted
    claims: int
    reason: Reason | None  # why it did not count
    fault: float
    type: str | None
    cost: float | None
    reported: int | None
    accident_id: str | None


class Ledger(NamedTuple):
    """The claims that an accepted quote knew."""

    entries: Sequence[Entry] = ()
    moves: bool = True  # a renewal between two yearly moves settles nothing
    per_accident: bool = False  # the claim that counted stood for its whole accident
    as_of: int | None = None  # in a group, the day by which the other members' claims were known

    @property
    def text(self) -> str:
        """The stored form."""
        stored = [self.moves, self.per_accident, self.as_of, *self.entries]
        return to_json(stored).decode() if self.entries or self.as_of else NO_CLAIMS


@lru_cache(maxsize=1 << 10)
def read_ledger(text: str) -> Ledger:
    stored = from_json(text)
    return Ledger([Entry(*row) for row in stored[3:]], *stored[:3])


def unmatched_entry(stray: PlacedClaim, calendar: Calendar) -> Entry:
    """The entry of a claim that falls in no period."""
    claim = stray.claim
    reason: Reason = "waived" if claim.waived else "no_period"
    fault, reported = 1.0 if claim.fault_share is None else claim.fault_share, claim.reported
    fields = (
        fault,
        claim.type and level_key(claim.type),
        claim.cost,
        reported.toordinal() if reported else None,
    )
    return Entry(True, claim.claim_id, calendar.day(stray.moment), 1, reason, *fields, claim.accident_id)


class Claimed(NamedTuple):
    """An entry of a timeline, with its place among that timeline's claims and the days of its term."""

    entry: Entry
    place: int
    first: int
    last: int


def claimed_in(scope: Scope, chosen: Mask = True) -> list[list[Claimed]]:
    """The entries of one policy's scope, or those of each `chosen` policy among many."""
    timeline, places = scope.timeline, [claim.place for claim in scope.claims]
    middles = picked([(span.start + span.end) // 2 for span in timeline.spans], places)
    firsts = picked([term.start for term in timeline.terms], places)
    lasts = picked([term.last_day for term in timeline.terms], places)
    reasons = [None, *(reason for reason, _ in scope.left_out)]
    found: list[list[Claimed]] = [[] for _ in range(np.count_nonzero(chosen))]
    for place, x in enumerate(scope.claims):
        shares = [scope.weights[place], *(gone[place] for _, gone in scope.left_out)]
        columns = (x.listed, x.source, where(x.listed, x.day, middles[place]), x.count, x.fault, x.type)
        rows = _rows(chosen, *columns, x.cost, x.reported, firsts[place], lasts[place], *shares)
        for own, row in zip(found, rows, strict=True):
            listed, source, day, count, fault, kind, cost, reported, first, last = row[:10]
            claim_id, accident_id = timeline.stored.ids_of(source) if listed else (None, None)
            rest = fault, kind, cost if cost == cost else None, None if reported == -NEVER else reported
            for reason, share in zip(reasons, row[10:], strict=True):
                if claims := round(share * (1 if listed else count)):
                    entry = Entry(bool(listed), claim_id, int(day), claims, reason, *rest, accident_id)
                    own.append(Claimed(entry, place, first, last))
    return found


def _rows(chosen: Mask, *columns: Any) -> list[tuple[Any, ...]]:
    if type(chosen) is not np.ndarray:
        return [columns]
    return list(zip(*([value for _, value in entries(x, chosen)] for x in columns), strict=True))


_ALL_BUT_ID = attrgetter("day", "fault", "type", "cost", "reported")
# The ways in which an old entry and a new one are the same claim, surest first. Each gives what the two must
# share, or None for an entry that it does not take, and a further test of the pair.
_Way = tuple[Callable[[Entry], Hashable], Callable[[Entry, Entry], bool]]
_OF_LISTED: tuple[_Way, ...] = (
    (lambda x: x.claim_id, lambda old, new: True),
    (lambda x: _ALL_BUT_ID(x) if x.listed else None, lambda old, new: True),
    (lambda x: x.day if x.listed else None, lambda old, new: None in (old.claim_id, new.claim_id)),
)
# Within a term, a bare count is first its own successor, so that a claim which raised it is new.
_OF_COUNTS: tuple[Callable[[Entry, Entry], bool], ...] = (
    lambda old, new: not (old.listed or new.listed) and old.type == new.type,
    lambda old, new: not (old.listed and new.listed) and old.type == new.type,
    lambda old, new: not (old.listed or new.listed),
    lambda old, new: not (old.listed and new.listed),
)


def matches(then: Sequence[Entry], now: Sequence[Claimed]) -> list[tuple[int, int, int]]:
    """Pairs earlier entries with today's: the place of each in its list, and how many claims they share.

    Claims are paired by id, or else by their fields. What is left fills the bare counts of the same term.
    """
    old_left, new_left, found = [x.claims for x in then], [x.entry.claims for x in now], []

    def pair(old: int, new: int) -> None:
        if shared := min(old_left[old], new_left[new]):
            old_left[old] -= shared
            new_left[new] -= shared
            found.append((old, new, shared))

    for key, agree in _OF_LISTED:
        alike = defaultdict(list)
        for new, own in enumerate(now):
            if new_left[new] and (shared := key(own.entry)) is not None:
                alike[shared].append(new)
        for old, entry in enumerate(then):
            for new in alike.get(key(entry), ()) if old_left[old] else ():
                if agree(entry, now[new].entry):
                    pair(old, new)
        if not any(old_left):
            return found
    for agree in _OF_COUNTS:
        for old, entry in enumerate(then):
            for new, own in enumerate(now if old_left[old] else ()):
                if own.first <= entry.day <= own.last and agree(entry, own.entry):
                    pair(old, new)
    return found


def _is_unchanged(reason: Reason, old: Entry, new: Entry) -> bool:
    """Whether the field that decides a reason is as it was."""
    name = _DECIDED_BY.get(reason, "day")
    return getattr(old, name) == getattr(new, name) or (name == "day" and not (old.listed and new.listed))


def _successors(ledger: Ledger, now: Sequence[Claimed]) -> Iterator[tuple[Entry, list[tuple[Claimed, int]]]]:
    """Each entry with the claims that it is today, and how many of each. An accident has all its claims."""
    paired, accidents = defaultdict(list), defaultdict(list)
    for old, new, shared in matches(ledger.entries, now):
        paired[old].append((now[new], shared))
    for own in now if ledger.per_accident else ():
        accidents[own.entry.accident_id].append((own, 1))
    for old, entry in enumerate(ledger.entries):
        ids = {entry.accident_id, *(own.entry.accident_id for own, _ in paired[old])} - {None}
        whole = [each for name in ids for each in accidents[name]] if entry.reason is None else []
        yield entry, [*paired[old], *(each for each in whole if each not in paired[old])]


def _still_counts(old: Entry, new: Entry, per_accident: bool) -> bool:
    """Whether a claim that counted is no less to blame. A model that counts otherwise does not clear it."""
    if new.reason == "after_as_of":
        return True
    if new.reason == "same_accident":
        return not per_accident and old.accident_id == new.accident_id and new.fault >= old.fault
    passes = new.reason is None or (new.reason in _DECIDED_BY and _is_unchanged(new.reason, old, new))
    return passes and new.fault >= old.fault


class Reconciled(NamedTuple):
    """What a ledger says of a policy's claims today."""

    settled: dict[int, int]  # how many of each are settled, by its place in the timeline
    overcharged: list[tuple[Entry, list[int]]]  # what counted and has been cleared, with its places today


def reconciled(ledger: Ledger, now: Sequence[Claimed], terms: Sequence[tuple[int, int]]) -> Reconciled:
    """Compares one policy's ledger with its claims. A claim of a term that is gone has not been withdrawn."""
    settled, overcharged = defaultdict[int, int](int), []
    for old, successors in _successors(ledger, now):
        for new, shared in successors if old.reason not in _WAITING else ():
            if old.reason is None or _is_unchanged(old.reason, old, new.entry):
                settled[new.place] += shared
        if old.reason is None and any(first <= old.day <= last for first, last in terms):
            left = sum(shared for x, shared in successors if _still_counts(old, x.entry, ledger.per_accident))
            if left < old.claims:
                cleared = old._replace(claims=old.claims - left)
                overcharged.append((cleared, [new.place for new, _ in successors if new.entry.listed]))
    return Reconciled(settled, overcharged)


def term_days(timeline: Timeline, chosen: Mask = True) -> list[list[tuple[int, int]]]:
    """The first and the last day of each term, for one policy or for each `chosen` one."""
    rows = _rows(chosen, *(day for term in timeline.terms for day in (term.start, term.last_day)))
    return [list(zip(row[::2], row[1::2], strict=True)) for row in rows]


class Ledgers:
    """The ledgers of a timeline's accepted terms, reconciled with the claims that one model counts.

    Only the policies that had a claim at some acceptance are looked at, one by one.
    """

    def __init__(self, counted: Scope) -> None:
        timeline = counted.timeline
        self._claims = len(counted.claims)
        self._terms: list[tuple[Whole, list[Number], Mask]] = []
        shape, texts = np.shape(timeline.stored.policy), []
        for span, term in zip(timeline.spans, timeline.terms, strict=True):
            has_claims = (span.start == term.start) & each_number(_has_claims, term.bill.accepted)
            texts.append(where(has_claims, term.bill.accepted, None))
        chosen = np.zeros(shape, bool) | (sum(each_number(_has_claims, text) for text in texts) > 0)
        if not chosen.any():
            return
        chosen = chosen if shape else True
        policies = np.flatnonzero(chosen).tolist()
        claimed, days = claimed_in(counted, chosen), term_days(timeline, chosen)
        for term, text in zip(timeline.terms, texts, strict=True):
            if text is None:
                continue
            settled, overcharged = np.zeros((self._claims, np.size(chosen))), np.zeros(np.size(chosen), bool)
            for policy, (own,), now, terms in zip(policies, _rows(chosen, text), claimed, days, strict=True):
                if own is not None:
                    found = reconciled(ledger := read_ledger(own), now, terms)
                    overcharged[policy] = bool(found.overcharged)
                    for place, count in found.settled.items():
                        settled[place, policy] = count * ledger.moves
            if shape:
                self._terms.append((term.start, list(settled), overcharged))
            else:
                self._terms.append((term.start, settled[:, 0].tolist(), overcharged.item()))

    def settled(self, first: Whole, day: Whole) -> list[Number]:
        """How many of each claim the accepted moves have settled, from the day `first` until `day`."""
        found: list[Number] = [0] * self._claims
        for start, settled, _ in self._terms:
            inside = (first <= start) & (start < day)
            found = [most(so_far, own * inside) for so_far, own in zip(found, settled, strict=True)]
        return found

    def first_overcharged(self, first: Whole, day: Whole) -> Whole:
        """The start of the first of those terms that counted a claim since cleared, or NEVER."""
        found = NEVER
        for start, _, overcharged in self._terms:
            found = least(found, where(overcharged & (first <= start) & (start < day), start, NEVER))
        return found


def _has_claims(text: str | None) -> bool:
    return text is not None and text.endswith("]]")
