"""Loaded models that combine claim types, groups, decay, the link and a dispersion, with worked answers."""

import math

import pytest

from tests.service.harness import ok

COLUMNS = {"policy_id": "id", "period": "year", "claims": "claims", "group": "fleet"}
MODEL = {
    "variance": "power",
    "a": 8.05,
    "e": -0.839,
    "prior_frequency_range": [0.01, 1.0],
    "base_levels": {"car": "family"},
    "beta": {"intercept": math.log(0.05), "car=sport": math.log(2), "car=van": math.log(1.5)},
}
TYPES = {
    "claim_types": {
        "types": [{"name": "glass", "share": 0.75}, {"name": "theft", "share": 0.25}],
        "covariance": [[0.5, 0.3], [0.3, 1.2]],
    }
}
GROUPS = {"groups": {"member_variance": 0.72, "group_variance": 0.18}}
DECAY = {"decay": {"permanent": 0.3, "persistence": 0.8}}
LINK = {"link_scale": 1.2}


@pytest.fixture(scope="module")
def fleet(api):
    """A has a glass claim and then changes car; B, in the same group, has a theft."""
    portfolio = api.define(COLUMNS, {"car": "categorical"})
    for policy, cars in {"A": ("family", "sport"), "B": ("van", "van")}.items():
        for year, car in enumerate(cars, 2019):
            body = {"claims": 0, "exposure": 1, "group": "F", "factors": {"car": car}}
            ok(api.put(f"{portfolio}/policies/{policy}/periods/{year}", json=body))
    ok(api.put(f"{portfolio}/policies/A/claims/1", json={"period": 2019, "type": "glass"}))
    ok(api.put(f"{portfolio}/policies/B/claims/2", json={"period": 2020, "type": "theft"}))
    return portfolio


def loaded(api, portfolio, parameters):
    return ok(api.post(f"{portfolio}/models", json=MODEL | parameters))["version"]


@pytest.mark.parametrize(
    ("parameters", "coefficient"),
    [
        (TYPES, 1.355156),
        (GROUPS, 1.6740088),
        (GROUPS | DECAY, 1.5663069),
        (TYPES | DECAY | LINK, 1.1870017),
        (TYPES | GROUPS | DECAY | LINK, 1.308916),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, dict) else "",
)
def test_a_quote_and_a_recorded_renewal_give_the_worked_coefficient(api, fleet, parameters, coefficient):
    version = loaded(api, fleet, parameters)
    assert api.coefficient(fleet, "A", model_version=version)["coefficient"] == pytest.approx(
        coefficient, abs=2e-6
    )
    row = api.renew(fleet, model_version=version, record=True)[1].filter(policy_id="A").row(0, named=True)
    assert row["coefficient"] == pytest.approx(coefficient, abs=2e-6)
    assert ok(api.get(f"/v1/quotes/{row['quote_id']}/recomputation"))["matches"]


def newcomer(api, portfolio, parameters, claims):
    history = [{"period": year, "exposure": 1, "claims": count} for year, count in enumerate(claims, 2019)]
    body = {
        "history": history,
        "factors": {"car": "family"},
        "model_version": loaded(api, portfolio, parameters),
    }
    return ok(api.post(f"{portfolio}/quotes", json=body))


def test_a_larger_dispersion_makes_a_claim_say_less(api, fleet):
    assert newcomer(api, fleet, {"dispersion": 2.5}, [0, 1])["coefficient"] == pytest.approx(
        1.5202491, abs=2e-6
    )


def test_the_posterior_of_a_policy_with_three_claims_is_wide(api, fleet):
    quote = newcomer(api, fleet, {}, [1, 2])
    found = quote["coefficient"], quote["posterior_standard_deviation"], *quote["interval"]
    assert found == pytest.approx((4.8565053, 2.5413232, 1.2202213, 10.9573207), abs=2e-6)
