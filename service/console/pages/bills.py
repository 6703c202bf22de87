"""This module gathers the bill that opens a policy's page, and serves its correction and its statement."""

import hashlib
from contextlib import suppress
from typing import Any

from fastapi import Response
from pydantic import Field

from core.errors import InputError
from core.frozen import Frozen
from core.history.calendar import is_before
from core.rating.answers import PricedQuote
from service.api.access import QUOTE, WRITE, stands_for
from service.api.routing import PortfolioName
from service.console.pages.portfolios import PORTFOLIO, described
from service.console.rendering import link
from service.console.reports.bill_words import rule_sentences
from service.console.routing import UUID_PATTERN, CurrentVisit, Visit, page_router
from service.console.writing import number
from service.errors import Conflict, NotFound
from service.usecases.billing import corrections, desk, explanations, statements, terms
from service.usecases.history.editing import Target
from service.usecases.modelling import models
from service.usecases.rating import quotes, revisions
from service.usecases.values import Id

router = page_router(f"{PORTFOLIO}/policy")
# The operations of the API that a recorded quote's panel, and a policy's page, stand for.
OFFER = "read_quote", "read_quote_status"
POLICY = "read_policy", "read_coefficient", "read_outlook", "read_level", "list_scales", "list_models"


class Wanted(Frozen):
    """The id is in the query, where a browser leaves `..` and the like alone."""

    policy_id: Id = Field(alias="id")
    quote: str | None = Field(None, pattern=UUID_PATTERN)


def _in_words(visit: Visit, portfolio: str, quote: PricedQuote) -> dict[str, Any]:
    model = models.get(visit.service, portfolio, quote.model_version)[2]
    return {"offered": quote, "rule_words": rule_sentences(quote, model)}


def shown_offer(visit: Visit, quote_id: str) -> dict[str, Any]:
    """What the panel of a recorded quote shows."""
    case, why, since = desk.case(visit.service, quote_id), None, []
    if visit.may("quote", "explain_quote"):
        why = explanations.read(visit.service, quote_id)
    if case.stale and case.stale.revised and visit.may("quote", "revise_quote"):
        changes = revisions.revise(visit.service, quote_id).changes
        since = [each for each in changes if each.field != "exposure"]  # time lived makes nothing stale
    words = _in_words(visit, case.offer.record.portfolio, case.quote)
    return words | {"case": case, "why": why, "since": since, "charged": None}


def _recorded(visit: Visit, name: str, wanted: Wanted, stored: list[terms.Term]) -> str | None:
    """The quote that the address names, or else the latest for the last stored term or a later one."""
    if not visit.may("quote", "list_quotes", *OFFER):
        return None
    if wanted.quote:
        record = quotes.read(visit.service, wanted.quote)
        if (record.portfolio, record.policy_id) != (name, wanted.policy_id):
            raise NotFound("unknown_quote", f"No quote of this policy has the id {wanted.quote!r}.")
        return record.id
    if any(visit.fields.get(name) for name in ("model_version", "as_of", "base_premium")):
        return None  # the user is trying something else
    period = visit.given(quotes.QuoteOptions).period
    window = {"from": period or (stored[-1].period if stored else None), "to": period}
    listed = quotes.listed(
        visit.service, name, quotes.QuoteFilter(policy_id=wanted.policy_id, **window)
    ).items
    return max(listed, key=lambda record: record.period or 0).id if listed else None


def bill_of(visit: Visit, name: str, wanted: Wanted, today: PricedQuote | None) -> dict[str, Any]:
    """What was charged, what is offered, and why. With no recorded quote, `today`'s stands for the offer."""
    stored: list[terms.Term] = []
    if visit.may("quote", "list_terms"):
        with suppress(InputError, Conflict):  # today's quote is refused for the same reason, and says it
            stored = terms.listed(visit.service, name, wanted.policy_id).items
    found: dict[str, Any] = {"case": None, "offered": None, "why": None, "rule_words": []}
    if quote_id := _recorded(visit, name, wanted, stored):
        found = shown_offer(visit, quote_id)
    elif today:
        found |= _in_words(visit, name, today)
        if visit.may("quote", "explain_quote"):
            options = visit.given(quotes.QuoteOptions)
            found["why"] = explanations.unrecorded(visit.service, name, wanted.policy_id, options)
    start = found["offered"] and found["offered"].period
    earlier = [term for term in stored if start is None or is_before(term.period, start)]
    return found | {"terms": stored, "charged": earlier[-1] if earlier else None}


def _correct(visit: Visit, portfolio: str, *, dry_run: bool) -> tuple[corrections.Correction, str]:
    """Runs the form's correction, and gives a digest of its answer too."""
    target = Target(visit.service, visit.caller, portfolio, visit.given(Wanted).policy_id)
    asked = visit.given(
        corrections.CorrectionRequest, dry_run=dry_run, **visit.ticked("late_claims", "stated")
    )
    found = corrections.correct(target, asked)
    return found, hashlib.sha256(found.model_dump_json().encode()).hexdigest()[:16]


@router.get("/corrections", dependencies=[WRITE, stands_for("correct_terms")])
def try_correction(visit: CurrentVisit, portfolio: PortfolioName) -> Response:
    found, digest = _correct(visit, portfolio, dry_run=True)
    return visit.show(
        "correction.html",
        portfolio=described(visit, portfolio),
        policy_id=visit.given(Wanted).policy_id,
        correction=found,
        seen=digest,
    )


@router.post("/corrections", dependencies=[WRITE, stands_for("correct_terms")])
def correct(visit: CurrentVisit, portfolio: PortfolioName) -> Response:
    if _correct(visit, portfolio, dry_run=True)[1] != visit.fields.get("seen"):
        raise Conflict("policy_changed", "The policy has changed since this dry run. Open the dry run again.")
    total = _correct(visit, portfolio, dry_run=False)[0].total_difference
    owed = f" The customer {'owes' if total > 0 else 'is owed'} {number(abs(total), 2)}." * bool(total)
    address = link("portfolios", portfolio, "policy", id=visit.given(Wanted).policy_id)
    return visit.go(address, f"The terms are corrected.{owed}")


@router.get("/statement", dependencies=[QUOTE, stands_for("read_statement")])
def statement(visit: CurrentVisit, portfolio: PortfolioName) -> Response:
    options = visit.given(statements.StatementOptions)
    found = statements.statement(visit.service, portfolio, visit.given(Wanted).policy_id, options)
    return visit.show(
        "statement.html", portfolio=described(visit, portfolio), statement=found, years=options.years
    )
