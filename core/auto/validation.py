"""Validation scores a set of training options on rows that its fits have not seen."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import polars as pl

from core.errors import BonusMalusError, FitError
from core.evidence.backtests.folds import Fold, changed, one_step_rows, time_fold
from core.evidence.views import selected
from core.history.calendar import after
from core.history.definition import Definition
from core.history.periods import History, When
from core.model import Model
from core.numerics.arrays import Bools, Floats, Ints, sums
from core.numerics.shards import Shards, view
from core.options import TrainingOptions
from core.tariff.estimation.cells import training_rows
from core.tariff.estimation.poisson import deviance
from core.training.decay import with_decay
from core.training.train import train

_FOLDS = 3


def unit_hash(options: TrainingOptions, seed: int) -> pl.Expr:
    """Give one number to all the rows that inform each other: a policy's, or with `groups` a group's."""
    unit = pl.coalesce("group", "policy_id") if options.groups else pl.col("policy_id")
    return unit.hash(seed)


def time_folds(observed: Sequence[When], definition: Definition, as_of: dt.date | None) -> list[Fold]:
    """Hold out each of the last periods, or if dated the last years, that has something before it."""
    end, starts = after(observed[-1]), observed[-_FOLDS:]
    if isinstance(end, dt.date):
        day = min(end.day, 28) if end.month == 2 else end.day
        years = range(max(end.year - _FOLDS, dt.MINYEAR), end.year)
        starts = [dt.date(year, end.month, day) for year in years]
    return [time_fold(start, definition, as_of) for start in starts if observed[0] < start]  # type: ignore[operator]


def policy_folds(options: TrainingOptions) -> list[Fold]:
    number = unit_hash(options, seed=1) % _FOLDS
    return [Fold(f"fold {i + 1}", number != i, number == i, options.as_of) for i in range(_FOLDS)]


class _Rated(NamedTuple):
    """These are a fold's held-out rows. The last three columns are NaN where the model cannot rate."""

    policy: Ints
    claims: Floats
    prior: Floats
    expected: Floats
    variance: Floats  # of the hidden risk given the history, over its squared mean


def _rate(history: History, model: Model, held_out: pl.Expr, as_of: dt.date | None) -> pl.DataFrame:
    rows = one_step_rows(model, history, held_out, as_of)
    unbounded = pl.col("unbounded_coefficient").clip(1e-6)
    return rows.select(
        policy=pl.col("policy_id").hash(),
        claims=pl.col("claims").cast(pl.Float64),
        prior="prior",
        expected=pl.col("prior") * pl.col("coefficient").clip(1e-6),
        variance=model.risk.posterior_variance(unbounded, pl.col("standard_error")) / unbounded**2,
    )


def _mixing(claims: Floats, expected: Floats, variance: Floats) -> Floats:
    """Return the negative binomial log-probability, less the Poisson one."""
    from scipy.special import gammaln

    size = 1 / np.maximum(variance, 1e-6)
    rising = gammaln(size + claims) - gammaln(size) - claims * np.log(size)
    return np.asarray(rising - (size + claims) * np.log1p(expected / size) + expected)


@dataclass
class Validation:
    """A validation scores options by the Poisson deviance of predictions scaled to each fold's total.

    That judges a variance link through its coefficients. Where no held-out row has a history there are
    none, so with `whole_law` the loss is taken under the negative binomial law that the model predicts.
    """

    shards: Shards[History]
    definition: Definition
    as_of: dt.date | None
    limit: int
    whole_law: bool
    out_of_time: bool
    folds: list[Fold] = field(default_factory=list)
    _kept: list[Bools] = field(default_factory=list)
    policy: Ints = field(default_factory=lambda: np.zeros(0, np.intp))  # of each held-out row
    _baseline: Floats = field(default_factory=lambda: np.zeros(0))
    _models: dict[tuple[str, str], Model] = field(default_factory=dict)

    def _fit(self, options: TrainingOptions, fold: Fold) -> Model:
        """Train on a fold. Decay is added afterwards, so options that differ only in it share a fit."""
        plain = changed(options, as_of=fold.as_of, decay=False, costs=False)
        rows = selected(self.shards, fold.training)
        if (key := (fold.label, plain.model_dump_json())) not in self._models:
            self._models[key] = train(rows, self.definition, plain, max_coefficients=self.limit)
        model = self._models[key]
        return (
            with_decay(model, view(rows, training_rows, self.definition, plain)) if options.decay else model
        )

    def _rated(self, options: TrainingOptions, fold: Fold) -> _Rated:
        table = pl.concat(self.shards.map(_rate, self._fit(options, fold), fold.held_out, self.as_of))
        return _Rated(*(column.to_numpy() for column in table))

    def start(self, folds: Sequence[Fold], tariff: TrainingOptions) -> bool:
        """Take the folds on which the baseline can be fitted and scored, and say whether there are any."""
        policies, losses = [], []
        for fold in folds:
            try:
                rated = self._rated(tariff, fold)
            except BonusMalusError:
                continue
            kept = np.isfinite(rated.prior)
            claims, prior = rated.claims[kept], rated.prior[kept]
            if claims.any():
                self.folds.append(fold)
                self._kept.append(kept)
                policies.append(rated.policy[kept])
                losses.append(deviance(claims, prior * claims.sum() / prior.sum()))
        if self.folds:
            self.policy = np.unique(np.concatenate(policies), return_inverse=True)[1]
            self._baseline = np.concatenate(losses)
        return bool(self._baseline.sum() > 0)

    def gains(self, options: TrainingOptions) -> Floats:
        """Return each policy's part of the gain of these options over the baseline."""
        losses = []
        for fold, kept in zip(self.folds, self._kept, strict=True):
            rated = self._rated(options, fold)
            claims, expected, variance = rated.claims[kept], rated.expected[kept], rated.variance[kept]
            if not np.isfinite(expected).all():
                raise FitError("not_rated", f"It cannot rate every row of {fold.label} that the tariff can.")
            expected *= claims.sum() / expected.sum()
            loss = deviance(claims, expected)
            losses.append(loss - 2 * _mixing(claims, expected, variance) if self.whole_law else loss)
        saved = (self._baseline - np.concatenate(losses)) / self._baseline.sum()
        return sums(self.policy, saved, 0)
