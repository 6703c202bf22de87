"""Estimates the variance of a member's hidden risk, and the part of it that its group shares."""

import polars as pl

from core.errors import Notice
from core.history.periods import History
from core.history.rows import rows_of
from core.model import Model
from core.numerics.shards import Shards, total
from core.risk.parameters import Groups


def _moments(history: History, model: Model) -> tuple[float, float, float, float]:
    """The two sums of the member's variance, then those of the group's."""
    rows = rows_of(history)
    priors = model.prior.many(rows)
    periods = pl.DataFrame(
        {"group": rows.table["group"], "policy": rows.policy, "n": priors.claims, "mu": priors.expected}
    ).with_columns(r=pl.col("n") - pl.col("mu"))
    members = periods.group_by("policy", maintain_order=True).agg(pl.col("n", "r", "mu").sum())
    both = pl.col("r", "mu")
    # The products of different members: the square of the sum, less the squares.
    products = (
        periods.drop_nulls("group")
        .group_by("group", "policy", maintain_order=True)
        .agg(both.sum())
        .group_by("group", maintain_order=True)
        .agg(both.sum() ** 2 - (both**2).sum(), size=pl.len())
        .filter(pl.col("size") > 1)
    )
    own = members.select((pl.col("r") ** 2 - pl.col("n")).sum(), (pl.col("mu") ** 2).sum())
    excess, squares, shared, crossed = *own.row(0), *products.select(both.sum()).row(0)
    return excess, squares, shared, crossed


def with_groups(model: Model, rows: Shards[History]) -> Model:
    """Adds `groups` to a model, estimated on the `rows` that it was trained on."""
    excess, squares, shared, crossed = total(rows.map(_moments, model))
    raw_member, raw_group = excess / squares, shared / crossed if crossed > 0 else 0.0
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
    return model.model_copy(update={"groups": groups, "warnings": (*model.warnings, *warnings)})
