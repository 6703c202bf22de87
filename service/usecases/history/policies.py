"""Reading one policy's history, and showing it."""

import dataclasses
import datetime as dt
import hashlib
import json
from collections import Counter
from collections.abc import Mapping
from typing import Any

from pydantic_core import to_json

from core.errors import InputError, Notice
from core.history.definition import Definition
from core.history.life.record import Life
from core.history.periods import Claim, FactorValue, Period, PlacedClaim, When, holder
from core.history.terms import is_open, span_exposure
from service.errors import NotFound
from service.store.database import Query
from service.store.tables import policies
from service.usecases import portfolios, results
from service.usecases.context import Service
from service.usecases.portfolios import Portfolio
from service.usecases.values import (
    Page,
    Paging,
)


def stored_per_stated(definition: Definition, start: When, end: dt.date | None) -> float:
    """An open period's volume is sent and shown for one year, and stored for its whole length."""
    if definition.exposure_kind == "volume" and isinstance(start, dt.date) and end and is_open(start, end):
        return span_exposure(start, end)
    return 1.0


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
    if (years := stored_per_stated(definition, period.period, period.end)) != 1:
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


def differences(definition: Definition, policy_id: str, old: Life, new: Life) -> dict[str, Any]:
    """The periods and claims that differ between two states of a policy, as JSON, `before` and `after`."""
    before, after = (shown(definition, policy_id, life) for life in (old, new))

    def only_in(one: results.Policy, other: results.Policy, name: str) -> list[Any]:
        # Counted, since two claims with no id can be alike.
        own, others = (Counter(map(to_json, getattr(policy, name))) for policy in (one, other))
        return [json.loads(row) for row in (own - others).elements()]

    return {
        "before": {name: only_in(before, after, name) for name in ("periods", "claims")},
        "after": {name: only_in(after, before, name) for name in ("periods", "claims")},
    }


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
