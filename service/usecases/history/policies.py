"""Reading one policy's history, and showing it."""

import datetime as dt
import hashlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import zip_longest
from operator import attrgetter
from typing import Any

from pydantic_core import to_json, to_jsonable_python

from core.errors import InputError, Notice
from core.history.definition import Definition
from core.history.fields import CLAIM_FIELDS
from core.history.life.record import Life
from core.history.periods import Claim, FactorValue, Period, PlacedClaim, When, holder, holders
from core.history.terms import is_open, span_exposure
from core.limits import MOST_CLAIMS_READ, check_claims, expect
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

_Matched = tuple[Claim, When, When | None]  # a claim, its moment, and the period that holds it
_PERIOD_FIELDS = tuple(results.Period.model_fields)
_NO_CLAIM: dict[str, Any] = dict.fromkeys(results.Claim.model_fields)
_claim_values = attrgetter(*CLAIM_FIELDS)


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
    values = {name: getattr(period, name) for name in _PERIOD_FIELDS}
    if (years := stored_per_stated(definition, period.period, period.end)) != 1:
        values["exposure"] = float(f"{period.exposure / years:.15g}")  # as it was sent, to the last digit
    return results.Period(
        **{name: value for name, value in values.items() if value is not None and value is not False}
    )


def _claim_fields(policy_id: str, claim: Claim, moment: When, period: When | None) -> dict[str, Any]:
    """The fields of a `results.Claim`, in its order. An ETag needs no more, and these are made far sooner."""
    # An unmatched claim still shows the period that it waits for, where that is known.
    waits_for = None if claim.date and isinstance(moment, dt.date) else moment
    fields = _NO_CLAIM.copy()
    fields.update(zip(CLAIM_FIELDS, _claim_values(claim), strict=True), policy_id=policy_id)
    fields["period"], fields["matched"] = waits_for if period is None else period, period is not None
    return fields


def shown_claim(policy_id: str, claim: Claim, moment: When, period: When | None) -> results.Claim:
    return results.Claim(**_claim_fields(policy_id, claim, moment, period))


def shown_in(policy_id: str, life: Life, placed: PlacedClaim) -> results.Claim:
    """Shows a claim with the period of its policy that holds it."""
    period = holder(life.periods, placed.moment)
    return shown_claim(policy_id, placed.claim, placed.moment, period.period if period else None)


def _matched(life: Life) -> Iterator[_Matched]:
    starts = holders(life.periods, life.claims)
    return ((each.claim, each.moment, start) for each, start in zip(life.claims, starts, strict=True))


def _shown_claims(policy_id: str, matched: Iterable[_Matched]) -> list[dict[str, Any]]:
    # Not in the order of storing, which a file that changes nothing may change, and the ETag with it.
    def order(each: _Matched) -> tuple[When, str, str]:
        claim, moment, _ = each
        return moment, claim.claim_id or "", "" if claim.claim_id else repr(claim)

    return [_claim_fields(policy_id, *each) for each in sorted(matched, key=order)]


def shown(definition: Definition, policy_id: str, life: Life) -> dict[str, Any]:
    """The fields of a `results.Policy`."""
    periods = [shown_period(definition, period) for period in life.periods]
    return {"policy_id": policy_id, "periods": periods, "claims": _shown_claims(policy_id, _matched(life))}


def differences(definition: Definition, policy_id: str, old: Life, new: Life) -> dict[str, Any]:
    """The periods and claims that differ between two states of a policy, as JSON, `before` and `after`."""
    # Most claims are as they were, and in the same place. The rest are counted, since two can be alike.
    pairs = [(was, now) for was, now in zip_longest(_matched(old), _matched(new)) if was != now]
    gained = Counter(now for _, now in pairs if now)
    gained.subtract(Counter(was for was, _ in pairs if was))

    def only_in(one: Life, other: Life, claims: Counter[_Matched]) -> Any:
        periods = [
            own
            for period in one.periods
            if period != (twin := other.starting(period.period))
            and (own := shown_period(definition, period)) != (twin and shown_period(definition, twin))
        ]
        return to_jsonable_python({"periods": periods, "claims": _shown_claims(policy_id, claims.elements())})

    return {"before": only_in(old, new, -gained), "after": only_in(new, old, gained)}


def tag_of(policy: results.Policy | dict[str, Any]) -> str:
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


def check_size(query: Query, portfolio: Portfolio, policy_id: str, most: int = MOST_CLAIMS_READ) -> None:
    """Refuses a policy to which files have given more claims than a call may load."""
    count = policies.count_claims(query, portfolio, policy_id)
    remedy = "Files can still change it and renewals rate it, and it can be deleted."
    check_claims(count, most, f"Policy {policy_id!r}", remedy)
    expect(10 * count)


def life_of(query: Query, portfolio: Portfolio, policy_id: str, most: int = MOST_CLAIMS_READ) -> Life:
    """Reads a policy whole, unless it has more claims than `most`."""
    check_size(query, portfolio, policy_id, most)
    return Life(*policies.read_whole(query, portfolio, policy_id))


def read(query: Query, name: str, policy_id: str) -> results.Policy:
    portfolio = portfolios.find(query, name)
    life = life_of(query, portfolio, policy_id)
    if not life.periods:
        raise unknown_policy(portfolio, policy_id)
    return results.Policy(**shown(portfolio.definition, policy_id, life))


def listed(service: Service, name: str, paging: Paging) -> Page[results.PolicyEntry]:
    with portfolios.reading(service, name) as (connection, portfolio):
        ids = policies.ids(connection, portfolio, paging.cursor or "", paging.limit + 1)
    return paging.of(ids, str, lambda policy_id: results.PolicyEntry(policy_id=policy_id))
