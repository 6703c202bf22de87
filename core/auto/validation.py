"""Validation scores a set of training options on rows that its fits have not seen."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from core.errors import BonusMalusError, FitError
from core.evidence.backtests.folds import Fold, at_poisson_level, changed, one_step_rows
from core.evidence.views import select, selected
from core.history.definition import Definition
from core.history.periods import History, When
from core.model import UNFIT_TARIFF, Model
from core.numerics.arrays import Bools, Floats, Ints, sums
from core.numerics.fingerprint import combine, text_hashes
from core.numerics.shards import Shards
from core.options import TrainingOptions
from core.tariff.estimation.poisson import deviance
from core.training.groundwork import Tariffs
from core.training.train import train

_FOLDS = 3
_LOT, _LOTS = "lot", 10_000
# An estimator that learns from a policy's earlier periods fails so on a fold that has only first ones.
_NO_HISTORY = "no_panel"


def draw(history: History, last: When, share: float, by_group: bool) -> History:
    """Keep a share of the policies up to the period `last`, and give each the lot that decides its fold.

    Rows that inform each other share a lot. It comes from the id alone, by a hash that no library changes.
    """
    unit = pl.coalesce("group", "policy_id") if by_group else pl.col("policy_id")
    ids = history.periods.select(unit).to_series()
    lots = pl.Series(_LOT, combine([text_hashes(ids)], len(ids)))
    drawn = (pl.col("period") <= last) & (pl.col(_LOT) // _FOLDS % _LOTS < share * _LOTS)
    return select(replace(history, periods=history.periods.with_columns(lots)), drawn)


def policy_folds(as_of: dt.date | None) -> list[Fold]:
    number = pl.col(_LOT) % _FOLDS
    return [Fold(f"fold {i + 1}", number != i, number == i, as_of) for i in range(_FOLDS)]


class Score(NamedTuple):
    """These are some options' gains over the baseline: a line for each fold, a column for each policy."""

    balanced: Floats
    plain: Floats  # sees the level of claims too
    tariff_alone: Floats  # balanced, with no experience rating
    scored: Bools  # for each fold
    warnings: frozenset[str]  # the codes that the last fold's model gives

    def completed(self, other: "Score") -> "Score":
        """Take another's gains on the folds that were not scored, so that the two tie there."""
        balanced, plain, alone = np.where(self.scored[:, None], self[:3], other[:3])
        return self._replace(balanced=balanced, plain=plain, tariff_alone=alone)


def lead(gains: Floats, others: Floats) -> tuple[float, float]:
    """Return how much more some gains add up to than others, and its standard error by policy."""
    by_policy = (gains - others).sum(axis=0)
    return float(by_policy.sum()), float(by_policy.std() * np.sqrt(len(by_policy)))


def check_fit(model: Model) -> Model:
    """Refuse a model whose own warning says not to rate with it."""
    for warning in model.warnings:
        if warning.code == UNFIT_TARIFF:
            raise FitError(warning.code, warning.message)
    return model


class _Rated(NamedTuple):
    """These are a fold's held-out rows. Predictions are NaN where the model cannot rate."""

    policy: Ints
    claims: Floats
    prior: Floats
    expected: Floats
    variance: Floats  # of the hidden risk given the history, over its squared mean
    error: pl.Series  # why it cannot


