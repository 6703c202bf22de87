"""Real portfolios, from upload to quote, against answers computed with R and NumPy.

They are in one file so that each is imported and trained once. The fits of every book under
every link are held to R in process, in tests/core/tariff/test_real_books.py.
"""

import numpy as np
import polars as pl
import pytest
from pytest import approx

from tests.core.evidence.tools import said
from tests.service.harness import ok
from tests.shared import data_file, reference

LIMITS = {"change_limits": [-0.1, 0.25]}
CATEGORICAL = {"Usage", "VehType", "VehPower", "coverage", "sex", "fuel", "use", "fleet"}
BOOKS = {
    "fr_panel": (
        "parquet",
        {"policy_id": "IDpol", "period": "Year", "claims": "NbClaim", "exposure": "Expo"},
    ),
    "be_mtpl": ("parquet", {"policy_id": "id", "claims": "nclaims", "exposure": "expo"}),
}


@pytest.fixture(scope="session")
def real(api, backend, _kept):
    """Gives a book's path and a model of it, each made once. The default model is version 1, and active."""
    made = _kept.setdefault(("real", backend), {})

    def load(name, **options):
        if name not in made:
            suffix, columns = BOOKS[name]
            terms = reference("values.json")[name]["terms"]
            factors = {term: "categorical" if term in CATEGORICAL else "numeric" for term in terms}
            portfolio = api.define(columns, factors)
            api.upload(portfolio, data_file(f"{name}.{suffix}"))
            made[name] = portfolio, {(): api.train(portfolio)}
        portfolio, models = made[name]
        if (key := tuple(options.items())) not in models:
            models[key] = api.train(portfolio, **options)
        return portfolio, models[key]

    return load


def result(api, path, **body):
    return api.succeeded(api.post(path, json=body))["result"]


def as_in_r(beta):
    return {name.replace("=", "").replace("intercept", "(Intercept)"): value for name, value in beta.items()}


@pytest.mark.parametrize("name", BOOKS)
def test_the_fits_match_r(api, real, name):
    (_, model), expected = real(name), reference("values.json")[name]
    link = expected["power_link"]
    assert (model["fit"]["rows"], model["fit"]["claims"]) == (expected["rows"], expected["claims"])
    assert as_in_r(model["beta"]) == approx(link["coefficients"], abs=1e-4)
    assert [model["a"], model["e"], model["sigma2"]] == approx(
        [link["a"], link["e"], expected["sigma2"]], abs=1e-4
    )
    assert model["standard_errors"]["log_a"] == approx(link["se_log_a"], rel=1e-3)
    assert model["standard_errors"]["e"] == approx(link["se_e"], rel=1e-3)
    for fit in ("poisson", "negative_binomial", "power_link"):
        assert model["fit"]["log_likelihood"][fit] == approx(expected[fit]["log_likelihood"], abs=0.01)


def test_french_policies_get_the_reference_quotes(api, real):
    portfolio, _ = real("fr_panel")
    _, table = api.renew(portfolio, period=2008)
    for policy_id, expected in reference("credibility.json")["fr_panel_2008"].items():
        quote = api.coefficient(portfolio, policy_id, period=2008)
        assert {name: quote[name] for name in expected} == approx(expected, abs=1e-4)
        row = table.filter(policy_id=policy_id).row(0, named=True)
        assert row["coefficient"] == approx(quote["coefficient"], rel=1e-12)
    priced = ok(api.post(f"{portfolio}/quotes", json={"policy_id": "PN24816", "base_premium": 420}), 201)
    assert (priced["period"], priced["premium"]) == (2008, 303.34)


def test_the_renewal_for_2007_predicts_as_the_reference_does(api, real):
    portfolio, model = real("fr_panel", until=2006, variance="power")
    _, table = api.renew(portfolio, period=2007, model_version=model["version"])
    year = pl.read_parquet(data_file("fr_panel.parquet")).filter(Year=2007).cast({"IDpol": pl.String})
    rows = year.join(table, left_on="IDpol", right_on="policy_id")
    assert rows.height == year.height
    n, m = rows["NbClaim"].to_numpy(), (rows["Expo"] * rows["posterior_frequency"]).to_numpy()
    assert 2 * np.sum(n * np.log(np.maximum(n, 1) / m) - (n - m)) == approx(31246.4, abs=1)


