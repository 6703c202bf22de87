"""The rule that forgives an accident after some years without one."""

from dataclasses import dataclass, replace
from itertools import chain

from core.history.calendar import NEVER
from core.history.scope import Scope
from core.history.viewpoint import Viewpoint
from core.limits import expect
from core.numerics.masks import anywhere, least, most, not_, where
from core.rules.rule import HistoryRule


@dataclass(frozen=True)
class Forgiveness(HistoryRule):
    """An accident does not count if the policy is `years` old by then, and had no other in those years.

    A forgiven accident still stands in the way of the next. Of two on one day, the higher fault is forgiven.

    >>> from core.history.calendar import NUMBERS
    >>> from core.history.policies import years
    >>> from core.history.scope import whole_history
    >>> history = whole_history(years(2019, [0, 0, 0, 1, 1]))
    >>> Forgiveness(3).apply(history, Viewpoint(NUMBERS.day(2024))).counts
    [0, 0, 0, 0.0, 1.0]
    """

    years: int

    @property
    def statement(self) -> str:
        return (
            f"An accident does not count if the policy has had {self.years} year(s) before it with no other."
        )

    def apply(self, scope: Scope, view: Viewpoint) -> Scope:
        timeline, claims, judged, shares = scope.timeline, scope.claims, list(scope.claims), []
        began = most(scope.began, timeline.began)
        seen = [
            (weight * claim.count > 0) & (claim.reported < view.reported_before)
            for claim, weight in zip(claims, scope.weights, strict=True)
        ]
        for place, claim in enumerate(claims):
            expect()
            clean_from = timeline.calendar.months_on(claim.day, -12 * self.years)
            eligible, barred_on = seen[place] & (began <= clean_from), NEVER
            for at in chain(reversed(range(place)), range(place + 1, len(claims))):  # the nearest first
                if not anywhere(eligible & (barred_on > claim.reported)):
                    break
                other = claims[at]
                worse = other.fault >= claim.fault if at < place else other.fault > claim.fault
                first = (other.day < claim.day) | ((other.day == claim.day) & worse)
                in_the_way = seen[at] & first & (other.day >= clean_from)
                barred_on = least(barred_on, where(in_the_way, other.reported, NEVER))
            forgiven = eligible & (barred_on == NEVER)
            shares.append(forgiven / most(claim.count, 1))  # of a bare count, one claim is forgiven
            # One that loses its pardon to a late report is new from that day, so that a scale charges it.
            if anywhere(late := eligible & not_(forgiven) & (barred_on > claim.reported)):
                judged[place] = replace(claim, reported=where(late, barred_on, claim.reported))
        return replace(scope, claims=judged).without("forgiven", shares)
