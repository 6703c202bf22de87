"""The policies of one renewal, each with its level on a scale and its fitted coefficient."""

import datetime as dt
from collections import Counter
from dataclasses import dataclass

import polars as pl

from core.earning import earned
from core.history import History, When, factor_column
from core.model import Model
from core.rating import renew
from core.scales.bulk import listed_faults, scale_levels
from core.scales.rules import AT_FAULT
from core.scales.scale import Scale


@dataclass(frozen=True)
class Book:
    """One shard.

    `policies` has `prior_frequency`, `fitted`, `level`, `coefficient`, `claims`, `years` and the categorical
    factors, one row for each policy that the model can rate.
    """

    policies: pl.DataFrame
    unrated: int
    faults: Counter[str]


def last_observed(history: History, model: Model, as_of: dt.date | None) -> When | None:
    periods = earned(history, model.definition, as_of).periods
    last: When | None = periods.select(pl.col("period").filter(pl.col("exposure") > 0).max()).item()
    return last


def book_of(
    history: History,
    scale: Scale,
    model: Model,
    period: int | None,
    window: tuple[dt.date, dt.date] | None,
    as_of: dt.date | None,
) -> Book:
    renewal = renew(model, history, period=period, window=window, as_of=as_of)
    rated = renewal.filter(pl.col("error").is_null()).select(
        "policy_id", "period", "prior_frequency", fitted="coefficient"
    )
    lived = earned(history, model.definition, as_of)
    rows = (
        lived.periods.join(rated.select("policy_id", renewal="period"), on="policy_id")
        .filter(pl.col("period") <= pl.col("renewal"))
        .sort("policy_id", "period")
    )
    earlier = pl.col("period") < pl.col("renewal")
    past = rows.filter(earlier).select("policy_id", "period", "exposure", "claims")
    coming = rated.select("policy_id", "period", exposure=0.0, claims=pl.lit(0, pl.Int64))
    levels = scale_levels(scale, History(pl.concat([past, coming]), lived.claims))

    categorical = [factor_column(f) for f, kind in model.definition.factors.items() if kind == "categorical"]
    totals = rows.group_by("policy_id").agg(
        *(pl.col(name).last() for name in categorical),
        claims=pl.col("claims").filter(earlier).sum(),
        years=pl.col("exposure").filter(earlier).sum(),
    )
    policies = rated.join(levels, on=["policy_id", "period"]).join(totals, on="policy_id")

    faults = Counter("".join(listed_faults(History(past, lived.claims)).values()))
    faults[AT_FAULT] += int(past["claims"].sum()) - faults.total()
    return Book(policies.sort("policy_id").drop("policy_id", "period"), len(renewal) - len(rated), faults)