def test_the_worked_quotes_come_out_of_loaded_parameters(api):
    worked = reference("credibility.json")
    portfolio = api.define({"policy_id": "id", "period": "year", "claims": "n", "prior_frequency": "tariff"})
    for case in worked["cases"]:
        document = worked["parameters"] | {"variance": case["variance"], "decay": case.get("decay")}
        model = ok(api.post(f"{portfolio}/models", json=document), 201)
        rows = zip(
            case["years_before"], case["claims"], case["exposure"], case["prior_frequency"], strict=True
        )
        history = [
            {"period": 2020 - k, "claims": n, "exposure": t, "prior_frequency": f} for k, n, t, f in rows
        ]
        asked = {"period": 2020, "history": history, "prior_frequency": case["next_prior_frequency"]}
        quote = ok(api.post(f"{portfolio}/quotes", json=asked | {"model_version": model["version"]}), 201)
        quote["weights"] = [row["weight"] for row in quote["history"]]
        for name, value in case["expected"].items():
            assert quote[name] == approx(value, abs=1e-8), (case["name"], name)


@pytest.mark.parametrize("name", BOOKS)
def test_training_stores_diagnostics_that_match_r_and_judge_the_link(api, real, name):
    report = ok(api.get(f"{real(name)[0]}/models/1/diagnostics"))
    wanted = reference("values.json")[name]["decomposition"]
    assert {key: report["decomposition"][key] for key in wanted} == approx(wanted, rel=1e-6)
    assert ("link_is_real" if name == "fr_panel" else "link_not_shown") in said(report)


def test_the_slow_diagnostics_are_added_on_request(api, real):
    path = f"{real('be_mtpl')[0]}/models/1/diagnostics"
    before = ok(api.get(path))
    assert (before["single_index"], before["zero_inflated"], before["counts"]["zero_inflated"]) == (None,) * 3
    added, after = result(api, path), ok(api.get(path))
    wanted = reference("values.json")["be_mtpl"]["zero_inflated"]
    assert after["zero_inflated"]["zero_probability"] == approx(wanted["zero_probability"], abs=1e-3)
    assert after["zero_inflated"]["log_likelihood"] == approx(wanted["log_likelihood"], abs=0.01)
    assert after["single_index"] == added["single_index"] and after["single_index"]["cosine"] > 0.95
    assert after["findings"][:-2] == before["findings"]


def test_the_backtest_of_the_french_panel_reproduces_the_reference(api, real):
    found = {x["name"]: x for x in result(api, f"{real('fr_panel')[0]}/backtests", period=2007)["candidates"]}
    deviances = [found[name]["deviance"] for name in ("tariff", "constant", "power")]
    assert deviances == approx([34_208.05, 31_505.25, 31_246.40], abs=0.01)
    assert found["kernel"]["gain"] >= 0.085


def test_monitoring_flags_the_fall_in_the_french_panels_last_year(api, real):
    version = real("fr_panel", until=2006, variance="power")[1]["version"]
    found = result(api, f"{real('fr_panel')[0]}/models/{version}/monitoring")
    last = found["periods"][-1]
    assert (last["period"], last["in_training"], last["alert"]) == (2007, False, True)
    assert last["actual_over_expected"] == approx(0.878, abs=1e-3)
    assert list(said(found)) == ["claims_below_expected"]


def test_the_balance_factors_of_a_real_book(request, api, real):
    portfolio, _ = real("fr_panel")
    request.addfinalizer(lambda: ok(api.put(f"{portfolio}/active-model", json={"version": 1})))
    for rules, bounds, unbalanced, factor, example in (
        ({}, [0.5, 2], 0.94585, 1.06886, 0.77199),
        ({"lookback_years": 5}, None, 0.98905, 1.00389, 0.98212),
        (LIMITS, None, 0.98276, 1.01032, 0.72970),
        (LIMITS | {"lookback_years": 5}, [0.5, 3.5], 0.99648, 0.99622, 0.97461),
    ):
        variant = {"rules": rules | {"balance": True}, "bounds": bounds, "activate": True}
        job = api.succeeded(api.post(f"{portfolio}/models/1/variants", json=variant))
        model = ok(api.get(f"{portfolio}/models/{job['result']['model_version']}"))
        assert model["rules"]["balance"] == approx(factor, abs=1e-4)
        assert api.coefficient(portfolio, "PN24816")["coefficient"] == approx(example, abs=1e-4)
        result, table = api.renew(portfolio)
        assert (result["policies"], result["off_balance"]) == (64_802, approx(0.99290, abs=1e-5))
        assert table.filter(pl.col("policy_id") == "PN24816")["coefficient"][0] == approx(example, abs=1e-4)
        plain = ok(api.post(f"{portfolio}/models", json=model | {"rules": rules}))["version"]
        assert api.renew(portfolio, model_version=plain)[0]["off_balance"] == approx(unbalanced, abs=1e-4)
