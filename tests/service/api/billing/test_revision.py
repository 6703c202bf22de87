"""A recorded quote is rated again with the history as it is stored now."""

import pytest

from tests.service.billing import (
    FAMILY,
    MODEL,
    activate,
    credibility,
    dated,
    numbered,
    store_claim,
    store_term,
    store_years,
)
from tests.service.harness import ok, refused


def record(api, portfolio, **request):
    return ok(api.post(f"{portfolio}/quotes", json={"policy_id": "A"} | request))


def revise(api, quote_id):
    return ok(api.get(f"/v1/quotes/{quote_id}/revision"))


def changes(revision):
    return [(each["code"], each["claim_id"], each["field"]) for each in revision["changes"]]


def test_a_claim_found_not_at_fault_gives_a_refund_and_the_record_stays(api):
    portfolio = dated(api, "2025-02-28", counted={"minimum_fault": 0.5})
    store_term(api, portfolio, "A", "2024-03-01", "2025-02-28")
    store_claim(api, portfolio, "A", "C1", date="2024-06-01", fault_share=1)
    quote = record(api, portfolio)
    same = revise(api, quote["id"])
    assert (quote["premium"], same["premium_difference"], same["changes"]) == (1176.66, 0, [])

    store_claim(api, portfolio, "A", "C1", date="2024-06-01", fault_share=0)
    revision = revise(api, quote["id"])
    assert revision["quote"]["coefficient"] == pytest.approx(0.9287725)
    assert revision["premium_difference"] == -712.27
    (change,) = revision["changes"]
    assert (change["claim_id"], change["field"], change["before"], change["after"]) == (
        "C1",
        "fault_share",
        1,
        0,
    )
    assert ok(api.get(f"{portfolio}/quotes"))["items"] == [quote]


@pytest.mark.parametrize("asked", [{}, {"as_of": "2024-12-31"}])
def test_a_late_claim_counts_while_period_model_and_exposure_stay_as_recorded(api, asked):
    portfolio = dated(api, "2024-12-31")
    store_term(api, portfolio, "A", "2024-03-01", "2025-02-28")
    quote = record(api, portfolio, **asked)
    definition = {name: ok(api.get(portfolio))[name] for name in ("columns", "factors")}
    ok(api.put(portfolio, json=definition | {"observed_until": "2025-09-30"}))
    ok(api.post(f"{portfolio}/models", json=MODEL | {"bounds": [0.9, 1.1]}))
    activate(api, portfolio, 2)
    store_term(api, portfolio, "A", "2025-03-01", "2026-02-28", claims=2)
    assert revise(api, quote["id"])["premium_difference"] == 0

    store_claim(api, portfolio, "A", "C1", date="2025-02-01", reported="2025-08-01")
    revision = revise(api, quote["id"])
    revised = revision["quote"]
    assert (revised["period"], revised["model_version"], revised["as_of"]) == ("2025-03-01", 1, "2024-12-31")
    assert revised["coefficient"] == pytest.approx(credibility(1, 306 / 365))
    assert revision["premium_difference"] == pytest.approx(revised["premium"] - quote["premium"])
    assert changes(revision) == [
        ("claim_added", "C1", None),
        ("period_changed", None, "claims"),
        ("period_added", None, None),
    ]


def test_a_claim_that_the_request_looked_back_past_counts_and_is_named(api):
    portfolio = dated(api, "2025-02-28")
    store_term(api, portfolio, "A", "2024-03-01", "2025-02-28")
    store_claim(api, portfolio, "A", "C1", date="2025-02-01")
    revision = revise(api, record(api, portfolio, as_of="2024-12-31")["id"])
    assert revision["premium_difference"] > 0
    assert changes(revision) == [("claim_counted", "C1", None)]


def test_the_request_keeps_its_factors_and_premium_and_what_was_since_billed_does_not_hold_it(api):
    portfolio = numbered(api, rules={"change_limits": [-0.1, 0.25]})
    store_years(api, portfolio, "A", [0])
    quote = record(api, portfolio, factors={"car": "sport"}, base_premium=800)
    billed = {"claims": 0, "factors": FAMILY, "billed_coefficient": quote["coefficient"]}
    ok(api.put(f"{portfolio}/policies/A/periods/2020", json=billed))
    store_years(api, portfolio, "A", [1])
    revised = revise(api, quote["id"])["quote"]
    assert (revised["prior_frequency"], revised["premium"]) == (pytest.approx(0.1), 1000)


def test_a_row_of_a_renewal_is_revised_and_has_no_difference_without_a_premium(api):
    portfolio = numbered(api)
    store_years(api, portfolio, "A", [0])
    store_claim(api, portfolio, "A", "C1", period=2019)
    (quote_id,) = api.renew(portfolio, record=True)[1]["quote_id"]
    assert revise(api, quote_id)["changes"] == []
    ok(api.delete(f"{portfolio}/policies/A/claims/C1"))
    revision = revise(api, quote_id)
    assert revision["quote"]["coefficient"] == pytest.approx(credibility(0, 1))
    assert revision["premium_difference"] is None
    assert changes(revision) == [("claim_removed", "C1", None), ("period_changed", None, "claims")]


@pytest.mark.both_databases
def test_a_claim_of_another_member_revises_the_quote(api):
    portfolio = api.define({"policy_id": "id", "period": "year", "claims": "claims", "group": "fleet"})
    groups = {"group_variance": 0.2, "member_variance": 1}
    model = {"variance": "constant", "sigma2": 1, "beta": {"intercept": -2}, "groups": groups}
    ok(api.post(f"{portfolio}/models", json=model))
    for policy in "AB":
        ok(api.put(f"{portfolio}/policies/{policy}/periods/2019", json={"claims": 0, "group": "F"}))
    quote = record(api, portfolio, base_premium=500)
    store_claim(api, portfolio, "B", "C1", period=2019)
    revision = revise(api, quote["id"])
    assert revision["quote"]["coefficient"] == api.coefficient(portfolio, "A")["coefficient"]
    assert revision["premium_difference"] > 0
    assert changes(revision) == [("group_changed", None, "claims")]


def test_a_newcomers_quote_has_no_stored_history_to_revise(api):
    quote = ok(api.post(f"{numbered(api)}/quotes", json={"factors": FAMILY}))
    assert "`policy_id`" in refused(api.get(f"/v1/quotes/{quote['id']}/revision"), 422)
    refused(api.get("/v1/quotes/none/revision"), 404, "unknown_quote")
