"""The predictive estimator fits the hidden risk to its job, which is to predict a period from earlier ones.

It maximises, over the power link and the decay, the likelihood of each period given its policy's earlier
periods: negative binomial, with mean μ × coefficient and size coefficient / standard error².

Eliminating a history's periods one by one, as a Cholesky factorisation does, gives the coefficient and the
standard error of every period in one sweep. Their slopes in the four parameters are taken by differences.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from core.errors import FitError, Notice
from core.history.periods import History
from core.history.rows import rows_of
from core.history.timing import term_years
from core.model import Model
from core.numerics.arrays import Floats, Ints, distinct
from core.numerics.newton import Evaluation, Optimum, maximise
from core.numerics.shards import Shards, total
from core.risk.parameters import Decay
from core.training.estimators.panel import NO_LASTING_RISK
from core.training.parts.decay import short_lags
from core.training.reporting import variance_errors
from core.variance.likelihood import CONSTANT_FREQUENCY, E_LIMIT, link_warnings

# The solver's point is (c, e, drop, rest), with log σ² = e (log λ − centre) − c. See `_decay` for the others.
_NAMES = ("a", "e", "persistence", "permanent")
_LOWER, _UPPER = np.array([-7.0, -E_LIMIT, 1e-6, 1e-3]), np.array([14.0, E_LIMIT, 0.999, 1.0])
_STEP = 1e-4  # with a shorter one, rounding would make the fit depend on how the rows are sharded
_RIDGE = 1e-6  # where nothing decays, the shape of the decay has no information
_LEAST_COEFFICIENT = 1e-6
_CELLS_AT_ONCE = 100_000  # of the stacked matrices, so that they stay in the cache


@dataclass(frozen=True)
class _Block:
    """Distinct histories of one length. Arrays have a line for each period, and a column for each history."""

    claims: Floats
    expected: Floats
    index: Floats  # log λ
    lags: Floats  # between each two periods; it has one column if all histories agree
    weight: Floats  # the policies that have each history


def _blocks(history: History, model: Model) -> list[_Block]:
    rows = rows_of(history)
    priors = model.prior.many(rows)
    used = np.flatnonzero(priors.expected > 0)
    years, lengths = term_years(rows.table), rows.count(priors.expected > 0)
    starts, index, found = lengths.cumsum() - lengths, np.log(priors.frequency), []
    for length in np.unique(lengths[lengths > 1]).tolist():
        places: Ints = used.take(starts[lengths == length] + np.arange(length)[:, None])
        since = years.take(places) - years.take(places[0])
        parts = priors.claims.take(places), priors.expected.take(places), index.take(places), since
        chosen, number = distinct([line for part in parts for line in part], places.shape[1])
        weight, step = np.bincount(number).astype(np.float64), max(_CELLS_AT_ONCE // length**2, 64)
        order = np.lexsort(since[:, chosen])  # so that most blocks have one calendar
        for first in range(0, len(chosen), step):
            some = order[first : first + step]
            claims, expected, logs, times = (part.take(chosen.take(some), axis=1) for part in parts)
            times = times[:, :1] if (times == times[:, :1]).all() else times
            found.append(_Block(claims, expected, logs, np.abs(times[:, None] - times), weight.take(some)))
    return found


class _Survey(NamedTuple):
    lags: Floats  # the pairs of periods at each lag in months, up to a century
    periods: float
    logs: float  # Σ log λ
    squares: float

    @property
    def frequency_varies(self) -> bool:
        return self.squares / self.periods - (self.logs / self.periods) ** 2 > 1e-10


def _survey(blocks: list[_Block]) -> tuple[Floats, float, float, float]:
    lags, periods, index, squares = np.zeros(1201), 0.0, 0.0, 0.0
    for block in blocks:
        months = np.rint(12 * block.lags[np.triu_indices(len(block.lags), 1)]).astype(np.intp)
        lags += np.bincount(months.ravel().clip(0, 1200), minlength=len(lags))
        periods += len(block.index) * block.weight.sum()
        index += block.index.sum(axis=0) @ block.weight
        squares += (block.index**2).sum(axis=0) @ block.weight
    return lags, periods, index, squares


def _decay(point: Floats) -> tuple[float, float]:
    """The permanent share and the persistence. Those two lie on a curved ridge, which a solver crawls along.

    So it works with the `drop` of the correlation in the first year, which the data fix well, and with the
    persistence as a share of the most that this drop allows.
    """
    drop, rest = point[2:].tolist()
    persistence = rest * (1 - drop)
    return (1 - rest) * (1 - drop) / (1 - persistence), persistence


def _predict(block: _Block, point: Floats, centre: float) -> tuple[Floats, Floats]:
    """The log of the mean and of the size of each period's law, for all periods but the first."""
    (c, e), (permanent, persistence) = point[:2], _decay(point)
    variance = np.exp(e * (block.index - centre) - c)
    covariance = np.minimum(variance[:, None], variance)
    covariance *= permanent + (1 - permanent) * persistence**block.lags
    coefficient = np.ones(variance.shape)
    for now in range(len(variance) - 1):
        expected, later = block.expected[now], slice(now + 1, None)
        per_claim = covariance[now, later] / (1 + expected * covariance[now, now])
        coefficient[later] += per_claim * (block.claims[now] - expected * coefficient[now])
        per_claim *= expected
        covariance[later, later] -= per_claim[:, None] * covariance[now, later]
    # A changing variance can give a negative weight, which a quote would hold at 0.
    coefficient = np.maximum(coefficient[1:], _LEAST_COEFFICIENT)
    error = np.maximum(covariance.diagonal().T[1:], 1e-12)
    return np.log(coefficient * block.expected[1:]), np.log(coefficient / error)


