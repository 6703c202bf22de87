"""A change or a cancellation cuts a policy's cover on a day. Numbered periods are taken whole."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypedDict

from core.errors import InputError, Notice
from core.history.calendar import DATES, after, is_before
from core.history.life.bills import NO_BILL, timeline_of
from core.history.life.record import Life, cost_of, counts_of, held, leaving, tally, with_counts
from core.history.periods import OPEN_END, FactorValue, Period, PlacedClaim, When, factor_column, holder
from core.history.policies import claim_order
from core.history.terms import DAY, anniversary, is_open, span_exposure, term_end_of, yearly_exposure
from core.limits import MOST_OPEN_YEARS


class Risk(TypedDict, total=False):
    """The fields of a period, beside its factors, that a change may set."""

    prior_frequency: float | None
    base_premium: float | None
    group: str | None


def days_of(period: Period) -> tuple[dt.date, dt.date]:
    """The first day and the last of a dated period."""
    assert isinstance(period.period, dt.date)
    assert period.end
    return period.period, period.end


def cut(period: Period, day: dt.date, claims: Sequence[PlacedClaim]) -> tuple[Period, Period]:
    """Cuts a dated period into the part before a day inside it, and the part from that day on.

    Both get the end of its term, and share its exposure by days. The policy's `claims` follow their dates,
    with their costs, and what has no date stays with the first part.
    """
    start, end = days_of(period)
    term_end = term_end_of(period) or end
    share = period.exposure * ((day - start).days / ((end - start).days + 1))
    first = replace(period, end=day - DAY, term_end=term_end, exposure=share, cancelled=False)
    second = replace(period, period=day, term_end=term_end, exposure=period.exposure - share, changed=None)
    earlier, later = (
        held(first, claims),
        sorted(held(second, claims), key=lambda each: claim_order(each.claim)),
    )
    later = later[: max(period.claims - len(earlier), 0)]  # a count that is too low holds the earliest claims
    moved, kept = leaving(period, later, earlier), tally(period, earlier)
    # A claim whose own type has no count left is held by another type's, and takes that along.
    spare = [*(counts_of(period) - kept - moved).elements()][len(earlier) - kept.total() :]
    moved.update(spare[: len(later) - moved.total()])
    if period.amount is not None:
        second.amount = min(period.amount, cost_of(later))
        first.amount = period.amount - second.amount
    return with_counts(first, counts_of(period) - moved), with_counts(second, moved)


def closed_up_to(
    period: Period, day: dt.date, claims: Sequence[PlacedClaim], began: int | None = None
) -> list[Period]:
    """Cuts off an open period each term that begins before the day. The rest stays open.

    `began` is the first day of the period's term, whose year may have a leap day that its own has not.
    """
    if (years := day.year - days_of(period)[0].year) > MOST_OPEN_YEARS:
        raise InputError(
            "too_many_periods",
            f"To reach {day}, the open period from {period.period} would be cut into {years:,} terms, and "
            f"may have {MOST_OPEN_YEARS}. Check that day.",
        )
    rate, rest, terms = yearly_exposure(period), period, list[Period]()
    while is_before(rest.period, day):
        renewal = stated + DAY if (stated := term_end_of(rest)) else anniversary(days_of(rest)[0], 1)
        claims = held(rest, claims)
        closed, rest = cut(rest, renewal, claims)
        start = days_of(closed)[0]
        year = DATES.year_length(began if began and not terms else start.toordinal())
        terms.append(replace(closed, term_end=renewal - DAY, exposure=rate * ((renewal - start).days / year)))
        # What was billed was billed for the first term.
        rest = replace(rest, term_end=None, **NO_BILL)
        if not is_open(rest.period, rest.end):
            rest.end = OPEN_END
    return [*terms, replace(rest, exposure=rate * span_exposure(*days_of(rest)))]


def split(life: Life, day: When, warnings: list[Notice]) -> tuple[list[Period], list[Period]]:
    """Divides a policy's periods into those before a day and the rest, and cuts one that straddles it."""
    periods, in_force = list(life.periods), holder(life.periods, day)
    if in_force and isinstance(day, dt.date) and in_force.period != day:
        parts = [in_force]
        if is_open(in_force.period, in_force.end):
            parts = closed_up_to(in_force, day, life.claims, timeline_of(periods).terms[-1].start)
        place = periods.index(in_force)
        periods[place : place + 1] = [
            piece
            for part in parts
            for piece in (
                cut(part, day, life.claims) if part.period != day and holder([part], day) else [part]
            )
        ]
        dated = [each for each in held(in_force, life.claims) if each.claim.date]
        if undated := (counts_of(in_force) - tally(in_force, dated)).total():
            message = (
                f"{undated} claim(s) of the period from {in_force.period} have no date, so they stay with "
                "its first part. To place one, send it with its `date` and `already_counted`."
            )
            warnings.append(Notice(code="undated_claims", message=message))
    earlier = sum(is_before(period.period, day) for period in periods)
    return periods[:earlier], periods[earlier:]


