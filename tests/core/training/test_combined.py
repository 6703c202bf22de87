"""Claim types, groups, decay and the link, estimated together from simulated books."""

import numpy as np
import pytest

import core
from core.history.frames import to_history
from core.numerics.shards import in_memory
from core.training.parts.moments import own_moments
from core.training.train import train
from tests.core.training import simulated
from tests.core.training.simulated import COLUMNS, FACTORS

ROLES = COLUMNS | {"claims": ["glass", "theft"], "group": "fleet"}
TRUE_COVARIANCE = np.array([[0.6, 0.3], [0.3, 0.6]])


@pytest.mark.parametrize(("power", "variance"), [(0, "constant"), (-0.8, "power")])
def test_types_groups_and_decay_are_recovered_together(power, variance):
    book = simulated.everything(60_000, power=power)
    model = core.fit(book, ROLES, FACTORS, claim_types=True, groups=True, decay=True, variance=variance)
    assert np.array(model.claim_types.covariance) == pytest.approx(TRUE_COVARIANCE, abs=0.04)
    assert model.groups.share == pytest.approx(0.3, abs=0.03)
    assert (model.decay.permanent, model.decay.persistence) == pytest.approx((0.3, 0.6), abs=0.06)
    assert (model.link_scale is None, model.e or 0) == (power == 0, pytest.approx(power, abs=0.1))


def test_without_decay_the_link_does_not_bias_the_variances():
    book = simulated.everything(40_000, years=3, permanent=1, power=-0.8)
    model = core.fit(book, ROLES, FACTORS, claim_types=True, groups=True, variance="power")
    assert np.array(model.claim_types.covariance) == pytest.approx(TRUE_COVARIANCE, abs=0.05)
    assert model.groups.share == pytest.approx(0.3, abs=0.04)


def test_the_sums_over_pairs_of_periods_are_the_plain_double_sums():
    random = np.random.default_rng(0)
    policy, expected, scale = np.repeat([0, 1, 2], [4, 1, 3]), random.random((8, 2)), random.random(8)
    found = own_moments(policy, expected, np.zeros((8, 2)), scale, decays=False)
    same = policy[:, None] == policy
    assert found.own == pytest.approx(expected.T @ (same * np.minimum.outer(scale, scale)) @ expected)
    assert found.shared == pytest.approx(expected.T @ (same * np.outer(scale, scale) ** 0.5) @ expected)


@pytest.mark.parametrize(
    "options", [{"claim_types": True, "decay": True, "variance": "power"}, {"estimator": "buhlmann_straub"}]
)
def test_shards_do_not_change_the_fit(options):
    book = simulated.everything(1500, power=-0.8)
    whole = core.fit(book, ROLES, FACTORS, groups=True, **options)
    parts = [to_history(book.filter(book["fleet"] % 3 == part), whole.definition) for part in range(3)]
    sharded = train(in_memory(parts), whole.definition, whole.options)
    first, second = (core.renew(model, book)["coefficient"].to_numpy() for model in (whole, sharded))
    assert first.std() > 0.1
    assert second == pytest.approx(first, rel=1e-6)
