"""A change or a cancellation cuts a policy's cover on a day. Numbered periods are taken whole."""

import datetime as dt
import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, TypedDict

from core.errors import InputError, Notice
from core.history.calendar import DATES, LAST_DAY, after, is_before
from core.history.life.bills import NO_BILL, accepted_from, stored_terms, terms_in, timeline_of
from core.history.life.record import Life, cost_of, counts_of, held, leaving, tally, with_counts
from core.history.periods import OPEN_END, FactorValue, Period, PlacedClaim, When, factor_column, holder
from core.history.policies import claim_order
from core.history.terms import DAY, anniversary, is_open, span_exposure, term_end_of, yearly_exposure
from core.history.timeline import goes_on
from core.limits import MOST_OPEN_YEARS


class Risk(TypedDict, total=False):
    """The fields of a period, beside its factors, that a change may set."""

    prior_frequency: float | None
    base_premium: float | None
    group: str | None


def _span(period: Period) -> tuple[dt.date, dt.date]:
    assert isinstance(period.period, dt.date)
    assert period.end
    return period.period, period.end


def cut(period: Period, day: dt.date, claims: Sequence[PlacedClaim]) -> tuple[Period, Period]:
    """Cuts a dated period into the part before a day inside it, and the part from that day on.

    Both get the end of its term, and share its exposure by days. The policy's `claims` follow their dates,
    with their costs, and what has no date stays with the first part.
    """
    start, end = _span(period)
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


def _closed_up_to(
    period: Period, day: dt.date, claims: Sequence[PlacedClaim], began: int | None = None
) -> list[Period]:
    """Cuts off an open period each term that begins before the day. The rest stays open.

    `began` is the first day of the period's term, whose year may have a leap day that its own has not.
    """
    if (years := day.year - _span(period)[0].year) > MOST_OPEN_YEARS:
        raise InputError(
            "too_many_periods",
            f"To reach {day}, the open period from {period.period} would be cut into {years:,} terms, and "
            f"may have {MOST_OPEN_YEARS}. Check that day.",
        )
    rate, rest, terms = yearly_exposure(period), period, list[Period]()
    while is_before(rest.period, day):
        renewal = stated + DAY if (stated := term_end_of(rest)) else anniversary(_span(rest)[0], 1)
        claims = held(rest, claims)
        closed, rest = cut(rest, renewal, claims)
        start = _span(closed)[0]
        year = DATES.year_length(began if began and not terms else start.toordinal())
        terms.append(replace(closed, term_end=renewal - DAY, exposure=rate * ((renewal - start).days / year)))
        # What was billed was billed for the first term.
        rest = replace(rest, term_end=None, **NO_BILL)
        if not is_open(rest.period, rest.end):
            rest.end = OPEN_END
    return [*terms, replace(rest, exposure=rate * span_exposure(*_span(rest)))]


def _is_unfinished(stored: Sequence[Period]) -> bool:
    """Whether the stored cover is open, or stops before its last term does."""
    last = stored[-1]
    return is_open(last.period, last.end) or bool(last.term_end and last.term_end > _span(last)[1])


def _cut_ended(period: Period, stored: Sequence[Period], claims: Sequence[PlacedClaim]) -> list[Period]:
    """Cuts at the stored terms a period that was open, and is now sent with its end.

    A `term_end` other than the stored one says that the term itself has changed.
    """
    start, end = _span(period)
    terms = terms_in(timeline_of(stored, end.toordinal()))
    later = [x for x in terms if is_before(start, x.period) and not is_before(end, x.period)]
    if not later or not (term_end := later[-1].end) or term_end < end:
        return [period]
    if term_end_of(period) not in (None, term_end):
        return [period]
    parts = [replace(period, term_end=term_end)]
    for term in later:
        assert isinstance(term.period, dt.date)
        first, rest = cut(parts[-1], term.period, claims)
        parts[-1:] = replace(first, term_end=first.end), replace(rest, **NO_BILL)
    if math.isclose(period.exposure, span_exposure(start, end)):
        return [replace(part, exposure=span_exposure(*_span(part))) for part in parts]
    return parts


def _were_open(parts: Sequence[Period], stored: Sequence[Period], claims: Sequence[PlacedClaim]) -> bool:
    """Whether the parts are the terms of a stored open period, or were cut off one as they are.

    Those are whole years of one risk, and only the first counts claims that are not listed.
    """
    if is_open(stored[-1].period, stored[-1].end) and not is_before(parts[0].period, stored[-1].period):
        return True
    by_days = {_span(each): each for each in stored}
    twins = [by_days[days] for part in parts if (days := _span(part)) in by_days]
    risks = [(x.factors, x.base_premium, x.prior_frequency, x.group) for x in twins]
    return (
        len(twins) == len(parts)
        and all(risk == risks[0] for risk in risks)
        and all(x.term_end == anniversary(_span(x)[0], 1) - DAY for x in twins[1:])
        and all(x.claims <= len(held(x, claims)) for x in twins[1:])
    )


