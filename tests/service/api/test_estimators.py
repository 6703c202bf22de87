"""The other estimators over HTTP, from import to the quote, the backtest and the diagnostics."""

import math

import numpy as np
import polars as pl
import pytest
from scipy.special import xlogy
from scipy.stats import kstwo

from tests.service.harness import as_bytes, ok, refused
from tests.shared import data_file, reference

ESTIMATORS = ["panel_negative_binomial", "panel_lognormal", "gee"]


@pytest.fixture(scope="module")
def wisconsin(api):
    expected = reference("values.json")["wi_property"]
    columns = {"policy_id": "PolicyNum", "period": "Year", "claims": "Freq"}
    portfolio = api.define(columns, dict.fromkeys(expected["terms"], "numeric"))
    api.upload(portfolio, data_file("wi_property.csv"))
    return portfolio, expected


@pytest.fixture(scope="module")
def portfolio(api, load):
    return load(api)


def named_as_in_r(beta):
    return {"(Intercept)" if name == "intercept" else name: value for name, value in beta.items()}


def test_the_panel_negative_binomial_matches_r(api, wisconsin):
    portfolio, references = wisconsin
    model, expected = api.train(portfolio, estimator=ESTIMATORS[0]), references[ESTIMATORS[0]]
    assert named_as_in_r(model["beta"]) == pytest.approx(expected["coefficients"], abs=1e-4)
    assert model["a"] == pytest.approx(expected["a"], abs=1e-4)
    assert model["fit"]["log_likelihood"][ESTIMATORS[0]] == pytest.approx(
        expected["log_likelihood"], abs=0.01
    )


def test_the_panel_log_normal_matches_lme4(api, wisconsin):
    portfolio, references = wisconsin
    model, expected = api.train(portfolio, estimator=ESTIMATORS[1]), references[ESTIMATORS[1]]
    beta, spread = named_as_in_r(model["beta"]), math.log1p(1 / model["a"])
    beta["(Intercept)"] -= spread / 2  # lme4's hidden risk has median 1, ours mean 1
    assert beta == pytest.approx(expected["coefficients_with_median_one_effect"], abs=1e-3)
    assert math.sqrt(spread) == pytest.approx(expected["log_sd"], abs=1e-3)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_quote_is_the_posterior_mean_and_the_renewal_and_a_reloaded_model_agree(api, portfolio, estimator):
    model = api.train(portfolio, estimator=estimator)
    _, table = api.renew(portfolio, model_version=model["version"])
    worst = table.sort("coefficient").row(-1, named=True)
    quote = api.coefficient(portfolio, worst["policy_id"], model_version=model["version"])
    claims, expected = (sum(row[name] for row in quote["history"]) for name in ("claims", "expected_claims"))
    mean = (model["a"] + claims) / (model["a"] + expected)
    if estimator == "panel_lognormal":
        normal, spread = np.linspace(-9, 9, 901), math.log1p(1 / model["a"])
        risk = np.exp(math.sqrt(spread) * normal - spread / 2)
        mean = np.average(risk, weights=risk**claims * np.exp(-expected * risk - normal**2 / 2))
    assert quote["coefficient"] == pytest.approx(mean) == worst["coefficient"]
    assert 1 + sum(row["contribution"] for row in quote["history"]) == pytest.approx(mean)
    again = ok(api.post(f"{portfolio}/models", json=model), 201)
    assert again["estimator"] == estimator
    reloaded = api.coefficient(portfolio, worst["policy_id"], model_version=again["version"])
    assert reloaded["coefficient"] == quote["coefficient"]


@pytest.mark.parametrize("other", [{"decay": True}, {"claim_types": True}, {"variance": "kernel"}])
def test_options_that_a_panel_estimator_rules_out_are_refused(api, portfolio, other):
    detail = refused(api.post(f"{portfolio}/training-jobs", json={"estimator": "gee", **other}), 422)
    assert "gee" in detail and next(iter(other)) in detail


def test_inar_and_scales_are_scored_in_a_backtest_as_they_are_by_hand(api):
    rng = np.random.default_rng(5)
    claims = rng.poisson(0.3 * rng.gamma(1, 1, (3000, 1)), (3000, 3))
    policy, year = np.indices(claims.shape).reshape(2, -1)
    portfolio = api.define({"policy_id": "policy", "period": "year", "claims": "claims"})
    api.upload(portfolio, pl.DataFrame({"policy": policy, "year": 2020 + year, "claims": claims.ravel()}))
    levels = [{"level": name, "coefficient": c, "moves": ["A", "B"]} for name, c in [("A", 0.8), ("B", 1.5)]]
    ok(api.put(f"{portfolio}/scales/own", json={"kind": "table", "start": "A", "levels": levels}))
    candidates = [{"name": "inar", "inar": True}, *({"name": n, "scale": n} for n in ("own", "french"))]
    result = api.succeeded(api.post(f"{portfolio}/backtests", json={"candidates": candidates}))["result"]

    mu = claims[:, :2].mean()
    first, second, _ = (claims - mu).T
    french = np.full(len(claims), 100)
    for count in claims[:, :2].T:
        french = np.where(count, np.minimum(french * 1.25**count, 350).astype(int), french * 95 // 100)
    predictions = [
        mu + first @ second / (first @ first) * second,
        mu * np.where(claims[:, 1], 1.5, 0.8),
        mu * french / 100,
    ]
    actual = claims[:, 2]
    deviances = [2 * (xlogy(actual, actual / m) - actual + m).sum() for m in predictions]
    assert [score["deviance"] for score in result["candidates"]] == pytest.approx(deviances)
    unknown = {"candidates": [{"name": "x", "scale": "other"}]}
    refused(api.post(f"{portfolio}/backtests", json=unknown), 404, "unknown_scale")


def test_the_diagnostics_hold_the_bates_neyman_test_where_claims_have_dates(api):
    rng = np.random.default_rng(6)
    policy = np.repeat(np.arange(2000), rng.poisson(rng.gamma(2, 0.25, 2000)))
    day = (365 * rng.random(len(policy)) ** 1.3).astype(int)  # early in the year
    portfolio = api.define(
        {"policy_id": "policy", "period": "year"}, claim_columns={"policy_id": "policy", "date": "day"}
    )
    api.upload(portfolio, pl.DataFrame({"policy": range(2000), "year": 2023}))
    dated = pl.DataFrame({"policy": policy, "day": np.datetime64("2023-01-01") + day, "row": range(len(day))})
    api.succeeded(api.post(f"{portfolio}/claim-imports", content=as_bytes(dated)))
    api.train(portfolio)
    report = ok(api.get(f"{portfolio}/models/1/diagnostics"))
    test, single = report["tests"]["bates_neyman"], (day[np.bincount(policy)[policy] == 1] + 0.5) / 365
    assert (test["policies"], test["mean_position"]) == (len(single), pytest.approx(single.mean()))
    # A claim is spread over its day, so the largest gap is at a midnight. The product looks at 4,000 points.
    midnights = np.arange(366) / 365
    gaps = np.searchsorted(np.sort(single), midnights) / len(single) - midnights
    assert test["statistic"] == pytest.approx(np.abs(gaps).max(), abs=1 / 4000)
    assert test["p_value"] == pytest.approx(kstwo.sf(test["statistic"], len(single)), rel=0.05)
