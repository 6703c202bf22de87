"""This module rates the policies of one renewal twice: on a scale, and with the fitted model."""

import datetime as dt
from collections import Counter
from dataclasses import dataclass

import polars as pl

from core.errors import InputError
from core.history.calendar import Window, after, last_observed
from core.history.earning import check_when, earned
from core.history.periods import History, When, factor_column
from core.model import Model
from core.numerics.shards import Shards
from core.rating.renewal import renew
from core.rules.scales.bulk import listed_faults, scale_levels
from core.rules.scales.moves import AT_FAULT
from core.rules.scales.scale import Scale


@dataclass(frozen=True)
class RatedShard:
    """This is one shard of a renewal, with the count of its past claims by fault.

    `rows` has `policy_id`, `period`, `prior_frequency`, `fitted` and `error` from the model; `level` and
    `coefficient` from the scale; the `claims` and `years` of the history; and the categorical factors.
    """

    rows: pl.DataFrame
    faults: Counter[str]

    @property
    def rated(self) -> pl.DataFrame:
        return self.rows.filter(pl.col("error").is_null())


@dataclass(frozen=True)
class Renewal:
    """This is one renewal, rated both on a scale and with a model."""

    scale: Scale
    model: Model
    period: int | None
    window: Window | None
    shards: Shards[RatedShard]


def renew_both_ways(
    scale: Scale,
    model: Model,
    shards: Shards[History],
    *,
    period: int | None = None,
    window: Window | None = None,
    as_of: dt.date | None = None,
) -> Renewal:
    """Rate one renewal, by default the next, under the scale and under the model."""
    if period is not None:
        check_when(period, model.definition)
    if period is None and window is None:
        observed = [last for last in shards.map(_last_observed, model, as_of) if last is not None]
        if not observed:
            raise InputError("nothing_to_analyse", "No period has any exposure yet. Import a history first.")
        if isinstance(first := after(max(observed)), int):
            period = first
        else:
            window = first, first + dt.timedelta(days=365)
    return Renewal(
        scale, model, period, window, shards.derive(_rate_shard, scale, model, period, window, as_of)
    )


def _last_observed(history: History, model: Model, as_of: dt.date | None) -> When | None:
    return last_observed(earned(history, model.definition, as_of).periods)


def _rate_shard(
    history: History,
    scale: Scale,
    model: Model,
    period: int | None,
    window: Window | None,
    as_of: dt.date | None,
) -> RatedShard:
    renewal = renew(model, history, period=period, window=window, as_of=as_of).select(
        "policy_id", "period", "prior_frequency", "error", fitted="coefficient"
    )
    lived = earned(history, model.definition, as_of)
    rows = (
        lived.periods.join(renewal.select("policy_id", renewal="period"), on="policy_id")
        .filter(pl.col("period") <= pl.col("renewal"))
        .sort("policy_id", "period")
    )
    earlier = pl.col("period") < pl.col("renewal")
    past = rows.filter(earlier).select("policy_id", "period", "exposure", "claims")
    coming = renewal.select("policy_id", "period", exposure=0.0, claims=pl.lit(0, pl.Int64))
    levels = scale_levels(scale, History(pl.concat([past, coming]), lived.claims))

    categorical = [factor_column(f) for f, kind in model.definition.factors.items() if kind == "categorical"]
    totals = rows.group_by("policy_id").agg(
        *(pl.col(name).last() for name in categorical),
        claims=pl.col("claims").filter(earlier).sum(),
        years=pl.col("exposure").filter(earlier).sum(),
    )
    policies = renewal.join(levels, on=["policy_id", "period"]).join(totals, on="policy_id")

    faults = Counter("".join(listed_faults(History(past, lived.claims)).values()))
    faults[AT_FAULT] += int(past["claims"].sum()) - faults.total()
    return RatedShard(policies.sort("policy_id"), faults)
