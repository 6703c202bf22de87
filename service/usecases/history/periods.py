"""Storing, patching and deleting one period while the service runs."""

import datetime as dt
import math
from dataclasses import replace
from functools import reduce

from core.errors import InputError, Notice
from core.history.calendar import after, is_before
from core.history.checks import DATES, check_one, check_when
from core.history.definition import Definition
from core.history.fields import PERIOD_FIELDS, SENT_BILL, roles
from core.history.life import counting
from core.history.life.bills import accepted_from
from core.history.life.changes import days_of
from core.history.life.record import Life, held
from core.history.life.resending import cut_at_terms, was_cut, with_held_count, with_renewal_kept
from core.history.periods import OPEN_END, OPTIONAL_PERIOD_SCHEMA, Period, When, holder
from core.history.terms import (
    EXPOSURE_TOLERANCE,
    LEAST_RATE,
    LONG_FIRST_TERM,
    is_open,
    long_first_term,
    span_exposure,
    term_end_of,
)
from service.errors import Conflict, NotFound
from service.usecases import results
from service.usecases.history import policies
from service.usecases.history.editing import Edit, Tagged, Target, editing, fields_cleared
from service.usecases.history.sent import PeriodRequest, check_amount, clash


def _check_room(period: Period, life: Life) -> None:
    for other in life.periods:
        pair = (other, period) if is_before(other.period, period.period) else (period, other)
        if other.period != period.period and (reason := clash(*pair)):
            raise Conflict("overlapping_periods", reason)


def _with_stored_fields(period: Period, old: Period, request: PeriodRequest) -> Period:
    """Keeps the stored value of each optional field that the request does not carry."""
    reinstates = "cancelled" in request.given and not period.cancelled
    if old.cancelled and not reinstates and old.end and period.end and period.end > old.end:
        raise Conflict(
            "period_cancelled",
            f"The policy was cancelled after {old.end}, so its period cannot run to {period.end}. To "
            'reinstate it, send "cancelled": false.',
        )
    unsaid = OPTIONAL_PERIOD_SCHEMA.keys() - request.model_fields_set
    return replace(period, **{name: getattr(old, name) for name in unsaid})


def check_counted(period: Period, count: int | dict[str, int] | None) -> None:
    """Refuses a count that is not that of the stored claims, in a portfolio with no `claims` column."""
    if count not in (None, period.claims):
        raise InputError(
            "claims_are_counted",
            f"`claims` is {count}, but this portfolio counts its stored claims, and has {period.claims} in "
            f"{period.period}. Leave it out, and send each claim on its own.",
        )


def doubts(period: Period, definition: Definition) -> list[Notice]:
    """Warns of what is odd in a period that is stored all the same."""
    found, start, end = [], period.period, period.end
    years = span_exposure(start, end) if end and isinstance(start, dt.date) else 1.0
    is_time = definition.exposure_kind == "time"
    if is_time and period.exposure > 1.5 * years + 0.25:
        message = (
            f"The exposure {period.exposure:g} is read as years. If it is months or days, store it again."
        )
        found.append(Notice(code="long_exposure", message=message))
    elif is_time and end and not is_open(start, end) and abs(period.exposure - years) > EXPOSURE_TOLERANCE:
        message = (
            f"The period {start} to {end} has the `exposure` {period.exposure:g}, which was stored, but its "
            f"dates give {years:.3g}. To let them give it, leave `exposure` out."
        )
        found.append(Notice(code="exposure_differs_from_dates", message=message))
    if is_open(start, end) and period.exposure < LEAST_RATE * years:
        message = (
            f"The period from {start} is open, so it earns one year of exposure in each year, whatever its "
            f"`exposure` of {period.exposure:g}. To have that count, give the period an `end`."
        )
        found.append(Notice(code="open_exposure", message=message))
    elif is_time and is_open(start, end) and abs(period.exposure / years - 1) > EXPOSURE_TOLERANCE:
        message = (
            f"The period from {start} is open, so its `exposure` of {period.exposure:g} is spread over "
            f"{years:,.0f} years, and each earns {period.exposure / years:.3g}. For 1 a year, as in a file, "
            "leave `exposure` out."
        )
        found.append(Notice(code="open_exposure", message=message))
    if (
        end
        and is_open(start, end)
        and (stated := term_end_of(period))
        and stated - LONG_FIRST_TERM > days_of(period)[0]
    ):
        found.append(long_first_term(f"the open period from {start}"))
    return found + policies.empty_levels(period.factors)


def _before_accepted(period: Period, life: Life) -> list[Notice]:
    """Warns of a period that is newly cancelled, though an accepted term follows it."""
    old = life.starting(period.period)
    if not period.cancelled or (old and old.cancelled) or is_open(period.period, period.end):
        return []
    later = accepted_from(life.periods, after(period.end or period.period))
    message = (
        f"The accepted term from {later and later[0].period} follows this cancelled period, so the policy is "
        "still in force, and will be renewed. If it is not, send a cancellation, which removes that term."
    )
    return [Notice(code="cover_after_cancellation", message=message)] if later else []


def _after_cancellation(period: Period, life: Life) -> list[Notice]:
    last = life.periods[-1] if life.periods else None
    if not (last and last.cancelled and is_before(last.period, period.period)):
        return []
    message = (
        f"The policy was cancelled after {last.end or last.period}. With the period from {period.period} it "
        "is in force again, and will be renewed. If it is not, delete that period."
    )
    return [] if period.cancelled else [Notice(code="cover_after_cancellation", message=message)]


def is_by_dates(period: Period) -> bool:
    """Whether a period's exposure is that of its dates. The part of a term may be a leap day off its own."""
    start, end = period.period, period.end
    return bool(
        isinstance(start, dt.date)
        and end
        and math.isclose(period.exposure, span_exposure(start, end), rel_tol=0.003)
    )


