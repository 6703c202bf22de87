"""Groups, claim types and costs, against the dense linear algebra or the integral that defines each."""

import math

import numpy as np
import pytest
from scipy import stats

from core.history.periods import Claim
from tests.core.rating.books import GROUPS, POWER, group_quote, own_model, quote, year


def best_linear(covariance, target, expected, claims, variance):
    weights = np.linalg.solve(covariance + np.diag(1 / expected), target)
    return {
        "coefficient": 1 + weights @ (claims / expected - 1),
        "credibility": weights.sum(),
        "standard_error": math.sqrt(variance - weights @ target),
    }


def matches(answer, expected):
    return {name: answer[name] for name in expected} == pytest.approx(expected, rel=1e-12)


MEMBERS = {
    "A": [year(1, 2, 0.3, group="F"), year(2, 0, 0.2, group="F")],
    "B": [year(2, 1, 0.9, group="F"), year(3, 7, 0.9, group="F")],
    "C": [year(1, 4, 0.1, group="elsewhere"), year(2, 0, 0.4, group="F")],
}
# Before period 3 and within the fleet.
EXPECTED, CLAIMS, FLEET = np.array([0.5, 0.9, 0.4]), np.array([2, 1, 0]), 0.3 + 0.6 * np.eye(3)


def test_a_member_draws_on_the_others_earlier_periods_in_its_group():
    answer = quote(own_model(**POWER, groups=GROUPS), MEMBERS["A"], others=[MEMBERS["B"], MEMBERS["C"]])
    assert matches(answer, best_linear(FLEET, FLEET[0], EXPECTED, CLAIMS, 0.9))
    assert (answer["group"]["other_members"], answer["group"]["claims"]) == (2, 1)


def test_a_new_member_gets_the_groups_coefficient():
    model = own_model(**POWER, groups=GROUPS)
    group = group_quote(model, MEMBERS, period=3).model_dump()
    assert matches(group, best_linear(FLEET, np.full(3, 0.3), EXPECTED, CLAIMS, 0.3))
    assert 1 + sum(each["contribution"] for each in group["members"]) == pytest.approx(group["coefficient"])
    newcomer = quote(model, [], period=3, prior_frequency=0.1, group="F", others=list(MEMBERS.values()))
    assert matches(newcomer, best_linear(FLEET, np.full(3, 0.3), EXPECTED, CLAIMS, 0.9))


def test_a_groups_quote_follows_the_look_back_and_the_balance():
    members = {"A": [year(1, 5, 0.2, group="F"), year(2, 1, 0.2, group="F")]}
    ruled = own_model(**POWER, groups=GROUPS, rules={"lookback_years": 1, "balance": 1.05})
    recent = group_quote(own_model(**POWER, groups=GROUPS), {"A": members["A"][1:]}, period=3)
    assert group_quote(ruled, members, period=3).coefficient == pytest.approx(1.05 * recent.coefficient)


def test_a_policy_in_no_group_is_rated_on_its_own_claims():
    answer = quote(own_model(**POWER, groups=GROUPS), [year(1, 2, 0.5)], others=[MEMBERS["B"]])
    assert (answer["coefficient"], answer["group"]) == (pytest.approx(2.8 / 1.45), None)


def typed(covariance):
    types = [{"name": "glass", "share": 0.75}, {"name": "theft", "share": 0.25}]
    return own_model(**POWER, claim_types={"types": types, "covariance": covariance})


def test_each_type_learns_from_all_types():
    covariance = np.array([[0.5, 0.3], [0.3, 1.2]])
    periods = [
        year(1, 3, 0.4, claims_by_type={"glass": 3, "theft": 0}),
        year(2, 1, 0.4, claims_by_type={"theft": 1}),
    ]
    answer = quote(typed(covariance.tolist()), periods)
    history, shares = (np.array([0.6, 0.2]), np.array([3, 1])), np.array([0.75, 0.25])
    for j, name in enumerate(["glass", "theft"]):
        assert matches(
            answer["claim_types"][name], best_linear(covariance, covariance[j], *history, covariance[j, j])
        )
    assert matches(
        answer, best_linear(covariance, covariance @ shares, *history, shares @ covariance @ shares)
    )


def test_a_negative_coefficient_is_floored_and_flagged():
    answer = quote(typed([[1, -0.9], [-0.9, 1]]), [year(1, 5, 0.4, claims_by_type={"glass": 5})])
    assert answer["claim_types"]["theft"]["coefficient"] == 0.01
    assert [each["code"] for each in answer["warnings"]] == ["coefficient_floored"]


def test_a_claim_with_no_type_still_counts_and_is_flagged():
    answer = quote(typed([[1, 0], [0, 1]]), [year(1, 1, 0.4)])
    assert [each["claims"] for each in answer["claim_types"].values()] == pytest.approx([0.75, 0.25])
    assert [each["code"] for each in answer["warnings"]] == ["claim_types_incomplete"]


def test_the_cost_coefficient_and_the_severe_share_are_posterior_means():
    amounts = {
        "tariff": {"beta": {"intercept": 7.0}},
        "scale": 2,
        "policy_variance": 0.3,
        "claim_variance": 1.1,
    }
    model = own_model(**POWER, costs={"amounts": amounts, "severe": {"share": 0.1, "precision": 5}})
    claims = (
        Claim(cost=5000, severe=True),
        Claim(cost=800, severe=False),
        Claim(cost=0, severe=False),
        Claim(),
    )
    answer = quote(model, [year(1, 4, claim_details=claims)])

    effect = np.linspace(-8, 8, 4001)
    prior = stats.norm.pdf(effect, 0, 0.3**0.5)
    posterior = prior * stats.norm.pdf(np.log([[5000], [800]]), 7 + effect, 1.1**0.5).prod(axis=0)
    cost = np.average(np.exp(effect), weights=posterior) / np.average(np.exp(effect), weights=prior)
    assert matches(
        answer,
        {
            "cost_coefficient": cost,
            "pure_premium_coefficient": cost * answer["coefficient"],
            "expected_cost": 0.07 * answer["coefficient"] * 2 * math.exp(7) * cost,
            "severe_share": stats.beta.mean(0.5 + 1, 4.5 + 2),
        },
    )
