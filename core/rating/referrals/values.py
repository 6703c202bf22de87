"""Referrals for numbers far from those that the model was trained on, as after a slip of the hand."""

import math
from collections.abc import Mapping

from core.errors import Notice, referral
from core.history.calendar import NUMBERS
from core.history.periods import FactorValue, Period
from core.model import Model
from core.numerics.masks import Value, anywhere, either, said
from core.rating.billing import EXTREME, is_extreme
from core.rating.engine import Rating
from core.text import level_key

_MARGIN = 0.1  # of a factor's range
_MOST_EXPOSURE = 2.0


def _out_of_range(name: str, low: float, high: float, value: float) -> Notice:
    return referral(
        "factor_out_of_range",
        f"{name!r} is {value:g}, far outside the range seen in training, {low:g} to {high:g}. Check the "
        "value and its unit.",
    )


def _long(seen: float | None, stored: bool, start: int | None, exposure: float) -> Notice:
    whose = "The quote" if start is None else f"Period {NUMBERS.when(start)}"
    known = "" if seen is None else f", and the largest in training was {seen:g}"
    return Notice(
        code="implausible_exposure",
        message=f"{whose} has an exposure of {exposure:g}{known}. Give it in years, not months or days.",
        severity="note" if stored and seen is None else "refer",
    )


def _extreme(coefficient: float) -> Notice:
    return referral(
        "extreme_coefficient",
        f"The coefficient is {coefficient:.3g}, outside 0.1 to 10. Check the policy's claims and exposure, "
        "or give the model `bounds`.",
    )


def _extreme_prior(low: float, high: float, frequency: float) -> Notice:
    return referral(
        "extreme_coefficient",
        f"The prior frequency is {frequency:.3g}, ten times outside the range seen in training, {low:.3g} to "
        f"{high:.3g}. Check the factors or the `prior_frequency` given.",
    )


def _exposure_limit(model: Model) -> float:
    if model.largest_exposure is None:
        return math.inf if model.definition.exposure_kind == "volume" else _MOST_EXPOSURE
    return max(_MOST_EXPOSURE, 2 * model.largest_exposure)


def value_referrals(rating: Rating) -> list[Value]:
    """Checks a rating's numbers. Each entry is a warning, or None."""
    model, case, found = rating.model, rating.credibility.case, []
    priors = [(case.quoted, True), *[(x.prior, x.informs) for x in case.past if x.prior is not case.quoted]]
    for name, (low, high) in model.known_ranges.items():
        lowest, highest = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
        for prior, used in priors:
            value = prior.factors.get(name)
            if value is not None and anywhere(outside := (value < lowest) | (value > highest)):
                found.append(said(outside & used, _out_of_range, name, low, high, value))
    if not rating.timeline.calendar.dated:
        limit, first, stored = _exposure_limit(model), None, rating.walk.models.schedule.rated_the_past
        for span in rating.timeline.spans:
            if anywhere(long := span.exposure > limit):
                first = either(
                    first, said(long, _long, model.largest_exposure, stored, span.start, span.exposure)
                )
        found.append(first)
    coefficient, frequency = rating.coefficient, case.quoted.frequency
    found.append(said(is_extreme(coefficient), _extreme, coefficient))
    if edges := model.prior_frequency_range:
        outside = (frequency < edges[0] / EXTREME) | (frequency > edges[1] * EXTREME)
        found.append(said(outside, _extreme_prior, *edges, frequency))
    return found


def quoted_exposure(model: Model, exposure: float) -> list[Notice]:
    """Checks the exposure that a quote is asked for."""
    return [_long(model.largest_exposure, False, None, exposure)] if exposure > _exposure_limit(model) else []


def stale_premium(source: Period, factors: Mapping[str, FactorValue]) -> list[Notice]:
    """Checks a quote on these factors whose premium rests on the base premium stored with `source`."""
    if source.base_premium is None or factors == source.factors:
        return []

    def key(value: FactorValue) -> FactorValue:
        return level_key(value) if isinstance(value, str) else value

    changes = [
        f"{name!r} to {new!r}" for name, new in factors.items() if key(new) != key(source.factors.get(name))
    ]
    if not changes:
        return []
    message = (
        f"The request changes {', '.join(changes)}, but the premium rests on the stored base premium of "
        f"{source.base_premium:,.2f}. Give the new `base_premium`."
    )
    return [referral("base_premium_stale", message)]
