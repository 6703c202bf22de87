"""The periods and claims that a request sends, and their checks. Nothing here reads or writes the store."""

import datetime as dt
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from core.errors import InputError
from core.frozen import Frozen, with_fields
from core.history.ages import check_ages
from core.history.checks import COUNTED, DATES, OPEN_VOLUME, REPORTED, check_one, check_when
from core.history.definition import Definition
from core.history.fields import CLAIM_FIELDS, PERIOD_FIELDS
from core.history.life import counting
from core.history.life.record import Life
from core.history.periods import OPEN_END, Claim, Period, PlacedClaim, PolicyHistory, When
from core.history.terms import is_open, span_exposure
from core.limits import MOST_CLAIMS_SENT, check_claims, expect
from core.text import level_key
from service.usecases.history.policies import refuse_foreign_roles, stored_per_stated
from service.usecases.history.settling import settled_policy
from service.usecases.values import (
    MOST_YEARS,
    Count,
    Day,
    Exposure,
    Factors,
    Id,
    KeepGaps,
    LastDay,
    Moment,
    factor_values,
    given_values,
    sent_fields,
)

IGNORED = "Ignored, so that an answer can be sent back."


@with_fields(sent_fields(PERIOD_FIELDS))
class PeriodRequest(Frozen):
    claims: Count | dict[str, Count] | None = Field(
        None, description="A count; with several count columns, one for each. Not if they come from claims."
    )
    exposure: Exposure | None = Field(
        None,
        description="Years observed so far. If dated, the dates give it. If open, a volume is one year's.",
    )
    end: LastDay = Field(None, description="In a dated portfolio, the last day covered; null if it is open.")
    factors: Factors = Field(default_factory=dict)
    on_missing: KeepGaps = "error"

    @property
    def given(self) -> set[str]:
        """The fields that have a value."""
        return {name for name in self.model_fields_set if getattr(self, name) is not None}


class ListedPeriod(PeriodRequest):
    period: Moment
    claims_by_type: dict[str, Count] | None = Field(None, description="If `claims` is their sum.")


@with_fields(sent_fields(CLAIM_FIELDS, but="claim_id"))
class ClaimPatch(Frozen):
    date: Day | None = Field(
        None, description="When it occurred. With numbered periods, its year is the period."
    )
    period: Moment | None = Field(
        None, description="In place of `date`, or beside it if periods are numbered."
    )
    already_counted: StrictBool = Field(
        False, description="Its period's count and amount already hold the claim, and stay as they are."
    )


class ClaimRequest(ClaimPatch):
    @model_validator(mode="after")
    def _is_placed_in_time(self) -> Self:
        if self.date is None and self.period is None:
            raise ValueError("give the claim's `date` or its `period`")
        return self


class ListedClaim(ClaimRequest):
    claim_id: Id | None = Field(None, description="Unique in the portfolio.")
    policy_id: Id | None = None
    matched: StrictBool | None = Field(None, description=IGNORED)


def _not_too_many(claims: Any) -> Any:
    """Counts a request's claims before any of them is checked, which is what takes the time."""
    if isinstance(claims, list):
        check_claims(len(claims), MOST_CLAIMS_SENT, "The list", "Send them as a file of claims.")
    return claims


ListedClaims = Annotated[
    list[ListedClaim], Field(max_length=MOST_CLAIMS_SENT), BeforeValidator(_not_too_many)
]


def _counts(definition: Definition, sent: PeriodRequest) -> tuple[int, dict[str, int] | None]:
    types, claims = definition.type_columns, sent.claims
    if isinstance(sent, ListedPeriod) and (by_type := sent.claims_by_type):
        if claims not in (None, by_type, sum(by_type.values())):
            raise InputError(
                "invalid_claims",
                f"Period {sent.period} has `claims` {claims}, but its `claims_by_type` add up to "
                f"{sum(by_type.values())}. Make them agree, or leave `claims` out.",
            )
        claims = by_type
    if claims is None and definition.columns.claims is None:
        return 0, None
    if types and not (isinstance(claims, dict) and claims.keys() == set(types)):
        raise InputError(
            "invalid_claims", f"`claims` is {claims!r}. Give a count for each of {', '.join(types)}."
        )
    if isinstance(claims, dict) and (types or definition.columns.claims is None):
        return sum(claims.values()), claims
    if not isinstance(claims, int):
        raise InputError("invalid_claims", f"`claims` is {claims!r}. Give the period's number of claims.")
    return claims, None


