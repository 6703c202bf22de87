"""Estimates the decay: how the correlation of two periods' hidden risks falls with the years between."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from core.errors import Notice
from core.history.periods import History
from core.history.rows import rows_of
from core.model import Model
from core.numerics.arrays import Floats, pairs_within, sums
from core.numerics.shards import Shards, total
from core.risk.catalogue import joint_risk_of
from core.risk.parameters import Decay

_MONTHS = 1201  # lags are gathered by month, up to a century
_NO_DECAY = Decay(permanent=1.0, persistence=1.0)


class _Pairs(NamedTuple):
    """Sums over the pairs of a policy's periods, by lag.

    A pair's `r_s r_t`, less any part of its group, has the mean `ρ q`. Without groups or claim types,
    `q = μ_s μ_t min(σ_s², σ_t²)`. Its weight `v` in the fit is `1 / (Var n_s Var n_t)`.
    """

    number: Floats
    lags: Floats
    products: Floats  # v q r r
    weights: Floats  # v q²


def _pair_sums(history: History, model: Model) -> Floats:
    rows = rows_of(history)
    priors = model.prior.many(rows)
    used = np.flatnonzero(priors.expected > 0)
    joint = joint_risk_of(model, model.prior)
    by_type, _, scale, years = (each.take(used, axis=0) for each in joint.periods_of(priors))
    if not (model.groups or model.claim_types):
        scale = priors.variance.take(used)
    share, loaded = joint.covariance.share, by_type @ joint.covariance.types
    policy, expected = rows.policy.take(used), by_type.sum(axis=1)
    residual = priors.claims.take(used) - expected
    precision = 1 / (expected + np.vecdot(by_type, loaded) * scale)
    of_types = [*zip(by_type.T.copy(), loaded.T.copy(), strict=True)]
    found = np.zeros((len(_Pairs._fields), _MONTHS))
    for first, second in pairs_within(policy):
        lag = years.take(second) - years.take(first)
        product = residual.take(first) * residual.take(second)
        undecayed = reduce(np.add, (left.take(first) * right.take(second) for left, right in of_types))
        if share:
            product -= share * undecayed * np.sqrt(scale.take(first) * scale.take(second))
        undecayed *= (1 - share) * np.minimum(scale.take(first), scale.take(second))
        weighted = precision.take(first) * precision.take(second) * undecayed
        weighted *= lag > 0  # two parts of one term say nothing of decay
        month = np.minimum(np.rint(12 * lag), _MONTHS - 1).astype(np.intp)
        terms = np.sign(lag), lag, weighted * product, weighted * undecayed
        found += [sums(month, term, _MONTHS) for term in terms]
    return found


def _fit(pairs: _Pairs) -> Decay:
    """Minimise `Σ v (r r − ρ q)²`. Given the persistence, the best permanent share has a closed form."""
    lags, observed = pairs.lags / pairs.number, pairs.products / pairs.weights
    weights = pairs.weights / pairs.weights.sum()

    def profile(persistence: float) -> tuple[float, float, float]:
        """The loss, the sign of its slope, and the permanent share."""
        left = persistence**lags
        spread = weights @ (1 - left) ** 2
        best = weights @ ((observed - left) * (1 - left)) / spread if spread and len(lags) > 1 else 0.0
        permanent = min(max(best, 0.0), 1.0)
        miss = permanent + (1 - permanent) * left - observed
        return weights @ miss**2, weights @ (miss * lags * left), permanent

    grid = np.linspace(0, 1, 201).tolist()
    nearest = int(np.argmin([profile(persistence)[0] for persistence in grid]))
    low, high = grid[max(nearest - 1, 0)], grid[min(nearest + 1, len(grid) - 1)]
    # Halving on the slope finds every digit; the loss is too flat at its minimum to give more than half.
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (low, middle) if profile(middle)[1] > 0 else (middle, high)
    persistence = round((low + high) / 2, 12)
    permanent = float(profile(persistence)[2])
    return _NO_DECAY if 1 in (permanent, persistence) else Decay(permanent=permanent, persistence=persistence)


def with_decay(model: Model, rows: Shards[History]) -> Model:
    """Adds `decay` to a model, estimated on the `rows` that it was trained on."""
    found = total(rows.map(_pair_sums, model))
    pairs = _Pairs(*found[:, _Pairs(*found).weights > 0])
    decay = _fit(pairs) if len(pairs.number) else _NO_DECAY
    return model.model_copy(update={"decay": decay}).with_warnings(*_warnings(pairs, decay))


def _warnings(pairs: _Pairs, decay: Decay) -> list[Notice]:
    if not len(pairs.number):
        message = (
            "Decay needs a hidden risk, and policies with two periods or more. Old claims count in full."
        )
        return [Notice(code="decay_not_estimated", message=message)]
    if decay == _NO_DECAY:
        message = "The data show no fading of the hidden risk, so old claims count in full."
        return [Notice(code="no_decay", message=message)]
    return short_lags((pairs.lags / pairs.number).max())


def short_lags(longest: float) -> list[Notice]:
    """Warns of a decay that is fitted to histories of three years or fewer."""
    message = (
        f"No two periods of a policy start more than {longest:.3g} year(s) apart, so the weight of older "
        "claims is extrapolated. Train on a longer history, or without decay."
    )
    return [Notice(code="decay_poorly_determined", message=message)] if longest < 2.5 else []
