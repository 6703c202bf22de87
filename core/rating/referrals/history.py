"""Referrals for a history that may not be what it seems. None of them needs a model."""

import datetime as dt
from operator import add

from core.errors import Notice, referral
from core.history.calendar import DATES, NEVER, NUMBERS, Calendar
from core.history.latest import last_credible_year
from core.history.timeline import StoredPolicy, Timeline, stated_term_end
from core.history.viewpoint import Viewpoint
from core.numerics.masks import Value, anywhere, either, folded, least, not_, said, where

_LONGEST_GAP = 120  # months


def _unmatched(calendar: Calendar, count: int, latest: int, is_old: bool) -> Notice:
    return Notice(
        code="unmatched_claims",
        message=f"{count} stored claim(s) fall in no period of the policy and do not count; the latest is of "
        f"{calendar.when(latest)}. Store the period that holds each, correct its date, or withdraw it.",
        severity="note" if is_old else "refer",
    )


def _disagreeing(calendar: Calendar, start: int, count: int, listed: float) -> Notice:
    return referral(
        "claims_disagree",
        f"Period {calendar.when(start)} counts {count} claim(s), but {listed:.0f} are stored in it, and the "
        "count was used. Send the period again with the right count, or withdraw the claims that do "
        "not belong.",
    )


def _reported_ahead(day: int) -> Notice:
    return referral(
        "implausible_date",
        f"A claim is `reported` on {DATES.when(day)}, which is after tomorrow. Correct that day.",
    )


def _cancelled(calendar: Calendar, start: int) -> Notice:
    return referral(
        "policy_cancelled",
        f"The policy's last period, {calendar.when(start)}, is marked as cancelled. If it goes on, reinstate "
        "it by sending its whole history.",
    )


def _ended(end: int, term_end: int) -> Notice:
    return referral(
        "cover_ended",
        f"The stored cover stops on {DATES.when(end)}, but its term runs to {DATES.when(term_end)}. "
        "Store the rest of the term, or mark the policy as cancelled.",
    )


def _in_a_gap(day: int) -> Notice:
    return referral(
        "cover_ended",
        f"No stored period holds the quoted day, {DATES.when(day)}, and cover resumes later. Give the "
        "`period` on which it resumes, or store the one that is missing.",
    )


def _mid_term(day: int, year_start: int) -> Notice:
    return referral(
        "maybe_mid_term",
        f"Stored cover goes on from {DATES.when(day)}, less than a year after {DATES.when(year_start)}, "
        "so that day may be a change and not a renewal. Give the periods their `term_end`.",
    )


def _stray(start: int) -> Notice:
    return referral(
        "implausible_period",
        f"Period {NUMBERS.when(start)} has exposure, but is later than next year. Correct its number, or its "
        "exposure.",
    )


def _far(calendar: Calendar, day: int, end: int) -> Notice:
    return referral(
        "implausible_period",
        f"The quoted period, {calendar.when(day)}, is over ten years after the history, which ends with "
        f"{calendar.when(end)}. Check `period`.",
    )


def history_referrals(timeline: Timeline, view: Viewpoint) -> list[Value]:
    """Checks a history for a quote of `view.day`. Each entry is a warning, or None."""
    stored, calendar, day = timeline.stored, timeline.calendar, view.day
    last = stored.spans[-1]
    found = _of_claims(stored) if stored.claims or anywhere(stored.unmatched.count > 0) else []
    found.append(said(last.cancelled, _cancelled, calendar, last.start))
    if calendar.dated:
        if anywhere(short := last.end < least(last.term_end, view.earned_to)):
            short = short & (stated_term_end(last) > -NEVER) & not_(last.cancelled)
            found.append(said(short, _ended, last.end, last.term_end))
        if anywhere(resumes := last.start > day):
            before = timeline.on(day)[0]
            found.append(said(resumes & before.real & (before.end < day), _in_a_gap, day))
        found.append(_maybe_mid_term(timeline, day))
    elif anywhere(last.start > (credible := NUMBERS.day(last_credible_year()))):
        stray = None
        for span in stored.spans:
            stray = either(stray, said((span.start > credible) & (span.exposure > 0), _stray, span.start))
        found.append(stray)
    if anywhere(day - stored.spans[0].end > _LONGEST_GAP * 28):
        before = timeline.on(day - 1)[0]
        end = before.end if calendar.dated else before.start
        far = before.real & (before.start < day) & (calendar.months_on(end, _LONGEST_GAP) < day)
        found.append(said(far, _far, calendar, day, end))
    return found


def _of_claims(stored: StoredPolicy) -> list[Value]:
    calendar, strays, found = stored.calendar, stored.unmatched, []
    if anywhere(strays.count > 0):
        is_old = calendar.months_on(strays.latest, 12) < stored.spans[0].start
        found.append(said(strays.count > 0, _unmatched, calendar, strays.count, strays.latest, is_old))
    claims, first = stored.claims, None
    counts = folded(add, 0, len(stored.spans), [claim.place for claim in claims], [x.listed for x in claims])
    for span, listed in zip(stored.spans, counts, strict=True):
        if anywhere(listed > span.claims):
            first = either(
                first, said(listed > span.claims, _disagreeing, calendar, span.start, span.claims, listed)
            )
    ahead = stored.last_report > dt.date.today().toordinal() + 1
    return [*found, first, said(ahead, _reported_ahead, stored.last_report)]


def _maybe_mid_term(timeline: Timeline, day: Value) -> Value:
    """With no term stated, cover that goes on from the quoted day within one policy year may be a change.

    A policy year starts with the first period, and again with each that starts 364 days or more after that.
    """
    if not anywhere(timeline.spans[-1].end >= day):
        return None
    source, before = timeline.on(day)[0], timeline.on(day - 1)[0]
    doubtful = before.real & (before.start < day) & (source.end >= day) & (stated_term_end(before) == -NEVER)
    year_start = -NEVER
    for span in timeline.spans if anywhere(doubtful) else ():
        begins = (span.start < day) & (span.start - year_start >= DATES.shortest_year)
        year_start = where(begins, span.start, year_start)
    return said(doubtful & (day - year_start < DATES.shortest_year), _mid_term, day, year_start)


def unused_history(timeline: Timeline, view: Viewpoint) -> list[Notice]:
    """Checks one history that came with the request, all of which was surely meant to count."""
    when = timeline.calendar.when
    for span in timeline.stored.spans:
        if span.start >= view.day and (span.exposure or span.claims):
            message = (
                f"`history` has period {when(span.start)}, which is not before the quoted one, "
                f"{when(view.day)}, and so does not count. Quote a later `period`, or take it out."
            )
            return [referral("history_after_period", message)]
    return []
