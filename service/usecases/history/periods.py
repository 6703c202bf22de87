"""Storing and deleting one period while the service runs."""

import datetime as dt
from dataclasses import replace

from core.errors import InputError, Notice
from core.history.calendar import is_before
from core.history.definition import Definition
from core.history.earning import check_when
from core.history.life import counting
from core.history.life.record import Life, held
from core.history.periods import OPTIONAL_PERIOD_SCHEMA, Period, When
from core.history.terms import EXPOSURE_TOLERANCE, LEAST_RATE, is_open, span_exposure
from service.errors import Conflict, NotFound
from service.usecases import results
from service.usecases.history import policies
from service.usecases.history.editing import Tagged, Target, editing
from service.usecases.history.policies import PeriodRequest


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


def _check_room(period: Period, life: Life) -> None:
    for other in life.periods:
        pair = (other, period) if is_before(other.period, period.period) else (period, other)
        if other.period != period.period and (reason := clash(*pair)):
            raise Conflict("overlapping_periods", reason)


def _with_stored_fields(period: Period, old: Period, request: PeriodRequest) -> Period:
    """Keeps the stored value of each optional field that the request does not carry."""
    if old.cancelled and request.cancelled is not False and old.end and period.end and period.end > old.end:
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
    return found + policies.empty_levels(period.factors)


def _after_cancellation(period: Period, life: Life) -> list[Notice]:
    last = life.periods[-1] if life.periods else None
    if not (last and last.cancelled and is_before(last.period, period.period)):
        return []
    message = (
        f"The policy was cancelled after {last.end or last.period}. With the period from {period.period} it "
        "is in force again, and will be renewed. If it is not, delete that period."
    )
    return [] if period.cancelled else [Notice(code="cover_after_cancellation", message=message)]


def put(target: Target, start: When, request: PeriodRequest) -> Tagged[results.StoredPeriod]:
    """Adds a period, or replaces the one with this start."""
    with editing(target) as edit:
        definition, life = edit.portfolio.definition, edit.life
        period = edit.period(request, start)
        if old := life.starting(start):
            period = _with_stored_fields(period, old, request)
        policies.check_whole(definition, period)
        _check_room(period, life)
        warnings = doubts(period, definition) + _after_cancellation(period, life)
        if edit.counts_stored_claims:
            period = replace(period, claims=len(held(period, life.claims)))
            check_counted(period, request.claims)
        period = counting.resent(life, period, warnings)
        edit.save(life.with_period(period))
        edit.audit("period_stored", period=str(start), claims=period.claims)
    shown = policies.shown_period(definition, period).model_dump()
    return Tagged(results.StoredPeriod(**shown, policy_id=target.policy_id, warnings=warnings), edit.tag)


def delete(target: Target, start: When) -> str:
    """Deletes a period, and gives the policy's new ETag. Its claims stay, unmatched."""
    with editing(target) as edit:
        check_when(start, edit.portfolio.definition)
        life = edit.existing()
        if life.starting(start) is None:
            raise NotFound(
                "unknown_period",
                f"Policy {target.policy_id!r} has no period {start}. Read it to see its periods.",
            )
        edit.save(replace(life, periods=[period for period in life.periods if period.period != start]))
        edit.audit("period_deleted", period=str(start))
    return edit.tag
