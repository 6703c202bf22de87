"""Reading one policy's history, and checking the periods that a request sends."""

import dataclasses
import datetime as dt
import hashlib
from collections.abc import Mapping
from typing import Any

from pydantic import Field, StrictBool
from pydantic_core import to_json

from core.errors import InputError, Notice
from core.frozen import Frozen
from core.history.ages import check_ages
from core.history.definition import Definition
from core.history.earning import check_when
from core.history.life.record import Life
from core.history.periods import OPEN_END, Claim, FactorValue, Period, PlacedClaim, When, holder
from core.history.terms import LEAST_RATE, TOO_SMALL_IF_OPEN, is_open, span_exposure
from service.errors import NotFound
from service.store.database import Query
from service.store.tables import policies
from service.usecases import portfolios, results
from service.usecases.context import Service
from service.usecases.portfolios import Portfolio
from service.usecases.values import (
    MOST_YEARS,
    Coefficient,
    Count,
    Exposure,
    Factors,
    Frequency,
    Id,
    KeepGaps,
    LastDay,
    Money,
    Page,
    Paging,
    factor_values,
)


class PeriodFields(Frozen):
    claims: Count | dict[str, Count] | None = Field(
        None, description="A count; with several count columns, one for each. Not if they come from claims."
    )
    exposure: Exposure | None = Field(
        None,
        description="Years observed so far. If dated, the dates give it. If open, a volume is one year's.",
    )
    end: LastDay = Field(None, description="In a dated portfolio, the last day covered; null if it is open.")
    factors: Factors = Field(default_factory=dict)
    prior_frequency: Frequency | None = None
    amount: Money | None = Field(None, description="The total cost, where the portfolio has that column.")
    term_end: LastDay = Field(
        None, description="The last day of its term, if a change or `end` comes sooner."
    )
    cancelled: StrictBool | None = Field(None, description="The policy ends with this period.")
    external: StrictBool | None = Field(
        None, description="It was with another insurer: it counts in quotes, and not in training."
    )
    billed_coefficient: Coefficient | None = Field(None, description="What was billed for its term.")
    billed_level: Id | None = Field(None, description="The level of a scale that was billed for its term.")


class PeriodRequest(PeriodFields):
    base_premium: Money | None = None
    group: Id | None = None
    on_missing: KeepGaps = "error"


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


def _end(start: When, fields: PeriodFields) -> dt.date | None:
    if not isinstance(start, dt.date):
        for name, day in (("end", fields.end), ("term_end", fields.term_end)):
            if day is not None:
                raise InputError(
                    "not_dated", f"`{name}` is {day}, but periods here are numbered. Leave it out."
                )
        return None
    end = fields.end or OPEN_END
    if end < start or "end" not in fields.model_fields_set:
        raise InputError(
            "invalid_end",
            f"`end` is {fields.end or 'missing'}. Give the last day covered, from {start} on, or null if the "
            "period is open.",
        )
    return end


def _stored_per_stated(definition: Definition, start: When, end: dt.date | None) -> float:
    """An open period's volume is sent and shown for one year, and stored for its whole length."""
    if definition.exposure_kind == "volume" and isinstance(start, dt.date) and end and is_open(start, end):
        return span_exposure(start, end)
    return 1.0


def _exposure(definition: Definition, start: When, end: dt.date | None, given: float | None) -> float:
    spanned = span_exposure(start, end) if isinstance(start, dt.date) and end else None
    if given is None:
        if definition.exposure_kind == "volume" or (spanned is None and definition.columns.exposure):
            raise InputError(
                "missing_exposure",
                f"Period {start} has no `exposure`. Give what was observed, or 0 if it is to come.",
            )
        return spanned or 1.0
    # An open period's exposure is that of its whole length.
    if given > MOST_YEARS and definition.exposure_kind == "time" and not is_open(start, end):
        raise InputError(
            "invalid_exposure",
            f"Period {start} has an `exposure` of {given:g}. Give years, up to {MOST_YEARS}.",
        )
    if (years := _stored_per_stated(definition, start, end)) != 1 and given <= LEAST_RATE:
        raise InputError("invalid_exposure", f"In period {start}, {given:g} {TOO_SMALL_IF_OPEN}.")
    return given * years


def to_period(definition: Definition, start: When, fields: PeriodFields, *, whole: bool) -> Period:
    """A request's period, checked. With `whole`, nothing may be left for a quote to fill in."""
    check_when(start, definition)
    only_amounts = definition.columns.amount and not definition.columns.claims and fields.claims is None
    claims, by_type = (0, None) if only_amounts else _counts(definition, fields.claims)
    end = _end(start, fields)
    exposure = _exposure(definition, start, end, fields.exposure)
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
    # A history that comes with a quote lists no claims, so its `amount` stands in for their costs.
    if whole or not (definition.claim_columns and definition.claim_columns.cost):
        refuse_foreign_roles(definition, amount=fields.amount)
    period = Period(
        start,
        exposure,
        claims,
        # A user's own tariff needs no factors to quote, but a stored row holds all that the definition names.
        factor_values(definition, fields.factors, whole=whole),
        end,
        fields.prior_frequency,
        claims_by_type=by_type,
        term_end=fields.term_end,
        cancelled=bool(fields.cancelled),
        external=bool(fields.external),
        billed_coefficient=fields.billed_coefficient,
        billed_level=fields.billed_level,
        amount=fields.amount,
    )
    check_ages(period, definition.ages)
    if not whole:  # one that is to be stored first takes what the request leaves unsaid
        check_whole(definition, period)
    return period