def _rate(history: History, model: Model, held_out: pl.Expr, as_of: dt.date | None) -> pl.DataFrame:
    rows = one_step_rows(model, history, held_out, as_of)
    unbounded = pl.col("unbounded_coefficient").clip(1e-6)
    return rows.select(
        policy=pl.col("policy_id").hash(),
        claims=pl.col("claims").cast(pl.Float64),
        prior="prior",
        expected=pl.col("prior") * pl.col("coefficient").clip(1e-6),
        variance=model.risk.posterior_variance(unbounded, pl.col("standard_error")) / unbounded**2,
        error="error",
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
    failure: BonusMalusError | None = None  # why the last fold that was left out could not be used
    _kept: list[Bools] = field(default_factory=list)
    _policies: list[Ints] = field(default_factory=list)  # for each fold, of each held-out row
    _baseline: list[Floats] = field(default_factory=list)  # for each fold, its balanced and its plain losses
    _tariffs: dict[str, Tariffs] = field(default_factory=dict)

    @property
    def rows(self) -> int:
        return sum(map(len, self._policies))

    def _fit(self, options: TrainingOptions, fold: Fold) -> Model:
        """Train on a fold. Trials in a row that differ only in the hidden risk share their Poisson fit."""
        options, rows = changed(options, as_of=fold.as_of, costs=False), selected(self.shards, fold.training)
        tariffs = self._tariffs.get(fold.label)
        if tariffs is None or not tariffs.suit(options):
            tariffs = self._tariffs[fold.label] = Tariffs(
                rows, self.definition, options, self.limit, rough=True
            )
        return train(rows, self.definition, options, max_coefficients=self.limit, trial_on=tariffs)

    def _rated(self, model: Model, fold: Fold) -> _Rated:
        table = pl.concat(self.shards.map(_rate, model, fold.held_out, self.as_of))
        policy, claims, prior, expected, variance = (column.to_numpy() for column in table.drop("error"))
        return _Rated(policy, claims, prior, expected, variance, table["error"])

    def _lacks_history(self, options: TrainingOptions, fold: Fold) -> bool:
        try:
            self._fit(options, fold)
        except BonusMalusError as error:
            return error.code == _NO_HISTORY
        return False

    def start(self, folds: Sequence[Fold], baseline: TrainingOptions, asked: TrainingOptions) -> bool:
        """Take the folds that suit the baseline and the estimator `asked` for. Say whether there are any."""
        for fold in folds:
            try:
                rated = self._rated(at_poisson_level(self._fit(baseline, fold)), fold)
            except BonusMalusError as error:
                self.failure = error
                continue
            kept = np.isfinite(rated.prior) & (rated.prior > 0)
            claims, prior = rated.claims[kept], rated.prior[kept]
            if claims.any() and (
                asked.estimator == baseline.estimator or not self._lacks_history(asked, fold)
            ):
                self.folds.append(fold)
                self._kept.append(kept)
                self._policies.append(rated.policy[kept])
                self._baseline.append(np.array([_balanced_loss(claims, prior), deviance(claims, prior)]))
        if self.folds:
            known = np.unique(np.concatenate(self._policies))
            self._policies = [known.searchsorted(each) for each in self._policies]
        return bool(sum(losses[0].sum() for losses in self._baseline) > 0)

    def _losses(self, model: Model, place: int) -> Floats:
        """Return a fold's losses in the order of a `Score`'s gains."""
        fold, kept = self.folds[place], self._kept[place]
        rated = self._rated(check_fit(model), fold)
        claims, prior, expected, variance = (each[kept] for each in rated[1:5])
        if not (np.isfinite(expected) & (expected > 0)).all():
            why = rated.error.filter(kept).drop_nulls().first() or "it expects no claim at all of some"
            raise FitError("not_rated", f"It cannot rate every row that the baseline can ({why!s}).")
        balanced = _balanced_loss(claims, expected)
        if self.whole_law:
            balanced -= 2 * _mixing(claims, expected * claims.sum() / expected.sum(), variance)
        return np.array([balanced, deviance(claims, expected), _balanced_loss(claims, prior)])

    def score(self, options: TrainingOptions, folds: Bools | None = None) -> Score:
        """Score options on these folds, by default all. One with no history for the estimator is left out."""
        scored = np.ones(len(self.folds), bool) if folds is None else folds.copy()
        policies, codes = 1 + max(each.max() for each in self._policies), frozenset[str]()
        gains, lines = np.zeros((3, len(self.folds), policies)), [0, 1, 0]
        for place in np.flatnonzero(scored).tolist():
            try:
                model = self._fit(options, self.folds[place])
                saved = self._baseline[place][lines] - self._losses(model, place)
            except BonusMalusError as error:
                scored[place] = False
                if error.code == _NO_HISTORY and scored.any():
                    continue
                label = self.folds[place].label
                raise FitError(error.code, f"With {label} held out: {error.detail}") from None
            gains[:, place] = [sums(self._policies[place], each, policies) for each in saved]
            codes = frozenset(warning.code for warning in model.warnings)
        gains /= sum(losses.sum(axis=1) for losses in self._baseline)[lines, None, None]  # type: ignore[index]
        return Score(gains[0], gains[1], gains[2], scored, codes)


def _balanced_loss(claims: Floats, expected: Floats) -> Floats:
    return deviance(claims, expected * claims.sum() / expected.sum())
