"""This module reads a model's warnings and findings as a verdict, the few that matter, and what to do."""

from dataclasses import dataclass
from typing import Literal

from core.errors import Notice
from core.evidence.diagnostics.report import Diagnostics
from core.model import Model
from core.selection import GAINS_NOTHING, NOT_TESTED, OutOfTime
from service.usecases.modelling.diagnosing import DIAGNOSTICS_FAILED

Standing = Literal["unfit", "distorted", "weak", "unchecked", "fit"]
Remedy = Literal["retrain", "backtest", "rules"]

_HEADLINES: dict[Standing, tuple[str, str]] = {
    "unfit": ("Do not rate with this model", "Every quote that it makes is referred to a person."),
    "distorted": (
        "This model can rate, but its cap charges small risks for large ones",
        "List the claims, so that each is capped, and train again.",
    ),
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
    GAINS_NOTHING,
    "no_hidden_risk_shown",
    "hidden_risk_uncertain",
}
_DISTORTED, _FAILED = "cap_on_totals", {DIAGNOSTICS_FAILED.code, NOT_TESTED}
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
    tested: OutOfTime | None


def _chief(notices: list[Notice], warnings: tuple[Notice, ...]) -> list[Notice]:
    """Picks one of a kind: what moves prices or asks for a remedy, then other warnings, then findings."""
    first = [
        _DISTORTED,
        *sorted(_WEAK),
        *sorted(_FAILED),
        "trend_may_be_immaturity",
        "off_balance",
        *_REMEDIES,
    ]
    of_each_kind = {each.code: each for each in reversed(notices)}

    def rank(each: Notice) -> tuple[int, int]:
        place = first.index(each.code) if each.code in first else len(first) + (each not in warnings)
        return place, notices.index(each)

    return sorted(of_each_kind.values(), key=rank)[:_MOST_SHOWN]


def _standing(model: Model, codes: set[str], tested: OutOfTime | None) -> Standing:
    if model.quote_warnings:
        return "unfit"
    if _DISTORTED in codes:
        return "distorted"
    if DIAGNOSTICS_FAILED.code in codes:
        return "unchecked"
    if codes & _WEAK or (tested and tested.shortfall):
        return "weak"
    return "fit" if model.fit and not codes & _FAILED else "unchecked"


def _evidence(tested: OutOfTime | None) -> str:
    if tested is None:
        return "It was not tested out of time."
    return (
        f"With {', '.join(tested.held_out)} held out, claims history has a balanced gain of "
        f"{tested.balanced_gain:z.2%} over the model's own tariff, with a standard error of "
        f"{tested.standard_error:.2%}."
    )


def verdict(model: Model, diagnostics: Diagnostics | None, inherited: Diagnostics | None = None) -> Verdict:
    """Judges a model. A variant stands where its source does, whose diagnostics it has `inherited`."""
    evidence = inherited if inherited and (inherited.out_of_time or not diagnostics) else diagnostics
    # Diagnostics that have been computed since put an end to the warning that they failed.
    warnings = [each for each in model.warnings if not (evidence and each.code == DIAGNOSTICS_FAILED.code)]
    said = {each.message for each in warnings}
    findings = [each for each in diagnostics.findings if each.message not in said] if diagnostics else []
    notices = [each for each in warnings if each not in model.quote_warnings] + findings
    codes = {each.code for each in (*warnings, *(evidence.findings if evidence else ()))}
    tested = evidence.out_of_time if evidence else None
    headline, explanation = _HEADLINES[standing := _standing(model, codes, tested)]
    if standing == "unchecked" and codes & _FAILED:
        explanation = "The checks that follow a training failed."
    remedies = frozenset(_REMEDIES[each.code] for each in notices if each.code in _REMEDIES)
    explanation, chief = f"{explanation} {_evidence(tested)}", _chief(notices, model.warnings)
    return Verdict(standing, headline, explanation, model.quote_warnings, notices, chief, remedies, tested)
