"""The sums from which the variances of groups and of claim types are estimated, with the link in them."""

from typing import NamedTuple

import numpy as np

from core.history.periods import History
from core.history.rows import rows_of
from core.model import Model
from core.numerics.arrays import Floats, Ints, sums
from core.numerics.shards import Shards, total
from core.risk.prior import PriorRows


class OwnMoments(NamedTuple):
    """Sums over pairs of a policy's periods, for each two types. The mean of `excess` is `B` times the
    group's share of `shared`, plus the member's share of `own`.
    """

    excess: Floats  # r r, less the claims where the two types are one
    shared: Floats  # μ μ √(g g)
    own: Floats  # μ μ min(g, g)


def link_scales(model: Model, priors: PriorRows) -> Floats:
    """Each row's `g`: how far the link raises or lowers the variances of types and groups there."""
    return priors.variance / model.link_scale if model.link_scale else np.ones(len(priors.variance))


def own_moments(policy: Ints, expected: Floats, claims: Floats, scale: Floats, *, decays: bool) -> OwnMoments:
    """Adds up one shard. `expected` and `claims` have a column for each type.

    A risk that decays has less variance over a policy's years than in one, so then each period stands alone.
    """
    unit = np.arange(len(policy)) if decays else policy
    residuals, loadings = (
        np.array([sums(unit, column, 0) for column in each.T])
        for each in (claims - expected, expected * np.sqrt(scale)[:, None])
    )
    own = shared = loadings @ loadings.T
    if not decays and (scale != 1).any():
        # In falling order of g, a period's own g is the smaller one in its pair with any before it.
        order = np.lexsort((-scale, policy))
        policy, expected, scale = policy.take(order), expected[order], scale.take(order)
        running = expected.cumsum(axis=0) - expected
        earlier = running - running[policy.searchsorted(policy)]
        half = (expected * scale[:, None]).T @ (earlier + expected / 2)
        own = half + half.T
    return OwnMoments(residuals @ residuals.T - np.diag(claims.sum(axis=0)), shared, own)


def _link_sums(history: History, model: Model) -> tuple[float, float]:
    priors = model.prior.many(rows_of(history))
    return float(priors.expected**2 @ priors.variance), float(priors.expected @ priors.expected)


def with_link_scale(model: Model, rows: Shards[History]) -> Model:
    """Lets the link shape the variances of types and groups, which then hold at its weighted mean."""
    weighted, squares = total(rows.map(_link_sums, model))
    return model.model_copy(update={"link_scale": weighted / squares or None})
