"""Sees to it that each accident moves a scale once, where bills are accepted quotes.

A stated or replayed move settles by dates: the claims that were due and reported before its first day. An
accepted move settles by name: the claims in its ledger. So a claim that came in between the offer and the
renewal is not lost, and counts a year later.
"""

from dataclasses import replace

from core.history.calendar import NEVER
from core.history.ledger import Ledgers
from core.history.scope import Scope
from core.history.viewpoint import Viewpoint
from core.numerics.masks import Mask, known, least, most, where
from core.rating.billing import Standing


def unsettled(
    scope: Scope, view: Viewpoint, ledgers: Ledgers, before: Standing, accepted: Mask
) -> tuple[Scope, Viewpoint]:
    """Leaves out of a move what earlier ledgers have settled. An `accepted` move takes only its own."""
    earlier, own = ledgers.settled(before.ledgers_from, view.day), ledgers.settled(view.day, view.day + 1)
    weights = [
        least(weight, most(where(accepted, now, claim.count) - then, 0) / most(claim.count, 1))
        for claim, weight, then, now in zip(scope.claims, scope.weights, earlier, own, strict=True)
    ]
    return replace(scope, weights=weights), replace(
        view, reported_before=where(accepted, NEVER, view.reported_before)
    )


def as_accepted(after: Standing, before: Standing, accepted: Mask) -> Standing:
    """Leaves it to its ledger to say what an accepted term has settled."""
    by_name = accepted & known(after.previous)
    after.settled_to = where(by_name, before.settled_to, after.settled_to)
    after.reports_settled_to = where(by_name, before.reports_settled_to, after.reports_settled_to)
    after.accepted = accepted
    after.ledgers_from = least(after.ledgers_from, where(accepted, after.term_start, NEVER))
    return after
