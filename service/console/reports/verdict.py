"""This module reads a model's warnings and findings as a verdict, the few that matter, and what to do."""

from dataclasses import dataclass
from typing import Literal

from core.errors import Notice
from core.evidence.diagnostics.report import Diagnostics
from core.model import Model

Standing = Literal["unfit", "weak", "unchecked", "fit"]
Remedy = Literal["retrain", "backtest", "rules"]

_HEADLINES: dict[Standing, tuple[str, str]] = {
    "unfit": ("Do not rate with this model", "Every quote that it makes is referred to a person."),
    "weak": (
        "This model can rate, but claims history adds little",
        "The data do not show that it predicts better than the tariff alone.",
    ),
    "unchecked": (
        "This model can rate, but it was not checked here",
        "It was fitted elsewhere, and nothing has compared it with this history.",
    ),
    "fit": ("This model can be used", "Training found nothing that forbids rating with it."),
}
_WEAK = {
    "no_overdispersion",
    "no_lasting_hidden_risk",
    "experience_rating_gains_nothing",
    "no_hidden_risk_shown",
    "hidden_risk_uncertain",
}
# The findings that ask for something, the most pressing first.
_REMEDIES: dict[str, Remedy] = {
    "residual_pattern": "retrain",
    "wide_coefficients": "rules",
    "claims_fade": "backtest",
    "trend": "backtest",
}
_MOST_SHOWN = 4


@dataclass(frozen=True)
class Verdict:
    standing: Standing
    headline: str
    explanation: str
    reasons: tuple[Notice, ...]  # why it is unfit
    notices: list[Notice]  # all the others, each said once
    chief: list[Notice]
    remedies: frozenset[Remedy]


def _chief(notices: list[Notice], warnings: tuple[Notice, ...]) -> list[Notice]:
    """Picks one of a kind: what moves prices or asks for a remedy, then other warnings, then findings."""
    first = [*sorted(_WEAK), "off_balance", *_REMEDIES]
    of_each_kind = {each.code: each for each in reversed(notices)}

    def rank(each: Notice) -> tuple[int, int]:
        place = first.index(each.code) if each.code in first else len(first) + (each not in warnings)
        return place, notices.index(each)

    return sorted(of_each_kind.values(), key=rank)[:_MOST_SHOWN]


def verdict(model: Model, diagnostics: Diagnostics | None) -> Verdict:
    said = {each.message for each in model.warnings}
    findings = [each for each in diagnostics.findings if each.message not in said] if diagnostics else []
    notices = [each for each in model.warnings if each not in model.quote_warnings] + findings
    codes = {each.code for each in notices}
    standing: Standing = "weak" if codes & _WEAK else "fit" if model.fit else "unchecked"
    if model.quote_warnings:
        standing = "unfit"
    remedies = frozenset(_REMEDIES[code] for code in codes & _REMEDIES.keys())
    chief = _chief(notices, model.warnings)
    return Verdict(standing, *_HEADLINES[standing], model.quote_warnings, notices, chief, remedies)
