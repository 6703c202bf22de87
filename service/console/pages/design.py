"""This module reads and fills the fields in which rules are designed, for a training or for a variant.

A new rule needs a field here and in `templates/rule_fields.html`, and any new step a name in `rendering.py`.
"""

from typing import Self

from pydantic import Field, JsonValue

from core.frozen import Frozen
from core.rules.bounds import NO_HIGHEST
from core.rules.options import Rules
from core.rules.scales.scale import FRENCH
from service.console.routing import Visit, field_error
from service.usecases.modelling.rules import RulesRequest
from service.usecases.rating import scales
from service.usecases.values import Paging

_OWN_SCALE = "/"  # the copy that the model holds; no scale can have this name
# The rules that the form takes as they are.
_AS_TYPED = {"lookback_years", "cutoff_months", "expires_after_months", "forgive_after_years", "entry"}


class Design(Frozen):
    """The fields of the form in which rules are designed. Its limits are in percent."""

    lookback_years: int | None = None
    cutoff_months: int | None = None
    expires_after_months: int | None = None
    forgive_after_years: int | None = None
    largest_fall: float | None = Field(None, ge=-100, le=100)  # a fall may be typed with its sign
    largest_rise: float | None = Field(None, ge=0)
    lowest: float | None = Field(None, ge=0, le=1)
    highest: float | None = Field(None, ge=1)
    balance: bool = False
    scale: str | None = None
    entry: str | None = None

    @classmethod
    def of(
        cls, rules: Rules | None, bounds: tuple[float, float] | None, scale_name: str | None = None
    ) -> Self:
        """Fills the form from rules and bounds."""
        rules = rules or Rules()
        fall, rise = (
            None if end is None else round(abs(100 * end), 10) for end in rules.change_limits or (None, None)
        )
        lowest, highest = bounds or (0, NO_HIGHEST)
        return cls(
            **rules.model_dump(include=_AS_TYPED),
            largest_fall=fall,
            largest_rise=rise,
            lowest=lowest or None,
            highest=None if highest == NO_HIGHEST else highest,
            balance=bool(rules.balance),
            scale=scale_name or (rules.scale and ("french" if rules.scale == FRENCH else _OWN_SCALE)),
        )

    def request(self, own: Rules | None) -> RulesRequest:
        """What the form asks for, on a model whose rules are `own`."""
        for name in ("lowest", "highest", "balance") if self.scale else ():
            if getattr(self, name):
                raise field_error(
                    name, f"A scale alone decides the coefficient: clear `{name}`, or the scale."
                )
        rules: dict[str, JsonValue] = self.model_dump(
            include={*_AS_TYPED, "balance", "scale"}, exclude_defaults=True
        )
        if self.scale == _OWN_SCALE:
            rules["scale"] = own.model_dump(mode="json")["scale"] if own else None
        fall, rise = self.largest_fall, self.largest_rise
        if (fall, rise) != (None, None):
            rules["change_limits"] = [fall and round(-abs(fall) / 100, 12), rise and round(rise / 100, 12)]
        bounds = self.lowest or 0.0, NO_HIGHEST if self.highest is None else self.highest
        unbounded = (self.lowest, self.highest) == (None, None)
        return RulesRequest.model_validate({"rules": rules or None, "bounds": None if unbounded else bounds})


def design_form(visit: Visit, portfolio: str, design: Design | None = None) -> dict[str, object]:
    """Returns what the fields show: the design, by default blank, and the values and labels of its scale."""
    design, choices = design or Design(), [("", "None")]
    if design.scale == _OWN_SCALE:
        choices.append((_OWN_SCALE, "This model's own"))
    if "list_scales" in visit.caller.deny:  # the built-in one is no secret, nor is one that is in use
        names = dict.fromkeys(filter(None, ("french", design.scale != _OWN_SCALE and design.scale)))
    else:
        names = dict.fromkeys(each.name for each in scales.listed(visit.service, portfolio, Paging()).items)
    return {"design": design, "scale_choices": choices + [(name, name) for name in names]}
