"""One policy as it is stored, and the arithmetic of its counts."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from core.history.periods import Period, PlacedClaim, When, by_period
from core.text import level_key

# Claims by type where a period has a count for each type, and otherwise all under None.
Tally = Counter[str | None]


@dataclass(frozen=True)
class Life:
    """A policy's periods in order of time and, beside them, all of its claims, matched or not."""

    periods: Sequence[Period] = ()
    claims: Sequence[PlacedClaim] = ()

    def starting(self, start: When) -> Period | None:
        return self._starts.get(start)

    @cached_property
    def _starts(self) -> dict[When, Period]:
        return {period.period: period for period in self.periods}

    @cached_property
    def _held(self) -> dict[When | None, list[PlacedClaim]]:
        return by_period(self.periods, self.claims)

    def claims_of(self, period: Period) -> list[PlacedClaim]:
        """The claims that one of its periods holds. It is `held` for a pass over all periods."""
        return self._held[period.period]

    @cached_property
    def by_id(self) -> dict[str, PlacedClaim]:
        """The claims that have an id."""
        return {each.claim.claim_id: each for each in self.claims if each.claim.claim_id is not None}

    @cached_property
    def nameless(self) -> list[PlacedClaim]:
        """The claims that have none."""
        return [each for each in self.claims if each.claim.claim_id is None]

    def claim(self, claim_id: str) -> PlacedClaim | None:
        return self.by_id.get(claim_id)

    def unmatched(self) -> list[PlacedClaim]:
        return self._held[None]

    def with_period(self, period: Period) -> "Life":
        """Adds a period, or puts it in place of the one with the same start."""
        others = [other for other in self.periods if other.period != period.period]
        return replace(self, periods=sorted([*others, period], key=lambda each: each.period))

    def recounted(self) -> "Life":
        """Sets each count to the claims that the period holds, for a portfolio with no `claims` column."""
        counted = ((period, len(self.claims_of(period))) for period in self.periods)
        periods = [each if each.claims == count else replace(each, claims=count) for each, count in counted]
        return replace(self, periods=periods)


def held(period: Period, claims: Iterable[PlacedClaim]) -> list[PlacedClaim]:
    """The claims that fall in the period."""
    first, last = period.period, period.end or period.period
    return [each for each in claims if first <= each.moment <= last]  # type: ignore[operator]


def cost_of(claims: Iterable[PlacedClaim]) -> float:
    """What the claims cost in all, as far as it is known."""
    return math.fsum(each.claim.cost or 0.0 for each in claims)


def counts_of(period: Period) -> Tally:
    """What the period counts, whether or not its claims are listed one by one."""
    if period.claims_by_type:
        return Tally(dict(period.claims_by_type.items()))
    return Tally({None: period.claims})


def tally(period: Period, claims: Iterable[PlacedClaim]) -> Tally:
    """Counts claims as the period would. With a count for each type, a claim of no such type is left out."""
    if not period.claims_by_type:
        return Tally(None for _ in claims)
    names = {level_key(name): name for name in period.claims_by_type}
    keys = (level_key(each.claim.type) for each in claims if each.claim.type is not None)
    return Tally(names[key] for key in keys if key in names)


def leaving(period: Period, going: Iterable[PlacedClaim], staying: Iterable[PlacedClaim]) -> Tally:
    """What comes off a count when some claims go. It never falls below the claims that stay."""
    return (counts_of(period) - tally(period, staying)) & tally(period, going)


def with_counts(period: Period, counts: Tally) -> Period:
    if not period.claims_by_type:
        return replace(period, claims=counts[None])
    by_type = {name: counts[name] for name in period.claims_by_type}
    return replace(period, claims=sum(by_type.values()), claims_by_type=by_type)
