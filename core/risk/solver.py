"""The one credibility solver: the best linear prediction of a hidden risk from counts of claims.

Counts `n_s` are Poisson with mean `μ_s U_s`. With `C = Cov(U_s, U_t)` and `c = Cov(U_s, U_*)`, solve

    (I + C diag(μ)) y = c,    z = μ y

`y_s` is what one more claim in `s` adds to the coefficient, and `z_s` is the weight of `s`:

    coefficient = 1 − Σz + Σ y n,    credibility = Σz,    standard error² = σ*² − Σ z c

The gamma process, decay, claim types and groups differ only in `C` and `c`. Where `C` has a
simple shape the answer has a closed form, written here once for floats and arrays alike.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from core.numerics.arrays import Floats
from core.numerics.masks import Number, in_rising_order
from core.risk.parameters import Decay, Groups

# Rounding must not take a claim-free coefficient to 0 when the credibility is within 1e-16 of 1.
_LEAST_REMAINDER = 1e-12
_TOLERANCE = 1e-13


class Prediction(NamedTuple):
    """A predicted hidden risk, the weight of the history in it, and the variance of its error."""

    coefficient: Number
    credibility: Number
    error_variance: Number


def solve(covariance: Floats, expected: Floats, target: Floats) -> Floats:
    """Solves for `y`, in one system or a stack of them. `target` has one column for each risk to predict."""
    system = covariance * expected[..., None, :]
    size = expected.shape[-1]
    system.reshape(-1, size * size)[:, :: size + 1] += 1.0
    return np.asarray(np.linalg.solve(system, target), np.float64)


def solving_steps(unknowns: Number) -> Number:
    """About how many microseconds it takes to build and solve one system."""
    return unknowns**2 / 40 + unknowns**3 / 50_000


def correlation(decay: Decay, years: Floats) -> Floats:
    """The correlation of two hidden risks that are so many years apart."""
    return decay.permanent + (1 - decay.permanent) * decay.persistence**years


def process_covariance(variances: Floats, times: Floats, decay: Decay | None) -> Floats:
    """The covariance of the gamma process: `min(σ_s², σ_t²)`, times the decay between the periods' starts."""
    covariance = np.minimum(variances[..., :, None], variances[..., None, :])
    if decay is not None:
        covariance *= correlation(decay, np.abs(times[..., :, None] - times[..., None, :]))
    return covariance


def predict_process(
    expected: Floats, claims: Floats, variances: Floats, times: Floats, decay: Decay | None
) -> tuple[Floats, Prediction]:
    """Gives `y` and the prediction for histories of equal length, one a row.

    `variances` and `times` have one more column, the last, for the quoted period.
    """
    whole = process_covariance(variances, times, decay)
    covariance, target = whole[:, :-1, :-1], whole[:, -1, :-1]
    per_claim = solve(covariance, expected, target[..., None])[..., 0]
    if per_claim.min() < 0:
        # Decay with a changing variance can give a negative weight: a claim would lower the premium.
        rows = (per_claim < -_TOLERANCE).any(axis=1)
        if rows.any():
            per_claim[rows] = _solve_non_negative(covariance[rows], expected[rows], target[rows])
        per_claim = np.maximum(per_claim, 0.0)
    weights = per_claim * expected
    credibility = weights.sum(axis=1)
    explained = (weights * target).sum(axis=1)
    if credibility.max() >= 1:
        # It can also make the weights add up to more than 1. They are then scaled to the credibility
        # that the same expected claims would earn from one constant risk of the largest variance.
        information = variances.max(axis=1) * expected.sum(axis=1)
        over = credibility >= 1
        scale = np.where(over, information / (1 + information) / np.maximum(credibility, 1), 1.0)
        per_claim *= scale[:, None]
        credibility *= scale
        explained *= scale * (2 - scale)
    coefficient = np.maximum(1 - credibility, _LEAST_REMAINDER) + (per_claim * claims).sum(axis=1)
    return per_claim, Prediction(coefficient, credibility, variances[:, -1] - explained)


def _solve_non_negative(covariance: Floats, expected: Floats, target: Floats) -> Floats:
    """Finds `y` for the least squared error under `z ≥ 0`, by principal pivoting.

    Setting `μ_s` to 0 takes a period out of the system, and its `y_s` then tells whether it would
    come back with a positive weight. Moving all wrong periods at once is quick but can cycle;
    moving only the first always ends.
    """
    free = np.ones(expected.shape, dtype=bool)
    per_claim = np.zeros_like(expected)
    rows = np.arange(len(expected))
    for step in range(10 + 20 * expected.shape[1]):
        kept = free[rows]
        trial = solve(covariance[rows], expected[rows] * kept, target[rows, :, None])[..., 0]
        per_claim[rows] = np.where(kept, trial, 0.0)
        wrong = np.where(kept, trial < -_TOLERANCE, trial > _TOLERANCE)
        if step >= 10:
            wrong &= wrong.cumsum(axis=1) == 1
        free[rows] = kept ^ wrong
        rows = rows[wrong.any(axis=1)]
        if not len(rows):
            break
    return per_claim


