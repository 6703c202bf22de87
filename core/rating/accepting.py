"""What a quote leaves on its term once it is accepted: the bill, and the ledger of the claims it knew."""

from typing import Any

from core.history.ledger import Ledger, claimed_in, unmatched_entry
from core.history.scope import Scope
from core.rating.billing import Standing, came_after, is_move
from core.rating.engine import Rating, Walk
from core.rules.scales.moves import counted, fault_of


def accepted_bill(rating: Rating, coefficient: float, level: str | None) -> dict[str, Any]:
    """The `BILL_FIELDS` of a term that is billed so, on the strength of one policy's rating."""
    return {
        "billed_coefficient": coefficient,
        "billed_level": level,
        "scale_version": None if level is None else rating.walk.models.version,
        "accepted": ledger_of(rating),
    }


def settled_by(walk: Walk, version: int, standing: Standing, scope: Scope) -> list[float]:
    """How many of each of a scope's claims the moves up to a standing have settled."""
    by_name = walk.experience(version).ledgers.settled(standing.ledgers_from, standing.term_start + 1)
    return [own if came_after(standing, x) else x.count for x, own in zip(scope.claims, by_name, strict=True)]


def ledger_of(rating: Rating) -> str:
    """The stored ledger of one policy's rating: each claim that it knew from before the quoted day."""
    scope, contract, walk, day = rating.credibility.scope, rating.model.contract, rating.walk, rating.view.day
    as_of = rating.view.earned_to if rating.credibility.case.group and rating.view.as_of else None
    if not (scope.claims or rating.timeline.stored.unmatched.claims):
        return Ledger(as_of=as_of).text
    before = walk.standing()
    moves = is_move(before, scope, day)
    # A coefficient that is kept rests only on the claims of the last move.
    settled = settled_by(walk, walk.models.version, before, scope) if rating.kept else None
    entries = []
    for entry, place, _, _ in claimed_in(scope)[0]:
        claim, reason = scope.claims[place], entry.reason
        if contract.scale and reason in (None, "before_lookback"):  # a scale has no look-back
            reason = None if counted(contract.scale.rules, fault_of(claim.fault)) else "not_at_fault"
        if settled is not None and reason is None and not settled[place]:
            reason = "after_cutoff"
        if claim.day < day:
            entries.append(entry._replace(reason=reason))
    for stray in rating.timeline.stored.unmatched.claims:
        entry = unmatched_entry(stray, rating.timeline.calendar)
        if entry.day < scope.closes and max(entry.day, entry.reported or entry.day) <= rating.view.known_to:
            entries.append(entry)
    return Ledger(entries, moves, bool(contract.counted and contract.counted.per_accident), as_of).text
