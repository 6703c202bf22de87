from urllib.parse import quote as escaped

import pytest
from pytest import approx

from tests.service.examples import CLAIM_FREE, COLUMNS, FACTORS, HISTORY, ONE_CLAIM, period, small_portfolio
from tests.service.harness import ok, refused


@pytest.fixture(scope="module")
def small(api):
    return small_portfolio(api)


def test_loaded_parameters_give_the_published_bonus_and_malus(api, small):
    clean, claimed = api.coefficient(small, "A"), api.coefficient(small, "B")
    assert [clean["coefficient"], claimed["coefficient"]] == approx([CLAIM_FREE, ONE_CLAIM], abs=1e-8)
    assert (clean["period"], clean["model_version"], clean["prior_frequency"]) == (2024, 1, approx(0.07))
    assert claimed["posterior_frequency"] == approx(0.07 * ONE_CLAIM)


def test_the_contributions_add_up_to_the_coefficient(api, small):
    quote = api.coefficient(small, "C")
    assert [row["expected_claims"] for row in quote["history"]] == approx([0.07, 0.14])
    assert 1 + sum(row["contribution"] for row in quote["history"]) == approx(quote["coefficient"])


def test_only_earlier_periods_count_as_history(api, small):
    assert [row["period"] for row in api.coefficient(small, "C", period=2023)["history"]] == [2022]
    assert api.coefficient(small, "C", period=2022)["coefficient"] == 1


def test_a_live_claim_changes_the_next_quote_and_a_coming_period_earns_no_bonus(api):
    portfolio = small_portfolio(api)
    ok(api.put(f"{portfolio}/policies/A/periods/2024", json=period(exposure=0)))
    coming = api.coefficient(portfolio, "A")
    assert (coming["period"], coming["coefficient"]) == (2024, approx(CLAIM_FREE))
    assert api.coefficient(portfolio, "A", period=2025)["coefficient"] == approx(CLAIM_FREE)
    ok(api.put(f"{portfolio}/policies/A/periods/2023", json=period(claims=1)))
    assert api.coefficient(portfolio, "A")["coefficient"] == approx(ONE_CLAIM)
    ok(api.put(f"{portfolio}/policies/A/periods/2024", json=period(exposure=0, usage="business")))
    assert api.coefficient(portfolio, "A")["prior_frequency"] == approx(0.14)


@pytest.mark.parametrize("policy_id", ["12/A 7", "Zoë", "50%25", "a?b#c", "007", "x/periods/1", "a+b"])
@pytest.mark.both_databases
def test_any_id_survives_the_path(api, small, policy_id):
    path = f"{small}/policies/{escaped(policy_id, safe='')}"
    ok(api.put(f"{path}/periods/2023", json=period()))
    assert ok(api.get(f"{path}/bonus-malus"))["policy_id"] == policy_id
    assert ok(api.post(f"{small}/quotes", json={"policy_id": policy_id}))["coefficient"] == approx(CLAIM_FREE)
    ok(api.delete(path), 204)
    assert policy_id in refused(api.get(path), 404, "unknown_policy")


@pytest.mark.both_databases
def test_a_recorded_quote_outlives_its_history_and_recomputes(api):
    portfolio = small_portfolio(api)
    response = api.post(f"{portfolio}/quotes", json={"policy_id": "A", "base_premium": 420, "exposure": 0.5})
    quote = ok(response, 201)
    assert (quote["premium"], quote["predicted_claims"]) == (388.54, approx(0.5 * 0.07 * CLAIM_FREE))
    assert [row["claims"] for row in quote["next_renewal"]] == [0, 1, 2]
    ok(api.delete(f"{portfolio}/policies/A"), 204)
    assert ok(api.get(response.headers["location"])) == quote
    assert ok(api.get(f"{portfolio}/quotes", params={"policy_id": "A"}))["items"] == [quote]
    again = ok(api.get(f"/v1/quotes/{quote['id']}/recomputation"))
    assert again["matches"] and again["quote"]["coefficient"] == quote["coefficient"]


def test_a_newcomer_is_quoted_from_the_history_given(api, small):
    asked = {"factors": {"usage": "private"}, "period": 2008}
    fresh = ok(api.post(f"{small}/quotes", json=asked), 201)
    assert (fresh["coefficient"], fresh["premium"], fresh["policy_id"]) == (1, None, None)
    assert [row["coefficient"] for row in fresh["next_renewal"][:2]] == approx([CLAIM_FREE, ONE_CLAIM])
    known = ok(
        api.post(f"{small}/quotes", json=asked | {"history": [{"period": 2007, "claims": 1, "exposure": 1}]})
    )
    assert known["coefficient"] == approx(ONE_CLAIM)


