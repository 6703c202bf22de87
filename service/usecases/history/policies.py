"""Reading and changing one policy's history while the service runs."""

import dataclasses
import datetime as dt
from typing import Any

from pydantic import Field

from core.errors import InputError, Notice
from core.frozen import Frozen
from core.history.definition import Definition
from core.history.earning import check_when, span_exposure
from core.history.periods import Period, When, factor_column
from service.errors import Conflict, NotFound
from service.store.database import Query, query_of
from service.store.tables import audit, policies
from service.store.tables import portfolios as stored
from service.usecases import portfolios, results
from service.usecases.context import Caller, Service
from service.usecases.portfolios import Portfolio
from service.usecases.values import (
    Count,
    Day,
    Factors,
    Frequency,
    Id,
    Money,
    Page,
    Paging,
    Years,
    factor_values,
)


class PeriodFields(Frozen):
    claims: Count | dict[str, Count] | None = Field(
        None, description="A count; with several count columns, one for each. Not if they come from claims."
    )
    exposure: Years | None = Field(None, description="Years observed so far. If dated, the dates give it.")
    end: Day | None = Field(None, description="In a dated portfolio, the last day covered.")
    factors: Factors = Field(default_factory=dict)
    prior_frequency: Frequency | None = None


class PeriodRequest(PeriodFields):
    base_premium: Money | None = None
    group: Id | None = None


def _counts(definition: Definition, claims: int | dict[str, int] | None) -> tuple[int, dict[str, int] | None]:
    types = definition.type_columns
    if types and not (isinstance(claims, dict) and claims.keys() == set(types)):
        raise InputError(
            "invalid_claims", f"`claims` is {claims!r}. Give a count for each of {', '.join(types)}."
        )
    if isinstance(claims, dict) and (types or definition.columns.claims is None):
        return sum(claims.values()), claims
    if not isinstance(claims, int):
        raise InputError("invalid_claims", f"`claims` is {claims!r}. Give the period's number of claims.")
    return claims, None


def _exposure(definition: Definition, start: When, fields: PeriodFields) -> float:
    if isinstance(start, dt.date):
        if fields.end is None or fields.end < start:
            raise InputError(
                "invalid_end", f"`end` is {fields.end}. Give the last day covered, from {start} on."
            )
        return span_exposure(start, fields.end) if fields.exposure is None else fields.exposure
    if fields.end is not None:
        raise InputError("not_dated", f"`end` is {fields.end}, but periods here are numbered. Leave it out.")
    if fields.exposure is None and definition.columns.exposure:
        raise InputError(
            "missing_exposure",
            f"Period {start} has no `exposure`. Give the years observed, or 0 if it is to come.",
        )
    return 1.0 if fields.exposure is None else fields.exposure


def to_period(definition: Definition, start: When, fields: PeriodFields, *, whole: bool) -> Period:
    """A request's period, checked. With `whole`, nothing may be left for a quote to fill in."""
    check_when(start, definition)
    claims, by_type = _counts(definition, fields.claims)
    exposure = _exposure(definition, start, fields)
    if claims and not exposure:
        raise InputError(
            "claims_without_exposure",
            f"Period {start} has {claims} claim(s) and exposure 0. Give its exposure.",
        )
    if whole and definition.columns.prior_frequency and fields.prior_frequency is None:
        raise InputError(
            "missing_prior_frequency", "This portfolio has its own tariff: give `prior_frequency`."
        )
    refuse_foreign_roles(definition, prior_frequency=fields.prior_frequency)
    # A user's own tariff needs no factors to quote, but a stored row holds all that the definition names.
    factors = factor_values(definition, fields.factors, whole=whole)
    return Period(
        start, exposure, claims, factors, fields.end, fields.prior_frequency, claims_by_type=by_type
    )


def refuse_foreign_roles(definition: Definition, **given: Any) -> None:
    for role, value in given.items():
        if value is not None and getattr(definition.columns, role) is None:
            raise InputError(
                "unknown_role",
                f"`{role}` is {value!r}, but this portfolio has no such column. Leave it out, or define one.",
            )


def _shown(period: Period) -> results.Period:
    values = {name: getattr(period, name) for name in results.Period.model_fields}
    return results.Period(**{name: value for name, value in values.items() if value is not None})


def unknown_policy(portfolio: Portfolio, policy_id: str) -> NotFound:
    return NotFound(
        "unknown_policy",
        f"{portfolio.name!r} has no policy {policy_id!r}. Check the id, or store a period for it first.",
    )


def history(query: Query, portfolio: Portfolio, policy_id: str) -> list[Period]:
    if periods := policies.history(query, portfolio, policy_id):
        return periods
    raise unknown_policy(portfolio, policy_id)


def read(query: Query, name: str, policy_id: str) -> results.Policy:
    periods = history(query, portfolios.find(query, name), policy_id)
    return results.Policy(policy_id=policy_id, periods=[_shown(period) for period in periods])


