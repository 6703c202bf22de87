"""Correcting a policy's bills, once a claim has been cleared or has come to light.

A correction is a what-if: each term's recorded inputs are brought up to date, and rated again in order.
`corrected` reads and writes nothing, so that a job can try it on many policies.
"""

import datetime as dt
import hashlib
import math
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Literal, NamedTuple

from pydantic import Field, StrictBool

from core.errors import InputError
from core.frozen import Frozen
from core.history.calendar import NEVER, Calendar, is_before
from core.history.checks import check_when
from core.history.fields import BILL_FIELDS
from core.history.life.bills import StoredTerm, stored_terms, timeline_of, with_bill
from core.history.life.correcting import LateClaims, with_bills_of, with_claims_of
from core.history.life.record import Life
from core.history.life.renewing import history_in
from core.history.periods import PolicyHistory, When
from core.history.terms import DAY
from core.history.viewpoint import Viewpoint
from core.limits import MOST_CLAIMS_WRITTEN, MOST_CORRECTED_ROWS
from core.rating.accepting import accepted_bill
from core.rating.charges import charges
from core.rating.engine import Fellows, Rating
from core.rating.schedule import Schedule
from core.rating.work import check_correction
from core.rules.premium import difference, premium
from service.errors import NotFound
from service.store.basis import Basis
from service.store.database import Connection, query_of
from service.store.days import to_day
from service.store.tables import bills, events
from service.store.tables import quotes as stored_quotes
from service.usecases import portfolios
from service.usecases.billing import offers
from service.usecases.billing.offers import Figures, Offer
from service.usecases.billing.planning import planned
from service.usecases.billing.statuses import Why
from service.usecases.history import policies
from service.usecases.history.editing import Edit, Target, check_tag
from service.usecases.rating import quotes, scheduled
from service.usecases.rating.inputs import FORMAT, Inputs, as_text, priced, rated
from service.usecases.rating.quotes import QuoteRecord
from service.usecases.values import Moment

Override = Literal["kept", "lapsed"]
_FEWER = "Give a later `from`, or send the bills."
# The fields of a period that place it in its term, and those that a correction brings up to date.
_CORRECTED = attrgetter(
    *("period", "end", "term_end", "cancelled", "claims", "claims_by_type", "claim_details", "amount"),
    *BILL_FIELDS,
)


class CorrectionRequest(Frozen):
    first: Moment = Field(alias="from", description="The terms that start then or later are rated again.")
    reason: Why
    late_claims: StrictBool = Field(False, description="Also charge the claims that a quote did not know of.")
    stated: StrictBool = Field(False, description="Also replay the stated bills, but for the first term's.")
    dry_run: StrictBool = Field(False, description="Give the same answer, and store nothing.")


class CorrectedTerm(Frozen):
    """One term that a correction has rated again."""

    period: When
    coefficient_before: float | None
    coefficient: float
    level: str | None
    difference: float | None = Field(description="Of its premium: a refund is negative. Null if it has none.")
    quote_id: str | None = Field(description="Its accepted quote, which is new if `changed`.")
    changed: bool = Field(description="Whether its bill or its claims have changed.")
    override: Override | None = Field(description="If it had an override: whether that still is the bill.")


class Correction(Frozen):
    terms: list[CorrectedTerm]
    total_difference: float = Field(description="Of the terms that have a premium.")


@dataclass(frozen=True)
class Rerated:
    """One term of a correction, with all that a new quote for it is made from."""

    period: When
    offer: Offer | None  # its accepted quote so far; None for a stated term
    schedule: Schedule
    inputs: Inputs
    coefficient_before: float | None
    coefficient: float
    level: str | None
    difference: float | None
    changed: bool
    override: Override | None


class Corrected(NamedTuple):
    """A policy as a correction leaves it."""

    life: Life
    terms: list[Rerated]


class Replay(NamedTuple):
    """What replays stated terms: today's schedule, and today's viewpoint."""

    schedule: Schedule
    view: Viewpoint