@pytest.mark.both_databases
def test_a_batch_gives_each_policy_its_quote_or_its_error(api, small):
    items = ok(api.post(f"{small}/bonus-malus", json={"policy_ids": ["B", "nobody", "A"]}))["items"]
    assert [item["quote"] for item in items] == [
        api.coefficient(small, "B"),
        None,
        api.coefficient(small, "A"),
    ]
    assert items[1]["error"]["code"] == "unknown_policy"


def test_an_unseen_level_in_any_period_is_refused_by_name(api):
    portfolio = small_portfolio(api)
    detail = refused(
        api.post(f"{portfolio}/quotes", json={"policy_id": "A", "factors": {"usage": "taxi"}}), 422
    )
    assert "usage" in detail and "taxi" in detail
    ok(api.put(f"{portfolio}/policies/A/periods/2019", json=period(usage="rally")))
    assert "rally" in refused(api.get(f"{portfolio}/policies/A/bonus-malus"), 422)


def test_what_is_not_there_is_named(api, small):
    assert "'Z'" in refused(api.get(f"{small}/policies/Z/bonus-malus"), 404, "unknown_policy")
    assert "9" in refused(api.get(f"{small}/policies/A/bonus-malus?model_version=9"), 404, "unknown_model")
    assert "nil" in refused(api.get("/v1/portfolios/nil/policies/A/bonus-malus"), 404, "unknown_portfolio")
    refused(api.get("/v1/quotes/nil"), 404, "unknown_quote")
    untrained = api.define(COLUMNS, FACTORS)
    api.upload(untrained, HISTORY)
    assert "training-jobs" in refused(api.get(f"{untrained}/policies/A/bonus-malus"), 409, "no_active_model")
    refused(api.post(f"{untrained}/renewals", json={"period": 2024}), 409, "no_active_model")


@pytest.mark.parametrize(
    ("query", "named"),
    [
        ("version=1", "version"),
        ("period=2023&period=2024", "period"),
        ("period=soon", "soon"),
        ("period=2024-01-01", "2024-01-01"),
        ("as_of=2024-01-01", "as_of"),
        ("model_version=0", "model_version"),
    ],
)
def test_a_parameter_is_never_ignored(api, small, query, named):
    assert named in refused(api.get(f"{small}/policies/A/bonus-malus?{query}"), 422)


@pytest.mark.parametrize(
    ("body", "named"),
    [
        ('{"policy_id": "A", "base_premum": 1}', "base_premum"),
        ('{"policy_id": "A", "base_premium": NaN}', "NaN"),
        ('{"policy_id": "A", "base_premium": -1}', "-1"),
        ('{"policy_id": "A", "policy_id": "B"}', "policy_id"),
        ('{"policy_id": "A", "history": []}', "history"),
        ('{"policy_id": "A", "factors": {"colour": "red"}}', "colour"),
        ('{"policy_id": "A", "prior_frequency": 0.1}', "prior_frequency"),
        ('{"period": 2024}', "usage"),
        ('{"policy_id": ', "JSON"),
    ],
)
def test_a_bad_request_is_refused_by_name(api, small, body, named):
    assert named in refused(api.post(f"{small}/quotes", content=body), 422)


@pytest.mark.both_databases
def test_every_quote_is_the_same_after_a_restart(launch, load):
    server = launch()
    api = server.api()
    portfolio = load(api)
    api.train(portfolio)
    asked = {"policy_ids": [item["policy_id"] for item in ok(api.get(f"{portfolio}/policies"))["items"]]}
    before = ok(api.post(f"{portfolio}/bonus-malus", json=asked))
    assert len({item["quote"]["coefficient"] for item in before["items"]}) > 50
    assert server.stop() == 0
    assert ok(launch("serve", "--no-worker").api().post(f"{portfolio}/bonus-malus", json=asked)) == before


def test_a_bad_request_for_a_coefficient_is_refused_whichever_way_it_goes(api):
    path = f"{small_portfolio(api)}/policies/A/bonus-malus"
    assert ok(api.get(f"{path}?period=2024&model_version=1")) == ok(api.get(path))
    assert "model_versoin" in refused(api.get(f"{path}?model_versoin=1"), 422, "unknown_parameter")
    assert "period" in refused(api.get(f"{path}?period=2024&period=2025"), 422, "repeated_parameter")
    assert "soon" in refused(api.get(f"{path}?period=soon"), 422, "invalid_request")
    refused(api.get(path.replace("/A/", "/%20/")), 422, "invalid_request")
    refused(api.get(path, headers={"Host": "example.org"}), 403, "foreign_host")
    refused(api.post(path), 405, "method_not_allowed")