def _end(start: When, sent: PeriodRequest) -> dt.date | None:
    if not isinstance(start, dt.date):
        for name in sorted(sent.given & {"end", "term_end"}):
            day = getattr(sent, name)
            raise InputError("not_dated", f"`{name}` is {day}, but periods here are numbered. Leave it out.")
        return None
    if "end" not in sent.model_fields_set:
        raise InputError(
            "invalid_end",
            f"`end` is missing. Give the last day covered, from {start} on, or null if the period is open.",
        )
    return sent.end or OPEN_END


def _exposure(definition: Definition, start: When, end: dt.date | None, given: float | None) -> float:
    spanned = span_exposure(start, end) if isinstance(start, dt.date) and end else None
    if given is None:
        if definition.exposure_kind == "volume" or (spanned is None and definition.columns.exposure):
            raise InputError(
                "missing_exposure",
                f"Period {start} has no `exposure`. Give what was observed, or 0 if it is to come.",
            )
        return spanned or 1.0
    if definition.exposure_kind == "volume":
        check_one([OPEN_VOLUME], Period(start, given, 0, end=end))
    elif given > MOST_YEARS and not is_open(start, end):  # an open period has that of its whole length
        raise InputError(
            "invalid_exposure",
            f"Period {start} has an `exposure` of {given:g}. Give years, up to {MOST_YEARS}.",
        )
    return given * stored_per_stated(definition, start, end)


def to_period(definition: Definition, start: When, sent: PeriodRequest) -> Period:
    """A request's period, with the factors that it gives."""
    check_when(start, definition)
    (claims, by_type), end = _counts(definition, sent), _end(start, sent)
    values = given_values(sent, PERIOD_FIELDS)
    refuse_foreign_roles(definition, **{x: value for x, value in values.items() if not PERIOD_FIELDS[x].kept})
    exposure = _exposure(definition, start, end, sent.exposure)
    factors = factor_values(definition, sent.factors, whole=False)
    period = Period(start, exposure, claims, factors, end, claims_by_type=by_type, **values)
    check_one([*DATES, COUNTED], period)
    check_ages(period, definition.ages)
    return period


def check_amount(definition: Definition, period: Period) -> None:
    """Refuses a period with exposure and no `amount`, where the portfolio has that column."""
    if definition.columns.amount and period.amount is None and period.exposure:
        raise InputError(
            "missing_amount", f"Period {period.period} has no `amount`. Give its total cost, or 0."
        )


def clash(earlier: Period, later: Period) -> str | None:
    """Says why two periods, in the order of their starts, cannot both be stored. None if they can."""
    if earlier.period == later.period:
        return f"Period {later.period} is given twice. Keep one."
    if earlier.end is None or later.end is None or not isinstance(later.period, dt.date):
        return None
    if is_open(earlier.period, earlier.end):
        return (
            f"The period from {earlier.period} is open, so it overlaps that from {later.period}. Only a "
            "policy's last period may be open: give it an `end`, or send a change."
        )
    if (shared := (min(earlier.end, later.end) - later.period).days + 1) <= 0:
        return None
    hint = " `end` is the last day covered, not the renewal date." if shared == 1 else ""
    return (
        f"The period {later.period} to {later.end} overlaps {earlier.period} to {earlier.end} by {shared} "
        f"day(s).{hint} Shorten or delete one of them."
    )


