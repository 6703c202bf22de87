"""Warns of a cap that binds on the totals of periods, which charges small risks for large ones."""

import numpy as np

from core.errors import Notice
from core.history.amounts import period_amounts
from core.history.periods import History
from core.history.rows import rows_of
from core.model import Model
from core.numerics.arrays import Floats, sums
from core.numerics.shards import Shards

_UNEVEN = 5.0  # the largest volume over the smallest


def _policies(history: History, cap: float) -> Floats:
    """For each policy: its largest volume, its whole volume and capped amount, and what its totals lost."""
    rows = rows_of(history)
    capped = period_amounts(rows, cap).capped
    cut = period_amounts(rows, None).capped - capped
    if rows.listed is not None:  # these periods are capped claim by claim
        cut[rows.listed.drop_nulls("cost")["row"].to_numpy()] = 0
    size = np.maximum.reduceat(rows["exposure"], rows.firsts[:-1]) if rows.policies else np.zeros(0)
    return np.array([size, *(sums(rows.policy, x, rows.policies) for x in (rows["exposure"], capped, cut))])


def with_cap_checked(model: Model, rows: Shards[History]) -> Model:
    """Warns with two loaded rates: that of the policies of up to the mean size, and that of the others."""
    if not model.cap or model.definition.exposure_kind != "volume":
        return model
    size, volume, capped, cut = np.hstack(rows.map(_policies, model.cap))
    if not cut.any() or size.max() <= _UNEVEN * size.min():
        return model
    sides = size <= size.mean(), size > size.mean()
    small, large = (model.excess_load * capped[side].sum() / volume[side].sum() for side in sides)
    message = (
        f"The cap binds on whole periods, whose volumes differ {size.max() / size.min():,.0f}-fold, so "
        f"small risks pay for large ones: volumes up to {size.mean():,.2f} get a rate of {small:.3g}, and "
        f"larger ones {large:.3g}. List the claims with their `cost`, so that each is capped, or leave "
        "`cap` out."
    )
    return model.with_warnings(Notice(code="cap_on_totals", message=message))
