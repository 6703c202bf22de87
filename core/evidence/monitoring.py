"""Monitoring compares each period's claims with those expected of it from earlier claims only.

Were the model right, a row's error would have the variance `m + μ² × posterior variance`: Poisson chance, and
what its history leaves unknown of its hidden risk. The errors of one policy's successive predictions are
uncorrelated, but those of a group's members are not, and all rows share the error in the tariff's level.
"""

import datetime as dt
import math
from collections.abc import Iterator

import polars as pl

from core.errors import InputError, Notice
from core.evidence.backtests.folds import one_step_rows
from core.evidence.intervals import Interval, ratio
from core.evidence.outcomes import MonitoredPeriod, Monitoring
from core.history.calendar import day_observed
from core.history.periods import History
from core.model import Model
from core.numerics.shards import Shards


def _sums(history: History, model: Model, as_of: dt.date | None) -> tuple[pl.DataFrame, float]:
    """Return a shard's sums by year, and its part of the variance of the claims that were trained on."""
    period, rated, risk = pl.col("period"), pl.col("error").is_null(), model.risk
    rows = one_step_rows(model, history, None, as_of).with_columns(
        year=(period.dt.year() if model.definition.dated else period).cast(pl.Int64),
        trained=period <= model.fit.last_period if model.fit else pl.lit(False),
    )
    bare = rows
    if model.rules or model.bounds:
        bare = one_step_rows(model.model_copy(update={"rules": None, "bounds": None}), history, None, as_of)
    rows = rows.with_columns(
        bare=pl.col("prior") * bare["coefficient"].fill_null(rows["unbounded_coefficient"])
    )
    refused = rows.filter(~rated).group_by("year").agg(left_out=pl.len())
    rows = rows.filter(rated).with_columns(expected=pl.col("prior") * pl.col("coefficient"))
    unknown = risk.posterior_variance(pl.col("unbounded_coefficient"), pl.col("standard_error"))
    by_year = rows.group_by("year").agg(
        pl.col("exposure", "claims", "expected", "bare", "prior", "trained").sum(),
        rows=pl.len(),
        variance=(model.dispersion * pl.col("expected") + pl.col("prior") ** 2 * unknown).sum(),
        # Experience rating corrects a wrong level, up to the credibility.
        stake=(pl.col("prior") * (1 - pl.col("credibility"))).sum(),
    )
    if risk.rates_groups:
        shared = [risk.shared_variance(rows.filter(year=year)) for year in by_year["year"]]
        by_year = by_year.with_columns(pl.col("variance") + pl.Series(shared, dtype=pl.Float64))

    seen = rows.filter("trained").with_columns(past_expected=0.0)
    deviation = seen["prior"] * risk.variance(seen["prior_frequency"].to_numpy()) ** 0.5
    hidden = seen.select("policy_id", deviation=deviation).group_by("policy_id").sum()["deviation"]
    variance = (
        model.dispersion * float(seen["prior"].sum()) + float((hidden**2).sum()) + risk.shared_variance(seen)
    )
    return pl.concat([by_year, refused], how="diagonal_relaxed"), variance


def _range(mean: float, variance: float, whole: bool) -> Interval:
    """Return the likely range of an outcome, from the gamma with these moments, which keeps its skew."""
    from scipy.special import gammaincinv

    if mean <= 0:
        return Interval(low=0, high=0)
    low, high = gammaincinv(mean**2 / variance, [0.025, 0.975]) * variance / mean
    return Interval(low=math.floor(low), high=math.ceil(high)) if whole else Interval(low=low, high=high)


def _period(sums: dict[str, float], level_variance: float, amounts: bool) -> MonitoredPeriod:
    actual, expected = sums["claims"], sums["expected"]
    from_level = 0.0 if sums["trained"] else level_variance * sums["stake"] ** 2
    likely = _range(expected, sums["variance"] + from_level, not amounts)
    return MonitoredPeriod(
        period=sums["year"],
        in_training=sums["trained"] > 0,
        rows=sums["rows"],
        left_out=sums["left_out"],
        exposure=sums["exposure"],
        actual=float(actual) if amounts else round(actual),
        expected=expected,
        expected_interval=likely,
        expected_without_rules=sums["bare"],
        actual_over_expected_without_rules=ratio(actual, sums["bare"]),
        prior_expected=sums["prior"],
        actual_over_expected=ratio(actual, expected),
        actual_over_expected_interval=(
            Interval(low=likely.low / expected, high=likely.high / expected) if expected else None
        ),
        alert=not likely.low <= actual <= likely.high,
    )


def _findings(periods: list[MonitoredPeriod]) -> Iterator[Notice]:
    new = [period for period in periods if not period.in_training]
    for period in (alerts := [period for period in new if period.alert]):
        likely, above = period.expected_interval, period.actual > period.expected
        advice = "Consider a refit." if above else "If all its claims are in, refit."
        found = (
            f"{period.actual:,} claims"
            if isinstance(period.actual, int)
            else f"claims of {period.actual:,.0f}"
        )
        message = (
            f"Period {period.period} has {found} where {period.expected:,.0f} were "
            f"expected ({period.actual / period.expected - 1:+z.1%}), outside the likely range of "
            f"{likely.low:,.0f} to {likely.high:,.0f}. {advice}"
        )
        yield Notice(code="claims_above_expected" if above else "claims_below_expected", message=message)
    if not new:
        message = "The model was trained on all these periods, so none is yet a test of it."
        yield Notice(code="no_new_periods", message=message)
    elif not alerts and any(period.rows for period in new):
        message = "Claims are within the likely range in every period that the model was not trained on."
        yield Notice(code="claims_as_expected", message=message)
    if left_out := sum(period.left_out for period in periods):
        message = (
            f"{left_out:,} rows are left out because the model cannot rate them, as with a level that it has "
            "not seen. A refit takes them in."
        )
        yield Notice(code="rows_left_out", message=message)


def monitor(model: Model, shards: Shards[History], *, as_of: dt.date | None = None) -> Monitoring:
    """Compare every period of the stored history with what the model expected of it."""
    as_of = day_observed(model.definition, as_of)
    parts = shards.map(_sums, model, as_of)
    table = pl.concat([sums for sums, _ in parts], how="diagonal_relaxed").group_by("year").sum().sort("year")
    if table.is_empty():
        raise InputError("no_history", "The portfolio has no period with exposure: import its history first.")
    trained_claims = float(table.filter(pl.col("trained") > 0)["prior"].sum())
    level_is_fitted = trained_claims and (model.tariff is not None or model.calibration != 1)
    level_variance = sum(variance for _, variance in parts) / trained_claims**2 if level_is_fitted else 0.0
    periods = [_period(sums, level_variance, model.outcome.is_amount) for sums in table.to_dicts()]
    return Monitoring(findings=list(_findings(periods)), periods=periods, as_of=as_of)
