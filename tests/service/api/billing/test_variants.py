"""A variant is a stored model under other rules, and a trial says what those would do."""

import pytest
from pytest import approx

from tests.service.api.billing.test_scale_kinds import BELGIAN
from tests.service.billing import MODEL, credibility, dated, numbered, store_term, store_years, variant
from tests.service.harness import ok, refused

LIMITED = {"rules": {"lookback_years": 2, "change_limits": [-0.1, 0.25], "balance": True}, "bounds": [0.7, 2]}


def trial(api, portfolio, **request):
    return api.succeeded(api.post(f"{portfolio}/models/1/rule-trials", json=request))["result"]


@pytest.mark.parametrize(
    ("scale", "claims", "level", "coefficient"),
    [({"kind": "french", "professional": True}, 1, "1.11", 1.11), (BELGIAN, 2, "19", 1.3)],
    ids=["professional", "steps"],
)
def test_a_variant_bills_by_its_own_copy_of_a_scale(api, scale, claims, level, coefficient):
    portfolio = numbered(api)
    ok(api.put(f"{portfolio}/scales/own", json=scale))
    made = variant(api, portfolio, rules={"scale": "own"}, activate=True)
    assert (made["version"], made["active"]) == (2, True)
    loaded = ok(api.post(f"{portfolio}/models", json=MODEL | {"rules": {"scale": "own"}}))
    assert loaded["rules"] == made["rules"]
    ok(api.delete(f"{portfolio}/scales/own"))
    store_years(api, portfolio, "A", [0, claims])
    for version in (2, 3):
        quote = api.coefficient(portfolio, "A", model_version=version)
        assert (quote["level"], quote["coefficient"]) == (level, coefficient)


def test_a_variant_keeps_the_parameters_and_what_counts_and_inherits_no_rule(api):
    portfolio = numbered(api, rules={"lookback_years": 1}, bounds=[0.9, 1.1], counted={"minimum_fault": 0.5})
    first, made = ok(api.get(f"{portfolio}/models/1")), variant(api, portfolio)
    assert (made["rules"], made["bounds"], made["active"]) == (None, None, False)
    assert all(made[name] == first[name] for name in ("a", "e", "beta", "counted"))
    store_years(api, portfolio, "A", [1, 0])
    assert api.coefficient(portfolio, "A", model_version=2)["coefficient"] == approx(credibility(1, 2))
    trail = ok(api.get("/v1/audit", params={"portfolio": portfolio.rpartition("/")[2]}))["items"]
    assert [each["detail"]["variant_of"] for each in trail if each["action"] == "variant_made"] == [1]


def test_training_and_backtests_take_a_scale_by_its_name(api, load):
    portfolio = load(api)
    ok(api.put(f"{portfolio}/scales/own", json=BELGIAN))
    stored = ok(api.get(f"{portfolio}/scales/own"))["scale"]
    assert api.train(portfolio, rules={"scale": "own"})["rules"]["scale"] == stored
    candidates = [
        {"name": "billed", "options": {"variance": "constant", "rules": {"scale": "own"}}},
        {"name": "analysed", "scale": "own"},
        {"name": "french", "options": {"variance": "constant", "rules": {"scale": "french"}}},
    ]
    job = api.succeeded(api.post(f"{portfolio}/backtests", json={"candidates": candidates}))
    billed, analysed, french = (each["deviance"] for each in job["result"]["candidates"])
    assert billed == approx(analysed) != french


