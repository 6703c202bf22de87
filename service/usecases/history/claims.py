"""Adding, correcting and withdrawing one claim while the service runs."""

import dataclasses
import datetime as dt
from typing import Annotated, Any, Self

from pydantic import Field, StrictBool, model_validator

from core.errors import InputError, Notice
from core.frozen import Frozen
from core.history.definition import Definition
from core.history.earning import check_when
from core.history.periods import Claim, Period, PlacedClaim, When
from core.text import level_key
from service.errors import Conflict, NotFound
from service.store.database import Connection, query_of
from service.store.tables import audit, claims, policies
from service.store.tables import portfolios as stored
from service.store.tables.claims import ClaimRow
from service.usecases import portfolios, results
from service.usecases.context import Caller, Service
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


def _type(connection: Connection, portfolio: Portfolio, given: str | None) -> str | None:
    columns = portfolio.definition.type_columns
    if not columns:
        return given and stored.spelling(connection, portfolio, "type", given)
    for name in columns:
        if given is not None and level_key(name) == level_key(given):
            return name
    raise InputError(
        "unknown_claim_type", f"`type` is {given!r}. To be counted, it must be one of {', '.join(columns)}."
    )


def _holder(periods: list[Period], moment: Any) -> Period | None:
    """The period in which a claim's moment falls, if any."""
    return next(
        (period for period in periods if period.period <= moment <= (period.end or period.period)), None
    )


def _counted(period: Period, kind: str | None, step: int) -> Period:
    """The period with a count that came from a `claims` column moved by `step`."""
    by_type = period.claims_by_type
    by_type = by_type and {name: count + step * (name == kind) for name, count in by_type.items()}
    total = sum(by_type.values()) if by_type else period.claims + step
    return dataclasses.replace(period, claims=total, claims_by_type=by_type)


def _without(period: Period, old: Claim) -> Period:
    """The period with this claim taken off its count, unless its other claims account for all of it."""
    by_type, kind = period.claims_by_type, old.type
    others = [claim for claim in period.claim_details if claim.claim_id != old.claim_id]
    if by_type:
        return _counted(
            period, kind, -(by_type.get(kind or "", 0) > sum(claim.type == kind for claim in others))
        )
    return _counted(period, kind, -(period.claims > len(others)))


def _shown(policy_id: str, claim: Claim, moment: When, period: When | None) -> results.Claim:
    matched = period is not None
    # An unmatched claim still shows the period that it waits for, where that is known.
    waits_for = None if claim.date and isinstance(moment, dt.date) else moment
    return results.Claim(
        policy_id=policy_id,
        period=period if matched else waits_for,
        matched=matched,
        **{
            name: value
            for name, value in dataclasses.asdict(claim).items()
            if name in results.Claim.model_fields
        },
    )


def _find(connection: Connection, portfolio: Portfolio, policy_id: str, claim_id: str) -> ClaimRow:
    found = claims.find(connection, portfolio, claim_id)
    if found is None or found.policy_id != policy_id:
        raise NotFound(
            "unknown_claim",
            f"Policy {policy_id!r} has no claim {claim_id!r}. List claims with GET "
            "/v1/portfolios/NAME/claims.",
        )
    return found


