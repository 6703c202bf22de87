"""From one term's bill to the next. A `Standing` is all that a renewal needs of the terms before it.

Limits and scales move at the first renewal that is 364 days or more after they last moved, or after the
policy began. Other renewals keep the coefficient.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter

from core.errors import InputError, Notice, referral
from core.history.calendar import NEVER, Calendar
from core.history.earning import share_lived
from core.history.scope import Scope
from core.history.timeline import UNKNOWN, Loss, Term, Timeline
from core.history.viewpoint import Viewpoint
from core.numerics.masks import (
    Mask,
    Number,
    Value,
    Whole,
    anywhere,
    each,
    each_number,
    either,
    given,
    in_rising_order,
    known,
    merged,
    not_,
    said,
    where,
)
from core.rules.billed_scale import SAME, BilledScale, Charge, Place, charge_of, faults_of
from core.rules.contract import Contract

Steps = list[tuple[str, Number]]
_COEFFICIENT = attrgetter("coefficient")
EXTREME = 10.0  # a value so many times too high or too low is taken for a mistake
_NO_LEVEL = (
    "has no `billed_level`, and the level before it cannot be read. The quote goes on from its "
    "`billed_coefficient`. Give its level."
)


@dataclass(slots=True)
class Standing:
    """What a policy is charged in one term, and what the next renewal carries on from."""

    term_start: Whole
    coefficient: Number
    previous: Number  # the coefficient of the term before; unknown in a first term
    previous_replayed: Mask
    moved_on: Whole  # the day of the last yearly move
    settled_to: Whole  # that move counted the claims dated before this day,
    reports_settled_to: Whole  # if they were reported before this one
    problem: Value = None  # why the coefficient cannot be known
    doubt: Value = None  # a referral about the last bill
    of_move: Mask = False  # those two matter only while the policy stays on its scale
    billed: Mask = False
    place: Value = None  # on a scale
    moved: Value = None  # the place that the scale gave, whatever was billed
    entered: Mask = False  # the scale, at this renewal
    entered_by: Whole = -1  # if by its history, the version of the model that walked it
    unobserved: Mask = False  # a year since the last bill earned no bonus, only for not having been lived
    accepted: Mask = False  # the bill is an accepted quote
    ledgers_from: Whole = NEVER  # the accepted moves since this day have settled the claims in their ledgers


NEW = Standing(-NEVER - 1, UNKNOWN, UNKNOWN, False, -NEVER, -NEVER, -NEVER)


def is_move(before: Standing, scope: Scope, day: Whole) -> Mask:
    """Whether limits and scales move at the renewal of this day. A first term counts as a move."""
    return (before.term_start < scope.began) | (
        day - before.moved_on >= scope.timeline.calendar.shortest_year
    )


def came_after(standing: Standing, claim: Loss) -> Mask:
    """Whether a claim came too late for the last move that was stated or replayed."""
    return (claim.day >= standing.settled_to) | (claim.reported >= standing.reports_settled_to)


def renewed(
    before: Standing, contract: Contract, scope: Scope, view: Viewpoint, credibility: Number, moves: Mask
) -> tuple[Standing, Steps]:
    """What a contract charges from `view.day` on, with the coefficient after each of its rules.

    `scope` is what the renewal remembers. Where it makes no move, limits and scales keep the last bill.
    """
    day, first = view.day, moves & (before.term_start < scope.began)
    previous = where(first, UNKNOWN, before.coefficient)
    coefficient, steps, held = credibility, [("credibility", credibility)], False
    for rule in contract.bill_rules:
        coefficient = rule.apply(coefficient, previous)
        if held := held or rule.needs_previous:
            coefficient = where(moves, coefficient, previous)
        steps.append((rule.name, coefficient))
    settles = where(first, day, contract.window.closes(day, scope.timeline.calendar))
    after = Standing(
        day, coefficient, previous, not_(first | before.billed), day, settles, view.reported_before
    )
    if anywhere(stays := not_(moves)):
        after.moved_on = where(stays, before.moved_on, day)
        after.settled_to = where(stays, before.settled_to, settles)
        after.reports_settled_to = where(stays, before.reports_settled_to, view.reported_before)
    if before.ledgers_from is not NEVER:
        after.ledgers_from = where(first, NEVER, before.ledgers_from)
    if contract.remembers and (before.problem or before.doubt or before.unobserved is not False):
        on_it = contract.scale is not None and each_number(contract.scale.holds, before.place)
        carried = not_(first) & (on_it | not_(before.of_move))
        after.problem, after.doubt = where(carried, before.problem, None), where(carried, before.doubt, None)
        after.of_move, after.unobserved = before.of_move, before.unobserved & not_(first)
    if contract.scale:
        after.place, after.entered, unobserved = _on_scale(before, after, contract.scale, scope, view, first)
        after.moved, after.unobserved = after.place, after.unobserved | unobserved
        after.coefficient = where(moves, each_number(_COEFFICIENT, after.place), previous)
        steps.append(("scale", after.coefficient))
        if limits := contract.scale.limits:
            after.coefficient = contract.scale.charged(after.coefficient, previous)
            steps.append((limits.name, after.coefficient))
    return after, steps


def by_history(before: Standing, enters: Mask, unbilled: Sequence[Standing]) -> Standing:
    """Puts a policy that `enters` a scale where it would stand had it always been on it. Its charge stays.

    `unbilled` is the walk of its terms on that scale. The claims which that walk has counted are settled,
    so none is lost or counted twice if the earlier contract had another cut-off.
    """
    found = replace(before)
    for own in unbilled:
        if anywhere(here := enters & (own.term_start == before.term_start)):
            for name in ("place", "settled_to", "reports_settled_to", "ledgers_from", "unobserved"):
                setattr(found, name, where(here, getattr(own, name), getattr(found, name)))
    lapses = enters & before.of_move
    found.problem, found.doubt = where(lapses, None, before.problem), where(lapses, None, before.doubt)
    return found


def _on_scale(
    before: Standing, after: Standing, scale: BilledScale, scope: Scope, view: Viewpoint, first: Mask
) -> tuple[Value, Mask, Mask]:
    """Enters the scale if the last bill was not on it, and then makes the year's move.

    It gives the new place, whether the scale was entered, and whether a bonus only waits for time to pass.
    """
    entered = not_(first | each_number(scale.holds, before.place))
    place = where(first, scale.start, before.place)
    if anywhere(entered):
        place = where(entered, each(scale.entered, None, where(entered, before.coefficient, 0.0)), place)
    moves, unobserved = after.moved_on == view.day, False
    if anywhere(climbs := moves & not_(first)):
        new = []
        for claim, weight in zip(scope.claims, scope.weights, strict=True):
            due = (claim.day < after.settled_to) & (claim.reported < view.reported_before)
            if anywhere(counts := climbs & due & came_after(before, claim) & (weight * claim.count > 0)):
                new.append((claim.day, weight * claim.count * counts, claim.fault))
        faults = faults_of([claim[1:] for claim in in_rising_order(new)]) if new else ""
        lived, whole = exposure_since(scope.timeline, scale, before.moved_on, view)
        moved = scale.moved(place, faults, lived)
        if anywhere(unlived := climbs & (lived < whole)):
            if_lived = each_number(_COEFFICIENT, scale.moved(place, faults, whole))
            unobserved = unlived & (if_lived < each_number(_COEFFICIENT, moved))
        place = where(climbs, moved, place)
    return place, entered, unobserved


def exposure_since(
    timeline: Timeline, scale: BilledScale, moved_on: Whole, view: Viewpoint
) -> tuple[Number, Number]:
    """The years of cover from a move up to `view.day`: as lived so far, and as they will be."""
    lived = whole = 0.0
    for place in timeline.starting(moved_on, view.day):
        span, term = timeline.spans[place], timeline.terms[place]
        since = (span.start >= moved_on) & (span.start < view.day)
        if scale.exposure_is_time:
            years = span.exposure * since
            share = share_lived(span, -NEVER, view.earned_to) if anywhere(span.end > view.earned_to) else 1
            lived, whole = lived + years * share, whole + years
        else:  # a volume says nothing of time, so the dates do
            years = (span.end - span.start + 1) / timeline.calendar.year_length(term.start)
            lived = whole = whole + years * (since & span.real & term.counts)
    return lived, whole


@dataclass(slots=True)
class Stated:
    """A term's stored bill, with its level read on its own scale."""

    billed: Mask
    coefficient: Number
    charge: Value
    under: Value  # the scale that was in force for the term, if any
    accepted: Mask  # it is an accepted quote, which no replay can call into doubt


