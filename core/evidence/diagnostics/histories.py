"""This module shows what the model gives to plain histories: whole years at one prior frequency."""

import numpy as np

from core.evidence.diagnostics.report import BonusMalusTable, LongRunCredibility, VarianceCurves
from core.model import Model

_LONG_RUN = range(1, 41)
_YEARS, _CLAIMS, _SHARES = (1, 2, 3, 5, 10), (0, 1, 2, 3), (0.1, 0.5, 0.9)


def long_run(model: Model, poisson_mean: float) -> LongRunCredibility:
    """Follow the credibility of a policy at the mean prior frequency over forty years."""
    assert model.fit
    frequency = model.fit.expected_claims / model.fit.exposure / model.calibration
    if model.fits_dispersion:  # its expected claims are after credibility
        frequency = poisson_mean / model.poisson_level
    credibility, without_decay = (
        [each.risk.typical(frequency, [0] * years).credibility for years in _LONG_RUN]
        for each in (model, model.model_copy(update={"decay": None}))
    )
    return LongRunCredibility(
        prior_frequency=frequency, years=list(_LONG_RUN), credibility=credibility, without_decay=without_decay
    )


def _coefficient(model: Model, frequency: float, years: int, claims: int) -> float:
    return model.contract.typical(model.risk, frequency, [0] * (years - 1) + [claims])


def bonus_malus_table(model: Model, curves: VarianceCurves) -> BonusMalusTable | None:
    """Tabulate the coefficients. There is no table where a claim's type or its amount matters."""
    if model.claim_types or model.outcome.is_amount:
        return None
    cumulated = np.cumsum(curves.exposure)
    places = np.searchsorted(cumulated, np.array(_SHARES) * cumulated[-1])
    frequencies = [curves.prior_frequency[place] for place in places]
    table = [[[_coefficient(model, x, years, n) for n in _CLAIMS] for years in _YEARS] for x in frequencies]
    return BonusMalusTable(prior_frequency=frequencies, years=_YEARS, claims=_CLAIMS, coefficient=table)
