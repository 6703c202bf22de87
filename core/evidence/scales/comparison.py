"""This module finds who pays more or less under a scale than under the fitted coefficient.

A scale drifts, and insurers answer by raising the base premium. So the scale is first rebased to collect
what the fitted coefficient does, with each policy's premium taken as proportional to its prior frequency.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from core.evidence.scales.renewal import RatedShard
from core.evidence.scales.results import ChangeBand, ScaleComparison, Segment
from core.history.periods import factor_column
from core.numerics.shards import Shards

_MATERIAL = 0.05
_CHANGES = (-0.5, -0.25, -0.1, -_MATERIAL, _MATERIAL, 0.1, 0.25, 0.5, 1.0)
_MOST_CLAIMS, _MOST_YEARS, _MOST_FACTOR_LEVELS = 5, 10, 50


def _band(value: pl.Expr, edges: Sequence[float]) -> pl.Expr:
    return pl.sum_horizontal(value * 0, *(value > edge for edge in edges)).cast(pl.Int64)


def _income(shard: RatedShard) -> tuple[float, float]:
    frequency, fitted, scale = shard.rated.select("prior_frequency", "fitted", "coefficient").to_numpy().T
    return frequency @ fitted, frequency @ scale


def _change(rebasing: float) -> pl.Expr:
    return rebasing * pl.col("coefficient") / pl.col("fitted") - 1


def policy_changes(shard: RatedShard, rebasing: float) -> pl.DataFrame:
    """Tabulate each policy's level and change. One that the model cannot rate still has its level."""
    return shard.rows.select(
        "policy_id",
        "period",
        "level",
        scale_coefficient="coefficient",
        fitted_coefficient="fitted",
        prior_frequency="prior_frequency",
        change=_change(rebasing),
        error="error",
    )


def _segment_sums(shard: RatedShard, rebasing: float, edges: list[float]) -> dict[str, pl.DataFrame]:
    rated, frequency, change = shard.rated, pl.col("prior_frequency"), _change(rebasing)
    keys = {
        "overall": _band(frequency, []),
        "change": _band(change, _CHANGES),
        "level": pl.col("level"),
        "claims": pl.col("claims").clip(upper_bound=_MOST_CLAIMS),
        "years": pl.col("years").round().clip(upper_bound=_MOST_YEARS).cast(pl.Int64),
        "prior_frequency": _band(frequency, edges),
    } | {name: pl.col(name) for name in rated.columns if name.startswith(factor_column(""))}
    return {
        name: rated.group_by(key=key).agg(
            policies=pl.len(),
            weight=frequency.sum(),
            scale=(frequency * pl.col("coefficient")).sum(),
            fitted=(frequency * pl.col("fitted")).sum(),
            more=(change > _MATERIAL).sum(),
            less=(change < -_MATERIAL).sum(),
        )
        for name, key in keys.items()
    }


def _frequency_labels(edges: list[float]) -> dict[object, str]:
    if not edges:
        return {0: "all"}
    between: dict[object, str] = {i: f"{edges[i - 1]:g} to {edges[i]:g}" for i in range(1, len(edges))}
    return {0: f"up to {edges[0]:g}", **between, len(edges): f"over {edges[-1]:g}"}


def _count_labels(most: int) -> dict[object, str]:
    return {count: str(count) if count < most else f"{most} or more" for count in range(most + 1)}


def compare(
    shards: Shards[RatedShard], levels: Sequence[str], frequency_edges: list[float]
) -> ScaleComparison:
    fitted, scale = np.sum(shards.map(_income), axis=0)
    rebasing = float(fitted / scale)
    parts = shards.map(_segment_sums, rebasing, frequency_edges)
    sums = {
        name: {
            row["key"]: row
            for row in pl.concat([part[name] for part in parts]).group_by("key").sum().iter_rows(named=True)
        }
        for name in parts[0]
    }

    def segments(name: str, labels: dict[object, str]) -> tuple[Segment, ...]:
        return tuple(
            Segment(
                label=label,
                policies=row["policies"],
                scale_coefficient=row["scale"] / row["weight"],
                fitted_coefficient=row["fitted"] / row["weight"],
                change=rebasing * row["scale"] / row["fitted"] - 1,
                pay_more=row["more"] / row["policies"],
                pay_less=row["less"] / row["policies"],
            )
            for key, label in labels.items()
            if (row := sums[name].get(key))
        )

    prefix = factor_column("")
    return ScaleComparison(
        rebasing=rebasing,
        overall=segments("overall", {0: "all"})[0],
        changes=tuple(
            ChangeBand(lower=lower, upper=upper, policies=sums["change"].get(band, {}).get("policies", 0))
            for band, (lower, upper) in enumerate(zip((None, *_CHANGES), (*_CHANGES, None), strict=True))
        ),
        by_level=segments("level", {level: level for level in levels}),
        by_claims=segments("claims", _count_labels(_MOST_CLAIMS)),
        by_years=segments("years", _count_labels(_MOST_YEARS)),
        by_prior_frequency=segments("prior_frequency", _frequency_labels(frequency_edges)),
        by_factor={
            name.removeprefix(prefix): segments(name, {level: level for level in sorted(rows)})
            for name, rows in sums.items()
            if name.startswith(prefix) and len(rows) <= _MOST_FACTOR_LEVELS
        },
    )
