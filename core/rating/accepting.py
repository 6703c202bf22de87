"""What a quote leaves on its term once it is accepted: the bill, and the ledger of the claims it knew."""

from collections.abc import Iterator
from typing import Any

from core.history.ledger import NO_CLAIMS, Entry, Ledger, claimed_in
from core.history.scope import Reason, Scope
from core.rating.billing import Standing, came_after, is_move
from core.rating.engine import Rating, Walk
from core.rules.scales.moves import counted, fault_of
from core.text import level_key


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
    if not (scope.claims or rating.timeline.stored.unmatched.claims):
        return NO_CLAIMS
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
    per_accident = bool(contract.counted and contract.counted.per_accident)
    return Ledger([*entries, *_unmatched(rating)], moves, per_accident).text


def _unmatched(rating: Rating) -> Iterator[Entry]:
    calendar = rating.timeline.calendar
    for stray in rating.timeline.stored.unmatched.claims:
        claim, day = stray.claim, calendar.day(stray.moment)
        reported = claim.reported.toordinal() if claim.reported else None
        if day < rating.credibility.scope.closes and max(day, reported or day) <= rating.view.known_to:
            reason: Reason = "waived" if claim.waived else "no_period"
            fault = 1.0 if claim.fault_share is None else claim.fault_share
            fields = fault, claim.type and level_key(claim.type), claim.cost, reported, claim.accident_id
            yield Entry(True, claim.claim_id, day, 1, reason, *fields)
