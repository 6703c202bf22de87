"""What the model gives to plain histories: whole years at an unchanged prior frequency."""

import numpy as np

from core.evidence.diagnostics.report import BonusMalusTable, LongRunCredibility, VarianceCurves
from core.model import Model
from core.numerics import lognormal
from core.numerics.arrays import Floats
from core.risk.prior import MOST_INFORMATION
from core.risk.solver import predict_process
from core.training.decay import long_run_credibility

_LONG_RUN = range(1, 41)
_YEARS, _CLAIMS, _SHARES = (1, 2, 3, 5, 10), (0, 1, 2, 3), (0.1, 0.5, 0.9)


def _variance(model: Model, frequency: float) -> float:
    variance = model.groups.member_variance if model.groups else model.hidden_variance(frequency)
    # Beyond this the credibility is 1 to ten places, and the solver's system is singular.
    return min(variance, MOST_INFORMATION / _LONG_RUN[-1] / (model.calibration * frequency))


def long_run(model: Model) -> LongRunCredibility:
    assert model.fit
    expected = model.fit.expected_claims / model.fit.exposure
    frequency = expected / model.calibration
    variance = _variance(model, frequency)
    return LongRunCredibility(
        prior_frequency=frequency,
        years=list(_LONG_RUN),
        credibility=long_run_credibility(expected, variance, model.decay, _LONG_RUN),
        without_decay=long_run_credibility(expected, variance, None, _LONG_RUN),
    )


def _coefficients(model: Model, frequency: float, years: int) -> Floats:
    expected, variance = model.calibration * frequency, _variance(model, frequency)
    claims, each = np.array(_CLAIMS, np.float64), np.ones((len(_CLAIMS), years + 1))
    if model.estimator == "panel_lognormal" and variance:
        return lognormal.posterior(claims, each[:, 0] * expected * years, variance)[0]
    yearly = claims[:, None] * (np.arange(years) == years - 1)  # when they fall matters only with decay
    _, found = predict_process(
        expected * each[:, 1:], yearly, variance * each, each.cumsum(axis=1), model.decay
    )
    return found.coefficient


def bonus_malus_table(model: Model, curves: VarianceCurves) -> BonusMalusTable | None:
    """None with claim types, where a claim's effect depends on its type."""
    if model.claim_types:
        return None
    cumulated = np.cumsum(curves.exposure)
    places = np.searchsorted(cumulated, np.array(_SHARES) * cumulated[-1])
    frequencies = [curves.prior_frequency[place] for place in places]
    return BonusMalusTable(
        prior_frequency=frequencies,
        years=list(_YEARS),
        claims=list(_CLAIMS),
        coefficient=[
            [model.contract.many(_coefficients(model, frequency, years)).tolist() for years in _YEARS]
            for frequency in frequencies
        ],
    )
