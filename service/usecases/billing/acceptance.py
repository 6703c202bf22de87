"""Accepting a recorded quote, which makes it its term's bill.

`accepted` holds every rule, and reads and writes nothing, so that a job can apply it to a whole renewal.
"""

import datetime as dt
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

from pydantic import Field, StrictBool

from core.errors import InputError, Notice
from core.frozen import Frozen
from core.history.definition import Definition
from core.history.due import term_end_from
from core.history.life import changes
from core.history.life.bills import StoredTerm, stored_terms, terms_in, timeline_of, with_bill
from core.history.life.record import Life
from core.history.life.renewing import as_external, new_term
from core.history.periods import Period, PolicyHistory, When, holder
from core.history.terms import is_open, span_exposure
from core.history.timeline import goes_on
from core.limits import MOST_CLAIMS_WRITTEN
from core.rating.accepting import accepted_bill
from core.rating.charges import as_stored
from core.rating.engine import Fellows
from core.rating.pricing import quoted_cover
from core.rating.renewal import renewing_volume
from service.errors import Conflict
from service.store.basis import Basis
from service.store.database import Connection, query_of
from service.store.tables import bills, events
from service.usecases import portfolios
from service.usecases.billing import offers, terms
from service.usecases.billing.offers import Offer
from service.usecases.billing.planning import planned
from service.usecases.context import Caller, Service
from service.usecases.history.editing import Edit, Target
from service.usecases.history.policies import check_size, life_of
from service.usecases.history.sent import clash
from service.usecases.rating import quotes
from service.usecases.values import Day, Id, factor_values


class AcceptanceRequest(Frozen):
    allow_stale: StrictBool = Field(False, description="Honour the quote though its revision differs.")
    replace: StrictBool = Field(False, description="Take the place of the last billed term's bill.")
    after_gap: StrictBool = Field(False, description="The policy resumes after a break in its cover.")
    end: Day | None = Field(None, description="The last day of a term that is made. By default, as forecast.")
    policy_id: Id | None = Field(None, description="For a newcomer's quote: the id of the policy to make.")


class AcceptedTerm(terms.Term):
    policy_id: str
    warnings: list[Notice]


class Accepted(NamedTuple):
    """A policy as an acceptance leaves it."""

    life: Life
    period: When  # of the term
    warnings: list[Notice]


@dataclass(frozen=True)
class _Case:
    offer: Offer
    definition: Definition
    request: AcceptanceRequest
    period: When

    @property
    def day(self) -> int:
        return self.offer.schedule.calendar.day(self.period)

    @property
    def risk(self) -> Period:
        """What the quote was rated on, as far as the portfolio stores it."""
        row: Period = self.offer.rating.quoted.row
        base = self.offer.inputs.base_premium
        return (
            row
            if base is None or not self.definition.columns.base_premium
            else replace(row, base_premium=base)
        )


def accepted(
    offer: Offer, life: Life, definition: Definition, request: AcceptanceRequest, members: Fellows
) -> Accepted:
    """Bills a quote that is not yet accepted, or raises the first refusal that applies.

    `life` is its policy as stored, and is empty for a newcomer.
    """
    case, warnings = _Case(offer, definition, request, _period(offer, request)), list[Notice]()
    if life.periods:
        _check_term(case, life)
    _check_status(offer)
    _check_stale(case, life, members)
    if offer.record.policy_id is None:
        history = PolicyHistory(offer.inputs.periods, offer.inputs.unmatched or ())
        life = as_external(history, definition, case.period, case.risk.factors, case.risk.prior_frequency)
        if offer.rating.model.contract.scale:  # on which its levels were read
            version = offer.record.model_version
            life = replace(
                life,
                periods=[replace(x, scale_version=version if x.billed_level else None) for x in life.periods],
            )
    life = _on_stored(case, life, warnings) if life.starting(case.period) else _on_new(case, life, warnings)
    (term,) = (each for each in stored_terms(life.periods) if each.period == case.period)
    periods = with_bill(life.periods, term, accepted_bill(offer.rating, *offer.charged))
    return Accepted(replace(life, periods=periods), case.period, warnings)


def _period(offer: Offer, request: AcceptanceRequest) -> When:
    """The term's first day. A dated quote that names none is for the day on which it was made."""
    if (period := offer.inputs.as_of if offer.period is None else offer.period) is None:
        raise InputError(
            "period_needed",
            f"Quote {offer.record.id} is for no period. Quote anew with a `period`, and accept that.",
        )
    if request.end and not isinstance(period, dt.date):
        raise InputError("not_dated", f"`end` is {request.end}, but periods here are numbered. Leave it out.")
    if request.end and isinstance(period, dt.date) and (request.end < period or is_open(period, request.end)):
        raise InputError(
            "invalid_end", f"`end` is {request.end}. Give the last day of the term that begins on {period}."
        )
    return period


