"""A short way to the commonest quote: numbered periods, unchanged factors, and claims known as a count.

Such a history needs no reading, and one variance holds throughout. It halves the cost of the quote, which
shows in a batch. The contract test holds its answer to that of `single`, to the byte.
"""

import math

from core.errors import refers
from core.history.left_out import LeftOut
from core.history.periods import PolicyHistory
from core.history.reading import Reading
from core.model import Model
from core.rating.answers import QuoteFields, RatedPeriod
from core.rating.referrals.history import history_referrals
from core.rating.referrals.values import value_referrals
from core.risk.base import Case
from core.risk.prior import Past
from core.risk.process import GammaProcess
from core.risk.solver import predict_constant


def is_plain(model: Model) -> bool:
    """Whether the model rates counts of claims on its own tariff, with nothing that depends on time."""
    risk, prior = model.risk, model.prior
    return (
        type(risk) is GammaProcess
        and prior.tariff is not None
        and prior.outcome.dispersion == 1
        and not (model.definition.dated or risk.decay or prior.timing or prior.ages)
        and not (prior.outcome.is_amount or model.costs or model.contract.reads_history)
    )


def plain_fields(model: Model, history: PolicyHistory, policy_id: str, version: int) -> QuoteFields | None:
    """A stored policy's next renewal under a model that `is_plain`. None if its history is not plain."""
    periods, last = history.periods, history.periods[-1]
    if history.unmatched or not isinstance(last.period, int):
        return None
    for row in periods:
        if row.claim_details or row.exposure <= 0 or row.factors != last.factors:
            return None
    priors, period, warnings = model.prior, last.period + 1, [*model.quote_warnings]
    prior = priors.one(last.factors, period, None, warnings)
    exposures, expected, claims = [], [], 0
    for row in periods:
        exposures.append(row.exposure)
        expected.append(priors.expected_claims(row.exposure, prior))
        claims += row.claims
    variance = prior.variance
    per_claim, prediction = predict_constant(sum(expected), float(claims), variance, variance, variance)
    steps = model.contract.steps(prediction.coefficient)
    coefficient = steps[-1].coefficient
    case = Case(Past(periods, [prior] * len(periods), expected, exposures), prior, period)
    reading = Reading(period, None, periods, (), periods, periods, last, LeftOut())
    warnings += history_referrals(reading)
    warnings += value_referrals(model, reading, case, coefficient, True)
    deviation, interval = model.risk.posterior(case, prediction)
    return {
        "coefficient": coefficient,
        "unbounded_coefficient": prediction.coefficient,
        "credibility": prediction.credibility,
        "standard_error": math.sqrt(max(prediction.error_variance, 0.0)),
        "policy_id": policy_id,
        "model_version": version,
        "period": period,
        "posterior_standard_deviation": deviation,
        "interval": interval,
        "prior_frequency": prior.frequency,
        "posterior_frequency": priors.calibration * prior.frequency * coefficient,
        "history": [
            RatedPeriod(
                x.claims, mu, per_claim * mu, per_claim * x.claims - per_claim * mu, x.period, x.exposure
            )
            for x, mu in zip(periods, expected, strict=True)
        ],
        "steps": steps,
        "claims_left_out": [],
        "refer": bool(warnings) and refers(warnings),
        "warnings": warnings,
    }