def _store(edit: Edit, start: When, request: PeriodRequest, *, is_patch: bool = False) -> list[Notice]:
    definition, life = edit.portfolio.definition, edit.life
    period = edit.period(request, start)
    if old := life.starting(start):
        period = _with_stored_fields(period, old, request)
        if "term_end" not in request.model_fields_set and was_cut(period, life.periods, life.claims):
            period = replace(period, term_end=None)
    check_one(DATES, period)
    check_amount(definition, period)
    counted = with_held_count(period, life.claims) if edit.counts_stored_claims else period
    parts = cut_at_terms(counted, life.periods, life.claims)
    shortened = life.with_period(parts[0])  # or later parts would clash with the stored row
    for part in parts:
        _check_room(part, shortened)
    cancels_open = old and is_open(start, old.end) and "cancelled" in request.given
    if (cancels_open or is_open(start, period.end)) and "term_end" not in request.model_fields_set:
        parts = with_renewal_kept(parts, life.periods)
    warnings = doubts(period, definition) + _after_cancellation(period, life) + _before_accepted(period, life)
    if edit.counts_stored_claims:
        check_counted(replace(period, claims=len(held(period, life.claims))), request.claims)
        parts = [replace(part, claims=len(held(part, life.claims))) for part in parts]
    replaced = [each for part in parts if (each := life.starting(part.period))]
    parts = counting.resent_live(Life(replaced, life.claims), parts, warnings)
    # A null clears the term's bill. In a PUT it is only a bill that is not given, and an accepted one stays.
    clears = is_patch or not any(
        x.accepted and holder([replace(x, end=x.term_end or x.end)], start) for x in life.periods
    )
    given = request.given | request.model_fields_set.intersection(SENT_BILL if clears else ())
    warnings += edit.save_cover(reduce(Life.with_period, parts, life), {start: given})
    edit.audit("period_stored", period=str(start), claims=sum(part.claims for part in parts))
    return warnings


def _stored(edit: Edit, start: When) -> Period:
    check_when(start, edit.portfolio.definition)
    if period := edit.existing().starting(start):
        return period
    raise NotFound(
        "unknown_period",
        f"Policy {edit.target.policy_id!r} has no period {start}. Read it to see its periods.",
    )


def _answer(edit: Edit, start: When, warnings: list[Notice]) -> Tagged[results.StoredPeriod]:
    shown = policies.shown_period(edit.portfolio.definition, _stored(edit, start)).model_dump()
    return Tagged(results.StoredPeriod(**shown, policy_id=edit.target.policy_id, warnings=warnings), edit.tag)


def _cleared(before: Life, after: Life, start: When, request: PeriodRequest) -> list[str]:
    """The fields that a PUT left with no value, in its period or, for a bill, in the rest of its term."""
    names = []
    for old in before.periods:
        new = after.starting(old.period) or old
        names += [
            x
            for x in roles(PERIOD_FIELDS).keys() - request.given
            if getattr(new, x) != getattr(old, x) and not getattr(new, x)
        ]
        names += [
            name for name, value in old.factors.items() if value is not None and new.factors[name] is None
        ]
        was_stated = old.period == start and old.exposure not in (0, new.exposure) and not is_by_dates(old)
        names += ["exposure"] if was_stated and request.exposure is None else []
    return sorted(set(names))


def put(target: Target, start: When, request: PeriodRequest) -> Tagged[results.StoredPeriod]:
    """Adds a period, or replaces the one with this start."""
    with editing(target) as edit:
        edit.check_new(f"period {start}", edit.life.starting(start))
        before, warnings = edit.life, _store(edit, start, request)
    return _answer(
        edit, start, warnings + fields_cleared("period", _cleared(before, edit.life, start, request))
    )


def _patched(edit: Edit, old: Period, patch: PeriodRequest) -> PeriodRequest:
    """The PUT that changes only what the patch names. A new `end` takes exposure and claims with it."""
    definition, life = edit.portfolio.definition, edit.life
    moved = replace(old, end=patch.end or OPEN_END) if old.end and "end" in patch.model_fields_set else old
    for claim in held(old, life.claims):
        if not holder([moved], claim.moment):
            life = counting.withdrawn(counting.with_cost(life, claim, None, [], already_counted=False), claim)
    shown = policies.shown_period(definition, life.starting(old.period) or old)
    unkept = (name for name, field in PERIOD_FIELDS.items() if not field.kept)
    values = {name: getattr(shown, name) for name in (*unkept, "end", "exposure", "amount")}
    if moved != old and definition.exposure_kind == "time" and is_by_dates(old):
        values["exposure"] = None
    if not edit.counts_stored_claims:
        values["claims"] = shown.claims_by_type or shown.claims
    values |= {name: getattr(patch, name) for name in patch.model_fields_set}
    if isinstance(patch.claims, dict):
        values["claims"] = {**(shown.claims_by_type or {}), **patch.claims}
    return patch.model_copy(update=values | {"factors": {**old.factors, **patch.factors}})


def patch(target: Target, start: When, request: PeriodRequest) -> Tagged[results.StoredPeriod]:
    """Changes the fields that are sent, and keeps the others."""
    with editing(target) as edit:
        warnings = _store(edit, start, _patched(edit, _stored(edit, start), request), is_patch=True)
    return _answer(edit, start, warnings)


def delete(target: Target, start: When) -> str:
    """Deletes a period, and gives the policy's new ETag. Its claims stay, unmatched."""
    with editing(target) as edit:
        gone = _stored(edit, start)
        edit.save_cover(replace(edit.life, periods=[each for each in edit.life.periods if each is not gone]))
        edit.audit("period_deleted", period=str(start))
    return edit.tag
