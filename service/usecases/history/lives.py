"""The calls that write to a policy as a whole: replacing, changing, cancelling, reinstating and deleting."""

import datetime as dt
import hashlib
import json
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, takewhile
from typing import Self, cast

from pydantic import Field, model_validator

from core.errors import InputError, Notice
from core.frozen import Frozen
from core.history.ages import check_ages
from core.history.checks import check_when
from core.history.life import bills, changes, counting, resending
from core.history.life.record import Life
from core.history.periods import OPEN_END, Period, PlacedClaim
from core.history.terms import span_exposure
from core.limits import MOST_CLAIMS_SENT, check_claims
from service.errors import Conflict
from service.store.tables import audit
from service.store.tables import policies as stored_policies
from service.usecases import results
from service.usecases.history import periods, policies
from service.usecases.history.editing import Edit, Tagged, Target, edited_once, editing
from service.usecases.history.sent import IGNORED, ListedClaims, ListedPeriod, in_order, to_claims
from service.usecases.values import Factors, Frequency, Id, KeepGaps, Moment, Money, factor_values


class PolicyRequest(Frozen):
    periods: list[ListedPeriod] = Field(min_length=1)
    claims: ListedClaims | None = Field(None, description="Left out, the stored claims stay.")
    policy_id: Id | None = None
    warnings: list[Notice] | None = Field(None, description=IGNORED)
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


class ReinstatementRequest(Frozen):
    """It has no fields: the cancelled period knows the end of its term."""


def _answer(edit: Edit, warnings: list[Notice]) -> Tagged[results.StoredPolicy]:
    if unmatched := edit.existing().unmatched():
        message = (
            f"{len(unmatched)} claim(s) of the policy fall in no period, such as one of "
            f"{unmatched[0].moment}. They are kept, and do not count. Correct or withdraw them, or store "
            "their period."
        )
        warnings = [*warnings, Notice(code="unmatched_claims", message=message)]
    policy = policies.shown(edit.portfolio.definition, edit.target.policy_id, edit.life)
    return Tagged(results.StoredPolicy(**policy, warnings=warnings), policies.tag_of(policy))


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
        and periods.is_by_dates(old)
        for old in life.periods
    )


def _with_fresh_exposure(
    edit: Edit, sent: ListedPeriod, repeat: bool, warnings: list[Notice]
) -> ListedPeriod:
    """Lets the dates give the exposure of a period that was read, moved and sent back with its old one."""
    if repeat and (stored := edit.life.starting(sent.period)):  # its old dates are no longer known
        if stored.end and stored.end < (sent.end or OPEN_END):  # it was cut, and this is only its first part
            return sent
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


def _listed_periods(
    edit: Edit, request: PolicyRequest, repeat: bool, warnings: list[Notice]
) -> list[ListedPeriod]:
    edit.check_size(len(request.periods))
    fresh = [_with_fresh_exposure(edit, sent, repeat, warnings) for sent in request.periods]
    if request.on_missing == "keep":
        return [sent.model_copy(update={"on_missing": "keep"}) for sent in fresh]
    return fresh


def _check_counted(stored: Life, life: Life, request: PolicyRequest) -> None:
    """Refuses a count that no claims stand for, now or before, where the portfolio counts stored claims."""
    sent = {each.period: each.claims for each in request.periods}
    for place, period in enumerate(life.periods):
        count, old, own = (
            sent.get(period.period),
            stored.starting(period.period),
            len(life.claims_of(period)),
        )
        parts = takewhile(lambda x: x.period not in sent, life.periods[place + 1 :])  # if it was cut
        own += sum(len(life.claims_of(x)) for x in parts) if period.period in sent else 0
        if not isinstance(count, int) or count > max(own, old.claims if old else 0):
            periods.check_counted(replace(period, claims=own), count)


def _in_stored_terms(
    edit: Edit, listed: list[Period], claims: Sequence[PlacedClaim], sent: Sequence[ListedPeriod]
) -> list[Period]:
    """Fits the periods into the stored terms. One that needs no cut keeps a `term_end` sent as null."""
    if edit.counts_stored_claims:
        listed = [resending.with_held_count(period, claims) for period in listed]
    stated = {each.period for each in sent if "term_end" in each.model_fields_set}
    fitted = zip(
        listed, resending.each_cut_at_terms(listed, edit.life.periods, claims, restates=True), strict=True
    )
    return [*chain(*([x] if x.period in stated and len(parts) == 1 else parts for x, parts in fitted))]


def _digest(request: PolicyRequest) -> str:
    body = json.dumps(request.model_dump(include={"periods", "claims"}), default=str, sort_keys=True)
    return hashlib.sha256(body.encode()).hexdigest()[:32]