def as_reported(members: Fellows, as_of: dt.date | None) -> Fellows:
    """The other members as they are stored now, with the claims that had been reported by a day."""
    last = as_of.toordinal() if as_of else NEVER
    return lambda own, group, view: members(own, group, replace(view, known_to=min(view.known_to, last)))


def _replayed_inputs(life: Life, period: When, view: Viewpoint) -> Inputs:
    """The inputs of a term's replay, which sees what had been reported by its eve."""
    history, as_of, look_back = history_in(life), None, False
    if isinstance(period, dt.date) and view.as_of:
        as_of, look_back = min(period - DAY, view.as_of), period - DAY <= view.as_of
    return Inputs.model_construct(
        periods=history.periods, unmatched=history.unmatched, period=period, as_of=as_of, look_back=look_back
    )


def _late(then: Inputs, term: StoredTerm, calendar: Calendar, not_before: int) -> LateClaims:
    view, eve = then.viewpoint(calendar), term.term.start - 1
    return LateClaims(min(view.earned_to, eve), min(view.known_to, eve), not_before)


def _overridden(offer: Offer | None, own: Figures) -> Override | None:
    """An override stands while the term's own coefficient does, and after that if it is still a reduction."""
    if offer is None or offer.override is None:
        return None
    was, override = offer.figures.coefficient, offer.charged[0]
    stands = math.isclose(own.coefficient, was, rel_tol=1e-9) or override < min(was, own.coefficient)
    return "kept" if stands else "lapsed"


def _is_untouched(offer: Offer, stored: PolicyHistory, start: When) -> bool:
    """Whether a correction would rate a quote's own inputs again: its claims and bills are as stored."""
    then = offer.inputs
    if then.format != FORMAT or then.others or then.others_then or offer.record.policy_id is None:
        return False
    return (
        all(is_before(period.period, start) for period in then.periods)
        and [*map(_CORRECTED, then.periods)] == [*map(_CORRECTED, stored.periods[: len(then.periods)])]
        and (then.unmatched or ()) == stored.unmatched
    )


def _as_it_is(offer: Offer, term: StoredTerm) -> Rerated:
    """An accepted term that needs no rating. Most do not, and a recheck asks after every one."""
    billed, override = term.term.bill.coefficient, _overridden(offer, offer.figures)
    owed = None if term.base_premium(offer.inputs.base_premium) is None else 0.0
    level = offer.charged[1]
    return Rerated(
        term.period, offer, offer.schedule, offer.inputs, billed, billed, level, owed, False, override
    )


def _billed(offer: Offer | None, own: Figures, rating: Rating) -> tuple[Override | None, float, str | None]:
    """What becomes of a term's override, and the coefficient and the level that it is then billed.

    Under limits a level can move while the coefficient does not, so it is judged apart, by the same rule.
    """
    if offer is None or (override := _overridden(offer, own)) is None:
        return None, own.coefficient, own.level
    (coefficient, level), scale = offer.charged, rating.model.contract.scale
    if scale and scale.limits:
        levels = level, offer.figures.level, own.level
        chosen, *others = (scale.rules.coefficient(scale.rules.enter(x)) for x in levels)
        if chosen >= min(others):
            level = level if own.level == offer.figures.level else own.level
        elif override == "lapsed":
            override, coefficient = "kept", scale.charged(chosen, rating.standing.previous)
    return (override, coefficient, level) if override == "kept" else (override, own.coefficient, own.level)


