"""A model's rules, in the order in which they apply."""

from dataclasses import dataclass
from functools import cached_property

from core.errors import InputError
from core.history.definition import Definition
from core.history.scope import Scope, chargeable
from core.history.timeline import UNKNOWN, Timeline
from core.history.viewpoint import Viewpoint
from core.numerics.masks import Number
from core.rules.balance import Balance
from core.rules.billed_scale import BilledScale
from core.rules.bounds import Bounds
from core.rules.counted import Counted
from core.rules.expiry import Expiry
from core.rules.forgiveness import Forgiveness
from core.rules.limits import ChangeLimits
from core.rules.options import RuleOptions, Rules, check_rules
from core.rules.rule import BillRule, HistoryRule
from core.rules.window import Window


@dataclass(frozen=True)
class Contract:
    """Says which claims and which time are rated, and turns the prediction into the billed coefficient."""

    counted: Counted | None = None
    history_rules: tuple[HistoryRule, ...] = ()
    window: Window = Window()  # noqa: RUF009 (it is frozen)
    bill_rules: tuple[BillRule, ...] = ()
    scale: BilledScale | None = None  # in place of `bill_rules`

    @cached_property
    def remembers(self) -> bool:
        """Whether a bill depends on the one before it, and so moves only once a year."""
        return self.scale is not None or any(rule.needs_previous for rule in self.bill_rules)

    @property
    def statement(self) -> tuple[str, ...]:
        """Sentences that state the rules to an actuary, in order."""
        parts = (self.counted, *self.history_rules, self.window, *self.bill_rules, self.scale)
        return tuple(part.statement for part in parts if part and part.statement)

    def counted_claims(self, timeline: Timeline, view: Viewpoint) -> Scope:
        """The claims that count, whichever renewal is rated."""
        scope = chargeable(timeline, view)
        return self.counted.apply(scope) if self.counted else scope

    def remembered(self, counted: Scope, view: Viewpoint) -> Scope:
        """What one renewal holds against a policy. A scale reads this, and credibility its `window`."""
        for rule in self.history_rules:
            counted = rule.apply(counted, view)
        return counted

    def first_bill(self, coefficient: Number) -> Number:
        """What the rules make of a coefficient that has no term before it, such as a claim type's."""
        for rule in self.bill_rules:
            coefficient = rule.apply(coefficient, UNKNOWN)
        return coefficient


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
    on_history = [
        chosen.expires_after_months is not None and Expiry(chosen.expires_after_months),
        chosen.forgive_after_years and Forgiveness(chosen.forgive_after_years),
    ]
    limits = ChangeLimits(*chosen.change_limits) if chosen.change_limits else None
    on_bill = [chosen.balance and Balance(chosen.balance), limits, options.bounds and Bounds(*options.bounds)]
    scale = None
    if chosen.scale:
        is_time, by_history = definition.exposure_kind == "time", chosen.entry == "history"
        scale, on_bill = BilledScale(chosen.scale, is_time, limits=limits, by_history=by_history), []
    return Contract(
        options.counted,
        tuple(rule for rule in on_history if rule),
        Window(chosen.lookback_years, chosen.cutoff_months or 0),
        tuple(rule for rule in on_bill if rule),
        scale,
    )
