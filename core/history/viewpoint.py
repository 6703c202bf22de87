"""A viewpoint says which renewal is rated, and what is known when it is."""

import datetime as dt
from dataclasses import dataclass, replace

from core.history.calendar import NEVER, Calendar, calendar_of
from core.history.checks import check_when
from core.history.definition import Definition
from core.history.periods import Period, When
from core.numerics.masks import Whole, least, most

_CENTURY = 36_525  # days


@dataclass(slots=True)
class Viewpoint:
    """The day that is rated, how much exposure has been earned, and which claims are known."""

    day: Whole = None  # None stands for each policy's next renewal
    earned_to: Whole = NEVER  # the last day lived. Numbered periods state what was lived, so they have none
    known_to: Whole = NEVER  # a claim that is dated or reported later is hidden
    reported_before: Whole = NEVER  # a claim that is reported on this day or later comes too late
    risk: Period | None = None  # in place of the stored period that lends the day its factors

    def on(self, day: Whole) -> "Viewpoint":
        """A quote for another day, with the same knowledge."""
        return Viewpoint(day, self.earned_to, self.known_to, self.reported_before, self.risk)

    def replay(self, day: Whole, calendar: Calendar) -> "Viewpoint":
        """The renewal of `day` as it was seen on its eve."""
        return Viewpoint(day, least(self.earned_to, day - 1), self.known_to, day if calendar.dated else NEVER)

    @property
    def as_stored(self) -> "Viewpoint":
        """The same quote on the stored risk."""
        return replace(self, risk=None)

    @property
    def through(self) -> Whole:
        """The last day for which an open period needs its terms. They are not followed a century ahead."""
        return most(self.earned_to, least(self.day, self.earned_to + _CENTURY))

    @property
    def as_of(self) -> dt.date | None:
        """The last day lived, as a date."""
        return None if self.earned_to == NEVER else dt.date.fromordinal(self.earned_to)


def viewpoint(
    definition: Definition,
    period: When | None = None,
    as_of: dt.date | None = None,
    observed_until: dt.date | None = None,
) -> Viewpoint:
    """The viewpoint of a request. Exposure is earned to `as_of`, else `observed_until`, else today.

    Only `as_of` hides later claims: one that is known must not vanish because the last extract is older.
    """
    day = None
    if period is not None:
        check_when(period, definition)
        day = calendar_of(definition).day(period)
    if not definition.dated:
        return Viewpoint(day)
    lived = (as_of or observed_until or dt.date.today()).toordinal()
    return Viewpoint(day, lived, lived if as_of else NEVER)
