"""The distribution of a policy's losses, over HTTP. The values come from outside the project."""

import polars as pl
import pytest
from pytest import approx

from tests.core.losses.accidents import ONE_TYPE
from tests.service.harness import ok, refused
from tests.shared import data_file


@pytest.fixture
def newcomer(api):
    """A policy with no history, of which the tariff expects 0.2 accidents."""
    portfolio = api.define({"policy_id": "id", "period": "year", "claims": "n", "prior_frequency": "f"})
    ok(
        api.put(
            f"{portfolio}/policies/A/periods/2024", json={"claims": 0, "exposure": 0, "prior_frequency": 0.2}
        )
    )
    ok(api.post(f"{portfolio}/models", json={"variance": "constant", "sigma2": 1, "losses": ONE_TYPE}))
    return portfolio


def test_a_loaded_model_prices_a_deductible_and_a_limit(api, newcomer):
    found = ok(api.get(f"{newcomer}/policies/A/losses", params={"deductible": 300, "limit": 5000}))
    assert found["expected_loss"] == found["by_type"]["a"] == approx(139.063, abs=1e-3)
    assert found["standard_deviation"] == approx(494.8, abs=0.05)
    assert found["probability_of_no_loss"] == approx(0.850522, abs=1e-6)
    assert found["quantiles"] == approx({"0.9": 405, "0.99": 2490, "0.995": 3321}, rel=0.002)


def test_requests_that_make_no_sense_are_refused(api, newcomer, trained, book):
    for name, value in (("deductible", -1), ("limit", 0), ("limit", "inf")):
        assert name in refused(api.get(f"{newcomer}/policies/A/losses", params={name: value}), 422)
    refused(api.get(f"{newcomer}/policies/B/losses"), 404)
    assert '"losses": true' in refused(api.get(f"{trained}/policies/{book[0, 0]}/losses"), 422, "no_losses")
    assert "`cost`" in refused(api.post(f"{trained}/training-jobs", json={"losses": True}), 422)


def test_the_danish_fires_give_their_margins_and_their_copula(api):
    fires = pl.read_csv(data_file("dk_fires.csv")).with_columns(id=pl.lit("A"))
    roles = {"policy_id": "id", "date": "date", "type": "type", "cost": "cost", "accident_id": "accident"}
    portfolio = api.define({"policy_id": "id", "period": "year"}, claim_columns=roles)
    api.upload(portfolio, pl.DataFrame({"id": "A", "year": range(1980, 1991)}))
    api.succeeded(api.post(f"{portfolio}/claim-imports", content=fires.write_csv()))
    model = api.train(portfolio, losses=True, variance="constant")
    losses = model["losses"]
    assert model["fit"]["claims"] == 2167
    assert {name: [law["c"], law["k"], law["scale"]] for name, law in losses["costs"].items()} == {
        "Building": approx([3.0137, 0.7318, 1.1774], abs=1e-4),
        "Contents": approx([1.6673, 0.6698, 0.4197], abs=1e-4),
        "Profits": approx([1.2938, 0.9221, 0.2490], abs=1e-4),
    }
    (_, contents, profits), (_, _, both), _ = losses["correlation"]
    assert [contents, profits, both] == approx([0.176, 0.236, 0.635], abs=1e-3)
    assert losses["copula_log_likelihood"] == approx(198.43, abs=0.005)
    assert losses["degrees_of_freedom"] == approx(30, abs=3)

    found = ok(api.get(f"{portfolio}/policies/A/losses"))
    assert found["expected_accidents"] == approx(197) and found["standard_deviation"] is None
    assert found["by_type"]["Contents"] == approx(197 * 1679 / 2167 * 3.83, rel=1e-3)
    pages = portfolio.replace("/v1", "/console")
    assert "Costs of Contents" in api.get(f"{pages}/models/1?tab=losses").text
    assert "Expected loss against the deductible" in api.get(f"{pages}/policy", params={"id": "A"}).text


def test_the_french_covers_train_and_say_what_could_not_be_estimated(api):
    periods = pl.read_parquet(data_file("fr_covers.parquet")).unique(
        "IDpol", keep="first", maintain_order=True
    )
    roles = {"policy_id": "IDpol", "date": "OccurDate", "type": "Guarantee", "cost": "Payment"}
    factors = {"DrivGender": "categorical", "VehGas": "categorical", "DrivAge": "numeric"}
    portfolio = api.define({"policy_id": "IDpol", "period": "Year"}, factors, claim_columns=roles)
    api.upload(portfolio, periods.select("IDpol", "Year", *factors))
    claims = pl.read_parquet(data_file("fr_covers_claims.parquet"))
    api.succeeded(api.post(f"{portfolio}/claim-imports", content=claims.write_csv()))
    model = api.train(portfolio, losses=True)
    said = {each["code"]: each["message"] for each in model["warnings"]}
    assert "'Fire' has 1" in said["few_costs"] and "'Fire'" in said["cost_effects_not_estimated"]
    assert "15 pair(s)" in said["cost_correlation_not_estimated"]
    assert max(len(each["types"]) for each in model["losses"]["combinations"]) == 1
    found = ok(api.get(f"{portfolio}/policies/{periods['IDpol'][0]}/losses", params={"limit": 1e5}))
    assert found["expected_loss"] == approx(sum(found["by_type"].values()))
