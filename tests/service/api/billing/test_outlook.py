"""A policy's next renewals, with no further claim and with one more."""

import pytest

from tests.service.billing import (
    FAMILY,
    MODEL,
    activate,
    credibility,
    dated,
    numbered,
    store_term,
    store_years,
)
from tests.service.harness import ok, refused


def outlook(api, portfolio, policy="A", **query):
    return ok(api.get(f"{portfolio}/policies/{policy}/outlook", params=query))


def column(answer, name):
    return [renewal[name] for renewal in answer["renewals"]]


def test_a_claim_costs_until_the_look_back_forgets_it(api):
    portfolio = numbered(api, rules={"lookback_years": 3})
    store_years(api, portfolio, "A", [0])
    answer = outlook(api, portfolio, years=4, base_premium=500)
    assert column(answer, "period") == [2020, 2021, 2022, 2023]
    assert column(answer, "claim_free") == pytest.approx([0.9287725, 0.8670171, 0.812962, 0.812962])
    assert column(answer, "one_more_claim") == pytest.approx([2.3533223, 2.1968465, 2.0598819, 0.812962])
    assert answer["extra_premium"] == 2000.64
    bare = outlook(api, portfolio)
    assert (len(bare["renewals"]), bare["extra_premium"]) == (5, None)


@pytest.mark.parametrize(
    "stored",
    [{"end": "2025-02-28"}, {"end": "9000-12-31"}, {"end": "2024-08-31", "term_end": "2025-02-28"}],
    ids=["closed", "open", "stored in part"],
)
def test_the_running_term_is_lived_to_its_end(api, stored):
    portfolio = dated(api, "2024-06-30")
    store_term(api, portfolio, "A", "2024-03-01", **stored)
    answer = outlook(api, portfolio, years=2)
    assert column(answer, "period") == ["2025-03-01", "2026-03-01"]
    assert column(answer, "claim_free") == pytest.approx([credibility(0, 1), credibility(0, 2)])
    assert column(answer, "one_more_claim") == pytest.approx([credibility(1, 1), credibility(1, 2)])
    assert answer["extra_premium"] == pytest.approx(1176.66 + 1098.42 - 464.39 - 433.51)


@pytest.mark.parametrize(
    "rules", [{"change_limits": [-0.05, 0.25], "balance": 1.02}, {"scale": "french"}], ids=["limits", "scale"]
)
def test_each_renewal_is_the_quote_that_the_policy_gets_when_it_comes(api, rules):
    portfolio = numbered(api, rules=rules)
    store_years(api, portfolio, "A", [1, 0, 0])
    answer = outlook(api, portfolio, years=4)
    for name, last in (("claim_free", 0), ("one_more_claim", 1)):
        store_years(api, portfolio, name, [1, 0, last, 0, 0, 0])
        quotes = [api.coefficient(portfolio, name, period=year) for year in column(answer, "period")]
        assert column(answer, name) == pytest.approx([quote["coefficient"] for quote in quotes])


def test_a_short_term_keeps_its_coefficient_at_the_first_renewal_as_its_quote_does(api):
    portfolio = dated(api, "2024-08-31", rules={"change_limits": [-0.1, 0.25]})
    store_term(api, portfolio, "A", "2024-03-01", "2024-08-31", billed_coefficient=1.5)
    answer = outlook(api, portfolio, years=2)
    assert api.coefficient(portfolio, "A")["coefficient"] == 1.5
    assert column(answer, "claim_free") == pytest.approx([1.5, 1.35, 1.35, 1.215])  # one move a year


def test_a_scheduled_model_takes_over_from_what_the_old_one_billed(api):
    portfolio = numbered(api)
    store_years(api, portfolio, "A", [0])
    ok(api.post(f"{portfolio}/models", json=MODEL | {"rules": {"change_limits": [-0.01, 0.01]}}))
    activate(api, portfolio, 2, 2021)
    answer = outlook(api, portfolio, years=2)
    assert column(answer, "model_version") == [1, 2]
    assert column(answer, "one_more_claim") == pytest.approx([2.3533223, 2.3533223 * 0.99])
    assert column(outlook(api, portfolio, years=2, model_version=1), "model_version") == [1, 1]


def test_a_period_stored_ahead_lends_its_factors_and_takes_no_claim(api):
    portfolio = numbered(api)
    store_years(api, portfolio, "A", [0])
    coming = {"claims": 0, "exposure": 0, "factors": {"car": "sport"}}
    ok(api.put(f"{portfolio}/policies/A/periods/2020", json=coming))
    first = outlook(api, portfolio)["renewals"][0]
    assert first["claim_free"] == api.coefficient(portfolio, "A")["coefficient"]
    store_years(api, portfolio, "A", [1])
    assert first["one_more_claim"] == api.coefficient(portfolio, "A")["coefficient"]


def test_an_outlook_that_cannot_be_given_says_why(api):
    portfolio = numbered(api)
    ok(api.put(f"{portfolio}/policies/A/periods/2020", json={"claims": 0, "exposure": 0, "factors": FAMILY}))
    refused(api.get(f"{portfolio}/policies/A/outlook"), 422, "nothing_lived")
    refused(api.get(f"{portfolio}/policies/B/outlook"), 404, "unknown_policy")
    assert "years" in refused(api.get(f"{portfolio}/policies/A/outlook", params={"years": 0}), 422)
