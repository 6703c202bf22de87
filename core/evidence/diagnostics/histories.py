"""This module shows what the model gives to plain histories: whole years at one prior frequency."""

import numpy as np

from core.evidence.diagnostics.report import BonusMalusTable, LongRunCredibility, VarianceCurves
from core.model import Model
from core.rating.typical import typical, typical_credibility

_LONG_RUN = range(1, 41)
_YEARS, _CLAIMS, _SHARES = (1, 2, 3, 5, 10), (0, 1, 2, 3), (0.1, 0.5, 0.9)


def long_run(model: Model, poisson_mean: float) -> LongRunCredibility:
    """Follow the credibility of a policy at the mean prior frequency over forty years."""
    assert model.fit
    frequency = model.fit.expected_claims / model.fit.exposure / model.calibration
    if model.fits_dispersion:  # its expected claims are after credibility
        frequency = poisson_mean / model.poisson_level
    credibility = without_decay = [typical_credibility(model, frequency, years) for years in _LONG_RUN]
    if model.decay:
        lasting = model.model_copy(update={"decay": None})
        without_decay = [typical_credibility(lasting, frequency, years) for years in _LONG_RUN]
    return LongRunCredibility(
        prior_frequency=frequency, years=list(_LONG_RUN), credibility=credibility, without_decay=without_decay
    )


def bonus_malus_table(model: Model, curves: VarianceCurves) -> BonusMalusTable | None:
    """Tabulate the coefficients. There is no table where a claim's type or its amount matters."""
    if model.claim_types or model.outcome.is_amount:
        return None
    cumulated = np.cumsum(curves.exposure)
    places = np.searchsorted(cumulated, np.array(_SHARES) * cumulated[-1])
    frequencies = [curves.prior_frequency[place] for place in places]
    histories = [[0] * (years - 1) + [claims] for years in _YEARS for claims in _CLAIMS]
    billed = [
        np.broadcast_to(typical(model, np.array(frequencies), x).coefficient, len(places)) for x in histories
    ]
    table = np.transpose(billed).reshape(len(places), len(_YEARS), len(_CLAIMS)).tolist()
    return BonusMalusTable(prior_frequency=frequencies, years=_YEARS, claims=_CLAIMS, coefficient=table)
