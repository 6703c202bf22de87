"""The posterior deviation and interval of a quote."""

import numpy as np
import pytest
from scipy import integrate, stats

from core.numerics.gamma import central_interval
from tests.core.rating.books import DECAY, GROUPS, POWER, own_model, quote, year


def test_the_gamma_interval_is_scipys_at_any_shape():
    for shape in np.geomspace(1e-6, 1e9, 400).tolist():
        expected = stats.gamma.ppf([0.025, 0.975], shape, scale=2 / shape)
        assert central_interval(2, 2 / shape**0.5) == pytest.approx(expected, rel=1e-7, abs=1e-12)
    assert central_interval(1.0, 0.0) == (1.0, 1.0)


def test_one_constant_gamma_risk_has_its_exact_posterior():
    found = quote(
        own_model(variance="constant", sigma2=0.8, bounds=[0.5, 2]), [year(1, 4, 0.3), year(2, 1, 0.2)]
    )
    law = stats.gamma(1 / 0.8 + 5, scale=1 / (1 / 0.8 + 0.5))
    assert found["posterior_standard_deviation"] == pytest.approx(law.std())
    assert found["interval"] == pytest.approx(law.interval(0.95))


@pytest.mark.parametrize(
    ("claims", "frequency", "variance"), [(0, 0.1, 1), (5, 0.3, 0.5), (0, 20, 6), (140, 2, 3)]
)
def test_a_lognormal_interval_leaves_a_fortieth_on_each_side(claims, frequency, variance):
    model = own_model(variance="negative_binomial", a=1 / variance, estimator="panel_lognormal")
    found, spread = quote(model, [year(1, claims, frequency)]), np.log1p(variance)
    v = np.linspace(-15, 8, 400_001)
    density = stats.poisson.pmf(claims, frequency * np.exp(v)) * stats.norm.pdf(v, -spread / 2, spread**0.5)
    below = integrate.cumulative_trapezoid(density, initial=0)
    assert np.interp(np.log(found["interval"]), v, below / below[-1]) == pytest.approx(
        [0.025, 0.975], abs=1e-5
    )
    deviation = np.average((np.exp(v) - found["coefficient"]) ** 2, weights=density) ** 0.5
    assert found["posterior_standard_deviation"] == pytest.approx(deviation, rel=1e-4)


def gamma_process(random, size):
    frequency = random.uniform(0.05, 0.6, (size, 5))
    shape = np.sort(POWER["a"] * frequency ** -POWER["e"])
    process = random.gamma(np.diff(shape, prepend=0)).cumsum(axis=1) / shape
    return frequency, np.take_along_axis(process, frequency.argsort().argsort(), axis=1)


def in_groups(random, size):
    whole, shared = GROUPS["member_variance"], GROUPS["group_variance"]
    risk = random.gamma(shared / whole**2, size=size // 4).repeat(4) + random.gamma(
        (whole - shared) / whole**2, size=size
    )
    return np.full((size, 5), 0.4), np.tile(whole * risk[:, None], 5)


def decaying(random, size):
    passing = random.gamma(0.7, size=(size, 5))
    for t in range(1, 5):
        passing[:, t] = np.where(random.random(size) < 0.8, passing[:, t - 1], passing[:, t])
    return np.full((size, 5), 0.4), passing + random.gamma(0.3, size=(size, 1))


@pytest.mark.parametrize(
    ("parameters", "book", "least", "most"),
    [
        (POWER, gamma_process, 0.94, 0.96),
        (POWER | {"groups": GROUPS}, in_groups, 0.94, 0.96),
        ({"variance": "constant", "sigma2": 1, "decay": DECAY}, decaying, 0.91, 0.99),
    ],
    ids=["gamma process", "groups", "decay"],
)
def test_the_interval_covers_the_true_risk(parameters, book, least, most):
    model, random = own_model(**parameters), np.random.default_rng(1)
    frequency, risk = book(random, size := 6000)
    claims = random.poisson(frequency * risk).tolist()
    histories = [
        [year(t, n[t], each[t], group="F") for t in range(4)]
        for n, each in zip(claims, frequency.tolist(), strict=True)
    ]
    covered = 0
    for i, history in enumerate(histories):
        others = [histories[j] for j in range(i - i % 4, i - i % 4 + 4) if j != i]
        low, high = quote(model, history, others=others, prior_frequency=frequency[i, 4])["interval"]
        covered += low <= risk[i, 4] <= high
    assert least <= covered / size <= most
