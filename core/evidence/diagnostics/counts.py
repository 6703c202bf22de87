"""This module checks whether the counts of claims look like the law that is assumed of them."""

import math

import numpy as np

from core.evidence.diagnostics.observed import Observed
from core.evidence.diagnostics.report import Counts, Moments, OverdispersionTest
from core.evidence.intervals import interval
from core.model import Model
from core.numerics.arrays import Floats
from core.numerics.shards import Shards, total
from core.numerics.significance import upper_tail
from core.tariff.report import Parameters
from core.variance.catalogue import link_of
from core.variance.power import PowerLink

MOST_CLAIMS = 10
_ORDERS = (1, 2, 3, 4)


def count_sums(mean: Floats, variance: Floats | float, weight: Floats) -> Floats:
    """Add up the weighted chances of each count below `MOST_CLAIMS`. With no variance they are Poisson."""
    spread = mean * variance
    # log(1 + x) / x, which tends to 1.
    shape = np.divide(np.log1p(spread), spread, out=np.ones_like(mean), where=spread > 0)
    chance, step = weight * np.exp(-mean * shape), mean / (1 + spread)
    found = []
    for claims in range(MOST_CLAIMS):
        found.append(chance.sum())
        chance *= step
        chance *= (1 + claims * variance) / (claims + 1)
    return np.array(found)


def with_tail(shares: Floats, top: int) -> list[float]:
    """List the shares of fewer than `top` claims, and then the share of all the rest."""
    return [*shares[:top].tolist(), max(1 - float(shares[:top].sum()), 0.0)]


def _law_sums(rows: Observed, model: Model, laws: list[Parameters]) -> tuple[Floats, Floats]:
    cell, exposure, _, weight = rows.collapsed
    found = [count_sums(rows.frequency.take(cell) * exposure, 0.0, weight)]
    for law in laws:
        prior = rows.prior(model.with_beta(law.beta))
        variance = PowerLink.of_fit(law).at(prior).take(cell)
        found.append(count_sums(rows.level * prior.take(cell) * exposure, variance, weight))
    seen = np.bincount(np.minimum(rows.claims, MOST_CLAIMS).astype(np.intp), minlength=MOST_CLAIMS + 1)
    return seen.astype(np.float64), np.array(found)


def counts(model: Model, shards: Shards[Observed]) -> Counts:
    assert model.fit
    fitted = {name: getattr(model.fit, name) for name in ("negative_binomial", "power_link")}
    laws = {name: law for name, law in fitted.items() if law and law.a}
    seen, predicted = total(shards.map(_law_sums, model, list(laws.values())))
    top = max(int(np.flatnonzero(seen)[-1]), 2)
    shares = {
        name: with_tail(each / seen.sum(), top)
        for name, each in zip(["poisson", *laws], predicted, strict=True)
    }
    return Counts(
        claims=list(range(top + 1)),
        observed=(seen[: top + 1] / seen.sum()).tolist(),
        poisson=shares["poisson"],
        negative_binomial=shares.get("negative_binomial"),
        power_link=shares.get("power_link"),
    )


def _moment_sums(rows: Observed) -> Floats:
    cell, exposure, claims, weight = rows.collapsed
    mean = rows.frequency.take(cell) * exposure
    falling, power, found = weight, weight, []
    for order in _ORDERS:
        falling, power = falling * (claims - order + 1), power * mean
        found.append((falling.sum(), power.sum()))
    return np.array(found).T


def moments(model: Model, shards: Shards[Observed]) -> Moments:
    falling, powers = total(shards.map(_moment_sums))
    gamma = np.cumprod(1 + (np.array(_ORDERS) - 1) * link_of("constant", model).at(1.0))
    return Moments(order=list(_ORDERS), observed=(falling / powers).tolist(), gamma=gamma.tolist())


def _excess_sums(rows: Observed) -> tuple[Floats, Floats]:
    excess, square = (rows.claims - rows.expected) ** 2 - rows.claims, rows.expected**2
    by_policy = np.array([rows.by_policy(excess), rows.by_policy(square)])
    return by_policy.sum(axis=1), by_policy @ by_policy.T


def overdispersion(model: Model, shards: Shards[Observed]) -> OverdispersionTest:
    """Run the score test. It needs no clustering, since without hidden risk periods are independent."""
    assert model.fit
    (excess, squares), products = total(shards.map(_excess_sums))
    sigma2, z = excess / squares, excess / math.sqrt(2 * squares)
    slope = np.array([1, -sigma2]) / squares
    likelihoods = model.fit.tests.overdispersion
    return OverdispersionTest(
        z=z,
        p_value=upper_tail(z),
        sigma2=sigma2,
        interval=interval(sigma2, slope @ products @ slope),
        likelihood_ratio=likelihoods.statistic if likelihoods else None,
        likelihood_ratio_p_value=likelihoods.p_value if likelihoods else None,
    )
