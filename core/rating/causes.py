"""Explains why a coefficient moved since the term before, cause by cause.

Each cause rates the same renewal, rules and all, with one more thing brought up to date. So the parts add up
to the move, and none has arithmetic of its own.
"""

import math
from dataclasses import replace
from typing import Literal, NamedTuple

from pydantic import Field

from core.frozen import Frozen
from core.history.calendar import NEVER
from core.history.ledger import Ledger, claimed_in, read_ledger, reconciled, term_days
from core.history.periods import Period
from core.history.timeline import UNKNOWN, Loss, Term, Timeline
from core.history.viewpoint import Viewpoint
from core.rating.accepting import settled_by
from core.rating.billing import Standing
from core.rating.engine import Fellows, Rating, Walk
from core.rating.futures import NO_CLAIM
from core.rating.schedule import Models

Cause = Literal["time", "claims", "factors", "model", "decision"]
_SUBJECTS: dict[Cause, str] = {
    "time": "The time since the last bill, taken with no new claim,",
    "claims": "The change in the claims since the last bill",
    "factors": "The change in the factors of the risk",
    "model": "The change of model",
    "decision": "The underwriter's decision",
}
_NO_MOVE: dict[Cause, str] = {
    "time": "The time since the last bill does not move the coefficient.",
    "claims": "No change in the claims moves the coefficient.",
    "factors": "The factors of the risk do not move the coefficient.",
    "model": "The model does not move the coefficient.",
    "decision": "The underwriter's decision keeps the quoted coefficient.",
}
_NOT_APART = "This cause cannot be rated apart from the next, which holds its part too."


class Part(Frozen):
    """What one cause adds to a coefficient."""

    cause: Cause
    change: float
    message: str


class Explanation(Frozen):
    """Why a coefficient moved since the term before. The parts add up to the move."""

    previous_coefficient: float | None = Field(description="Null in a first term, which has no parts.")
    coefficient: float = Field(description="The quoted one, or that of an override.")
    parts: list[Part]


class Earlier(NamedTuple):
    """How the term before was rated."""

    version: int
    risk: Period


def term_before(rating: Rating) -> Term | None:
    """The last term to start before the quoted day, if the quote remembers one."""
    terms = [x for x in rating.timeline.terms if x.counts and x.start < rating.view.day]
    if rating.quoted.inside and terms[0].start == terms[-1].start:  # the day lies in the first term
        return None
    return terms[-1] if terms and terms[-1].start >= rating.credibility.scope.began else None


def _as_scheduled(rating: Rating, term: Term, before: Standing) -> Earlier:
    models = rating.walk.models
    version = models.schedule.version_for(term.start)
    is_ours = models.schedule.rated_the_past and not term.external and version >= 0
    own = is_ours and (before.billed or models.follows_schedule)
    return Earlier(version if own else models.version, rating.timeline.on(term.start)[0].row)


def _as_settled(walk: Walk, version: int, term: Term, before: Standing) -> tuple[Timeline, int]:
    """The timeline with only the claims on which the last bill rested, and the last day that it knew of."""
    timeline, experience = walk.timeline, walk.experience(version)
    contract, scope, calendar = experience.contract, experience.counted, timeline.calendar
    start = before.moved_on if contract.remembers else term.start
    closes, accepted = contract.window.closes(start, calendar), timeline.on(start)[1].bill.accepted
    ledger = Ledger() if accepted is None else read_ledger(accepted)
    found = reconciled(ledger, claimed_in(scope)[0], term_days(timeline)[0])
    if contract.remembers:
        counts = settled_by(walk, version, before, scope)
    elif accepted is not None:
        counts = [found.settled.get(place, 0) for place in range(len(scope.claims))]
    else:
        counts = [
            x.count * (x.day < closes and (x.reported < start or not calendar.dated)) for x in scope.claims
        ]
    claims = []
    for claim, count in zip(timeline.claims, counts, strict=True):
        share = min(count / claim.count, 1) if claim.count else not claim.listed and claim.day < closes
        claims.append(
            replace(claim, count=claim.count * share, amount=claim.amount * share) if share else NO_CLAIM
        )
    for entry, places in () if contract.scale else found.overcharged:  # their going is a change in the claims
        claims = [NO_CLAIM if place in places else claim for place, claim in enumerate(claims)]
        place, cost = sum(x.start <= entry.day for x in timeline.spans[1:]), entry.cost
        cleared = Loss(
            place, entry.day, entry.claims, False, cost or 0.0, UNKNOWN, entry.fault, type=entry.type
        )
        claims.append(cleared)
    return timeline.with_claims(claims), min(closes - 1, ledger.as_of or NEVER)


def _known_by(fellows: Fellows | None, day: int) -> Fellows | None:
    return fellows and (
        lambda own, group, view: fellows(own, group, replace(view, known_to=min(view.known_to, day)))
    )


def _part(cause: Cause, was: float, now: float | None) -> Part:
    if now is None:
        return Part(cause=cause, change=0.0, message=_NOT_APART)
    if math.isclose(now, was, rel_tol=1e-12):
        return Part(cause=cause, change=0.0, message=_NO_MOVE[cause])
    way = "raises" if now > was else "lowers"
    words = f"{_SUBJECTS[cause]} {way} the coefficient from {was:.4f} to {now:.4f}."
    return Part(cause=cause, change=now - was, message=words)


def explanation(
    rating: Rating, earlier: Earlier | None = None, quoted: float | None = None, override: float | None = None
) -> Explanation:
    """Explains one policy's rating.

    `earlier` is by default the model scheduled for the term before, on the factors of its first day. `quoted`
    is the coefficient that was recorded, and `override` the one that a person put in its place.
    """
    walk, models, quoted = rating.walk, rating.walk.models, quoted or rating.coefficient
    term, before = term_before(rating), walk.standing()
    if term is None or before.problem or math.isnan(before.coefficient):
        return Explanation(previous_coefficient=None, coefficient=override or quoted, parts=[])
    version, old = earlier or _as_scheduled(rating, term, before)
    earlier_models = Models(models.schedule.models[version], version, models.schedule, False)
    new = rating.quoted.row
    old = replace(new, factors=old.factors, prior_frequency=old.prior_frequency)

    def rate(timeline: Timeline, risk: Period, fellows: Fellows | None) -> float | None:
        view: Viewpoint = replace(walk.view, risk=risk)
        found = Walk(timeline, earlier_models, view, fellows).rating(view, before)
        return None if found.problem else found.coefficient

    settled, known_to = _as_settled(walk, version, term, before)
    steps: dict[Cause, float | None] = {
        "time": rate(settled, old, _known_by(walk.fellows, known_to)),
        "claims": rate(walk.timeline, old, walk.fellows),
        "factors": rate(walk.timeline, new, walk.fellows),
        "model": quoted,
    }
    if override:
        steps["decision"] = override
    parts, reached = [], before.coefficient
    for cause, coefficient in steps.items():
        parts.append(_part(cause, reached, coefficient))
        reached = reached if coefficient is None else coefficient
    return Explanation(previous_coefficient=before.coefficient, coefficient=reached, parts=parts)
