"""Real portfolios, from upload to quote, against answers computed with R and NumPy."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

from tests.service.harness import ok
from tests.shared import data_file, reference

CATEGORICAL = {"Usage", "VehType", "VehPower", "coverage", "sex", "fuel", "use", "fleet"}
BOOKS = {
    "fr_panel": (
        "parquet",
        {"policy_id": "IDpol", "period": "Year", "claims": "NbClaim", "exposure": "Expo"},
    ),
    "be_mtpl": ("parquet", {"policy_id": "id", "claims": "nclaims", "exposure": "expo"}),
    "wi_property": ("csv", {"policy_id": "PolicyNum", "period": "Year", "claims": "Freq"}),
}


@pytest.fixture(scope="module")
def real(api):
    """A book's path and default model, made once."""
    made = {}

    def load(name):
        if name not in made:
            suffix, columns = BOOKS[name]
            terms = reference("values.json")[name]["terms"]
            factors = {term: "categorical" if term in CATEGORICAL else "numeric" for term in terms}
            portfolio = api.define(columns, factors)
            api.upload(portfolio, data_file(f"{name}.{suffix}"))
            made[name] = portfolio, api.train(portfolio)
        return made[name]

    return load


def as_in_r(beta):
    return {name.replace("=", "").replace("intercept", "(Intercept)"): value for name, value in beta.items()}


@pytest.mark.parametrize("name", BOOKS)
def test_the_fits_match_r(api, real, name):
    (portfolio, model), expected = real(name), reference("values.json")[name]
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

    poisson = api.train(portfolio, variance="constant")
    assert as_in_r(poisson["beta"]) == approx(expected["poisson"]["coefficients"], abs=1e-6)
    assert as_in_r(poisson["standard_errors"]["beta"]) == approx(
        expected["poisson"]["standard_errors"], rel=1e-3
    )
    sandwich = poisson["fit"]["poisson"]["sandwich_standard_errors"]["beta"]
    assert as_in_r(sandwich) == approx(expected["poisson"]["sandwich_standard_errors"], rel=1e-3)

    nb2 = api.train(portfolio, variance="negative_binomial")
    assert as_in_r(nb2["beta"]) == approx(expected["negative_binomial"]["coefficients"], abs=1e-4)
    assert (nb2["a"], nb2["e"]) == (approx(expected["negative_binomial"]["a"], abs=1e-4), 0)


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


@pytest.mark.parametrize(("variance", "deviance"), [("power", 31246.4), ("constant", 31505.3)])
def test_the_renewal_for_2007_predicts_as_the_reference_does(api, real, variance, deviance):
    portfolio, _ = real("fr_panel")
    model = api.train(portfolio, until=2006, variance=variance)
    _, table = api.renew(portfolio, period=2007, model_version=model["version"])
    year = pl.read_parquet(data_file("fr_panel.parquet")).filter(Year=2007).cast({"IDpol": pl.String})
    rows = year.join(table, left_on="IDpol", right_on="policy_id")
    assert rows.height == year.height
    n, m = rows["NbClaim"].to_numpy(), (rows["Expo"] * rows["posterior_frequency"]).to_numpy()
    assert 2 * np.sum(n * np.log(np.maximum(n, 1) / m) - (n - m)) == approx(deviance, abs=1)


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