def put(
    service: Service, caller: Caller, name: str, policy_id: str, claim_id: str, request: ClaimRequest
) -> tuple[results.StoredClaim, bool]:
    """Stores or corrects a claim, and moves its period's count. Returns it, and whether it is new."""
    with service.database.write() as connection:
        portfolio = portfolios.locked(connection, name, policy_id)
        claims.lock_id(connection, portfolio, claim_id)
        old = claims.find(connection, portfolio, claim_id)
        if old and old.policy_id != policy_id:
            raise Conflict(
                "claim_of_another_policy",
                f"The claim {claim_id!r} belongs to policy {old.policy_id!r}. Withdraw it there first, "
                "or use another id.",
            )
        periods = policies.history(query_of(connection), portfolio, policy_id)
        moment = _moment(portfolio.definition, request)
        period, before = _holder(periods, moment), old and _holder(periods, old.moment)
        _check_period(period, request, portfolio.definition)
        kind = _type(connection, portfolio, request.type)
        claim = Claim(claim_id, request.date, kind, request.cost, request.fault_share, request.severe)
        claims.put(connection, portfolio, policy_id, PlacedClaim(moment, claim, live=True))
        if portfolio.definition.columns.claims is None:
            policies.recount(connection, portfolio, policy_id)
        elif before is not period or (old and portfolio.definition.type_columns and old.claim.type != kind):
            if old and before:
                policies.put_period(connection, portfolio, policy_id, lowered := _without(before, old.claim))
                period = lowered if before is period else period
            if period:
                policies.put_period(connection, portfolio, policy_id, _counted(period, kind, 1))
        audit.add(
            connection, caller.name, "claim_stored", name, policy_id, claim_id=claim_id, moment=str(moment)
        )
    shown = _shown(policy_id, claim, moment, period.period if period else None)
    warnings = [] if period else [_unmatched(portfolio, policy_id, moment)]
    warnings += _not_yet_observed(portfolio, request.date)
    return results.StoredClaim(**dict(shown), warnings=warnings), old is None


def _check_period(period: Period | None, request: ClaimRequest, definition: Definition) -> None:
    if period is None:
        return
    if not period.exposure:
        raise InputError(
            "claims_without_exposure",
            f"The claim falls in period {period.period}, whose exposure is 0. Store the time observed first.",
        )
    if definition.dated and request.period is not None and _holder([period], request.period) is None:
        raise InputError(
            "claim_outside_its_period",
            f"The date {request.date} falls in period {period.period}, not {request.period}. Give the date "
            "alone.",
        )


def _unmatched(portfolio: Portfolio, policy_id: str, moment: When) -> Notice:
    then = (
        "include it in that period's `claims`"
        if portfolio.definition.columns.claims
        else "it will then count"
    )
    message = (
        f"Policy {policy_id!r} has no period that holds {moment}. The claim is kept. Store the period, and "
        f"{then}."
    )
    return Notice(code="unmatched_claims", message=message)


def _not_yet_observed(portfolio: Portfolio, date: dt.date | None) -> list[Notice]:
    as_of = portfolios.resolve_as_of(portfolio, None)
    if date is None or as_of is None or date <= as_of:
        return []
    message = (
        f"The claim's date, {date}, is after the default `as_of`, {as_of}. It is kept, and counts in quotes "
        "once `as_of` or the portfolio's `observed_until` reaches it."
    )
    return [Notice(code="claim_after_as_of", message=message)]


def withdraw(service: Service, caller: Caller, name: str, policy_id: str, claim_id: str) -> None:
    with service.database.write() as connection:
        portfolio = portfolios.locked(connection, name, policy_id)
        old = _find(connection, portfolio, policy_id, claim_id)
        claims.delete(connection, [old.id])
        if portfolio.definition.columns.claims is None:
            policies.recount(connection, portfolio, policy_id)
        elif period := _holder(policies.history(query_of(connection), portfolio, policy_id), old.moment):
            policies.put_period(connection, portfolio, policy_id, _without(period, old.claim))
        audit.add(connection, caller.name, "claim_withdrawn", name, policy_id, claim_id=claim_id)


def read(service: Service, name: str, policy_id: str, claim_id: str) -> results.Claim:
    with service.database.read() as connection:
        row = _find(connection, portfolios.find(query_of(connection), name), policy_id, claim_id)
    return _shown(policy_id, row.claim, row.moment, row.period)


def listed(service: Service, name: str, wanted: ClaimFilter) -> Page[results.Claim]:
    with portfolios.reading(service, name) as (connection, portfolio):
        rows = claims.page(
            connection, portfolio, wanted.number or 0, wanted.limit + 1, wanted.policy_id, wanted.matched
        )
    return wanted.of(
        claims.rows_of(rows),
        lambda row: row.id,
        lambda row: _shown(row.policy_id, row.claim, row.moment, row.period),
    )
