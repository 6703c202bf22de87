import numpy as np
import polars as pl
import pytest

from core.errors import InputError
from core.history.simulate import BETA, simulate
from tests.core.tariff.books import matrix, simulated


def test_a_seed_gives_one_portfolio():
    assert simulate(50, seed=3).equals(simulate(50, seed=3))
    assert not simulate(50, seed=3).equals(simulate(50, seed=4))


def test_factors_change_over_time_and_give_the_stated_frequency():
    frame = simulated()
    assert frame["true_frequency"].to_numpy() == pytest.approx(np.exp(matrix(frame, BETA) @ [*BETA.values()]))
    changes = frame.group_by("policy_id").agg(pl.n_unique("region", "vehicle", "driver_age") > 1)
    assert all(changes[name].mean() > 0.05 for name in ("region", "vehicle", "driver_age"))


def test_two_periods_have_the_smaller_of_their_variances_as_covariance():
    frame = simulated(40_000, 5)
    risk = frame["true_risk"].to_numpy().reshape(-1, 5) - 1
    variance = frame["true_frequency"].to_numpy().reshape(-1, 5) ** -0.75 / 3
    moved = np.abs(np.log(variance[:, 0] / variance[:, 4])) > 0.25
    assert risk.mean() == pytest.approx(0, abs=0.02)
    assert (risk**2 / variance).mean() == pytest.approx(1, abs=0.05)
    products = risk[:, 0] * risk[:, 4] / np.minimum(variance[:, 0], variance[:, 4])
    assert products[moved].mean() == pytest.approx(1, abs=0.08)


def test_an_infinite_a_gives_no_hidden_risk():
    assert set(simulate(20, a=np.inf, truth=True)["true_risk"]) == {1}


@pytest.mark.parametrize("wrong", [{"policies": 0}, {"periods": 0}, {"a": -1}, {"e": np.nan}])
def test_an_impossible_law_is_refused(wrong):
    with pytest.raises(InputError, match="Cannot simulate"):
        simulate(**{"policies": 5} | wrong)
