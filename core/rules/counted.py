"""The rule that says which claims count.

Training applies it too, because the tariff must expect the claims that a quote counts.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from operator import add
from typing import Annotated

from pydantic import Field

from core.errors import Notice, referral
from core.frozen import Caching
from core.history.calendar import NEVER
from core.history.definition import Name
from core.history.scope import Scope
from core.history.timeline import UNKNOWN, Loss
from core.numerics.masks import (
    Number,
    anywhere,
    each_number,
    folded,
    known,
    least,
    merged,
    most,
    picked,
    where,
)
from core.text import level_key, level_outline

_ROUNDING = 1e-9  # costs that add up to the minimum must reach it, whatever floats make of their sum

FAULTLESS_CLAIM_COUNTED = Notice(
    code="faultless_claim_counted",
    message="A claim with `fault_share` 0 counts like any other. To leave such claims out, give the model "
    '`counted`, such as {"minimum_fault": 0.01}.',
)


class Counted(Caching):
    """Which claims count. One that lacks a field passes its test, and so does one known only as a count.

    >>> from core.history.policies import years
    >>> from core.history.scope import whole_history
    >>> from core.history.periods import Claim
    >>> timeline = years(2024, [(Claim(fault_share=1), Claim(fault_share=0))])
    >>> Counted(minimum_fault=0.5).apply(whole_history(timeline)).weights
    [1, 0]
    """

    minimum_fault: Annotated[float, Field(ge=0, le=1, strict=True)] | None = Field(
        None, description="A claim with a lower `fault_share` is left out."
    )
    exclude_types: tuple[Name, ...] = Field((), max_length=200, description="Types that are left out.")
    minimum_cost: Annotated[float, Field(ge=0, strict=True)] | None = Field(
        None, description="A claim that cost less is left out; with `per_accident`, an accident that did."
    )
    per_accident: bool = Field(
        False, description="The claims with one `accident_id` count as one, at the cost of them all."
    )

    @cached_property
    def _excluded(self) -> frozenset[str]:
        return frozenset(map(level_key, self.exclude_types))

    @cached_property
    def _outlines(self) -> dict[str, str]:
        return {level_outline(excluded): excluded for excluded in reversed(self.exclude_types)}

    def doubt_about(self, kind: str | None) -> Notice | None:
        """Refers a counted claim whose type may be an excluded one, mistyped: `glass.` for `glass`."""
        if not kind or (excluded := self._outlines.get(level_outline(kind))) is None:
            return None
        return referral(
            "similar_levels",
            f"A claim of the type {kind!r} counts, but the model leaves out {excluded!r}. If they are one "
            "type, correct the claim's.",
        )

    @property
    def statement(self) -> str:
        """A sentence that tells an actuary which claims are left out. It is empty if none is."""
        unit = "accident" if self.per_accident else "claim"
        parts = [
            self.minimum_fault and f"its `fault_share` is below {self.minimum_fault:g}",
            self.exclude_types and f"its type is {' or '.join(self.exclude_types)}",
            self.minimum_cost and f"the {unit} cost less than {self.minimum_cost:,.10g}",
            self.per_accident and "an earlier claim of the same accident counts",
        ]
        said = [part for part in parts if part]
        return f"A claim does not count if {', or if '.join(said)}." if said else ""

    def apply(self, scope: Scope) -> Scope:
        """Leaves out the claims that do not count."""
        if not (claims := scope.claims):
            return scope
        if self.minimum_fault:
            scope = scope.without("not_at_fault", [claim.fault < self.minimum_fault for claim in claims])
        if self.exclude_types:
            excluded = [each_number(self._excluded.__contains__, claim.type) for claim in claims]
            scope = scope.without("excluded_type", excluded)
        if self.per_accident and any(anywhere(claim.accident >= 0) for claim in claims):
            return self._by_accident(scope)
        return self._without_small(scope, [claim.cost for claim in claims])

    def _without_small(self, scope: Scope, costs: list[Number]) -> Scope:
        if not self.minimum_cost:
            return scope
        return scope.without("below_minimum_cost", [cost + _ROUNDING < self.minimum_cost for cost in costs])

    def _by_accident(self, scope: Scope) -> Scope:
        """The first claim of each accident stands for it, with its earliest report and its highest fault."""
        claims, kept = scope.claims, [weight > 0 for weight in scope.weights]
        accidents = [where(claim.accident >= 0, claim.accident, place) for place, claim in enumerate(claims)]

        def of_accident(
            combine: Callable[..., Number], none: float, values: Iterable[Number]
        ) -> list[Number]:
            """For each claim, these values combined over those of its accident that are still kept."""
            own = [where(keep, value, none) for keep, value in zip(kept, values, strict=True)]
            return picked(folded(combine, none, len(claims), accidents, own), accidents)

        first = of_accident(least, NEVER, range(len(claims)))
        wholes = zip(
            of_accident(add, 0.0, (claim.amount for claim in claims)),
            of_accident(add, 0.0, (where(known(claim.cost), claim.cost, 0.0) for claim in claims)),
            of_accident(most, 0, (known(claim.cost) for claim in claims)),
            of_accident(most, 0.0, (claim.fault for claim in claims)),
            of_accident(least, NEVER, (claim.reported for claim in claims)),
            of_accident(most, -1.0, (where(known(claim.severe), claim.severe, -1.0) for claim in claims)),
            strict=True,
        )
        merged_claims = [
            merged(first[place] == place, _as_accident(claims[place], *whole), claims[place])
            for place, whole in enumerate(wholes)
        ]
        # One unknown cost makes the sum unknown, and the accident then passes.
        scope = self._without_small(scope, of_accident(add, 0.0, (claim.cost for claim in claims)))
        scope = scope.without("same_accident", [own != place for place, own in enumerate(first)])
        return replace(scope, claims=merged_claims)


def _as_accident(
    claim: Loss, amount: Number, cost: Number, costed: Number, fault: Number, reported: Number, severe: Number
) -> Loss:
    cost, severe = where(costed > 0, cost, UNKNOWN), where(severe >= 0, severe, UNKNOWN)
    return replace(claim, amount=amount, cost=cost, fault=fault, reported=reported, severe=severe)
