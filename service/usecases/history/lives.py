"""The calls that write to a policy as a whole: replacing it, changing it, cancelling it and deleting it."""

import datetime as dt
import hashlib
import json
import math
from collections import Counter
from dataclasses import replace
from itertools import pairwise
from typing import Self, cast

from pydantic import Field, StrictBool, model_validator

from core.errors import InputError, Notice
from core.frozen import Frozen
from core.history.ages import check_ages
from core.history.earning import check_when
from core.history.life import changes, counting
from core.history.life.record import Life, held
from core.history.periods import OPEN_END, Period, PlacedClaim
from core.history.terms import span_exposure
from service.store.tables import audit
from service.store.tables import policies as stored_policies
from service.usecases import results
from service.usecases.history import claims, periods, policies
from service.usecases.history.editing import Edit, Tagged, Target, editing
from service.usecases.values import Count, Factors, Frequency, Id, KeepGaps, Moment, Money, factor_values

_IGNORED = "Ignored, so that an answer can be sent back."


class ListedPeriod(policies.PeriodRequest):
    period: Moment
    claims_by_type: dict[str, Count] | None = Field(None, description="If `claims` is their sum.")


class ListedClaim(claims.ClaimRequest):
    claim_id: Id | None = Field(None, description="Unique in the portfolio.")
    policy_id: Id | None = None
    matched: StrictBool | None = Field(None, description=_IGNORED)


class PolicyRequest(Frozen):
    periods: list[ListedPeriod] = Field(min_length=1)
    claims: list[ListedClaim] | None = Field(None, description="Left out, the stored claims stay.")
    policy_id: Id | None = None
    warnings: list[Notice] | None = Field(None, description=_IGNORED)
    on_missing: KeepGaps = "error"


class ChangeRequest(Frozen):
    day: Moment = Field(alias="from", description="Its first day, or the first numbered period that it has.")
    factors: Factors = Field(default_factory=dict, description="Only those that change.")
    prior_frequency: Frequency | None = None
    base_premium: Money | None = None
    group: Id | None = Field(None, description="Null takes the policy out of its group.")
    on_missing: KeepGaps = "error"

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if not (self.factors or self.risk):
            raise ValueError("give what changes: `factors`, `prior_frequency`, `base_premium` or `group`")
        return self

    @property
    def risk(self) -> changes.Risk:
        given = self.model_fields_set & changes.Risk.__optional_keys__
        return cast(changes.Risk, {name: getattr(self, name) for name in given})


class CancellationRequest(Frozen):
    day: Moment = Field(alias="from", description="The first day, or numbered period, that is not covered.")


def _answer(edit: Edit, warnings: list[Notice]) -> Tagged[results.StoredPolicy]:
    if unmatched := edit.life.unmatched():
        message = (
            f"{len(unmatched)} claim(s) of the policy fall in no period, such as one of "
            f"{unmatched[0].moment}. They are kept, and do not count. Correct or withdraw them, or store "
            "their period."
        )
        warnings = [*warnings, Notice(code="unmatched_claims", message=message)]
    policy = policies.shown(edit.portfolio.definition, edit.target.policy_id, edit.life)
    return Tagged(results.StoredPolicy(**dict(policy), warnings=warnings), policies.tag_of(policy))


def _listed_period(edit: Edit, sent: ListedPeriod) -> Period:
    if by_type := sent.claims_by_type:
        if sent.claims not in (None, by_type, sum(by_type.values())):
            raise InputError(
                "invalid_claims",
                f"Period {sent.period} has `claims` {sent.claims}, but its `claims_by_type` add up to "
                f"{sum(by_type.values())}. Make them agree, or leave `claims` out.",
            )
        sent = sent.model_copy(update={"claims": by_type})
    period = edit.period(sent, sent.period)
    policies.check_whole(edit.portfolio.definition, period)
    return period


def _has_old_exposure(life: Life, sent: ListedPeriod) -> bool:
    """Whether a period has new dates, but still the exposure that a stored one got from its own dates."""
    start, end = sent.period, sent.end or OPEN_END
    if not isinstance(start, dt.date) or sent.exposure in (None, span_exposure(start, end)):
        return False
    return any(
        old.exposure == sent.exposure
        and isinstance(old.period, dt.date)
        and old.end
        and (old.period, old.end) != (start, end)
        and max(old.period, start) <= min(old.end, end)
        # A part of a term that was cut may be a leap day off its own dates.
        and math.isclose(old.exposure, span_exposure(old.period, old.end), rel_tol=0.003)
        for old in life.periods
    )


def _with_fresh_exposure(
    edit: Edit, sent: ListedPeriod, repeat: bool, warnings: list[Notice]
) -> ListedPeriod:
    """Lets the dates give the exposure of a period that was read, moved and sent back with its old one."""
    if repeat and (stored := edit.life.starting(sent.period)):  # its old dates are no longer known
        shown = policies.shown_period(edit.portfolio.definition, stored)
        return sent.model_copy(update={"exposure": shown.exposure})
    if edit.portfolio.definition.exposure_kind != "time" or not _has_old_exposure(edit.life, sent):
        return sent
    message = (
        f"The period from {sent.period} has new dates, but the `exposure` of its old ones, "
        f"{sent.exposure:g}. The new dates give it instead. To keep that one, store the period on its own."
    )
    warnings.append(Notice(code="exposure_from_dates", message=message))
    return sent.model_copy(update={"exposure": None})