def _outside(life: Life, day: When) -> InputError:
    first, last = life.periods[0], life.periods[-1]
    remedy = "give one of them, or store that period first"
    if isinstance(day, dt.date):
        remedy = "give a day that is covered, or store its period first"
    return InputError(
        "outside_cover",
        f"`from` is {day}, which no period of the policy holds. Its periods run from {first.period} to "
        f"{last.end or last.period}: {remedy}.",
    )


def _is_stale(name: str, old: Period, new: Period, given_for: Period | None) -> bool:
    """Whether a change leaves a period with a price that was meant for other factors.

    `given_for` is the change's first period, if the price that came with the change reaches this one.
    """
    if getattr(new, name) is None or new == old:
        return False
    if given_for is None:
        return new.factors != old.factors
    return new.factors != given_for.factors and getattr(new, name) != getattr(old, name)


def _stale(name: str, period: Period) -> Notice:
    message = (
        f"The period from {period.period} now has the `{name}` {getattr(period, name):.10g}, which was "
        "given for other factors than its own. Check it, and send the right one as a change from then."
    )
    return Notice(code=f"{name}_stale", message=message)


def changed(
    life: Life, day: When, factors: Mapping[str, FactorValue], risk: Risk, warnings: list[Notice]
) -> Life:
    """Sets fields from a day on. Each carries forward until a period with another value, or another change.

    A change to the family car from October stops a later-sent change from June, though it altered nothing.
    """
    if holder(life.periods, day) is None:
        raise _outside(life, day)
    periods, rest = split(life, day, warnings)
    old = rest[0]
    fields: dict[str, Any] = dict(risk)
    remembered = {*(old.changed or ()), *map(factor_column, factors), *fields}
    first, stale = len(periods), dict[str, Notice]()
    for period in rest:
        own = () if period is old else period.changed or ()
        factors = {
            name: new
            for name, new in factors.items()
            if period.factors[name] == old.factors[name] and factor_column(name) not in own
        }
        fields = {
            x: new for x, new in fields.items() if getattr(period, x) == getattr(old, x) and x not in own
        }
        periods.append(replace(period, factors={**period.factors, **factors}, **fields))
        for name in ("base_premium", "prior_frequency"):
            if _is_stale(name, period, periods[-1], periods[first] if name in fields else None):
                stale.setdefault(name, _stale(name, periods[-1]))
    warnings += stale.values()
    periods[first].changed = tuple(sorted(remembered))
    return replace(life, periods=periods)


def cancelled(life: Life, day: When, warnings: list[Notice]) -> Life:
    """Ends the cover before a day, which is one of its days or the one that follows a period."""
    if day == life.periods[0].period:
        raise InputError(
            "cancelled_from_start",
            f"`from` is {day}, when the policy begins, so no cover would be left. To remove a policy that "
            "never ran, send DELETE to it.",
        )
    ends = (period.end or period.period for period in life.periods if is_before(period.period, day))
    if holder(life.periods, day) is None and not any(after(end) == day for end in ends):
        raise _outside(life, day)
    (*earlier, last), removed = split(life, day, warnings)
    lost = [
        f"{bare} in {period.period}"
        for period in removed
        if (bare := (counts_of(period) - tally(period, held(period, life.claims))).total())
    ]
    if lost:
        message = (
            f"Claims that were known only as a count went with the cover: {', '.join(lost)}. If they belong "
            f"before {day}, send each of them with its date."
        )
        warnings.append(Notice(code="counts_removed", message=message))
    return replace(life, periods=[*earlier, replace(last, cancelled=True)])


def reinstated(life: Life, warnings: list[Notice]) -> Life:
    """Lets the last period, which is cancelled, run on to the end of its term.

    Its exposure grows with its days. The claims that it holds again join its count and its amount.
    """
    *earlier, last = life.periods
    period = replace(last, cancelled=False)
    if isinstance(last.period, dt.date):
        (start, end), term_end = days_of(last), term_end_of(last)
        if term_end and term_end > end:
            days, whole = (end - start).days + 1, (term_end - start).days + 1
            period = replace(period, end=term_end, exposure=last.exposure * whole / days)
        elif not term_end and span_exposure(start, end) < 1:
            message = (
                f"The period from {start} has no `term_end`, so it still ends on {end}, and renews the day "
                "after. If its term runs longer, send its new `end`."
            )
            warnings.append(Notice(code="no_term_end", message=message))
    back = held(period, life.unmatched())
    period = with_counts(period, counts_of(period) + tally(period, back))
    if period.amount is not None:
        period.amount += cost_of(back)
    return replace(life, periods=[*earlier, period])