def listed(service: Service, name: str, paging: Paging) -> Page[results.PolicyEntry]:
    with portfolios.reading(service, name) as (connection, portfolio):
        ids = policies.ids(connection, portfolio, paging.cursor or "", paging.limit + 1)
    return paging.of(ids, str, lambda policy_id: results.PolicyEntry(policy_id=policy_id))


def _check_room(period: Period, others: list[Period], most: int) -> None:
    if len(others) >= most:
        raise InputError(
            "too_many_periods",
            f"A policy may have {most} periods. Delete old ones, or raise BONUSMALUS_MAX_PERIODS_PER_POLICY.",
        )
    for other in others:
        start, other_start = period.period, other.period
        if isinstance(start, dt.date) and isinstance(other_start, dt.date) and period.end and other.end:
            shared = (min(period.end, other.end) - max(start, other_start)).days + 1
            if shared > 0:
                hint = " `end` is the last day covered, not the renewal date." if shared == 1 else ""
                raise Conflict(
                    "overlapping_periods",
                    f"The period {start} to {period.end} overlaps the stored {other_start} to {other.end} "
                    f"by {shared} day(s).{hint} Shorten or delete one of them.",
                )


def put_period(
    service: Service, caller: Caller, name: str, policy_id: str, start: When, request: PeriodRequest
) -> results.StoredPeriod:
    with service.database.write() as connection:
        portfolio = portfolios.locked(connection, name, policy_id)
        definition, query = portfolio.definition, query_of(connection)
        counted = definition.columns.claims is None  # from the stored claims
        fields = request.model_copy(update={"claims": 0}) if counted else request
        period = to_period(definition, start, fields, whole=True)
        refuse_foreign_roles(definition, base_premium=request.base_premium, group=request.group)
        others = [other for other in policies.history(query, portfolio, policy_id) if other.period != start]
        _check_room(period, others, service.settings.max_periods_per_policy)
        factors = {
            factor: stored.spelling(connection, portfolio, factor_column(factor), value)
            if isinstance(value, str)
            else value
            for factor, value in period.factors.items()
        }
        period = dataclasses.replace(
            period, factors=factors, base_premium=request.base_premium, group=request.group
        )
        policies.put_period(connection, portfolio, policy_id, period)
        if counted:
            policies.recount(connection, portfolio, policy_id)
            period = next(row for row in policies.history(query, portfolio, policy_id) if row.period == start)
            _check_count(period, request)
        audit.add(
            connection, caller.name, "period_stored", name, policy_id, period=str(start), claims=period.claims
        )
    return results.StoredPeriod(
        **_shown(period).model_dump(), policy_id=policy_id, warnings=_warnings(period)
    )


def _check_count(period: Period, request: PeriodRequest) -> None:
    if request.claims not in (None, period.claims):
        raise InputError(
            "claims_are_counted",
            f"`claims` is {request.claims}, but this portfolio counts its stored claims, and has "
            f"{period.claims} there. Leave it out, and send each claim to the policy's `claims` route.",
        )
    if period.claims and not period.exposure:
        raise InputError(
            "claims_without_exposure",
            f"{period.claims} stored claim(s) fall in period {period.period}, "
            "whose exposure is 0. Give its exposure.",
        )


def _warnings(period: Period) -> list[Notice]:
    found = []
    days = (period.end - period.period).days + 1 if period.end and isinstance(period.period, dt.date) else 366
    if period.exposure > 1.5 * days / 365 + 0.25:
        message = (
            f"The exposure {period.exposure:g} is read as years. If it is months or days, store it again."
        )
        found.append(Notice(code="long_exposure", message=message))
    for name in (name for name, value in period.factors.items() if value == ""):
        found.append(Notice(code="empty_level", message=f"{name!r} is empty, which is a level of its own."))
    return found


def delete_period(service: Service, caller: Caller, name: str, policy_id: str, start: When) -> None:
    with service.database.write() as connection:
        portfolio = portfolios.locked(connection, name, policy_id)
        check_when(start, portfolio.definition)
        if not policies.delete_period(connection, portfolio, policy_id, start):
            history(query_of(connection), portfolio, policy_id)
            raise NotFound(
                "unknown_period", f"Policy {policy_id!r} has no period {start}. Read it to see its periods."
            )
        audit.add(connection, caller.name, "period_deleted", name, policy_id, period=str(start))


def delete(service: Service, caller: Caller, name: str, policy_id: str) -> None:
    with service.database.write() as connection:
        portfolio = portfolios.locked(connection, name, policy_id)
        gone = policies.delete(connection, portfolio, policy_id)
        if not any(gone.values()):
            raise unknown_policy(portfolio, policy_id)
        audit.add(connection, caller.name, "policy_deleted", name, policy_id, **gone)