def _law(claims: Floats, log_mean: Floats, log_size: Floats) -> tuple[Floats, ...]:
    """The negative binomial log-probability, and its derivatives in m = log mean and s = log size."""
    from scipy.special import betaln, digamma

    size, ratio = np.exp(log_size), np.exp(log_mean - log_size)
    log, share, both = np.log1p(ratio), ratio / (1 + ratio), size + claims
    value, m = claims * (log_mean - log_size) - both * log, claims - both * share
    mm = -both * share * (1 - share)
    s, ms = -m - size * log, -mm - size * share
    ss = size * (share - log) - ms
    some = np.nonzero(claims)
    n, r = claims[some], size[some]
    first = r * (digamma(r + n) - digamma(r))
    value[some] -= betaln(r, n) + np.log(n)
    s[some] += first
    ss[some] += first + r**2 * (_trigamma(r + n) - _trigamma(r))
    return value, m, s, mm, ms, ss


def _trigamma(values: Floats) -> Floats:
    """Three steps up and then the series, to six digits. SciPy's is slow, and only steers the solver here."""
    far = 1 / (values + 3)
    series = far * (1 + far * (0.5 + far * (1 / 6 + far**2 * (far**2 / 42 - 1 / 30))))
    return np.asarray(series + 1 / values**2 + 1 / (values + 1) ** 2 + 1 / (values + 2) ** 2)


@np.errstate(all="ignore")  # a trial step may overflow; the solver then shortens it
def _likelihood(blocks: list[_Block], point: Floats, centre: float) -> tuple[float, Floats, Floats, Floats]:
    """The value, the gradient, the information, and the products of the policies' scores."""
    steps = np.where(point + _STEP > _UPPER, -_STEP, _STEP)
    value, gradient, (information, products) = 0.0, np.zeros(4), np.zeros((2, 4, 4))
    for block in blocks:
        here, weight = np.array(_predict(block, point, centre)), block.weight
        moved = np.array([_predict(block, point + step, centre) for step in np.diag(steps)])
        dm, ds = ((moved - here) / steps[:, None, None, None]).swapaxes(0, 1)
        own, m, s, mm, ms, ss = _law(block.claims[1:], *here)
        scores = (dm * m + ds * s).sum(axis=1)
        value += own.sum(axis=0) @ weight
        gradient += scores @ weight
        products += (scores * weight) @ scores.T
        # This leaves out the curvature of the predictions themselves, whose terms average 0.
        for slope, by_mean, by_size in ((dm, mm, ms), (ds, ms, ss)):
            information -= slope.reshape(4, -1) @ ((dm * by_mean + ds * by_size) * weight).reshape(4, -1).T
    return value, gradient, information, products


def _maximise(blocks: Shards[list[_Block]], seen: _Survey, variance: float) -> tuple[Optimum, Floats, float]:
    """The optimum, the products of the scores there, and the centre."""
    centre, lower, upper = seen.logs / seen.periods, _LOWER.copy(), _UPPER.copy()
    if not seen.frequency_varies:
        lower[1] = upper[1] = 0.0
    if np.count_nonzero(seen.lags) == 1:
        lower[3] = 1.0  # which makes the permanent share 0
    products = np.zeros((4, 4))

    def objective(point: Floats) -> Evaluation:
        value, gradient, information, products[:] = total(blocks.map(_likelihood, point, centre))
        return Evaluation(value, gradient, information + _RIDGE * np.eye(4))

    start = np.clip([-math.log(variance), 0.0, 0.15, 0.8], lower, upper)
    best = maximise(
        objective, start, _NAMES, lower=lower, upper=upper, what="The predictive fit", tolerance=1e-4
    )
    return best, products, centre


def with_predictive(model: Model, rows: Shards[History]) -> Model:
    """Gives a negative binomial model the link and the decay that predict its training `rows` best."""
    blocks = rows.derive(_blocks, model)
    seen = _Survey(*total(blocks.map(_survey)))
    if not seen.periods:
        raise FitError(
            "no_panel",
            "The estimator 'predictive' learns from periods that have an earlier one, and no policy has two "
            "periods with exposure. Train on a longer history with a `policy_id`, or leave `estimator` out.",
        )
    if model.a is None:  # the data show no hidden risk
        return model
    best, products, centre = _maximise(blocks, seen, 1 / model.a)
    change = np.eye(4)  # from the solver's point to log a and e
    change[0, 1] = centre
    (log_a, e), (permanent, persistence) = (change @ best.point)[:2].tolist(), _decay(best.point)
    bread = change @ best.covariance
    errors = variance_errors(bread @ change.T, bread @ products @ bread.T)
    assert model.fit and model.standard_errors and model.clustered_standard_errors
    likelihoods = model.fit.log_likelihood | {model.estimator: best.value}
    fitted = {
        "a": math.exp(log_a),
        "e": e,
        "decay": Decay(permanent=permanent, persistence=persistence),
        "standard_errors": model.standard_errors.model_copy(update=errors[0]),
        "clustered_standard_errors": model.clustered_standard_errors.model_copy(update=errors[1]),
        "fit": model.fit.model_copy(update={"log_likelihood": likelihoods}),
    }
    return model.model_copy(update=fitted).with_warnings(*_warnings(seen, best.point, errors[1]["e"]))


def _warnings(seen: _Survey, point: Floats, e_error: float | None) -> list[Notice]:
    c, e, drop, _ = point.tolist()
    if math.exp(-c) * (1 - drop) < 5e-3:
        return [NO_LASTING_RISK]
    link = link_warnings(e, e_error or 0.0, "the estimator 'panel_negative_binomial'")
    longest = np.flatnonzero(seen.lags)[-1] / 12
    return [*(link if seen.frequency_varies else [CONSTANT_FREQUENCY]), *short_lags(longest)]