def _check_term(case: _Case, life: Life) -> None:
    """Refuses a day that begins no term, and then a term that has been billed."""
    timeline, day, period = timeline_of(life.periods, case.day), case.day, case.period
    (span, term), when = timeline.on(day), timeline.calendar.when
    inside = term if goes_on(span, term, day) else None
    if inside := inside or ((quoted := case.offer.quoted).inside and quoted.term):
        raise InputError(
            "not_a_renewal",
            f"The quote is for {period}, which lay inside the term from {when(inside.start)}. Quote the "
            "first day of a term, or send a change.",
        )
    if (
        term.last_day < day
        and term_end_from(timeline, term.last_day + 1) < day
        and not case.request.after_gap
    ):
        raise InputError(
            "not_a_renewal",
            f"The quote is for {period}, but no term from {when(term.last_day + 1)} is stored. Renew that "
            'one first, or send "after_gap": true if the policy had no cover then.',
        )
    later = terms_in(timeline) if timeline.terms[-1].start >= day else []
    billed = [each for each in later if each.is_billed and each.term.start >= day]
    if billed and not (case.request.replace and billed[-1].period == period):
        remedy = 'To bill this quote in its place, send "replace": true.'
        raise Conflict(
            "term_already_billed",
            f"The term from {billed[-1].period} has another bill. "
            + (remedy if billed[-1].period == period else "To change an earlier term, send a correction."),
        )


def _check_status(offer: Offer) -> None:
    remedies = {
        "referred": "A person must first approve or override it, with a decision.",
        "declined": "Quote anew, or decide again.",
        "superseded": "Another bill has been given to its term since. Quote anew.",
    }
    if remedy := remedies.get(offer.status):
        raise Conflict(f"quote_{offer.status}", f"Quote {offer.record.id} is {offer.status}. {remedy}")


def _check_stale(case: _Case, life: Life, members: Fellows) -> None:
    stale, request = offers.staleness(case.offer, life, members), case.request
    if stale and (stale.final or not request.allow_stale):
        remedy = (
            "It cannot be renewed." if stale.final else 'Quote anew, or honour it with "allow_stale": true.'
        )
        extra = {"revised": stale.revised and stale.revised._asdict()}
        raise Conflict("quote_stale", f"Since the quote was recorded, {stale.cause}. {remedy}", extra)
    if life.periods and life.periods[-1].cancelled and not request.after_gap:
        raise Conflict(
            "quote_stale",
            'The policy is cancelled. Reinstate it, or send "after_gap": true if it resumes with this term.',
            {"revised": None},
        )


def _on_stored(case: _Case, life: Life, warnings: list[Notice]) -> Life:
    """A stored term keeps its dates and its risk, but for what the quote's request gave in their place."""
    inputs, end = case.offer.inputs, case.request.end
    (term,) = (each for each in stored_terms(life.periods) if each.period == case.period)
    if end and end != term.end:
        if not is_open((row := term.spans[0].row).period, row.end):
            raise InputError(
                "invalid_end",
                f"`end` is {end}, but the term is stored already, and ends on {term.end}. Leave `end` out, "
                "or change the period first.",
            )
        life = life.with_period(replace(row, term_end=end))
    first, quoted = term.spans[0].row, case.risk
    factors = {x: own for x, own in (inputs.factors or {}).items() if own != first.factors.get(x, own)}
    given = (x for x in changes.Risk.__optional_keys__ if getattr(inputs, x) is not None)
    risk = cast(
        changes.Risk, {x: getattr(quoted, x) for x in given if getattr(quoted, x) != getattr(first, x)}
    )
    return changes.changed(life, case.period, factors, risk, warnings) if factors or risk else life


def _on_new(case: _Case, life: Life, warnings: list[Notice]) -> Life:
    """Makes the term, or cuts it off an open period, with the risk that was quoted."""
    offer, definition, start, risk = case.offer, case.definition, case.period, case.risk
    factors = factor_values(
        definition, {x: risk.factors[x] for x in definition.factors if x in risk.factors}, whole=True
    )
    if definition.columns.prior_frequency and risk.prior_frequency is None:
        raise InputError(
            "missing_prior_frequency", "This portfolio has its own tariff: quote anew with `prior_frequency`."
        )
    risk = replace(risk, factors={x: risk.factors[x] for x in factors})
    if offer.record.policy_id and life.periods:
        warnings += _risk_changed(offer, life, start)
    if holder(life.periods, start):
        earlier, (rest, *_) = changes.split(life, start, warnings)
        own = {name: getattr(risk, name) for name in ("factors", *changes.Risk.__optional_keys__)}
        return replace(life, periods=[*earlier, replace(rest, **own, term_end=case.request.end)])
    end, volume = None, offer.inputs.exposure
    if isinstance(start, dt.date):
        end = case.request.end or dt.date.fromordinal(_forecast_end(case))
        if volume == 1 and definition.exposure_kind == "volume":  # which is a request that gave none
            volume = renewing_volume(offer.rating) * span_exposure(start, end) or 1.0
    period = new_term(life, definition, start, end, risk, volume)
    for later in (each for each in life.periods if each.period > period.period):  # type: ignore[operator]
        if reason := clash(period, later):
            raise Conflict("overlapping_periods", f"{reason} Or give the new term an earlier `end`.")
    return life.with_period(period)


