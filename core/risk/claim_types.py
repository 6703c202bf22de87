"""How a period's claims are split among the claim types, and what a quote says of each."""

import numpy as np
from pydantic import Field

from core.errors import Notice
from core.numerics.arrays import Floats
from core.risk.base import Coefficient

UNTYPED = Notice(
    code="claim_types_incomplete",
    message="A period's claims of the types that the model knows do not add up to its count of claims. Those "
    "missing are shared among the types by prior frequency; an excess is scaled down to the count.",
)


def completed(typed: Floats, claims: Floats, frequencies: Floats) -> Floats:
    """Completes the counts by type, so that they add up to each period's claims."""
    known = typed.sum(axis=-1)
    kept = np.minimum(claims, known) / np.maximum(known, 1)
    missing = np.maximum(claims - known, 0) / frequencies.sum(axis=-1)
    return np.asarray(typed * kept[..., None] + frequencies * missing[..., None])


class TypeQuote(Coefficient):
    """One claim type's part of a quote."""

    prior_frequency: float
    posterior_frequency: float
    claims: float
    expected_claims: float
    contributions: dict[str, float] = Field(description="What each type's history adds to this coefficient.")