def in_order(definition: Definition, periods: Sequence[Period]) -> list[Period]:
    """The whole of a policy's periods by start. It refuses those that overlap, or lack their amount."""
    ordered = sorted(periods, key=lambda each: each.period)
    for period in ordered:
        check_amount(definition, period)
    for earlier, later in pairwise(ordered):
        if reason := clash(earlier, later):
            raise InputError(
                "duplicate_period" if earlier.period == later.period else "overlapping_periods", reason
            )
    return ordered


def _moment(definition: Definition, sent: ClaimPatch) -> When:
    """As `ingest.matching.moment` has it for a file."""
    if sent.period is not None:
        check_when(sent.period, definition)
    if sent.date and definition.dated:
        return sent.date
    if sent.period is not None:
        return sent.period
    return sent.date.year if sent.date and definition.columns.period else 1


def _counted_type(columns: Sequence[str], given: str | None) -> str:
    if given is not None and given in columns:
        return given
    for name in columns:
        if given is not None and level_key(name) == level_key(given):
            return name
    raise InputError(
        "unknown_claim_type", f"`type` is {given!r}. To be counted, it must be one of {', '.join(columns)}."
    )


def to_claim(definition: Definition, claim_id: str | None, sent: ClaimPatch, stored: Life) -> PlacedClaim:
    """A request's claim. A file may have stored one that would be refused, and that may be sent back."""
    return _to_claim(definition, claim_id, sent, *_known(stored))


def _known(stored: Life) -> tuple[set[tuple[str | None, str | None]], set[Claim]]:
    """What may be sent back unchecked: each claim's id and type, and the claims reported too early."""
    claims = [each.claim for each in stored.claims]
    early = {x for x in claims if x.reported and x.date and x.reported < x.date}
    return {(x.claim_id, x.type) for x in claims}, early


def _to_claim(
    definition: Definition,
    claim_id: str | None,
    sent: ClaimPatch,
    types: set[tuple[str | None, str | None]],
    early: set[Claim],
) -> PlacedClaim:
    values = given_values(sent, CLAIM_FIELDS)
    values["claim_id"] = claim_id
    claim = Claim(**values)
    if definition.type_columns and (claim_id, claim.type) not in types:
        claim = replace(claim, type=_counted_type(definition.type_columns, claim.type))
    if claim.reported and claim not in early:
        check_one([REPORTED], claim)
    return PlacedClaim(_moment(definition, sent), claim, live=True)


def to_claims(definition: Definition, listed: Sequence[ListedClaim], stored: Life) -> list[PlacedClaim]:
    """The whole of a policy's claims. It refuses an id that is given twice."""
    for claim_id, count in Counter(sent.claim_id for sent in listed).items():
        if claim_id is not None and count > 1:
            raise InputError("duplicate_claim", f"The claim {claim_id!r} is listed {count} times. Keep one.")
    known = _known(stored)
    return [_to_claim(definition, sent.claim_id, sent, *known) for sent in listed]


def sent_history(
    definition: Definition,
    periods: Sequence[ListedPeriod],
    claims: Sequence[ListedClaim] | None = None,
) -> PolicyHistory:
    """The history that would be read back once a new policy was stored with these.

    It asks for less than a write does. A period may lack factors, or its `prior_frequency`. A bare count is
    taken in any portfolio, and so is an `amount` where claims have costs. A level gets no scale.
    """
    expect(40 * len(periods) + 20 * len(claims or ()))
    listed = in_order(definition, [to_period(definition, sent.period, sent) for sent in periods])
    for period in listed:
        if not (definition.claim_columns and definition.claim_columns.cost):
            refuse_foreign_roles(definition, amount=period.amount)
        if claims and period.claims_by_type and not definition.type_columns:
            detail = f"Period {period.period} counts claims by type. Give one count, or no list of `claims`."
            raise InputError("invalid_claims", detail)
    life = counting.replaced(Life(), listed, to_claims(definition, claims or (), Life()), [])
    found, _ = settled_policy(life.periods, (), {sent.period: sent.given for sent in periods}, definition)
    for period in found:
        check_one([COUNTED], period)
    history = PolicyHistory(found)
    history.hold(life.claims)
    return history
