"""The other estimators over HTTP, from import to the quote, the backtest and the diagnostics."""

import math

import numpy as np
import polars as pl
import pytest
from scipy.stats import kstest

from tests.service.harness import ok, refused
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


@pytest.mark.parametrize("other", [{"decay": True}, {"auto": True}, {"variance": "kernel"}])
def test_options_that_a_panel_estimator_rules_out_are_refused(api, portfolio, other):
    detail = refused(api.post(f"{portfolio}/training-jobs", json={"estimator": "gee", **other}), 422)
    assert "gee" in detail and next(iter(other)) in detail
