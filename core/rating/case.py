"""One policy made ready for a quote: which period is quoted, on which factors, and from which history."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from operator import attrgetter
from typing import Any, NamedTuple

from core.errors import InputError, Notice
from core.history.earning import check_when, earned_period
from core.history.periods import FactorValue, Period, When
from core.model import Model
from core.risk.solver import Prediction

# Past these the solver's matrices lose every digit. No real policy comes near.
MOST_EXPECTED = 1e9
MOST_INFORMATION = 1e12

_DAY = dt.timedelta(days=1)


@dataclass(slots=True)
class Risk:
    """What the tariff and the variance link make of a period's factors."""

    factors: Mapping[str, FactorValue]
    frequency: float
    variance: float


class Past(NamedTuple):
    periods: list[Period]
    risks: list[Risk]
    expected: list[float]


class Explained(NamedTuple):
    """A prediction, each past period's weight and contribution, and what an option adds to the answer."""

    prediction: Prediction[float]
    weights: list[float]
    contributions: list[float]
    fields: dict[str, Any]


def by_period(prediction: Prediction[float], per_claim: Sequence[float], past: Past) -> Explained:
    weights = [y * mu for y, mu in zip(per_claim, past.expected, strict=True)]
    contributions = [y * row.claims - z for y, row, z in zip(per_claim, past.periods, weights, strict=True)]
    return Explained(prediction, weights, contributions, {})


def extreme_history() -> InputError:
    return InputError(
        "extreme_history",
        "A period expects more claims than can be rated: check its exposure and its prior frequency.",
    )


def day_observed(model: Model, as_of: dt.date | None) -> dt.date | None:
    """The last day observed, which only a dated portfolio has."""
    return (as_of or dt.date.today()) if model.definition.dated else None


def in_order(periods: Sequence[Period], as_of: dt.date | None) -> list[Period]:
    """The periods by start, with what they had earned."""
    ordered = sorted(periods, key=attrgetter("period"))
    for earlier, later in pairwise(ordered):
        if earlier.period == later.period:
            raise InputError("duplicate_period", f"The history has period {later.period} twice: keep one.")
        if earlier.end is not None and not is_before(earlier.end, later.period):
            raise InputError(
                "overlapping_periods",
                f"The period from {earlier.period} ends on {earlier.end}, but the next starts on "
                f"{later.period}: end it the day before.",
            )
    return ordered if as_of is None else [earned_period(period, as_of) for period in ordered]


def is_before(first: When, second: When) -> bool:
    return first < second  # type: ignore[operator]  # a portfolio's periods are all of one kind


def following(period: Period) -> When:
    if isinstance(period.period, int):
        return period.period + 1
    if period.end is None or period.end == dt.date.max:
        raise InputError("invalid_period", f"No period follows that of {period.period}: give `period`.")
    return period.end + _DAY


def locate(
    model: Model, ordered: list[Period], period: When | None, as_of: dt.date | None
) -> tuple[When | None, list[Period], Period | None]:
    """The quoted period, the periods before it, and the one that lends it its factors."""
    if period is not None:
        check_when(period, model.definition)
    elif not ordered:
        return None, [], None
    else:
        period = ordered[0].period
        for row in reversed(ordered):
            if row.exposure > 0 if as_of is None else not is_before(as_of, row.period):
                period = following(row)
                break
    count = len(ordered)
    while count and not is_before(ordered[count - 1].period, period):
        count -= 1
    if count < len(ordered) and ordered[count].period == period:
        return period, ordered[:count], ordered[count]
    return period, ordered[:count], ordered[count - 1] if count else None


def risk_of(
    model: Model, factors: Mapping[str, FactorValue], frequency: float | None, warnings: list[Notice] | None
) -> Risk:
    if model.tariff is not None or frequency is None or not frequency > 0:
        frequency = model.frequency(factors, warnings)
    return Risk(factors, frequency, model.hidden_variance(frequency))


def expected_claims(model: Model, exposure: float, risk: Risk) -> float:
    expected = model.calibration * exposure * risk.frequency
    if not (expected < MOST_EXPECTED and expected * risk.variance < MOST_INFORMATION):
        raise extreme_history()
    return expected


def past_of(model: Model, periods: list[Period], quoted: Risk, warnings: list[Notice]) -> Past:
    """The periods that have exposure. What one does not state is taken from the quoted period."""
    past = Past([row for row in periods if row.exposure > 0], [], [])
    risk, own_tariff = quoted, model.tariff is None
    for row in past.periods:
        if own_tariff:
            frequency = quoted.frequency if row.prior_frequency is None else row.prior_frequency
            risk = risk_of(model, {**quoted.factors, **row.factors}, frequency, warnings)
        elif row.factors != risk.factors:
            risk = risk_of(model, {**quoted.factors, **row.factors}, None, warnings)
        past.risks.append(risk)
        past.expected.append(expected_claims(model, row.exposure, risk))
    return past
