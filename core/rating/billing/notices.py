"""What a quote says about its bill."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from core.errors import Notice
from core.history.periods import Period
from core.model import Model
from core.risk.batch import Batch
from core.rules.counted import FAULTLESS_CLAIM_COUNTED
from core.tariff.evaluation import notes

REPLAYED = Notice(
    code="previous_coefficient_replayed",
    message="The term before has no `billed_coefficient`, so its renewals were replayed under this model.",
)
KEPT = Notice(
    code="coefficient_kept",
    message="The quoted day lies inside a term, which keeps its coefficient until the next renewal.",
)


def faultless_claims(model: Model, rated: Sequence[Period]) -> list[Notice]:
    """The note for a quote that counts a claim without fault. A scale never does."""
    for row in rated:
        for claim in row.claim_details:
            if claim.fault_share == 0 and not model.contract.scale:
                return [FAULTLESS_CLAIM_COUNTED]
    return []


def faultless_notes(model: Model, batch: Batch) -> list[pl.DataFrame]:
    """The same note, on each such quote of a batch."""
    rows = batch.priors.rows
    if model.contract.scale or rows.claims is None or not (rows.claims["fault_share"] == 0).any():
        return []
    assert rows.listed is not None
    faultless = np.bincount(rows.listed.filter(fault_share=0)["row"], minlength=rows.table.height)
    found = batch.count(faultless) > 0
    return notes(found, found, lambda _: FAULTLESS_CLAIM_COUNTED)
