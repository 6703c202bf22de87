"""This module rates the policies of one renewal twice: on a scale, and with the fitted model."""

import datetime as dt
from collections import Counter
from dataclasses import dataclass

import polars as pl

from core.errors import InputError
from core.history.calendar import Latest, Window, after, day_observed, latest, latest_of
from core.history.earning import check_when, earned
from core.history.periods import History, factor_column
from core.history.reading import read_rows
from core.history.rows import rows_of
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
    look_back: bool = True,
) -> Renewal:
    """Rate one renewal, by default the next, under the scale and under the model."""
    if period is not None:
        check_when(period, model.definition)
    as_of, next_only = day_observed(model.definition, as_of), window is None
    if period is None and window is None:
        if (last := latest_of(shards.map(_latest, model, as_of)).period) is None:
            raise InputError("nothing_to_analyse", "No period has any exposure yet. Import a history first.")
        if isinstance(first := after(last), int):
            period = first
        else:
            window = first, first + dt.timedelta(days=365)
    return Renewal(
        scale,
        model,
        period,
        window,
        shards.derive(_rate_shard, scale, model, period, window, as_of, look_back, next_only),
    )


def _latest(history: History, model: Model, as_of: dt.date | None) -> Latest:
    return latest(earned(history, model.definition, as_of))


def _rate_shard(
    history: History,
    scale: Scale,
    model: Model,
    period: int | None,
    window: Window | None,
    as_of: dt.date | None,
    look_back: bool,
    next_only: bool,
) -> RatedShard:
    stored = rows_of(history)
    renewal = renew(
        model, stored, period=period, window=window, as_of=as_of, look_back=look_back, next_only=next_only
    ).select("policy_id", "period", "prior_frequency", "error", fitted="coefficient")
    lived = read_rows(stored, as_of, look_back)
    rows = (
        lived.table.join(renewal.select("policy_id", renewal="period"), on="policy_id")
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