def _is_repeat(edit: Edit, digest: str) -> bool:
    """Whether the policy is just as this same request left it.

    A request that drops a claim and leaves its count must not be applied twice: with the claim gone, the
    count would then stand as it was sent. So would an exposure that its period's new dates had replaced.
    """
    about = {"portfolio": edit.target.portfolio, "policy_id": edit.target.policy_id}
    last = [*audit.latest(edit.connection, None, 1, among=None, action="policy_stored", **about)]
    return any(entry.detail["request"] == digest and entry.detail["etag"] == edit.tag for entry in last)


def put(target: Target, request: PolicyRequest) -> Tagged[results.StoredPolicy]:
    """Replaces a policy's whole history, and its claims if they are given."""
    for named in {request.policy_id, *(sent.policy_id for sent in request.claims or ())} - {None}:
        if named != target.policy_id:
            raise InputError(
                "other_policy",
                f"The body has the `policy_id` {named!r}, but is sent to {target.policy_id!r}. Leave it out.",
            )
    digest = _digest(request)
    with editing(target) as edit:
        edit.check_new(f"policy {target.policy_id!r}", edit.life.periods or edit.life.claims)
        repeat, warnings = _is_repeat(edit, digest), list[Notice]()
        definition, fresh = edit.portfolio.definition, _listed_periods(edit, request, repeat, warnings)
        listed, claims = in_order(definition, [edit.period(sent, sent.period) for sent in fresh]), None
        if request.claims is not None:
            remedy = "Leave `claims` out, and change them one by one or by file."
            check_claims(len(edit.life.claims), MOST_CLAIMS_SENT, "The policy whose list is replaced", remedy)
            claims = [edit.spelt(each) for each in to_claims(definition, request.claims, edit.life)]
        warnings += [doubt for period in listed for doubt in periods.doubts(period, definition)]
        listed = _in_stored_terms(edit, listed, edit.life.claims if claims is None else claims, fresh)
        if claims is None or not repeat:
            before = edit.life
            told: list[Notice] = []
            life = counting.replaced(edit.life, listed, claims, told)
            if edit.counts_stored_claims:
                _check_counted(edit.life, life, request)
                told = [notice for notice in told if notice.code != "count_below_claims"]
            warnings += told + edit.save_cover(life, {sent.period: sent.given for sent in fresh})
            warnings += bills.accepted_terms_removed(before, edit.life)
        sizes = {"periods": len(edit.life.periods), "claims": len(edit.life.claims)}
        edit.audit("policy_stored", **sizes, request=digest, etag=edit.tag)
    return _answer(edit, warnings)


def change(target: Target, request: ChangeRequest) -> Tagged[results.StoredPolicy]:
    """Changes what describes the risk, from a day on."""
    warnings: list[Notice] = []

    def write(edit: Edit) -> None:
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
        warnings.extend(policies.empty_levels(factors))
        before = edit.existing()
        warnings.extend(edit.save_cover(changes.changed(before, request.day, factors, risk, warnings)))
        warnings.extend(bills.change_affects_bills(before, edit.life, request.day))
        edit.audit("policy_changed", **{"from": str(request.day), "factors": factors, **risk})

    return _answer(edited_once(target, write), warnings)


def cancel(target: Target, request: CancellationRequest) -> Tagged[results.StoredPolicy]:
    """Ends a policy's cover, so that it is not renewed."""
    warnings: list[Notice] = []

    def write(edit: Edit) -> None:
        check_when(request.day, edit.portfolio.definition, "from")
        warnings.extend(edit.save_cover(changes.cancelled(edit.existing(), request.day, warnings)))
        edit.audit("policy_cancelled", **{"from": str(request.day)})

    return _answer(edited_once(target, write), warnings)


def reinstate(target: Target) -> Tagged[results.StoredPolicy]:
    """Undoes a cancellation, so that the policy runs to the end of its term and is renewed."""
    warnings: list[Notice] = []

    def write(edit: Edit) -> None:
        if not (last := edit.existing().periods[-1]).cancelled:
            raise Conflict(
                "not_cancelled",
                f"The last period of policy {target.policy_id!r}, from {last.period}, is not cancelled, so "
                "there is nothing to undo. To fill a gap in its cover, store a period.",
            )
        warnings.extend(edit.save_cover(changes.reinstated(edit.life, warnings)))
        edit.audit("policy_reinstated")

    return _answer(edited_once(target, write), warnings)


def delete(target: Target) -> None:
    """Deletes a policy's periods and claims."""
    with editing(target, deleting=True) as edit:
        gone = stored_policies.delete(edit.connection, edit.portfolio, target.policy_id)
        if not any(gone.values()):
            raise policies.unknown_policy(edit.portfolio, target.policy_id)
        edit.life = Life()
        edit.audit("policy_deleted", **gone)
