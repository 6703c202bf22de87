"""The rule that rates only a window of a history: a look-back, and a cut-off before the quoted day."""

from dataclasses import dataclass

from core.history.calendar import Calendar
from core.history.scope import Scope
from core.history.viewpoint import Viewpoint
from core.numerics.masks import Whole, most
from core.rules.rule import HistoryRule


@dataclass(frozen=True)
class Window(HistoryRule):
    """The time that a quote rates. With no look-back and no cut-off, it is all before the quoted day.

    A period counts for its days inside the window, and a claim if its day is inside.

    >>> from core.history.calendar import NUMBERS
    >>> from core.history.policies import years
    >>> from core.history.scope import whole_history
    >>> history = whole_history(years(2021, [2, 0, 1, 0]))
    >>> Window(lookback_years=3).apply(history, Viewpoint(NUMBERS.day(2025))).counts
    [0, 0, 1, 0]
    """

    lookback_years: int | None = None
    cutoff_months: int = 0

    def __bool__(self) -> bool:
        return bool(self.lookback_years or self.cutoff_months)

    @property
    def statement(self) -> str:
        time = f"the {self.lookback_years} year(s)" if self.lookback_years else "the time"
        end = f"{self.cutoff_months} month(s) before" if self.cutoff_months else "when"
        return f"Only {time} up to {end} the quoted period starts is rated."

    def closes(self, day: Whole, calendar: Calendar) -> Whole:
        """The first day that comes too late for a quote for `day`."""
        return calendar.months_on(day, -self.cutoff_months) if self.cutoff_months else day

    def apply(self, scope: Scope, view: Viewpoint) -> Scope:
        calendar, opens = scope.timeline.calendar, scope.opens
        closes = self.closes(view.day, calendar)
        if self.lookback_years:
            opens = most(opens, calendar.months_on(closes, -12 * self.lookback_years))
        if claims := scope.claims:
            late = [(claim.day >= closes) | (claim.reported >= view.reported_before) for claim in claims]
            if self.lookback_years:
                scope = scope.without("before_lookback", [claim.day < opens for claim in claims])
            scope = scope.without("after_cutoff", late)
        return Scope(scope.timeline, claims, scope.weights, scope.left_out, scope.began, opens, closes)
