"""Estimates the variance of a member's hidden risk, and the part of it that its group shares."""

import numpy as np
import polars as pl

from core.errors import Notice
from core.history.periods import History
from core.history.rows import rows_of
from core.model import Model
from core.numerics.shards import Shards, total
from core.risk.parameters import Groups
from core.training.parts.moments import link_scales, own_moments


def _moments(history: History, model: Model, decays: bool) -> tuple[float, ...]:
    """The sums of the member's variance, then the two of the group's."""
    rows = rows_of(history)
    priors = model.prior.many(rows)
    scale, both = link_scales(model, priors), pl.col("r", "mu")
    residuals = {"r": priors.claims - priors.expected, "mu": priors.expected * np.sqrt(scale)}
    # The products of different members: the square of the sum, less the squares.
    products = (
        pl.DataFrame({"group": rows.table["group"], "policy": rows.policy, **residuals})
        .drop_nulls("group")
        .group_by("group", "policy", maintain_order=True)
        .agg(both.sum())
        .group_by("group", maintain_order=True)
        .agg(both.sum() ** 2 - (both**2).sum(), size=pl.len())
        .filter(pl.col("size") > 1)
    )
    own = own_moments(rows.policy, priors.expected[:, None], priors.claims[:, None], scale, decays=decays)
    return *(each.item() for each in own), *products.select(both.sum()).row(0)


def with_groups(model: Model, rows: Shards[History], *, decays: bool) -> Model:
    """Adds `groups` to a model, estimated on the `rows` that it was trained on."""
    excess, of_shared, of_own, shared, crossed = total(rows.map(_moments, model, decays))
    raw_group = shared / crossed if crossed > 0 else 0.0
    raw_member = (excess - max(raw_group, 0.0) * (of_shared - of_own)) / of_own
    member = max(raw_member, 0.0) if model.link.constant != 0 else 0.0
    groups = Groups(member_variance=member, group_variance=min(max(raw_group, 0.0), member))
    estimates = f"is estimated at {raw_group:.4g}, and a member's variance at {raw_member:.4g}"
    if not crossed > 0:
        said = {"no_group_effect": "No group has two members, so each member is rated on its own claims."}
    elif not groups.group_variance:
        said = {"no_group_effect": f"The members' covariance {estimates}. No member informs another."}
    elif raw_group > member:
        said = {"group_variance_capped": f"The members' covariance {estimates}. They share all their risk."}
    else:
        said = {}
    warnings = (Notice(code=code, message=message) for code, message in said.items())
    return model.model_copy(update={"groups": groups}).with_warnings(*warnings)
