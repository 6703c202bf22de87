"""INAR(1) is a challenger for backtests. It predicts μ + p × (the previous period's n − μ)."""

import datetime as dt

import polars as pl

from core.frozen import Frozen
from core.history.amounts import with_amounts_as_claims
from core.history.earning import earned
from core.history.periods import History
from core.model import Model
from core.numerics.shards import Shards, total
from core.tariff.estimation.cells import training_rows

# A prediction never falls below this share of μ, since a deviance needs it positive.
_FLOOR = 0.05


class Inar(Frozen):
    p: float
    pairs: int


def _with_previous(periods: pl.DataFrame, model: Model, as_of: dt.date | None = None) -> pl.DataFrame:
    """Add `mu`, and `previous`: the n − μ of the period just before, null if there is none."""
    frequency = pl.Series(model.frequencies(periods).values, nan_to_null=True)
    rows = periods.with_columns(
        mu=model.calibration * pl.Series(model.prior.exposures(periods, as_of)) * frequency
    )
    following = pl.col("end") + dt.timedelta(days=1) if model.definition.dated else pl.col("period") + 1
    before = rows.filter(pl.col("exposure") > 0).select(
        "policy_id", period=following, previous=pl.col("claims") - pl.col("mu")
    )
    # Where dated periods overlap, two may end on one day.
    before = before.group_by("policy_id", "period").agg(pl.col("previous").mean())
    return rows.join(before, on=["policy_id", "period"], how="left", maintain_order="left")


def _sums(history: History, model: Model) -> tuple[float, ...]:
    assert model.options
    rows = _with_previous(training_rows(history, model.definition, model.options).periods, model)
    residual, previous = pl.col("claims") - pl.col("mu"), pl.col("previous")
    sums = {"products": (residual * previous).sum(), "squares": (previous**2).sum(), "pairs": pl.len()}
    return rows.drop_nulls(["mu", "previous"]).select(**sums).row(0)


def fit_inar(model: Model, shards: Shards[History]) -> Inar:
    """Estimate p by least squares, over the consecutive periods that `model` was trained on."""
    products, squares, pairs = total(shards.map(_sums, model))
    return Inar(p=products / squares if squares else 0.0, pairs=pairs)


def predict_inar(inar: Inar, model: Model, history: History, as_of: dt.date | None = None) -> pl.DataFrame:
    """Give each `policy_id` and `period` its `predicted` claims, null where the tariff cannot rate it."""
    lived = earned(history, model.definition, as_of, counted=model.claim_rule)
    rows = _with_previous(
        (with_amounts_as_claims(lived, model.cap) if model.outcome.is_amount else lived).periods, model, as_of
    )
    mu = pl.col("mu")
    predicted = (mu + inar.p * pl.col("previous").fill_null(0)).clip(_FLOOR * mu)
    return rows.select(
        "policy_id", "period", predicted=pl.when(pl.col("exposure") > 0).then(predicted).otherwise(mu)
    )
