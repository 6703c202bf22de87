"""Actual against expected claims, period by period, each predicted from earlier claims only.

Were the model right, a row's error would have the variance `m + (μ × standard error)² × coefficient`:
Poisson chance, and what its history leaves unknown of its hidden risk. That is exact for a gamma risk, whose
posterior variance grows with its mean. The errors of one policy's successive predictions are uncorrelated,
but those of a group's members are not, and all rows share the error in the tariff's level.
"""

import datetime as dt
import math
from typing import Any

import polars as pl

from core.errors import InputError, Notice
from core.evidence.intervals import Interval, ratio
from core.evidence.outcomes import MonitoredPeriod, Monitoring
from core.history.periods import History, When
from core.model import Model
from core.numerics.shards import Shards
from core.rating.renewal import one_step_ahead
from core.risk.parameters import Groups
from core.risk.solver import discounted, predict_group


def _shared_variance(rows: pl.DataFrame, groups: Groups) -> pl.DataFrame:
    """By year, twice the covariances between different members of a group."""
    members = (
        rows.filter(pl.col("group").is_not_null())
        .group_by("year", "group", "policy_id")
        .agg(pl.col("prior").sum(), pl.col("past_expected").min())
    )
    evidence, stake = discounted(groups, members["past_expected"].to_numpy(), members["prior"].to_numpy())
    sums = (
        members.with_columns(evidence=pl.Series(evidence), stake=pl.Series(stake))
        .group_by("year", "group")
        .agg(pl.col("evidence").sum(), pairs=pl.col("stake").sum() ** 2 - (pl.col("stake") ** 2).sum())
    )
    known = sums["evidence"].to_numpy()
    return sums.select("year", variance=sums["pairs"] * predict_group(groups, known, known).error_variance)


def _sums(history: History, model: Model, as_of: dt.date | None) -> tuple[pl.DataFrame, float]:
    """Sums by year, and this shard's part of the variance of the claims that were trained on."""
    period, rated = pl.col("period"), pl.col("error").is_null()
    last = _last_trained(model)
    rows = one_step_ahead(model, history, as_of=as_of).filter(pl.col("exposure") > 0)
    rows = rows.with_columns(
        year=(period.dt.year() if model.definition.dated else period).cast(pl.Int64),
        prior=model.calibration * pl.col("exposure") * pl.col("prior_frequency"),
        trained=pl.lit(False) if last is None else period <= last,
    )
    refused = rows.filter(~rated).group_by("year").agg(left_out=pl.len())
    rows = rows.filter(rated).with_columns(expected=pl.col("exposure") * pl.col("posterior_frequency"))
    unknown = (pl.col("prior") * pl.col("standard_error")) ** 2 * pl.col("coefficient")
    by_year = rows.group_by("year").agg(
        pl.col("exposure", "claims", "expected", "prior", "trained").sum(),
        rows=pl.len(),
        variance=(pl.col("expected") + unknown).sum(),
        # Experience rating corrects a wrong level, up to the credibility.
        stake=(pl.col("prior") * (1 - pl.col("credibility"))).sum(),
    )
    tables = [by_year, refused, *([_shared_variance(rows, model.groups)] if model.groups else [])]

    seen = rows.filter("trained")
    deviation = seen["prior"] * model.hidden_variance(seen["prior_frequency"].to_numpy()) ** 0.5
    hidden = seen.select("policy_id", deviation=deviation).group_by("policy_id").sum()["deviation"]
    return pl.concat(tables, how="diagonal_relaxed"), float(seen["prior"].sum()) + float((hidden**2).sum())


def _last_trained(model: Model) -> When | None:
    return model.fit.last_period if model.fit else None


def _range(mean: float, variance: float) -> Interval:
    """Of a count, from the gamma with these moments, which keeps the skew of a small book."""
    from scipy.special import gammaincinv

    if mean <= 0:
        return Interval(low=0, high=0)
    low, high = gammaincinv(mean**2 / variance, [0.025, 0.975]) * variance / mean
    return Interval(low=math.floor(low), high=math.ceil(high))


def _period(sums: dict[str, Any], level_variance: float) -> MonitoredPeriod:
    actual, expected = sums["claims"], sums["expected"]
    from_level = 0.0 if sums["trained"] else level_variance * sums["stake"] ** 2
    likely = _range(expected, sums["variance"] + from_level)
    return MonitoredPeriod(
        period=sums["year"],
        in_training=sums["trained"] > 0,
        rows=sums["rows"],
        left_out=sums["left_out"],
        exposure=sums["exposure"],
        actual=actual,
        expected=expected,
        expected_interval=likely,
        prior_expected=sums["prior"],
        actual_over_expected=ratio(actual, expected),
        actual_over_expected_interval=(
            Interval(low=likely.low / expected, high=likely.high / expected) if expected else None
        ),
        alert=not likely.low <= actual <= likely.high,
    )


def _findings(periods: list[MonitoredPeriod]) -> list[Notice]:
    new = [period for period in periods if not period.in_training]
    found = [
        Notice(
            code="claims_above_expected" if period.actual > period.expected else "claims_below_expected",
            message=f"Period {period.period} has {period.actual:,} claims where {period.expected:,.0f} were "
            f"expected ({period.actual / period.expected - 1:+z.1%}), outside the likely range of "
            f"{period.expected_interval.low:,.0f} to {period.expected_interval.high:,.0f}. "
            + (
                "Consider a refit." if period.actual > period.expected else "If all its claims are in, refit."
            ),
        )
        for period in new
        if period.alert
    ]
    if not new:
        message = "The model was trained on all these periods, so none is yet a test of it."
        found.append(Notice(code="no_new_periods", message=message))
    elif not found and any(period.rows for period in new):
        message = "Claims are within the likely range in every period that the model was not trained on."
        found.append(Notice(code="claims_as_expected", message=message))
    if left_out := sum(period.left_out for period in periods):
        message = (
            f"{left_out:,} rows are left out because the model cannot rate them, as with a level that it has "
            "not seen. A refit takes them in."
        )
        found.append(Notice(code="rows_left_out", message=message))
    return found


def monitor(model: Model, shards: Shards[History], *, as_of: dt.date | None = None) -> Monitoring:
    """A `Monitoring`."""
    as_of = (as_of or dt.date.today()) if model.definition.dated else None
    parts = shards.map(_sums, model, as_of)
    table = pl.concat([sums for sums, _ in parts], how="diagonal_relaxed").group_by("year").sum().sort("year")
    if table.is_empty():
        raise InputError("no_history", "The portfolio has no period with exposure: import its history first.")
    trained_claims = float(table.filter(pl.col("trained") > 0)["prior"].sum())
    level_is_fitted = model.tariff is not None or model.calibration != 1
    level_variance = (
        ratio(sum(variance for _, variance in parts), trained_claims**2) if level_is_fitted else 0
    )
    periods = [_period(sums, level_variance or 0.0) for sums in table.to_dicts()]
    return Monitoring(findings=_findings(periods), periods=periods, as_of=as_of)
