"""Compare predictions of held-out rows, in two passes over shards.

Predictor 0 is the baseline. A fold is one set of held-out rows: a test period, or a share of the policies.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from core.evidence.intervals import interval
from core.evidence.outcomes import Comparison, Decile, Difference, Score
from core.evidence.sketch import Sketch, merge, sketch, tenths
from core.numerics.arrays import Floats, Ints
from core.numerics.shards import Shards, total
from core.tariff.estimation.poisson import deviance


@dataclass(frozen=True)
class Predictions:
    """These are one shard's rows of one fold. `expected` and `prior` are predictors × rows."""

    policy: Ints  # numbered within the shard, alike in every fold
    exposure: Floats
    claims: Floats
    expected: Floats
    prior: Floats
    left_out: int


def fold_totals(folds: Sequence[Predictions]) -> Floats:
    """Total the claims of each fold (a row): the actual ones, then each predictor's."""
    return np.array([[fold.claims.sum(), *fold.expected.sum(axis=1)] for fold in folds])


def balancing(totals: Floats) -> Floats:
    """Return what scales each predictor to each fold's actual total. A fold with no claim gets 1."""
    actual, expected = totals[:, :1], totals[:, 1:]
    scales: Floats = np.divide(actual, expected, out=np.ones_like(expected), where=actual > 0)
    return scales


class Losses(NamedTuple):
    """This holds each predictor's total loss, and the products of its policies' losses with others'."""

    totals: Floats
    products: Floats

    def advantage(self, first: int, second: int) -> tuple[float, float]:
        """Return `first`'s gain less `second`'s, and its variance by the delta method over policies."""
        baseline = self.totals[0]
        if baseline <= 0:  # the baseline is exact, and nothing can gain on it
            return 0.0, 0.0
        value = (self.totals[second] - self.totals[first]) / baseline
        slope = np.zeros(len(self.totals))
        np.add.at(slope, [second, first, 0], [1.0, -1.0, -value])
        return float(value), max(float(slope @ self.products @ slope / baseline**2), 0.0)


def losses(policy: Ints, by_row: Floats) -> Losses:
    by_policy = np.array([np.bincount(policy, row) for row in by_row], dtype=np.float64)
    return Losses(by_policy.sum(axis=1), by_policy @ by_policy.T)


class HeldOut(NamedTuple):
    """One shard's held-out rows, with a line of `expected` claims for each predictor."""

    policy: Ints
    claims: Floats
    expected: Floats


def _totals(rows: HeldOut) -> Floats:
    return np.append(rows.claims.sum(), rows.expected.sum(axis=1))


def _scaled_losses(rows: HeldOut, scales: Floats) -> Losses:
    return losses(rows.policy, deviance(rows.claims, rows.expected * scales[:, None]))


def balanced_losses(shards: Shards[HeldOut]) -> Losses | None:
    """Score the predictors, each scaled to the actual total. Return None if there is no claim."""
    if not (totals := total(shards.map(_totals))).all():
        return None
    return Losses(*total(shards.map(_scaled_losses, totals[0] / totals[1:])))


@dataclass(frozen=True)
class Sums:
    policies: int
    left_out: int
    plain: Losses
    balanced: Losses
    squared: Losses
    by_coefficient: list[Sketch]
    by_frequency: list[Sketch]


def _sums(folds: Sequence[Predictions], scales: Floats) -> Sums:
    policy = np.concatenate([fold.policy for fold in folds])
    exposure = np.concatenate([fold.exposure for fold in folds])
    claims = np.concatenate([fold.claims for fold in folds])
    expected, prior = np.hstack([f.expected for f in folds]), np.hstack([f.prior for f in folds])
    scaled = np.hstack([fold.expected * scale[:, None] for fold, scale in zip(folds, scales, strict=True)])
    return Sums(
        policies=len(np.unique(policy)),
        left_out=sum(fold.left_out for fold in folds),
        plain=losses(policy, deviance(claims, expected)),
        balanced=losses(policy, deviance(claims, scaled)),
        squared=losses(policy, (claims - expected) ** 2 / exposure),
        by_coefficient=[sketch(m / p, exposure, claims, m, p) for m, p in zip(expected, prior, strict=True)],
        by_frequency=[sketch(m / exposure, exposure, claims) for m in expected],
    )


def fold_sums(folds: Sequence[Predictions], scales: Floats) -> list[Sums]:
    """Add up one shard's predictions for each fold, and last for all folds together."""
    each = [_sums([fold], scales[[i]]) for i, fold in enumerate(folds)]
    return [*each, each[0] if len(folds) == 1 else _sums(folds, scales)]


def gini(by_frequency: Sketch) -> float:
    """Return twice the area between the diagonal and the Lorenz curve of claims against exposure."""
    _, exposure, claims = by_frequency.sums
    if claims.sum() == 0:
        return 0.0
    lorenz = (np.cumsum(claims) - claims / 2) / claims.sum()
    return float(1 - 2 * lorenz @ exposure / exposure.sum())


def deciles(by_coefficient: Sketch, amounts: bool) -> list[Decile]:
    return [
        Decile(
            rows=round(rows),
            exposure=exposure,
            mean_coefficient=expected / prior,
            actual=float(actual) if amounts else round(actual),
            expected=expected,
            prior_expected=prior,
            actual_over_expected=actual / expected,
            lift=actual / prior,
        )
        for rows, exposure, actual, expected, prior in tenths(by_coefficient.sums).T
    ]


def compare(parts: Sequence[Sums], names: Sequence[str], *, amounts: bool = False) -> Comparison:
    """Score the candidates from every shard's sums. `names[i]` is the name of predictor `i + 1`."""
    plain = Losses(*total([part.plain for part in parts]))
    balanced = Losses(*total([part.balanced for part in parts]))
    squared = Losses(*total([part.squared for part in parts]))
    rows, exposure, claims = merge([part.by_frequency[0] for part in parts]).sums.sum(axis=1)

    def gains(first: int, second: int, high: float = np.inf) -> dict[str, object]:
        gain, balanced_gain = plain.advantage(first, second), balanced.advantage(first, second)
        return {
            "gain": gain[0],
            "gain_interval": interval(*gain, high=high),
            "balanced_gain": balanced_gain[0],
            "balanced_gain_interval": interval(*balanced_gain, high=high),
        }

    def score(i: int) -> Score:
        by_coefficient = merge([part.by_coefficient[i] for part in parts])
        expected = by_coefficient.sums[3].sum()
        return Score(
            name=names[i - 1],
            deviance=plain.totals[i],
            **gains(i, 0, high=1),
            squared_error=squared.totals[i] / exposure,
            squared_error_gain=squared.advantage(i, 0)[0],
            expected=expected,
            actual_over_expected=claims / expected,
            gini=gini(merge([part.by_frequency[i] for part in parts])),
            deciles=deciles(by_coefficient, amounts),
        )

    candidates = range(1, len(names) + 1)
    return Comparison(
        rows=round(rows),
        policies=sum(part.policies for part in parts),
        claims=float(claims) if amounts else round(claims),
        left_out=sum(part.left_out for part in parts),
        baseline_deviance=plain.totals[0],
        baseline_squared_error=squared.totals[0] / exposure,
        candidates=[score(i) for i in candidates],
        differences=[
            Difference(first=names[later - 1], second=names[earlier - 1], **gains(later, earlier))
            for earlier, later in combinations(candidates, 2)
        ],
    )
