"""Adding, correcting and withdrawing one claim while the service runs."""

import datetime as dt
from dataclasses import replace
from typing import Annotated, Self

from pydantic import Field, StrictBool, model_validator

from core.errors import InputError, Notice
from core.frozen import Frozen
from core.history.definition import Definition
from core.history.earning import check_when
from core.history.life import counting
from core.history.periods import OPTIONAL_CLAIM_SCHEMA, Claim, Period, PlacedClaim, When, holder
from core.text import level_key
from service.errors import NotFound
from service.store.tables import claims
from service.usecases import portfolios, results
from service.usecases.context import Service
from service.usecases.history import policies
from service.usecases.history.editing import Edit, Tagged, Target, editing
from service.usecases.portfolios import Portfolio
from service.usecases.values import Day, Id, Moment, Money, Page, Paging


class ClaimRequest(Frozen):
    date: Day | None = Field(
        None, description="When it occurred. With numbered periods, its year is the period."
    )
    period: Moment | None = Field(
        None, description="In place of `date`, or beside it if periods are numbered."
    )
    type: Id | None = Field(None, description="With several count columns, the name of one.")
    cost: Money | None = None
    fault_share: Annotated[float, Field(ge=0, le=1, strict=True)] | None = None
    severe: StrictBool | None = None
    reported: Day | None = Field(None, description="The day that the insurer learnt of it.")
    accident_id: Id | None = Field(None, description="Shared by a policy's claims that come from one event.")
    waived: StrictBool | None = Field(
        None, description="Forgiven or paid back: it counts in training, and in no quote."
    )
    already_counted: StrictBool = Field(
        False, description="It describes a claim that its period's count already holds, and raises nothing."
    )

    @model_validator(mode="after")
    def _is_placed_in_time(self) -> Self:
        if self.date is None and self.period is None:
            raise ValueError("give the claim's `date` or its `period`")
        return self


class ClaimFilter(Paging):
    policy_id: Id | None = None
    matched: bool | None = Field(None, description="`false` lists the claims that fall in no stored period.")


def _moment(definition: Definition, request: ClaimRequest) -> When:
    """As `ingest.matching.moment` has it for a file."""
    if request.period is not None:
        check_when(request.period, definition)
    if request.date and definition.dated:
        return request.date
    if request.period is not None:
        return request.period
    return request.date.year if request.date and definition.columns.period else 1


def _type(edit: Edit, given: str | None) -> str | None:
    columns = edit.portfolio.definition.type_columns
    if not columns:
        return given and edit.spelling("type", given)
    for name in columns:
        if given is not None and level_key(name) == level_key(given):
            return name
    raise InputError(
        "unknown_claim_type", f"`type` is {given!r}. To be counted, it must be one of {', '.join(columns)}."
    )


def placed(edit: Edit, claim_id: str | None, sent: ClaimRequest) -> PlacedClaim:
    """A request's claim, checked, and spelt as it will be stored."""
    # A file may have stored a type that is not counted, and what was read must be taken back.
    kind = sent.type if (claim_id, sent.type) in edit.claim_types else _type(edit, sent.type)
    claim = Claim(
        claim_id,
        sent.date,
        kind,
        sent.cost,
        sent.fault_share,
        sent.severe,
        sent.reported,
        sent.accident_id,
        bool(sent.waived),
    )
    return PlacedClaim(_moment(edit.portfolio.definition, sent), claim, live=True)


def check_dates(claim: Claim) -> None:
    if claim.date and claim.reported and claim.reported < claim.date:
        raise InputError(
            "reported_before_date",
            f"The claim {claim.claim_id!r} of {claim.date} is `reported` before that, on {claim.reported}. "
            "Send both dates, corrected.",
        )


def _unknown(policy_id: str, claim_id: str) -> NotFound:
    return NotFound(
        "unknown_claim",
        f"Policy {policy_id!r} has no claim {claim_id!r}. List claims with GET /v1/portfolios/NAME/claims.",
    )


def put(target: Target, claim_id: str, request: ClaimRequest) -> tuple[Tagged[results.StoredClaim], bool]:
    """Stores or corrects a claim, and moves its period's count. Returns it, and whether it is new."""
    warnings: list[Notice] = []
    with editing(target) as edit:
        portfolio, old, new = edit.portfolio, edit.life.claim(claim_id), placed(edit, claim_id, request)
        if old:
            unsaid = OPTIONAL_CLAIM_SCHEMA.keys() - request.model_fields_set
            new = replace(
                new, claim=replace(new.claim, **{name: getattr(old.claim, name) for name in unsaid})
            )
        check_dates(new.claim)
        period = holder(edit.life.periods, new.moment)
        _check_period(period, request, portfolio.definition)
        already_counted = request.already_counted and not edit.counts_stored_claims
        edit.save(counting.with_claim(edit.life, new, warnings, already_counted=already_counted))
        edit.audit("claim_stored", claim_id=claim_id, moment=str(new.moment))
    warnings += [] if period else [_unmatched(target.policy_id, new.moment)]
    warnings += _not_yet_observed(portfolio, request.date)
    shown = policies.shown_in(target.policy_id, edit.life, new)
    return Tagged(results.StoredClaim(**dict(shown), warnings=warnings), edit.tag), old is None


def _check_period(period: Period | None, request: ClaimRequest, definition: Definition) -> None:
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
    """Removes a claim, takes it off its period's count, and gives the policy's new ETag."""
    with editing(target) as edit:
        if (old := edit.life.claim(claim_id)) is None:
            raise _unknown(target.policy_id, claim_id)
        edit.save(counting.withdrawn(edit.life, old))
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
