"""The Bates-Neyman test asks whether having a claim changes the chance of the next.

If it does not, then whatever the hidden risk, the claim of a policy with exactly one falls uniformly over
the policy's cumulated expected claims. Single claims come early if a claim makes people careful.
"""

import math

import numpy as np
import polars as pl
from pydantic import Field

from core.errors import Notice
from core.frozen import Frozen
from core.history.periods import History
from core.model import Model
from core.numerics.arrays import Floats, sums
from core.numerics.shards import Shards, total
from core.options import TrainingOptions
from core.tariff.estimation.cells import training_rows

_BINS = 4000
_FEW = 30


class CurvePoint(Frozen):
    position: float
    share: float = Field(description="Of the claims, up to this position. Equal to it if nothing changes.")


class BatesNeyman(Frozen):
    policies: int = Field(description="Those with exactly one claim, whose place in time is known.")
    statistic: float = Field(description="Kolmogorov-Smirnov, against the uniform law.")
    p_value: float
    mean_position: float = Field(description="Below 0.5 if a claim makes the next less likely.")
    curve: tuple[CurvePoint, ...]
    warnings: tuple[Notice, ...] = ()


def _days(history: History, model: Model, options: TrainingOptions) -> pl.DataFrame:
    """Find where the day of each policy's only claim begins and ends on [0, 1]; null if that is unknown."""
    rows = training_rows(history, model.definition, options)
    assert rows.claims is not None
    periods = rows.periods.filter(pl.col("claims").sum().over("policy_id") == 1).sort("policy_id", "period")
    frequency = pl.Series(model.frequencies(periods).values, nan_to_null=True)
    mu, date = pl.col("mu"), pl.col("date")
    if model.definition.dated:
        last = pl.min_horizontal("end", pl.lit(options.as_of)) if options.as_of else pl.col("end")
        day, days = (date - pl.col("period")).dt.total_days(), (last - pl.col("period")).dt.total_days() + 1
        usable, inside = pl.lit(True), day.is_between(0, days - 1)
    else:
        # A numbered period is taken as that calendar year. A part year could lie anywhere within it.
        day, days = date.dt.ordinal_day() - 1, date.dt.is_leap_year().cast(pl.Int64) + 365
        usable, inside = (pl.col("exposure") - 1).abs() < 0.01, date.dt.year() == pl.col("period")
    placed = periods.with_columns(mu=pl.Series(model.prior.exposures(periods)) * frequency).with_columns(
        before=(mu.cum_sum() - mu).over("policy_id"),
        whole=mu.sum().over("policy_id"),
        known=(usable & mu.is_not_null()).all().over("policy_id"),
    )
    dates = rows.claims.select("policy_id", "period", "date").unique(["policy_id", "period"], keep="none")

    def position(lived: pl.Expr) -> pl.Expr:
        return pl.when(pl.col("known") & inside).then(
            (pl.col("before") + mu * lived / days) / pl.col("whole")
        )

    return (
        placed.filter(pl.col("claims") == 1)
        .join(dates, on=["policy_id", "period"], how="left")
        .select(start=position(day), end=position(day + 1))
    )


def _sums(history: History, model: Model) -> tuple[Floats, float, int, int]:
    """Return the claims up to each bin's edge, the sum of their positions, their count, and the unplaced."""
    if history.claims is None:
        return np.zeros(_BINS + 1), 0.0, 0, 0
    days = _days(history, model, model.options or TrainingOptions())
    start, end = days.drop_nulls().to_numpy().astype(float).T
    # Each claim is spread over its day. As a point, whole days alone would fail a large portfolio's test.
    slope = 1 / np.maximum(end - start, 1e-7)

    def ramps(corner: Floats) -> Floats:
        first = np.ceil(corner * _BINS).astype(np.int64).clip(0, _BINS)
        slopes, offsets = (np.cumsum(sums(first, each, _BINS + 1)) for each in (slope, slope * corner))
        return np.asarray(slopes * np.linspace(0, 1, _BINS + 1) - offsets)

    below = ramps(start) - ramps(start + 1 / slope)
    return below, float((start + end).sum() / 2), len(start), len(days) - len(start)


def bates_neyman(model: Model, shards: Shards[History]) -> BatesNeyman | None:
    """Run the test on the periods that `model` was trained on. Return None if no claim can be placed."""
    from scipy.special import kolmogorov

    below, positions, policies, left_out = total(shards.map(_sums, model))
    if not policies:
        return None
    edges, shares = np.linspace(0, 1, _BINS + 1), np.clip(below / policies, 0, 1)
    statistic, root = float(np.abs(shares - edges).max()), math.sqrt(policies)
    warnings = []
    if left_out:
        message = (
            f"{left_out} policies with one claim are left out of the Bates-Neyman test: the claim has no "
            "date within its period, or a numbered period is not a whole calendar year."
        )
        warnings.append(Notice(code="claims_not_placed", message=message))
    if policies < _FEW:
        message = f"The Bates-Neyman test rests on only {policies} policies, so it can show little."
        warnings.append(Notice(code="few_policies", message=message))
    return BatesNeyman(
        policies=policies,
        statistic=statistic,
        p_value=float(kolmogorov(statistic * (root + 0.12 + 0.11 / root))),  # Stephens's correction
        mean_position=positions / policies,
        curve=tuple(CurvePoint(position=edges[i], share=shares[i]) for i in range(0, _BINS + 1, _BINS // 50)),
        warnings=tuple(warnings),
    )
