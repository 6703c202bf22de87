"""From one term's bill to the next. A `Standing` is all that a renewal needs of the terms before it.

Limits and scales move at the first renewal that is 364 days or more after they last moved, or after the
policy began. Other renewals keep the coefficient.
"""

from dataclasses import dataclass, replace
from operator import attrgetter

from core.errors import InputError, Notice, referral
from core.history.calendar import NEVER, Calendar
from core.history.earning import share_lived
from core.history.scope import Scope
from core.history.timeline import UNKNOWN, Term, Timeline
from core.history.viewpoint import Viewpoint
from core.numerics.masks import (
    Mask,
    Number,
    Value,
    Whole,
    anywhere,
    each,
    each_number,
    given,
    in_rising_order,
    known,
    merged,
    not_,
    said,
    where,
)
from core.rules.billed_scale import BilledScale, Charge, Place, charge_of, faults_of
from core.rules.contract import Contract

Steps = list[tuple[str, Number]]
_COEFFICIENT = attrgetter("coefficient")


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
    unobserved: Mask = False  # a year since the last bill earned no bonus, only for not having been lived


NEW = Standing(-NEVER - 1, UNKNOWN, UNKNOWN, False, -NEVER, -NEVER, -NEVER)


def is_move(before: Standing, scope: Scope, day: Whole) -> Mask:
    """Whether limits and scales move at the renewal of this day. A first term counts as a move."""
    return (before.term_start < scope.began) | (
        day - before.moved_on >= scope.timeline.calendar.shortest_year
    )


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
    return after, steps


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
            unsettled = (claim.day >= before.settled_to) | (claim.reported >= before.reports_settled_to)
            if anywhere(counts := climbs & due & unsettled & (weight * claim.count > 0)):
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
    for place, span in enumerate(timeline.spans):
        if not anywhere(since := (span.start >= moved_on) & (span.start < view.day)):
            continue
        term = timeline.terms[place]
        if scale.exposure_is_time:
            years = span.exposure * since
            lived, whole = lived + years * share_lived(span, -NEVER, view.earned_to), whole + years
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


def stated_bill(term: Term, level_scale: Value) -> Stated:
    """Reads a term's bill. Its coefficient is the billed one, or else its level's."""
    coefficient, level = term.bill.coefficient, term.bill.level
    if level is None:
        return Stated(known(coefficient), coefficient, Charge())
    charge = each(charge_of, level, level_scale, where(given(level) & known(coefficient), coefficient, 0.0))
    of_level = each_number(lambda own: own.place.coefficient if own.place else UNKNOWN, charge)
    coefficient = where(known(coefficient), coefficient, of_level)
    return Stated(known(coefficient) | given(each(attrgetter("refusal"), charge)), coefficient, charge)


def as_billed(replayed: Standing, stated: Stated, scale: BilledScale | None, calendar: Calendar) -> Standing:
    """Puts a term's bill in the place of what its model gives. `scale` is that model's."""
    charge = stated.charge
    if scale:
        sure = replayed.problem is None or not_(given(replayed.problem))
        charge = each(
            _beside_move, scale, replayed.place, sure, charge, where(stated.billed, stated.coefficient, 0.0)
        )
    doubt, refusal = each(attrgetter("doubt"), charge), each(attrgetter("refusal"), charge)
    billed = replace(
        replayed,
        coefficient=stated.coefficient,
        billed=True,
        place=each(attrgetter("place"), charge),
        problem=said(given(refusal), _refused, refusal, calendar, replayed.term_start),
        doubt=said(given(doubt), _doubted, doubt, calendar, replayed.term_start),
        of_move=each_number(attrgetter("of_move"), charge),
        unobserved=False,
    )
    return merged(stated.billed, billed, replayed)


def _beside_move(scale: BilledScale, moved: Place, sure: bool, charge: Charge, coefficient: float) -> Charge:
    if charge.refusal or not coefficient:
        return charge
    # After a level that could not be read, the move is a guess, and no bill can be said to differ from it.
    found = scale.billed(moved if sure else Place(moved.rules, moved.state), charge.place, coefficient)
    return found._replace(doubt=charge.doubt, of_move=False) if charge.doubt else found


def _refused(refusal: tuple[str, str], calendar: Calendar, start: int) -> InputError:
    return InputError(refusal[0], f"The term from {calendar.when(start)} {refusal[1]}")


def _doubted(doubt: str, calendar: Calendar, start: int) -> Notice:
    return referral("billed_level_differs", f"The term from {calendar.when(start)} {doubt}")
