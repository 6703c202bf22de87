"""A model's rules, in the order in which they apply."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from core.errors import InputError
from core.history.definition import Definition
from core.history.periods import Period
from core.numerics.arrays import Floats
from core.risk.base import Bounding, RiskModel
from core.rules.balance import Balance
from core.rules.billed_scale import BilledScale
from core.rules.bounds import Bounds
from core.rules.counted import Counted
from core.rules.limits import ChangeLimits
from core.rules.options import RuleOptions, Rules, check_rules
from core.rules.rule import Rule
from core.rules.terms import terms_of
from core.rules.window import Window


@dataclass(slots=True)
class BillingStep:
    """One step from the credibility coefficient to the billed one, with its result."""

    step: str
    coefficient: float


@dataclass(frozen=True)
class Contract(Bounding):
    """Says which claims and which time are rated, and turns the prediction into the billed coefficient.

    With no `previous` coefficient the rules act as in a policy's first term. That is also what becomes of
    a further coefficient, such as a claim type's, since none was billed.
    """

    counted: Counted | None
    window: Window
    rules: tuple[Rule, ...]
    scale: BilledScale | None  # in place of `rules`

    @cached_property
    def remembers(self) -> bool:
        """Whether a bill depends on the one before it, and so moves only at a renewal."""
        return self.scale is not None or any(rule.needs_previous for rule in self.rules)

    @cached_property
    def reads_history(self) -> bool:
        """Whether the rules need more of a policy than its credibility coefficient."""
        return bool(self.counted or self.window or self.remembers)

    @property
    def statement(self) -> tuple[str, ...]:
        """Sentences that state the rules to an actuary, in order."""
        parts = (self.counted, self.window, *self.rules, self.scale)
        return tuple(part.statement for part in parts if part and part.statement)

    def one(self, coefficient: float, previous: float | None = None) -> float:
        for rule in self.rules:
            coefficient = rule.one(coefficient, previous)
        return coefficient

    def many(self, coefficients: Floats, previous: Floats | None = None) -> Floats:
        return [*self.steps_of_many(coefficients, previous).values()][-1]

    def typical(self, risk: RiskModel, frequency: float, claims: Sequence[int]) -> float:
        """The bill of a policy on its own, after whole years at one frequency with these claims."""
        if self.scale:
            years = [Period(year, 1.0, count) for year, count in enumerate(claims)]
            return self.scale.place(terms_of(years, None), len(years)).coefficient
        billed = None
        for years_lived in range(0 if self.remembers else len(claims), len(claims) + 1):
            billed = self.one(
                risk.typical(frequency, *self.window.of_years(claims[:years_lived])).coefficient, billed
            )
        assert billed is not None
        return billed

    def steps(
        self, coefficient: float, previous: float | None = None, kept: float | None = None
    ) -> list[BillingStep]:
        """The coefficient after each step. Inside a term, that term's is `kept` from the limits on."""
        steps, held = [BillingStep("credibility", coefficient)], False
        for rule in self.rules:
            held = held or rule.needs_previous
            coefficient = kept if held and kept is not None else rule.one(coefficient, previous)
            steps.append(BillingStep(rule.name, coefficient))
        return steps

    def steps_of_many(
        self, coefficients: Floats, previous: Floats | None = None, kept: Floats | None = None
    ) -> dict[str, Floats]:
        """The same as `steps` for a table, with NaN for None."""
        before = np.broadcast_to(np.nan, coefficients.shape) if previous is None else previous
        steps, held = {"credibility": coefficients}, False
        for rule in self.rules:
            held, coefficients = held or rule.needs_previous, rule.many(coefficients, before)
            if held and kept is not None:
                coefficients = np.where(np.isnan(kept), coefficients, kept)
            steps[rule.name] = coefficients
        return steps


def contract_of(options: RuleOptions, definition: Definition) -> Contract:
    """The rules that were chosen, in the order in which they apply."""
    check_rules(options, definition)
    chosen = options.rules or Rules()
    if isinstance(chosen.scale, str):
        raise InputError(
            "unknown_scale", f"There is no scale named {chosen.scale!r}: give 'french', or the scale itself."
        )
    if chosen.balance is True:
        raise ValueError(
            "`balance` is true, but only a job can find the factor: give the number, or make a variant"
        )
    rules = [
        chosen.balance and Balance(chosen.balance),
        chosen.change_limits and ChangeLimits(*chosen.change_limits),
        options.bounds and Bounds(*options.bounds),
    ]
    window = Window(chosen.lookback_years, chosen.cutoff_months or 0)
    scale = BilledScale(chosen.scale, window, definition.exposure_kind == "time") if chosen.scale else None
    return Contract(options.counted, window, tuple(rule for rule in rules if rule), scale)