def predict_constant(
    expected: Number, claims: Number, variance: Number, shared: Number, quoted_variance: Number
) -> tuple[Number, Prediction]:
    """The closed form when all past periods have one `variance` and nothing decays: totals are enough.

    `shared` is their covariance with the quoted period, the smaller of the two variances.
    """
    spread = 1 + variance * expected
    per_claim = shared / spread
    credibility = per_claim * expected
    coefficient = (1 + (variance - shared) * expected + shared * claims) / spread
    return per_claim, Prediction(coefficient, credibility, quoted_variance - credibility * shared)


def predict_changing(
    expected: Sequence[Number], claims: Sequence[Number], variances: Sequence[Number], quoted: Number
) -> Prediction:
    """The closed form when the variance changes and nothing decays.

    The covariance `min(σ_s², σ_t²)` is that of a random walk from 1, whose clock is the variance. So go down
    from the largest variance to 0, gathering the expected claims μ and the claims n. A step of length d
    discounts both by `1 + dμ`. Below the quoted variance, it also gives the history its weight.

    >>> predict_changing([0.1, 0.1], [1, 0], [2.0, 2.0], quoted=2.0).coefficient  # (1 + 2) / (1 + 2 × 0.2)
    2.142857142857143
    """
    *lower, (variance, mu, n) = in_rising_order([(quoted, 0.0, 0.0), *zip(variances, expected, claims)])  # noqa: B905
    rest, earned, error = 1.0, 0.0, 0.0
    for below, own_mu, own_n in (*reversed(lower), (0.0, 0.0, 0.0)):
        step = variance - below
        spread, shared = 1.0 + step * mu, step * (variance <= quoted)
        per_claim = rest * shared / spread
        earned, error = earned + per_claim * n, error + rest * per_claim
        rest = rest / (1.0 + shared * mu)
        variance, mu, n = below, mu / spread + own_mu, n / spread + own_n
    return Prediction(rest + earned, 1.0 - rest, error)


def weights_of_changing(expected: Sequence[float], variances: Sequence[float], quoted: float) -> list[float]:
    """Gives `y` for one history of `predict_changing`.

    It is the covariance that is left with the quoted risk.
    """
    rows = sorted(zip((*variances, quoted), (*expected, 0.0), range(len(expected) + 1), strict=True))
    steps, rest, mu = [], 1.0, 0.0
    for place in range(len(rows) - 1, -1, -1):
        variance, own_mu, period = rows[place]
        mu, step = mu + own_mu, variance - (rows[place - 1][0] if place else 0.0)
        spread = 1 + step * mu
        steps.append((period, step, spread, rest, variance <= quoted))
        rest, mu = rest / spread if variance <= quoted else rest, mu / spread
    per_claim, left = [0.0] * len(rows), 0.0
    for period, step, spread, rest, is_below in reversed(steps):
        left = (left / spread + step) / spread if is_below else left / spread
        per_claim[period] = left * rest
    return per_claim[:-1]


def discounted(groups: Groups, expected: Number, claims: Number) -> tuple[Number, Number]:
    """A member's expected and actual claims, discounted for the part of its risk that is its own.

    Summed over the members, these are all that a group's covariance needs, so its cost is linear.
    """
    spread = 1 + (groups.member_variance - groups.group_variance) * expected
    return expected / spread, claims / spread


def predict_group(groups: Groups, expected: Number, claims: Number) -> Prediction:
    """The risk that the members share, from the sums of `discounted`."""
    spread = 1 + groups.group_variance * expected
    return Prediction(
        (1 + groups.group_variance * claims) / spread,
        groups.group_variance * expected / spread,
        groups.group_variance / spread,
    )


def predict_member(
    groups: Groups, expected: Number, claims: Number, group: Prediction
) -> tuple[Number, Prediction]:
    """Gives `y` of a member's own claims, and its prediction. `group` is from all members, this one too."""
    own = groups.member_variance - groups.group_variance
    spread = 1 + own * expected
    per_claim = (own + group.error_variance / spread) / spread
    return per_claim, Prediction(
        (group.coefficient + own * claims) / spread, (own * expected + group.credibility) / spread, per_claim
    )