def _listed_periods(edit: Edit, request: PolicyRequest, repeat: bool, warnings: list[Notice]) -> list[Period]:
    edit.check_size(len(request.periods))
    fresh = (_with_fresh_exposure(edit, sent, repeat, warnings) for sent in request.periods)
    if request.on_missing == "keep":
        fresh = (sent.model_copy(update={"on_missing": "keep"}) for sent in fresh)
    listed = sorted((_listed_period(edit, sent) for sent in fresh), key=lambda each: each.period)
    for earlier, later in pairwise(listed):
        if reason := periods.clash(earlier, later):
            code = "duplicate_period" if earlier.period == later.period else "overlapping_periods"
            raise InputError(code, reason)
    return listed


def _listed_claims(edit: Edit, request: PolicyRequest) -> list[PlacedClaim] | None:
    if request.claims is None:
        return None
    for claim_id, count in Counter(sent.claim_id for sent in request.claims).items():
        if claim_id is not None and count > 1:
            raise InputError("duplicate_claim", f"The claim {claim_id!r} is listed {count} times. Keep one.")
    listed = [claims.placed(edit, sent.claim_id, sent) for sent in request.claims]
    for claim in {each.claim for each in listed} - {each.claim for each in edit.life.claims}:
        claims.check_dates(claim)
    return listed


def _check_counted(stored: Life, life: Life, request: PolicyRequest) -> None:
    """Refuses a count that no claims stand for, now or before, where the portfolio counts stored claims."""
    sent = {each.period: each.claims for each in request.periods}
    for period in life.periods:
        count, old, own = sent[period.period], stored.starting(period.period), len(held(period, life.claims))
        if not isinstance(count, int) or count > max(own, old.claims if old else 0):
            periods.check_counted(replace(period, claims=own), count)


def _digest(request: PolicyRequest) -> str:
    body = json.dumps(request.model_dump(include={"periods", "claims"}), default=str, sort_keys=True)
    return hashlib.sha256(body.encode()).hexdigest()[:32]


def _is_repeat(edit: Edit, digest: str) -> bool:
    """Whether the policy is just as this same request left it.

    A request that drops a claim and leaves its count must not be applied twice: with the claim gone, the
    count would then stand as it was sent. So would an exposure that its period's new dates had replaced.
    """
    about = {"portfolio": edit.target.portfolio, "policy_id": edit.target.policy_id}
    last = audit.latest(edit.connection, None, 1, among=None, action="policy_stored", **about)
    return any((entry.detail["request"], entry.detail["etag"]) == (digest, edit.tag) for entry in last)


def put(target: Target, request: PolicyRequest) -> Tagged[results.StoredPolicy]:
    """Replaces a policy's whole history, and its claims if they are given."""
    for named in {request.policy_id, *(sent.policy_id for sent in request.claims or ())} - {None}:
        if named != target.policy_id:
            raise InputError(
                "other_policy",
                f"The body has the `policy_id` {named!r}, but is sent to {target.policy_id!r}. Leave it out.",
            )
    with editing(target) as edit:
        digest = _digest(request)
        repeat, warnings = _is_repeat(edit, digest), list[Notice]()
        listed, listed_claims = (
            _listed_periods(edit, request, repeat, warnings),
            _listed_claims(edit, request),
        )
        warnings += [
            doubt for period in listed for doubt in periods.doubts(period, edit.portfolio.definition)
        ]
        if listed_claims is None or not repeat:
            life = counting.replaced(
                edit.life, listed, listed_claims, [] if edit.counts_stored_claims else warnings
            )
            if edit.counts_stored_claims:
                _check_counted(edit.life, life, request)
            edit.save(life)
        sizes = {"periods": len(edit.life.periods), "claims": len(edit.life.claims)}
        edit.audit("policy_stored", **sizes, request=digest, etag=edit.tag)
    return _answer(edit, warnings)


def change(target: Target, request: ChangeRequest) -> Tagged[results.StoredPolicy]:
    """Changes what describes the risk, from a day on."""
    with editing(target) as edit:
        definition, risk = edit.portfolio.definition, request.risk
        check_when(request.day, definition, "from")
        policies.refuse_foreign_roles(definition, **risk)
        if definition.columns.prior_frequency and risk.get("prior_frequency", 0) is None:
            raise InputError(
                "missing_prior_frequency", "`prior_frequency` is null. Give a number, or leave it out."
            )
        given = factor_values(definition, request.factors, whole=False)
        factors = edit.storable(given, request.day, request.on_missing)
        check_ages(Period(request.day, 0.0, 0, factors), definition.ages)
        warnings = policies.empty_levels(factors)
        edit.save(changes.changed(edit.existing(), request.day, factors, risk, warnings))
        edit.audit("policy_changed", **{"from": str(request.day), "factors": factors, **risk})
    return _answer(edit, warnings)


def cancel(target: Target, request: CancellationRequest) -> Tagged[results.StoredPolicy]:
    """Ends a policy's cover, so that it is not renewed."""
    warnings: list[Notice] = []
    with editing(target) as edit:
        check_when(request.day, edit.portfolio.definition, "from")
        edit.save(changes.cancelled(edit.existing(), request.day, warnings))
        edit.audit("policy_cancelled", **{"from": str(request.day)})
    return _answer(edit, warnings)


def delete(target: Target) -> None:
    """Deletes a policy's periods and claims."""
    with editing(target) as edit:
        gone = stored_policies.delete(edit.connection, edit.portfolio, target.policy_id)
        if not any(gone.values()):
            raise policies.unknown_policy(edit.portfolio, target.policy_id)
        edit.audit("policy_deleted", **gone)