def check_whole(definition: Definition, period: Period) -> None:
    """Refuses a period whose optional fields do not fit the rest of it."""
    start, end, term_end = period.period, period.end, period.term_end
    if isinstance(start, dt.date) and end and term_end and term_end < (start if is_open(start, end) else end):
        raise InputError(
            "invalid_term_end",
            f"The period {start} to {end} has the `term_end` {term_end}, but a period lies within its term. "
            "Give the last day of the term as `term_end`, or null.",
        )
    if definition.columns.amount and period.amount is None and period.exposure:
        raise InputError("missing_amount", f"Period {start} has no `amount`. Give its total cost, or 0.")


def empty_levels(factors: Mapping[str, FactorValue]) -> list[Notice]:
    return [
        Notice(code="empty_level", message=f"{name!r} is empty, which is a level of its own.")
        for name, value in factors.items()
        if value == ""
    ]


def refuse_foreign_roles(definition: Definition, **given: Any) -> None:
    for role, value in given.items():
        if value is not None and getattr(definition.columns, role) is None:
            raise InputError(
                "unknown_role",
                f"`{role}` is {value!r}, but this portfolio has no such column. Leave it out, or define one.",
            )


def shown_period(definition: Definition, period: Period) -> results.Period:
    values = {name: getattr(period, name) for name in results.Period.model_fields}
    if (years := _stored_per_stated(definition, period.period, period.end)) != 1:
        values["exposure"] = float(f"{period.exposure / years:.15g}")  # as it was sent, to the last digit
    return results.Period(
        **{name: value for name, value in values.items() if value is not None and value is not False}
    )


def shown_claim(policy_id: str, claim: Claim, moment: When, period: When | None) -> results.Claim:
    matched = period is not None
    # An unmatched claim still shows the period that it waits for, where that is known.
    waits_for = None if claim.date and isinstance(moment, dt.date) else moment
    return results.Claim(
        policy_id=policy_id,
        period=period if matched else waits_for,
        matched=matched,
        **dataclasses.asdict(claim),
    )


def shown_in(policy_id: str, life: Life, placed: PlacedClaim) -> results.Claim:
    """Shows a claim with the period of its policy that holds it."""
    period = holder(life.periods, placed.moment)
    return shown_claim(policy_id, placed.claim, placed.moment, period.period if period else None)


def shown(definition: Definition, policy_id: str, life: Life) -> results.Policy:
    periods = [shown_period(definition, period) for period in life.periods]
    # Not in the order of storing, which a file that changes nothing may change, and the ETag with it.
    ordered = sorted(life.claims, key=lambda each: (each.moment, each.claim.claim_id or "", repr(each.claim)))
    claims = [shown_in(policy_id, life, each) for each in ordered]
    return results.Policy(policy_id=policy_id, periods=periods, claims=claims)


def tag_of(policy: results.Policy) -> str:
    """The policy's ETag. It is a digest of what is stored, so a file changes it just as a call does."""
    return f'"{hashlib.sha256(to_json(policy)).hexdigest()[:32]}"'


def unknown_policy(portfolio: Portfolio, policy_id: str) -> NotFound:
    return NotFound(
        "unknown_policy",
        f"{portfolio.name!r} has no policy {policy_id!r}. Check the id, or store a period for it first.",
    )


def history(query: Query, portfolio: Portfolio, policy_id: str) -> list[Period]:
    if periods := policies.history(query, portfolio, policy_id):
        return periods
    raise unknown_policy(portfolio, policy_id)


def life_of(query: Query, portfolio: Portfolio, policy_id: str) -> Life:
    return Life(*policies.read_whole(query, portfolio, policy_id))


def read(query: Query, name: str, policy_id: str) -> results.Policy:
    portfolio = portfolios.find(query, name)
    life = life_of(query, portfolio, policy_id)
    if not life.periods:
        raise unknown_policy(portfolio, policy_id)
    return shown(portfolio.definition, policy_id, life)


def listed(service: Service, name: str, paging: Paging) -> Page[results.PolicyEntry]:
    with portfolios.reading(service, name) as (connection, portfolio):
        ids = policies.ids(connection, portfolio, paging.cursor or "", paging.limit + 1)
    return paging.of(ids, str, lambda policy_id: results.PolicyEntry(policy_id=policy_id))