def _forecast_end(case: _Case) -> int:
    rating = case.offer.rating
    if rating.quoted.inside:  # a newcomer who leaves another insurer in the middle of a term
        return int(rating.timeline.calendar.months_on(case.day, 12)) - 1
    return quoted_cover(rating, case.offer.inputs.exposure)[0]


def _risk_changed(offer: Offer, life: Life, start: When) -> list[Notice]:
    """Warns if the policy's latest risk is no longer the one from which the quote took its own."""
    then, now = ([x for x in own if x.period <= start][-1:] for own in (offer.inputs.periods, life.periods))  # type: ignore[operator]
    names = "factors", *sorted(changes.Risk.__optional_keys__)
    differ = [
        f"`{x}`"
        for old, new in zip(then, now, strict=False)
        for x in names
        if getattr(old, x) != getattr(new, x)
    ]
    message = (
        f"The policy's {' and '.join(differ)} changed after the quote, and the new term is as it was quoted. "
        f"If the change goes on, send it again from {start}."
    )
    return [Notice(code="term_as_quoted", message=message)] if differ else []


def _policy_id(record: quotes.QuoteRecord, request: AcceptanceRequest, made: bills.Acceptance | None) -> str:
    own = record.policy_id or (made.policy_id if made else None)
    if own and request.policy_id not in (None, own):
        raise InputError(
            "other_policy",
            f"`policy_id` is {request.policy_id!r}, but the quote is policy {own!r}'s. Leave it out.",
        )
    if policy_id := own or request.policy_id:
        return policy_id
    raise InputError(
        "policy_id_needed", f"Quote {record.id} is a newcomer's. Give the new policy's `policy_id`."
    )


def _spelt(edit: Edit, life: Life) -> Life:
    """The life with the levels that came from a request as the portfolio spells them."""
    periods = [
        x
        if (old := edit.life.starting(x.period)) and old.factors == x.factors
        else replace(x, factors=edit.storable(x.factors, x.period, "keep"))
        for x in life.periods
    ]
    return Life(periods, life.claims if edit.life.periods else [edit.spelt(each) for each in life.claims])


def _shown(
    policy_id: str, term: StoredTerm, record: quotes.QuoteRecord, warnings: list[Notice]
) -> AcceptedTerm:
    shown = terms.shown(as_stored(term), record)
    return AcceptedTerm(**dict(shown), policy_id=policy_id, warnings=warnings)


def accept(service: Service, caller: Caller, quote_id: str, request: AcceptanceRequest) -> AcceptedTerm:
    """Makes a quote its term's bill. Accepting it again changes nothing."""
    with service.database.read() as connection:
        record = quotes.find(connection, quote_id)
        portfolio = portfolios.find(query_of(connection), record.portfolio)
        policy_id = _policy_id(
            record, request, bills.last_acceptance(query_of(connection), portfolio, quote_id)
        )

    def plan(connection: Connection, basis: Basis) -> tuple[Accepted, bool]:
        portfolio = portfolios.find(basis, record.portfolio)
        (offer,) = offers.load(connection, service, [quotes.find(connection, quote_id)], basis)
        _policy_id(record, request, made := bills.last_acceptance(basis, portfolio, quote_id))
        check_size(query_of(connection), portfolio, policy_id, MOST_CLAIMS_WRITTEN)
        life = life_of(basis, portfolio, policy_id)
        if made and offer.status == "accepted":
            return Accepted(life, made.period, []), False
        if record.policy_id is None and (life.periods or life.claims):
            _check_status(offer)
            raise Conflict(
                "policy_exists",
                f"There is a policy {policy_id!r} already. A newcomer needs a new `policy_id`.",
            )
        members = quotes.members_in(query_of(connection), portfolio)
        return accepted(offer, life, portfolio.definition, request, members), True

    def store(edit: Edit, planned: tuple[Accepted, bool]) -> str:
        outcome, is_new = planned
        if is_new:
            edit.check_size(len(outcome.life.periods))
            edit.save(_spelt(edit, outcome.life))
            made = bills.Acceptance(quote_id, policy_id, outcome.period)
            bills.accept(edit.connection, edit.portfolio, caller.name, [made])
            edit.audit("quote_accepted", quote_id=quote_id, period=str(outcome.period))
            events.add(
                edit.connection, "quote_accepted", record.portfolio, policy_id=policy_id, quote_id=quote_id
            )
        return quote_id

    if done := planned(Target(service, caller, record.portfolio, policy_id), plan, store, quote_id)[0]:
        life, period, warnings = done[0]
        return _shown(
            policy_id, next(x for x in stored_terms(life.periods) if x.period == period), record, warnings
        )
    for term in terms.listed(service, record.portfolio, policy_id).items:  # a repeat of its `Idempotency-Key`
        if term.quote_id == quote_id:
            return AcceptedTerm(**dict(term), policy_id=policy_id, warnings=[])
    raise Conflict(
        "quote_superseded",
        f"This request has accepted quote {quote_id} already, but that is no longer a term's bill. Read the "
        "policy's terms.",
    )