def corrected(
    policy_id: str,
    life: Life,
    accepted: Mapping[When, Offer],
    first: When,
    members: Fellows,
    *,
    late_claims: bool = False,
    stated: Replay | None = None,
) -> Corrected:
    """Rates again, in order, each accepted term from `first` on. `accepted` has their quotes, by term."""
    terms, found, kept_from = stored_terms(life.periods), list[Rerated](), -NEVER
    stored = history_in(life)
    replays = charges(stored, *stated, policy_id, members) if stated else []
    charged = {each.term.period: each.coefficient for each in replays}
    for term in terms:
        offer, is_due = accepted.get(term.period), not is_before(term.period, first)
        if is_due and offer and not late_claims and _is_untouched(offer, stored, term.period):
            found.append(_as_it_is(offer, term))
            continue
        if is_due and offer:
            schedule, then, before = offer.schedule, offer.inputs, term.term.bill.coefficient
        elif is_due and stated and term.is_billed and term is not terms[0] and not term.term.external:
            schedule, before = stated.schedule, charged[term.period]
            then = _replayed_inputs(life, term.period, stated.view)
        else:
            kept_from = term.term.start
            continue
        calendar, old = schedule.calendar, PolicyHistory(then.periods, then.unmatched or ())
        new = with_claims_of(
            old, life, calendar, _late(then, term, calendar, kept_from) if late_claims else None
        )
        history = with_bills_of(new, life, term.period, calendar)
        if offer and offer.record.policy_id is None:  # a newcomer's, whose past no model of ours rated
            history.periods = [replace(period, external=True) for period in history.periods]
        inputs = then.model_copy(update={"periods": history.periods, "unmatched": history.unmatched or None})
        rating = rated(schedule, policy_id, inputs, as_reported(members, inputs.as_of))
        own = Figures.of(rating, None)
        override, coefficient, level = _billed(offer, own, rating)
        bill = accepted_bill(rating, coefficient, level)
        if offer:
            changed = not own.bills_as(offer.figures) or new != old
        else:
            changed = not own.bills_as(Figures(before or 0.0, term.term.bill.level or level, None))
        if changed:
            life = replace(life, periods=with_bill(life.periods, term, bill))
            stored = history_in(life)
        elif not offer:
            kept_from = term.term.start
        coefficient, base = coefficient if changed else before, term.base_premium(then.base_premium)
        owed = None
        if base is not None and before is not None:
            owed = difference([premium(base, coefficient)], [premium(base, before)])
        found.append(
            Rerated(term.period, offer, schedule, inputs, before, coefficient, level, owed, changed, override)
        )
    return Corrected(life, found)


class _Plan(NamedTuple):
    life: Life
    new: Sequence[tuple[Rerated, QuoteRecord]]
    answer: Correction


def _new_quote(target: Target, term: Rerated, members: Fellows, seed: str) -> QuoteRecord:
    """A term's new quote. Its id follows from what it is made of, so that a dry run can tell it."""
    answer, inputs = priced(
        term.schedule, target.policy_id, term.inputs, as_reported(members, term.inputs.as_of)
    )
    made_of = "\n".join((seed, str(term.period), term.offer.record.id if term.offer else "", as_text(inputs)))
    quote_id = uuid.UUID(bytes=hashlib.sha256(made_of.encode()).digest()[:16], version=4)
    record = quotes.new_record(target.portfolio, dict(answer), inputs, target.caller.name)
    return replace(record, id=str(quote_id), period=to_day(term.period))


def _terms_due(life: Life, request: CorrectionRequest) -> int:
    """Counts a correction's terms, and refuses so many that their quotes would hold the write lock long."""
    due = (term for term in stored_terms(life.periods) if not is_before(term.period, request.first))
    terms = sum(term.is_billed if request.stated else term.is_accepted for term in due)
    if terms * (rows := len(life.periods) + len(life.claims)) > MOST_CORRECTED_ROWS:
        raise InputError(
            "too_much_work",
            f"The correction has {terms:,} terms. With {rows:,} periods and claims, the policy may have "
            f"{MOST_CORRECTED_ROWS // rows:,} corrected at once. {_FEWER}",
        )
    return terms


def _check_work(life: Life, terms: int, due: Sequence[Offer], replay: Replay | None) -> None:
    """Refuses a correction that would take too long under any of the models that may rate its terms."""
    models = {x.record.model_version: x.schedule.models[x.record.model_version] for x in due}
    if replay:
        models |= {version: replay.schedule.models[version] for _, version in replay.schedule.entries}
    timeline = timeline_of(history_in(life).periods)
    for model in models.values():
        check_correction(timeline, model, Viewpoint(timeline.terms[-1].start), terms, _FEWER)


