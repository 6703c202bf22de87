"""Adding, correcting and withdrawing one claim while the service runs."""

import datetime as dt

from pydantic import Field

from core.errors import InputError, Notice
from core.history.definition import Definition
from core.history.fields import CLAIM_FIELDS
from core.history.life import bills, counting
from core.history.periods import OPTIONAL_CLAIM_SCHEMA, Period, PlacedClaim, When, holder
from service.errors import NotFound
from service.store.tables import claims
from service.usecases import portfolios, results
from service.usecases.context import Service
from service.usecases.history import policies
from service.usecases.history.editing import Edit, Tagged, Target, editing, fields_cleared
from service.usecases.history.sent import ClaimPatch, ClaimRequest, to_claim
from service.usecases.portfolios import Portfolio
from service.usecases.values import Id, Page, Paging


class ClaimFilter(Paging):
    policy_id: Id | None = None
    matched: bool | None = Field(None, description="`false` lists the claims that fall in no stored period.")


def _unknown(policy_id: str, claim_id: str) -> NotFound:
    return NotFound(
        "unknown_claim",
        f"Policy {policy_id!r} has no claim {claim_id!r}. List claims with GET /v1/portfolios/NAME/claims.",
    )


def _store(edit: Edit, claim_id: str, request: ClaimPatch) -> results.StoredClaim:
    portfolio, old, policy_id = edit.portfolio, edit.life.claim(claim_id), edit.target.policy_id
    if old:
        unsaid = OPTIONAL_CLAIM_SCHEMA.keys() - request.model_fields_set
        request = request.model_copy(update={name: getattr(old.claim, name) for name in unsaid})
    new = edit.spelt(to_claim(portfolio.definition, claim_id, request, edit.life))
    period, warnings = holder(edit.life.periods, new.moment), list[Notice]()
    _check_period(period, request, portfolio.definition)
    life = counting.placed(edit.life, new) if request.already_counted and not old else edit.life
    life = counting.with_cost(life, old, new, warnings, already_counted=request.already_counted)
    already_counted = request.already_counted and not edit.counts_stored_claims
    edit.save(counting.with_claim(life, new, warnings, already_counted=already_counted))
    edit.audit("claim_stored", claim_id=claim_id, moment=str(new.moment))
    warnings += [] if period else [_unmatched(policy_id, new.moment)]
    warnings += _not_yet_observed(portfolio, request.date)
    warnings += bills.claim_affects_bills(edit.life.periods, min(x.moment for x in (old, new) if x))
    shown = policies.shown_in(policy_id, edit.life, new)
    return results.StoredClaim(**dict(shown), warnings=warnings)


def put(target: Target, claim_id: str, request: ClaimRequest) -> tuple[Tagged[results.StoredClaim], bool]:
    """Stores or replaces a claim, and moves its period's count and amount. Returns it, and if it is new."""
    with editing(target) as edit:
        edit.check_new(f"claim {claim_id!r}", edit.life.claim(claim_id))
        old, written = edit.life.claim(claim_id), _store(edit, claim_id, request)
    if old and (new := edit.life.claim(claim_id)):
        unsaid = (name for name in CLAIM_FIELDS if getattr(request, name, claim_id) is None)
        cleared = [name for name in unsaid if getattr(old.claim, name) != getattr(new.claim, name)]
        written.warnings.extend(fields_cleared("claim", cleared))
    return Tagged(written, edit.tag), old is None


def patch(target: Target, claim_id: str, request: ClaimPatch) -> Tagged[results.StoredClaim]:
    """Changes the fields that are sent, and keeps the others."""
    with editing(target) as edit:
        old = _stored(edit, claim_id)
        changes = {name: getattr(request, name) for name in request.model_fields_set}
        # A period that was not named beside the date follows a new date.
        date, is_named = old.claim.date, isinstance(old.moment, int)
        named = period.period if (period := holder(edit.life.periods, old.moment)) else old.moment
        follows = changes.get("date", date) and (not is_named or (date and date.year == old.moment))
        values = {name: getattr(old.claim, name) for name in ClaimPatch.model_fields.keys() & CLAIM_FIELDS}
        whole = request.model_copy(update=values | {"period": None if follows else named} | changes)
        if whole.date is None and whole.period is None:
            raise InputError(
                "invalid_request", "The patch leaves the claim no `date` and no `period`. Give one."
            )
        written = _store(edit, claim_id, whole)
    return Tagged(written, edit.tag)


def _stored(edit: Edit, claim_id: str) -> PlacedClaim:
    if claim := edit.life.claim(claim_id):
        return claim
    raise _unknown(edit.target.policy_id, claim_id)


def _check_period(period: Period | None, request: ClaimPatch, definition: Definition) -> None:
    if period is None:
        return
    if not period.exposure:
        raise InputError(
            "claims_without_exposure",
            f"The claim falls in period {period.period}, whose exposure is 0. Store the time observed first.",
        )
    if definition.dated and request.period is not None and holder([period], request.period) is None:
        raise InputError(
            "claim_outside_its_period",
            f"The date {request.date} falls in period {period.period}, not {request.period}. Give the date "
            "alone.",
        )


def _unmatched(policy_id: str, moment: When) -> Notice:
    message = (
        f"Policy {policy_id!r} has no period that holds {moment}. The claim is kept, and counts once that "
        "period is stored."
    )
    return Notice(code="unmatched_claims", message=message)


def _not_yet_observed(portfolio: Portfolio, date: dt.date | None) -> list[Notice]:
    as_of = portfolios.resolve_as_of(portfolio, None)
    if date is None or as_of is None or date <= as_of:
        return []
    message = (
        f"The claim's date, {date}, is after the last day observed, {as_of}. It counts in quotes, and in "
        "training once the portfolio's `observed_until` reaches it."
    )
    return [Notice(code="claim_after_as_of", message=message)]


def withdraw(target: Target, claim_id: str) -> str:
    """Removes a claim, takes it off its period's count and amount, and gives the policy's new ETag."""
    with editing(target) as edit:
        old = _stored(edit, claim_id)
        edit.save(
            counting.withdrawn(counting.with_cost(edit.life, old, None, [], already_counted=False), old)
        )
        edit.audit("claim_withdrawn", claim_id=claim_id)
    return edit.tag


def read(service: Service, name: str, policy_id: str, claim_id: str) -> results.Claim:
    with portfolios.reading(service, name) as (connection, portfolio):
        row = claims.find(connection, portfolio, claim_id)
    if row is None or row.policy_id != policy_id:
        raise _unknown(policy_id, claim_id)
    return policies.shown_claim(policy_id, row.claim, row.moment, row.period)


def listed(service: Service, name: str, wanted: ClaimFilter) -> Page[results.Claim]:
    with portfolios.reading(service, name) as (connection, portfolio):
        rows = claims.page(
            connection, portfolio, wanted.number or 0, wanted.limit + 1, wanted.policy_id, wanted.matched
        )
    return wanted.of(
        claims.rows_of(rows),
        lambda row: row.id,
        lambda row: policies.shown_claim(row.policy_id, row.claim, row.moment, row.period),
    )
