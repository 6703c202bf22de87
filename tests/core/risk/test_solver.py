"""The closed form for a changing variance, against the dense solve of the same covariance."""

import numpy as np
import pytest
from pytest import approx

from core.risk.solver import predict_changing, predict_process, weights_of_changing


def histories(periods):
    """Fifty of them, with ties, variances of 0, and periods that expect nothing."""
    random, shape = np.random.default_rng(periods), (50, periods)
    expected = random.lognormal(-1.5, 1.5, shape) * (random.random(shape) > 0.15)
    wider = 50, periods + 1
    variances = np.where(
        random.random(wider) < 0.5, random.choice([0, 0.5, 2], wider), random.lognormal(0, 1.5, wider)
    )
    claims = random.poisson(0.7, shape).astype(float)
    return expected, claims, variances, *predict_process(expected, claims, variances, np.zeros(wider), None)


@pytest.mark.parametrize("periods", [1, 2, 3, 8, 40])
def test_one_history_gets_the_dense_prediction_and_weights(periods):
    expected, claims, variances, per_claim, dense = histories(periods)
    for row, (*past, quoted) in enumerate(variances.tolist()):
        found = predict_changing(expected[row].tolist(), claims[row].tolist(), past, quoted)
        assert found == approx(tuple(each[row] for each in dense), rel=1e-9, abs=1e-12)
        assert weights_of_changing(expected[row].tolist(), past, quoted) == approx(
            per_claim[row], rel=1e-9, abs=1e-12
        )


@pytest.mark.parametrize("periods", [1, 2, 3, 8, 40])
def test_so_do_many_at_once(periods):
    expected, claims, variances, _, dense = histories(periods)
    *past, quoted = variances.T
    found = predict_changing(list(expected.T), list(claims.T), past, quoted)
    assert np.array(found) == approx(np.array(dense), rel=1e-9, abs=1e-12)
