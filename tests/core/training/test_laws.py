import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gammaln

from core.numerics.lognormal import explain, posterior
from core.training.estimators.laws import gamma_terms, lognormal_terms

CLAIMS = np.array([0.0, 0, 1, 3, 12, 900])
EXPECTED = np.array([0.01, 40, 0.3, 0.5, 20, 150])


@pytest.mark.parametrize("law", [gamma_terms, lognormal_terms])
@pytest.mark.parametrize("theta", [-3, 0.3])
def test_derivatives_agree_with_finite_differences(law, theta):
    h = 1e-5
    at = law(CLAIMS, EXPECTED, theta)
    by_theta = (np.array(law(CLAIMS, EXPECTED, theta + h)) - law(CLAIMS, EXPECTED, theta - h)) / (2 * h)
    by_mean = (np.array(law(CLAIMS, EXPECTED + h, theta)) - law(CLAIMS, EXPECTED - h, theta)) / (2 * h)
    assert np.array([at.d_theta, at.d_mean, at.d2_theta]) == pytest.approx(by_theta[[0, 1, 3]], 1e-4, 1e-6)
    assert np.array([at.mean, at.variance]) == pytest.approx(-by_mean[:2], 1e-4)


def test_the_gamma_law_is_its_closed_form():
    a = 1.7
    closed = gammaln(a + CLAIMS) - gammaln(a) + a * np.log(a) - (a + CLAIMS) * np.log(a + EXPECTED)
    assert gamma_terms(CLAIMS, EXPECTED, np.log(a)).value == pytest.approx(closed)


@pytest.mark.parametrize("variance", [0.05, 1.1, 8])
@pytest.mark.parametrize(("claims", "expected"), [(0, 0.4), (1, 0.1), (4, 1.5), (0, 12), (40, 25)])
def test_quadrature_agrees_with_monte_carlo(variance, claims, expected):
    spread = np.log1p(variance)
    risk = np.random.default_rng(3).lognormal(-spread / 2, np.sqrt(spread), 400_000)
    likelihood = risk**claims * np.exp(-expected * risk)
    mean = np.average(risk, weights=likelihood)
    answer = posterior(claims, expected, variance)
    assert answer.mean == pytest.approx(mean, rel=0.01)
    assert answer.standard_error**2 == pytest.approx(np.average((risk - mean) ** 2, weights=likelihood), 0.05)
    value = lognormal_terms(np.array([claims], float), np.array([expected]), np.log(spread)).value
    assert value[0] == pytest.approx(np.log(likelihood.mean()), abs=0.02)


histories = st.lists(st.tuples(st.integers(0, 30), st.floats(1e-4, 50)), min_size=1, max_size=6)


@given(histories, st.floats(1e-3, 50))
def test_the_explanation_adds_up_and_a_claim_never_lowers_the_coefficient(history, variance):
    claims, expected = zip(*history, strict=True)
    weights, contributions = explain(claims, expected, variance)
    mean, _, claim_free = posterior([sum(claims), sum(claims) + 1], [sum(expected)] * 2, variance)
    assert 0 < mean[0] < mean[1]
    assert 1 + sum(contributions) == pytest.approx(mean[0])
    assert sum(weights) == pytest.approx(1 - claim_free[0])


def test_no_history_gives_the_prior():
    assert tuple(posterior(0, 0.0, 0.81)) == (1, 0.9, 1)
    assert explain([], [], 0.81) == ([], [])