def stated_bill(term: Term, level_scale: Value, under: Value) -> Stated:
    """Reads a term's bill. Its coefficient is the billed one, or else its level's."""
    coefficient, level, accepted = term.bill.coefficient, term.bill.level, given(term.bill.accepted)
    if level is None:
        return Stated(known(coefficient), coefficient, Charge(), under, accepted)
    charge = each(charge_of, level, level_scale, where(given(level) & known(coefficient), coefficient, 0.0))
    of_level = each_number(lambda own: own.place.coefficient if own.place else UNKNOWN, charge)
    coefficient = where(known(coefficient), coefficient, of_level)
    if anywhere(accepted):  # its level holds, also beside a coefficient that was held or overridden
        charge = each(
            lambda own, sure: Charge(own.at_odds) if sure and own.at_odds else own, charge, accepted
        )
    billed = known(coefficient) | given(each(attrgetter("refusal"), charge))
    return Stated(billed, coefficient, charge, under, accepted)


def is_extreme(coefficient: Number) -> Mask:
    return (coefficient < 1 / EXTREME) | (coefficient > EXTREME)


def as_billed(replayed: Standing, stated: Stated, scale: BilledScale | None, calendar: Calendar) -> Standing:
    """Puts a term's bill in the place of what its model gives. `scale` is that model's."""
    charge, coefficient = stated.charge, where(stated.billed, stated.coefficient, 0.0)
    if anywhere(at_odds := given(each(attrgetter("at_odds"), charge))):
        stored = at_odds & known(replayed.previous) & not_(replayed.previous_replayed)
        kept = (replayed.moved_on < replayed.term_start) & (abs(coefficient - replayed.previous) < SAME)
        previous, stays_at = where(stored, replayed.previous, 0.0), where(kept, replayed.place, None)
        charge = each(_explained, charge, stated.under, where(at_odds, coefficient, 0.0), previous, stays_at)
    if scale:
        sure = replayed.problem is None or not_(given(replayed.problem))
        charge = each(_beside_move, scale, stated.under, replayed.place, sure, charge, coefficient)
    doubt, refusal = each(attrgetter("doubt"), charge), each(attrgetter("refusal"), charge)
    doubt = said(given(doubt) & not_(stated.accepted), _doubted, doubt, calendar, replayed.term_start)
    of_move = each_number(attrgetter("of_move"), charge)
    if anywhere(slip := is_extreme(stated.coefficient) & not_(stated.accepted | given(doubt))):
        doubt = either(said(slip, _extreme_bill, stated.coefficient, calendar, replayed.term_start), doubt)
        of_move = where(slip, False, of_move)
    billed = replace(
        replayed,
        coefficient=stated.coefficient,
        billed=True,
        place=each(attrgetter("place"), charge),
        problem=said(given(refusal), _refused, refusal, calendar, replayed.term_start),
        doubt=doubt,
        of_move=of_move,
        unobserved=False,
    )
    return merged(stated.billed, billed, replayed)


