"""The distribution of one policy's losses in the year that is quoted."""

import math
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from core.errors import InputError, Notice, refers
from core.frozen import Frozen
from core.history.periods import When
from core.losses.accident import Payment, payment
from core.losses.year import Accidents, YearOfLosses, year_of_losses
from core.rating.answers import Quote
from core.rating.engine import Rating
from core.rules.counted import Counted


class Cover(Frozen):
    """What the insurer pays of each accident."""

    deductible: Annotated[float, Field(ge=0, le=1e15)] = Field(0.0, description="Taken off each accident.")
    limit: Annotated[float, Field(gt=0, le=1e15)] | None = Field(
        None, description="The most that one accident pays, after the deductible."
    )


class PolicyLosses(Cover, YearOfLosses):
    """The distribution of what a policy's accidents will pay in a year."""

    policy_id: str | None
    model_version: int
    period: When | None
    refer: bool = Field(description="Whether a person should look at a warning first.")


def _accidents(rating: Rating, quote: Quote) -> Accidents:
    """The contract's rules change the bill and not the risk, so this takes the unbounded coefficient."""
    prior, coefficient = rating.credibility.case.quoted, quote.unbounded_coefficient
    mean = rating.model.calibration * prior.frequency * rating.trend * coefficient
    return Accidents(mean, quote.standard_error**2 / coefficient)


def no_losses() -> InputError:
    return InputError(
        "no_losses", 'This model has no `losses`. Train one with `"losses": true`, and use that.'
    )


def _payment(rating: Rating, deductible: float, limit: float | None) -> Payment:
    model = rating.model
    if model.losses is None:
        raise no_losses()
    return payment(
        model.losses, model.cost_samples, rating.credibility.case.quoted.factors, deductible, limit
    )


def _losses_left_out(counted: Counted | None) -> list[Notice]:
    """Claims that do not count for the bonus are still paid, but the model knows nothing of them."""
    if not counted or not (counted.minimum_fault or counted.exclude_types or counted.minimum_cost):
        return []
    message = (
        "These are only the losses of the claims that `counted` keeps. To price every claim, train a model "
        "with no `minimum_fault`, `exclude_types` or `minimum_cost`."
    )
    return [Notice(code="losses_left_out", message=message)]


def policy_losses(rating: Rating, quote: Quote, cover: Cover) -> PolicyLosses:
    """Compounds the accidents that the policy's quote predicts with what each pays under this cover."""
    paid = _payment(rating, cover.deductible, cover.limit)
    year = year_of_losses(_accidents(rating, quote), paid, cover.limit)
    model = rating.model
    # With no limit the price rests on the fitted means, so any doubt about them goes with it.
    doubts = [each for each in model.warnings if each.code == "cost_mean_differs" and cover.limit is None]
    return PolicyLosses(
        **dict(year)
        | {"warnings": [*quote.warnings, *_losses_left_out(model.counted), *doubts, *year.warnings]},
        **dict(cover),
        policy_id=quote.policy_id,
        model_version=quote.model_version,
        period=quote.period,
        refer=refers(quote.warnings),
    )


class DeductibleCurve(NamedTuple):
    """A policy's expected loss under each of some deductibles."""

    deductibles: list[float]
    expected_losses: list[float]
    limit: float | None


def deductible_curve(rating: Rating, quote: Quote, limit: float | None = None) -> DeductibleCurve:
    """Goes up to the cost that one paying accident in ten exceeds. An infinite mean calls for a limit."""
    whole, count = _payment(rating, 0, None), _accidents(rating, quote).mean
    top = float(np.quantile(whole.values, 0.9, weights=whole.chances, method="inverted_cdf"))
    if limit is None and not math.isfinite(sum(whole.mean_by_type.values())):
        limit = float(f"{100 * top:.0e}")
    steps = np.linspace(0, top, 13).tolist()
    means = [count * sum(_payment(rating, step, limit).mean_by_type.values()) for step in steps]
    return DeductibleCurve(steps, means, limit)
