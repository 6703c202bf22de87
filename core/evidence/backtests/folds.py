"""A fold holds some rows out of training, and predictors are scored on those rows."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from core.evidence.backtests.inar import Inar, predict_inar
from core.evidence.backtests.scoring import Predictions
from core.history.amounts import with_amounts_as_claims
from core.history.calendar import after, calendar_for, is_before
from core.history.definition import Definition
from core.history.earning import earned
from core.history.periods import History, When
from core.history.viewpoint import viewpoint
from core.model import Model
from core.numerics.shards import Progress
from core.options import TrainingOptions
from core.rating.one_step import one_step_ahead, scale_levels
from core.rules.scales.scale import Scale

_KEYS = ["policy_id", "period"]
_TIME_FOLDS = 3
# A coefficient of 0, which a scale or a floor can give, would make one claim's deviance infinite.
_LEAST_COEFFICIENT = 1e-6


@dataclass(frozen=True)
class Fold:
    label: str
    training: pl.Expr
    held_out: pl.Expr
    as_of: dt.date | None  # for the training
    shows_trend: bool = False  # whether it trains on periods a year apart, and holds out a later one


def time_fold(start: When, definition: Definition, as_of: dt.date | None) -> Fold:
    """Hold out one numbered period, or the dated periods that begin in the year from `start`."""
    period = pl.col("period")
    if not isinstance(start, dt.date):
        return Fold(str(start), period < start, period == start, None)
    held_out = (period >= start) & (period < pl.lit(start).dt.offset_by("1y"))
    # Only dated claims tell what a period that runs across the start had earned by then.
    claims = definition.claim_columns
    if definition.columns.claims is None and claims and claims.date:
        as_of = min(as_of or dt.date.today(), start - dt.timedelta(days=1))
    return Fold(start.isoformat(), period < start, held_out, as_of)


def time_folds(observed: Sequence[When], definition: Definition, as_of: dt.date | None) -> list[Fold]:
    """Hold out each of the last periods, or if dated the last years, that has something before it."""
    end, starts = after(observed[-1]), observed[-_TIME_FOLDS:]
    if isinstance(end, dt.date):
        day = min(end.day, 28) if end.month == 2 else end.day
        years = range(max(end.year - _TIME_FOLDS, dt.MINYEAR), end.year)
        starts = [dt.date(year, end.month, day) for year in years]
    return [
        replace(time_fold(start, definition, as_of), shows_trend=_span(observed, start) > 0.99)
        for start in starts
        if is_before(observed[0], start)
    ]


def _span(observed: Sequence[When], start: When) -> float:
    """The years from the first period to the last one before `start`."""
    calendar = calendar_for(start)
    first, last = map(calendar.day, (observed[0], max(each for each in observed if is_before(each, start))))
    return float(calendar.years(last) - calendar.years(first))


def changed(options: TrainingOptions, **changes: object) -> TrainingOptions:
    return TrainingOptions.model_validate(options.model_dump(exclude_unset=True) | changes)


def at_poisson_level(model: Model) -> Model:
    """Return the model with the level that its tariff has alone, which is not one weighted by credibility."""
    return model.model_copy(update={"calibration": model.poisson_level}) if model.fits_dispersion else model


@dataclass(frozen=True)
class Predictor:
    """A predictor multiplies a model's tariff by a coefficient: its own, INAR(1)'s, a scale's, or 1."""

    model: Model
    experience: Inar | Scale | bool = True


def one_step_rows(
    model: Model, history: History, rows: pl.Expr | None, as_of: dt.date | None
) -> pl.DataFrame:
    """Rate the rows that have exposure from earlier claims only. `prior` is what the tariff alone expects."""
    if "external" in history.periods.columns:  # another insurer's periods inform, but are no test
        own = ~pl.col("external").fill_null(False)
        rows = own if rows is None else rows & own
    return one_step_ahead(model, history, rows, viewpoint(model.definition, as_of=as_of)).filter(
        pl.col("exposure") > 0
    )


def _rate(history: History, predictor: Predictor, held_out: pl.Expr, as_of: dt.date | None) -> pl.DataFrame:
    """Give the held-out rows their `prior` and `expected` claims, null where there is no rating."""
    model, experience = predictor.model, predictor.experience
    rows = one_step_rows(model, history, held_out, as_of)
    if model.cap:  # whole amounts are scored, so that models with different caps can be compared
        seen = earned(history, model.definition, as_of, counted=model.claim_rule)
        whole = with_amounts_as_claims(seen, None).periods
        rows = rows.drop("claims").join(whole.select(*_KEYS, "claims"), on=_KEYS, maintain_order="left")
    prior, coefficient = pl.col("prior"), pl.col("coefficient")
    if isinstance(experience, bool):
        coefficient = coefficient if experience else pl.lit(1.0)
    elif isinstance(experience, Inar):
        challenger = predict_inar(experience, model, history, as_of)
        rows = rows.join(challenger, on=_KEYS, how="left", maintain_order="left")
        coefficient = pl.col("predicted") / prior
    else:
        view = viewpoint(model.definition, as_of=as_of)
        levels = scale_levels(experience, model.definition, history, view, model.counted)
        rows = rows.drop("coefficient").join(levels, on=_KEYS, how="left", maintain_order="left")
    prior *= model.excess_load
    expected = prior * coefficient.clip(_LEAST_COEFFICIENT)
    return rows.select(*_KEYS, "exposure", "claims", prior=prior, expected=expected)


def predict(
    history: History, folds: Sequence[Fold], predictors: Sequence[Sequence[Predictor]], as_of: dt.date | None
) -> list[Predictions]:
    """Predict, for each fold and each of its predictors, the rows that all of them can rate."""
    ids = history.periods["policy_id"].unique().sort()
    found = []
    for fold, fitted in zip(folds, predictors, strict=True):
        tables = [_rate(history, predictor, fold.held_out, as_of) for predictor in fitted]
        expected, prior = (np.array([x[name].to_numpy() for x in tables]) for name in ("expected", "prior"))
        kept = np.asarray(np.isfinite(expected).all(axis=0))
        rows = tables[0].filter(kept)
        found.append(
            Predictions(
                policy=ids.search_sorted(rows["policy_id"]).to_numpy().astype(np.int64),
                exposure=rows["exposure"].to_numpy(),
                claims=rows["claims"].to_numpy().astype(np.float64),
                expected=expected[:, kept],
                prior=prior[:, kept],
                left_out=int((~kept).sum()),
            )
        )
    return found


def part_of(progress: Progress, done: float, parts: float) -> Progress:
    """Report the progress through one of several equal parts as progress through the whole."""
    return lambda stage, fraction: progress(stage, min((done + fraction) / parts, 1.0))