def _plan(target: Target, request: CorrectionRequest, connection: Connection, basis: Basis) -> _Plan:
    service, policy_id, query = target.service, target.policy_id, query_of(connection)
    portfolio = portfolios.find(basis, target.portfolio)
    check_when(request.first, portfolio.definition, "from")
    if not (life := policies.life_of(basis, portfolio, policy_id, MOST_CLAIMS_WRITTEN)).periods:
        raise policies.unknown_policy(portfolio, policy_id)
    check_tag(target, portfolio, life)
    count = _terms_due(life, request)
    periods = {each.quote_id: each.period for each in bills.accepted_terms(basis, portfolio, [policy_id])}
    loaded = offers.load(connection, service, stored_quotes.find_many(connection, [*periods]))
    accepted, members = (
        {periods[offer.record.id]: offer for offer in loaded},
        quotes.members_in(query, portfolio),
    )
    replay = None
    if request.stated:
        replay = Replay(
            scheduled.schedule(query, service, portfolio, None), quotes.view_of(portfolio, None, None)
        )
    _check_work(life, count, [x for at, x in accepted.items() if not is_before(at, request.first)], replay)
    life, terms = corrected(
        policy_id, life, accepted, request.first, members, late_claims=request.late_claims, stated=replay
    )
    seed = f"{portfolio.id}\n{policy_id}\n{bills.count_acceptances(basis, portfolio, policy_id)}"
    new = [(term, _new_quote(target, term, members, seed)) for term in terms if term.changed]
    ids = {term.period: term.offer.record.id for term in terms if term.offer}
    ids |= {term.period: record.id for term, record in new}
    names = CorrectedTerm.model_fields.keys() - {"quote_id"}
    shown = [
        CorrectedTerm(**{x: getattr(term, x) for x in names}, quote_id=ids.get(term.period)) for term in terms
    ]
    total = difference((term.difference or 0.0 for term in terms), ())
    return _Plan(life, new, Correction(terms=shown, total_difference=total))


def _store(edit: Edit, plan: _Plan, request: CorrectionRequest) -> str:
    connection, portfolio, policy_id = edit.connection, edit.portfolio, edit.target.policy_id
    actor, ids = edit.target.caller.name, [record.id for _, record in plan.new]
    edit.save(plan.life)
    for term, record in plan.new:  # one by one, so that each is recorded after the bill before it
        stored_quotes.add(connection, portfolio, [record])
        inherited = [*term.offer.decisions] if term.offer else []
        if term.override == "lapsed":
            inherited[-1] = inherited[-1].model_copy(update={"lapsed": True})
        elif term.override == "kept":
            figures = {"coefficient": term.coefficient, "level": term.level}
            inherited[-1] = inherited[-1].model_copy(update=figures)
        bills.decide(connection, portfolio, record.id, inherited)
        bills.accept(connection, portfolio, actor, [bills.Acceptance(record.id, policy_id, term.period)])
    if ids:
        detail = {"from": str(request.first), "reason": request.reason, "quote_ids": ids}
        edit.audit("terms_corrected", **detail, total_difference=plan.answer.total_difference)
        events.add(connection, "terms_corrected", portfolio.name, policy_id=policy_id, quote_ids=ids)
    answer = plan.answer.model_dump_json()
    made = {"policy_id": policy_id, "reason": request.reason, "answer": answer, "created_by": actor}
    return str(bills.add_correction(connection, portfolio, **made))


def correct(target: Target, request: CorrectionRequest) -> Correction:
    """Rates a policy's terms again, and bills them so unless it is a dry run."""
    database = target.service.database
    if request.dry_run:
        with database.read() as connection:
            return _plan(target, request, connection, Basis(query_of(connection))).answer
    plan, made = planned(
        target,
        lambda connection, basis: _plan(target, request, connection, basis),
        lambda edit, plan: _store(edit, plan, request),
    )
    if plan:
        return plan.answer
    with database.read() as connection:  # a repeat of its `Idempotency-Key`
        if answer := bills.correction(connection, target.policy_id, int(made)):
            return Correction.model_validate_json(answer)
    raise NotFound(
        "unknown_policy", f"Policy {target.policy_id!r} has been erased since this correction was made."
    )