def was_cut(period: Period, stored: Sequence[Period], claims: Sequence[PlacedClaim]) -> bool:
    """Whether a period outlasts its `term_end` only because it is stored already, cut into its terms."""
    if not period.term_end or is_open(period.period, period.end) or period.term_end >= _span(period)[1]:
        return False
    parts = _cut_ended(replace(period, term_end=None), stored, claims)
    return len(parts) > 1 and _were_open(parts, stored, claims)


def cut_at_terms(
    period: Period, stored: Sequence[Period], claims: Sequence[PlacedClaim], *, restates: bool = False
) -> list[Period]:
    """Cuts a period that is sent at the stored terms, so that they keep their yearly moves and their bills.

    An open one is cut up to the last accepted term, which stays open. A closed one is cut if the stored
    cover is open or has been cut on that day already, or if it `restates` a cut period with another end.
    """
    if isinstance(period.period, int) or not stored:
        return [period]
    accepted = accepted_from(stored, after(period.period))
    if not is_open(period.period, period.end):
        if (
            restates
            and _is_unfinished(stored)
            and any(x.term_end for x in stored if x.period == period.period)
        ):
            return _cut_ended(period, stored, claims)
        if not is_open(stored[-1].period, stored[-1].end) and all(x.end != period.end for x in stored):
            return [period]
        parts = _cut_ended(period, stored, claims)
        return parts if accepted or _were_open(parts, stored, claims) else [period]
    if not accepted:
        return [period]
    last, parts = accepted[-1], [period]
    terms = stored_terms(stored)
    edges = {term.period for term in terms}
    # A cancelled term's last day is no edge if the customer came back before it.
    edges |= {x.end + DAY for x, later in pairwise(terms) if x.end and is_before(x.end, later.period)}
    for day in sorted(edges):
        if isinstance(day, dt.date) and _span(period)[0] < day and not is_before(last.period, day):
            parts[-1:] = _closed_up_to(replace(parts[-1], term_end=day - DAY), day, claims)
    parts[-1].term_end = last.spans[0].row.term_end
    return parts


def with_renewal_kept(periods: Sequence[Period], stored: Sequence[Period]) -> list[Period]:
    """Gives the end of their term to the parts of a change or a cancellation that come with no `term_end`.

    Otherwise a change to open cover in July would move a renewal from March to July.
    """
    if not stored or not _is_unfinished(stored) or all(each.term_end for each in periods):
        return [*periods]
    timeline = timeline_of(stored, _span(periods[-1])[0].toordinal())
    next_days = {_span(each)[1].toordinal() + 1: each for each in stored}
    starts, found = {each.period for each in periods}, []
    for period in periods:
        start, end = _span(period)
        span, term = timeline.on(day := start.toordinal())
        term_end, before = DATES.when(min(term.last_day, LAST_DAY)), next_days.get(day)
        is_part = before and not before.cancelled and before.term_end == term_end and goes_on(span, term, day)
        if not is_open(start, end):
            stops = end < term_end and (period.cancelled or end + DAY in starts)
            is_part = stops and (is_part or term.start == day)
        found.append(replace(period, term_end=term_end) if is_part and not period.term_end else period)
        next_days[end.toordinal() + 1] = found[-1]
    return found


def each_cut_at_terms(
    periods: Sequence[Period], stored: Sequence[Period], claims: Sequence[PlacedClaim], *, restates: bool
) -> list[list[Period]]:
    """Gives the parts of each period that is sent for a policy, in the terms that are stored.

    A write that `restates` the policy leaves none of the stored periods that it runs over.
    """
    starts: list[Any] = [each.period for each in stored]
    open_from = stored[-1].period if stored and is_open(stored[-1].period, stored[-1].end) else None
    cancelled_on = {each.end for each in stored if each.cancelled}
    found, is_new_contract = [], False
    for period in periods:
        runs_over = period.end and bisect_right(starts, period.period) < bisect_right(starts, period.end)
        was_open = open_from and not is_before(period.period, open_from)
        cuts = accepted_from(stored, after(period.period)) if is_new_contract else runs_over or was_open
        found.append(cut_at_terms(period, stored, claims, restates=restates) if cuts else [period])
        # What follows a new cancellation has its own renewal day.
        is_new_contract |= bool(period.cancelled) and period.end not in cancelled_on
    kept = iter(with_renewal_kept([part for parts in found for part in parts], stored))
    return [[next(kept) for _ in parts] for parts in found]


def with_held_count(period: Period, claims: Sequence[PlacedClaim]) -> Period:
    """Counts the listed claims of a period that has no count, so that a cut moves their costs with them."""
    return period if period.amount is None else replace(period, claims=len(held(period, claims)))


def split(life: Life, day: When, warnings: list[Notice]) -> tuple[list[Period], list[Period]]:
    """Divides a policy's periods into those before a day and the rest, and cuts one that straddles it."""
    periods, in_force = list(life.periods), holder(life.periods, day)
    if in_force and isinstance(day, dt.date) and in_force.period != day:
        parts = [in_force]
        if is_open(in_force.period, in_force.end):
            parts = _closed_up_to(in_force, day, life.claims, timeline_of(periods).terms[-1].start)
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
        (start, end), term_end = _span(last), term_end_of(last)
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
