"""The balance factors of a real book, against values worked out outside the project."""

import polars as pl
import pytest
from pytest import approx

from tests.service.harness import ok
from tests.shared import data_file

LIMITS = {"change_limits": [-0.1, 0.25]}


@pytest.mark.parametrize("backend", ["sqlite"], indirect=True)  # the database plays no part in them
def test_the_balance_factors_of_a_real_book(api):
    columns = {"policy_id": "IDpol", "period": "Year", "claims": "NbClaim", "exposure": "Expo"}
    portfolio = api.define(columns, dict.fromkeys(["Usage", "VehType", "VehPower"], "categorical"))
    api.upload(portfolio, data_file("fr_panel.parquet"))
    api.train(portfolio)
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