@pytest.mark.parametrize("route", ["models/1/variants", "models/1/rule-trials", "training-jobs", "models"])
@pytest.mark.parametrize(
    ("request_", "said"),
    [
        ({"rules": {"scale": "unheard"}}, "'unheard'"),
        ({"rules": {"scale": "french"}, "bounds": [0.5, 2]}, "[0.5, 2.0]"),
        ({"rules": {"change_limits": [0.25, -0.1]}}, "0.25"),
        ({"rules": {"cutoff_months": 2}}, "`cutoff_months` is 2"),
        ({"bounds": [2, 3]}, "[2.0, 3.0]"),
    ],
)
def test_rules_that_make_no_sense_are_refused_at_once(api, route, request_, said):
    portfolio = numbered(api)
    body = request_ | (MODEL if route == "models" else {})
    assert said in refused(api.post(f"{portfolio}/{route}", json=body), 422)
    assert len(ok(api.get(f"{portfolio}/models"))["items"]) == 1


def test_a_balance_that_no_factor_reaches_fails_and_stores_nothing(api):
    portfolio = numbered(api)
    store_years(api, portfolio, "A", [3])
    asked = {"rules": {"balance": True}, "bounds": [0.5, 2]}
    job = api.ended(api.post(f"{portfolio}/models/1/variants", json=asked))
    assert (job["status"], job["error"]["code"]) == ("failed", "cannot_balance")
    assert len(ok(api.get(f"{portfolio}/models"))["items"]) == 1


def test_a_trial_says_who_is_held_by_each_rule(api):
    portfolio = dated(api, "2024-12-31")
    for policy, claims in (("clean", 0), ("once", 1), ("twice", 2)):
        store_term(api, portfolio, policy, "2024-01-01", "2024-12-31", claims=claims)
    result = trial(api, portfolio, rules={"change_limits": [-0.05, 2]}, bounds=[0.5, 2.5])
    free = [credibility(claims, 1) for claims in range(3)]
    _, limits, bounds = result["steps"]
    assert (limits["share_raised"], limits["share_lowered"]) == approx((1 / 3, 1 / 3))
    assert limits["most_raised"] == [{"policy_id": "clean", "before": approx(free[0]), "after": 0.95}]
    assert bounds["most_lowered"] == [{"policy_id": "twice", "before": 3, "after": 2.5}]
    assert result["income_change"] == approx((0.95 + free[1] + 2.5) / sum(free) - 1)
    assert (result["changes"]["maximum"], result["changes_without"]["maximum"]) == approx((1.5, free[2] - 1))
    assert (result["accuracy"], result["warnings"][0]["code"]) == (None, "accuracy_not_measured")
    assert len(ok(api.get(f"{portfolio}/models"))["items"]) == 1

    store_term(api, portfolio, "overdue", "2023-01-01", "2023-12-31", claims=1)
    balanced = trial(api, portfolio, rules={"balance": True}, bounds=[0.5, 3])
    assert (balanced["policies"], balanced["income_change"]) == (4, approx(0, abs=1e-8))


def test_a_trial_agrees_with_the_variants_renewal_and_with_a_backtest(api, load):
    api.train(portfolio := load(api))
    result, made = trial(api, portfolio, **LIMITED), variant(api, portfolio, **LIMITED)
    (bare, _), (ruled, table) = (api.renew(portfolio, model_version=each) for each in (1, made["version"]))
    assert ruled["off_balance"] == approx(bare["off_balance"]) == approx(result["mean_without"])
    assert result["income_change"] == approx(0, abs=1e-8)
    limits = next(each for each in result["steps"] if each["step"] == "change_limits")
    assert 0 < limits["share_lowered"] == approx(ruled["share_at_upper_limit"])
    changes = table["coefficient"] / table["previous_coefficient"] - 1
    assert (result["changes"]["mean"], result["changes"]["maximum"]) == approx((changes.mean(), 0.25))

    candidates = [{"name": "bare"}, {"name": "ruled", "options": LIMITED}]
    scores = api.succeeded(api.post(f"{portfolio}/backtests", json={"candidates": candidates}))["result"]
    without, gain = (each["balanced_gain"] for each in scores["candidates"])
    found = result["accuracy"]
    assert (found["gain_without"], found["gain"], found["lost"]) == approx((without, gain, without - gain))