def _explained(
    charge: Charge, under: BilledScale | None, coefficient: float, previous: float, stays_at: Place | None
) -> Charge:
    """Takes a level whose coefficient was not billed, if limits held the bill or the term made no move."""
    if (level := charge.at_odds) is None:
        return charge
    stayed = stays_at and (stays_at.rules.scale, stays_at.level) == (level.rules.scale, level.level)
    return Charge(level) if stayed or (under and under.explains(level, coefficient, previous)) else charge


def _beside_move(
    scale: BilledScale,
    under: BilledScale | None,
    moved: Place,
    sure: bool,
    charge: Charge,
    coefficient: float,
) -> Charge:
    if charge.refusal or not coefficient:
        return charge
    if not (charge.place or charge.doubt):  # a coefficient alone
        on_it = under is not None and under.holds(moved)
        if under and on_it and under.limits:  # which says nothing of the level
            if sure:
                return Charge(moved)
            charge = Charge(doubt=_NO_LEVEL)
        elif scale.by_history and not on_it:  # nor does one from before the scale
            return charge
    # After a level that could not be read, the move is a guess, and no bill can be said to differ from it.
    found = scale.billed(moved if sure else Place(moved.rules, moved.state), charge.place, coefficient)
    if not charge.doubt:
        return found
    if scale.by_history:  # a bill in doubt is followed, and not the history
        found = found._replace(place=scale.entered(found.place, coefficient))
    return found._replace(doubt=charge.doubt, of_move=False)


def _refused(refusal: tuple[str, str], calendar: Calendar, start: int) -> InputError:
    return InputError(refusal[0], f"The term from {calendar.when(start)} {refusal[1]}")


def _doubted(doubt: str, calendar: Calendar, start: int) -> Notice:
    return referral("billed_level_differs", f"The term from {calendar.when(start)} {doubt}")


def _extreme_bill(coefficient: float, calendar: Calendar, start: int) -> Notice:
    return referral(
        "extreme_coefficient",
        f"The term from {calendar.when(start)} was billed at {coefficient:.3g}, outside 0.1 to 10, and the "
        "quote goes on from that. Check its `billed_coefficient`: 68% is 0.68.",
    )
