"""When a policy next renews, and which policies a renewal takes.

The next renewal follows the term of the last period lived. For numbered periods that is the last one with
exposure, and for dated ones the last begun. A policy that has lived none renews into its first, and a
cancelled one that comes back sooner renews on that day.
"""

import datetime as dt
from dataclasses import dataclass

from core.errors import InputError
from core.history.calendar import DATES, LAST_DAY, NEVER, NUMBERS
from core.history.latest import Latest
from core.history.periods import When
from core.history.timeline import Span, StoredPolicy, Timeline, ends_open, stated_term_end
from core.numerics.masks import Mask, Whole, anywhere, each_number, least, merged, most, not_, where

Window = tuple[dt.date, dt.date]


def next_renewal(stored: StoredPolicy, earned_to: Whole) -> Whole:
    """The day on which a policy next renews."""
    day, found, following = stored.spans[0].start, False, NEVER
    for span in reversed(stored.spans):
        if stored.calendar.dated:
            lived = not_(found) & span.real & (span.start <= earned_to)
            day = where(lived, _renewal_after(span, earned_to), day) if anywhere(lived) else day
            if anywhere(ended := lived & span.cancelled):
                day = where(ended, least(day, following), day)
            following = span.start
        else:
            lived = not_(found) & (span.exposure > 0)
            day = where(lived, span.end + 1, day)
        if not anywhere(not_(found := found | lived)):
            break
    return day


def _renewal_after(span: Span, day: Whole) -> Whole:
    """The day after a dated period's term. For an open period, its first anniversary after `day`."""
    term_end, is_open = stated_term_end(span), DATES.is_open(span.start, span.end)
    renewal = where(term_end > -NEVER, term_end, span.end) + 1
    if not anywhere(is_open):
        return renewal
    first = where(term_end > -NEVER, renewal, DATES.months_on(span.start, 12))
    return where(is_open, each_number(_anniversary_after, where(is_open, first, NEVER), day), renewal)


def _anniversary_after(renewal: int, day: int) -> int:
    years = 1  # the first step takes 29 February to 1 March, where the later ones stay
    while renewal <= min(day, LAST_DAY):
        renewal = DATES.months_on(renewal, 12 * years)
        years = max((day - renewal) // 366, 1)
    return renewal


def term_end_from(timeline: Timeline, start: Whole) -> Whole:
    """The last day of a term that starts on this day: the stored one's, or else as a forecast takes it.

    That is as long as the last stored term if it is 1, 3 or 6 whole months and the policy's own, else a year.
    """
    calendar, last = timeline.calendar, timeline.terms[-1]
    following, renewal = calendar.months_on(start, 12), last.last_day + 1
    for months in 1, 3, 6:
        # Insurers renew a month from 31 January on 1 March, or on the last of February and then on 31 March.
        whole = calendar.months_on(last.start, months)
        clipped = (whole == renewal + 1) & (calendar.months_on(whole, -months) > last.start)
        lasts = (whole == renewal) | clipped | (calendar.months_on(renewal, -months) == last.start)
        if anywhere(lasts):
            usual = lasts & not_(last.external | ends_open(timeline.stored))
            following = where(usual, calendar.months_on(start, months), following)
    span, term = timeline.on(start)
    return where((term.start == start) & (span.real | term.counts), term.last_day, following - 1)


def fallback_renewal(stored: StoredPolicy, current: Span, last: int) -> Whole:
    """A second possible renewal up to the day `last`, for a policy that is open-ended or lacks `term_end`.

    An open policy renews on every anniversary. Without `term_end` a change looks like a renewal, so the true
    one may be where the stored cover ends.
    """
    final = stored.spans[-1]
    unsure = (stated_term_end(current) == -NEVER) | (stated_term_end(final) == -NEVER)
    year_before = DATES.months_on(least(last + 1, LAST_DAY), -12) - 1
    day = _renewal_after(final, year_before)
    return where(unsure | ends_open(stored), day, -NEVER)


def last_begun(stored: StoredPolicy, day: Whole) -> Span:
    """The last stored period to have begun by a day, or else the first."""
    found = stored.spans[-1]
    for span in reversed(stored.spans[:-1]):
        if not anywhere(too_late := found.start > day):
            break
        found = merged(too_late & span.real, span, found)
    return found


def cancelled_by(stored: StoredPolicy, day: Whole) -> Mask:
    """Whether a policy's cover has ended in a cancellation, and not begun again, by a day."""
    if not any(anywhere(span.cancelled) for span in stored.spans):
        return False
    span = last_begun(stored, day)
    # An open period that is marked as cancelled gives no day, so it is not renewed on any.
    is_open = stored.calendar.dated and DATES.is_open(span.start, span.end)
    return span.cancelled & (where(is_open, span.start, span.end) < day)


@dataclass(frozen=True)
class InPeriod:
    """Takes the policies that have a row in this numbered period, or in the one before it."""

    period: int

    def days(self, stored: StoredPolicy, earned_to: Whole) -> list[Whole]:
        """The days on which a policy may be taken. Each is −NEVER where it is not."""
        day, taken = NUMBERS.day(self.period), False
        for span in stored.spans:
            taken = taken | (span.start == day) | (span.end == day - 1)
        return [where(taken, day, -NEVER)]


@dataclass(frozen=True)
class NextInWindow:
    """Takes the dated policies whose next renewal lies in a window."""

    first: dt.date = dt.date.min
    last: dt.date = dt.date.max

    def days(self, stored: StoredPolicy, earned_to: Whole) -> list[Whole]:
        return [self._if_inside(next_renewal(stored, earned_to))]

    def _if_inside(self, day: Whole) -> Whole:
        return where((self.first.toordinal() <= day) & (day <= self.last.toordinal()), day, -NEVER)


class InWindow(NextInWindow):
    """Takes the dated policies whose next renewal, or whose `fallback_renewal`, lies in a window."""

    def days(self, stored: StoredPolicy, earned_to: Whole) -> list[Whole]:
        fallback = fallback_renewal(stored, last_begun(stored, earned_to), self.last.toordinal())
        return [*super().days(stored, earned_to), self._if_inside(fallback)]


Due = InPeriod | NextInWindow


def period_due(period: When | None, last: Latest | None) -> InPeriod:
    """The renewal of a numbered period: by default, the one after the `last` with exposure."""
    if period is None and (last is None or last.period is None):
        raise InputError("no_history", "No period has exposure yet, so give the `period` to renew.")
    return InPeriod(period if period is not None else last.period + 1)  # type: ignore[arg-type, union-attr, operator]


def due_from(period: When) -> Due:
    """The renewal of a numbered period, or that of every dated policy whose next starts then or later."""
    return NextInWindow(period) if isinstance(period, dt.date) else InPeriod(period)


def renewal_day(due: Due, stored: StoredPolicy, earned_to: Whole) -> tuple[Whole, Mask]:
    """The latest day on which a renewal takes a policy, or −NEVER; and whether a cancellation took it out."""
    latest, taken = -NEVER, False
    for day in due.days(stored, earned_to):
        taken = taken | (day > -NEVER)
        latest = most(latest, where(cancelled_by(stored, day), -NEVER, day))
    return latest, taken & (latest == -NEVER)
