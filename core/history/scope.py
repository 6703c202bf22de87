"""A scope is the part of a timeline that is rated: a stretch of days, and a weight for each claim."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import add, mul, sub
from typing import Literal

from core.history.calendar import NEVER
from core.history.timeline import Loss, Timeline
from core.history.viewpoint import Viewpoint
from core.numerics.masks import Number, Whole, anywhere, folded

Reason = Literal[
    "waived",
    "after_as_of",
    "no_period",
    "beyond_count",
    "not_at_fault",
    "excluded_type",
    "below_minimum_cost",
    "same_accident",
    "before_lookback",
    "after_cutoff",
    "expired",
    "forgiven",
]


@dataclass(slots=True)
class Scope:
    """What is left of a history after some rules. Each rule takes one scope and gives a narrower one."""

    timeline: Timeline
    claims: Sequence[Loss]  # the timeline's, but one may stand for its whole accident
    weights: Sequence[Number]  # the share of each that counts
    left_out: tuple[tuple[Reason, Sequence[Number]], ...] = ()  # the shares that each reason took
    began: Whole = -NEVER  # all before this day is forgotten, bills too
    opens: Whole = -NEVER  # the first day that is rated
    closes: Whole = NEVER  # the first day that is too late

    def without(self, reason: Reason, shares: Sequence[Number]) -> "Scope":
        """Leaves out this share of each claim, where true means all of it. A claim goes for one reason."""
        gone = [*map(mul, self.weights, shares)]
        if not anywhere(sum(gone) > 0):
            return self
        weights = [*map(sub, self.weights, gone)]
        left_out = (*self.left_out, (reason, gone))
        return Scope(self.timeline, self.claims, weights, left_out, self.began, self.opens, self.closes)

    def totals(self, values: Sequence[Number]) -> list[Number]:
        """For each period, the weighted sum of a value that each claim has."""
        weighted = [*map(mul, self.weights, values)]
        return folded(add, 0, len(self.timeline.spans), [claim.place for claim in self.claims], weighted)

    @property
    def counts(self) -> list[Number]:
        """How many claims count in each period."""
        if not self.claims:
            return [0] * len(self.timeline.spans)
        return self.totals([claim.count for claim in self.claims])


def whole_history(timeline: Timeline) -> Scope:
    """The scope in which every day and every claim counts."""
    return Scope(timeline, timeline.claims, [1] * len(timeline.claims))


def known_by(scope: Scope, day: Whole) -> Scope:
    """Leaves out the claims that are dated or reported after a day."""
    if not anywhere(day < NEVER):
        return scope
    return scope.without(
        "after_as_of", [(claim.day > day) | (claim.reported > day) for claim in scope.claims]
    )


def within_counts(scope: Scope) -> Scope:
    """Leaves out the listed claims that their period's count does not hold."""
    return scope.without("beyond_count", [claim.listed & (claim.count == 0) for claim in scope.claims])


def chargeable(timeline: Timeline, view: Viewpoint) -> Scope:
    """The claims that any quote may count: not waived, known, and held by their period's count."""
    scope, claims = whole_history(timeline), timeline.claims
    if not timeline.stored.claims and not anywhere(view.known_to < NEVER):
        return scope
    return within_counts(known_by(scope.without("waived", [claim.waived for claim in claims]), view.known_to))
