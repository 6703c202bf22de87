"""The rule that forgets a policy's record after a long break in its cover."""

from dataclasses import dataclass, replace

from core.history.calendar import NEVER
from core.history.scope import Scope
from core.history.viewpoint import Viewpoint
from core.numerics.masks import Whole, most, where
from core.rules.rule import HistoryRule


@dataclass(frozen=True)
class Expiry(HistoryRule):
    """After a break of more than `months`, all before it is forgotten, and the next term is a first one.

    A policy with a claim in 2019 and no cover since still has it in 2022, after 24 months, but not in 2023:

    >>> from core.history.calendar import NUMBERS
    >>> from core.history.policies import years
    >>> from core.history.scope import whole_history
    >>> history = whole_history(years(2019, [1]))
    >>> [Expiry(24).apply(history, Viewpoint(NUMBERS.day(year))).counts for year in (2022, 2023)]
    [[1], [0]]
    """

    months: int

    @property
    def statement(self) -> str:
        return f"After a break in cover of more than {self.months} month(s), all before it is forgotten."

    def apply(self, scope: Scope, view: Viewpoint) -> Scope:
        timeline, began = scope.timeline, scope.began
        deadline: Whole = NEVER  # the last day on which cover may resume
        for span, term in zip(timeline.spans, timeline.terms, strict=True):
            covers = term.counts & span.real & (span.start <= view.day)
            began = where(covers & (term.start > deadline), term.start, began)
            deadline = where(covers, timeline.calendar.months_on(span.end + 1, self.months), deadline)
        began = where(view.day > deadline, view.day, began)
        scope = scope.without("expired", [claim.day < began for claim in scope.claims])
        return replace(scope, began=began, opens=most(scope.opens, began))
