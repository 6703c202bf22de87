"""How a period's claims and its prior frequency are split among the claim types."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from pydantic import Field

from core.errors import Notice
from core.numerics.arrays import Floats
from core.risk.base import Coefficient
from core.risk.parameters import ClaimType
from core.risk.prior import Prior, PriorRows
from core.tariff.evaluation import NO_NOTES

UNTYPED = Notice(
    code="claim_types_incomplete",
    message="A period's claims of the types that the model knows do not add up to its count of claims. Those "
    "missing are shared among the types by prior frequency; an excess is scaled down to the count.",
)


def completed(typed: Floats, claims: Floats, frequencies: Floats) -> Floats:
    """Completes the counts by type, so that they add up to each period's claims."""
    known = typed.sum(axis=1)
    kept = np.minimum(claims, known) / np.maximum(known, 1)
    missing = np.maximum(claims - known, 0) / frequencies.sum(axis=1)
    return np.asarray(typed * kept[:, None] + frequencies * missing[:, None])


class TypeQuote(Coefficient):
    """One claim type's part of a quote."""

    prior_frequency: float
    posterior_frequency: float
    claims: float
    expected_claims: float
    contributions: dict[str, float] = Field(description="What each type's history adds to this coefficient.")


def type_frequencies(
    priors: PriorRows, types: Sequence[ClaimType], calibration: float
) -> tuple[Floats, pl.DataFrame]:
    """A column of prior frequencies for each type, and the errors of the rows that cannot be rated."""
    frequencies, errors = np.empty((len(priors.frequency), len(types))), [NO_NOTES]
    for j, each in enumerate(types):
        if each.tariff:
            found = each.tariff.frequencies(priors.rows.table)
            frequencies[:, j] = np.nan_to_num(found.values, nan=1.0)
            errors.append(found.errors)
        else:
            frequencies[:, j] = (each.share or 0.0) * calibration * priors.frequency
    return frequencies, pl.concat(errors)


def prior_by_type(prior: Prior, types: Sequence[ClaimType], calibration: float) -> list[float]:
    """One period's prior frequency for each type, as `type_frequencies` gives them for a table."""
    return [
        each.tariff.frequency(prior.factors)
        if each.tariff
        else (each.share or 0.0) * calibration * prior.frequency
        for each in types
    ]
