import io

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pytest import approx

from tests.service.examples import (
    CLAIM_FREE,
    COLUMNS,
    FACTORS,
    ONE_CLAIM,
    PARAMETERS,
    period,
    small_portfolio,
)
from tests.service.harness import ok, refused

NUMBERS = ["prior_frequency", "coefficient", "unbounded_coefficient", "credibility", "posterior_frequency"]
HEADER = ["policy_id", "period", "model_version", *NUMBERS, "premium", "warnings", "error"]
LATER = ["refer", "billed_coefficient"]


def test_a_renewal_has_the_single_quotes_numbers(api, trained):
    result, table = api.renew(trained)
    assert table.columns == HEADER + LATER and result["policies"] == table.height > 1000
    asked = {"policy_ids": table["policy_id"].head(300).to_list(), "period": result["period"]}
    quotes = pl.DataFrame(
        {name: item["quote"][name] for name in NUMBERS}
        for item in ok(api.post(f"{trained}/bonus-malus", json=asked))["items"]
    )
    assert_frame_equal(table.head(300).select(NUMBERS), quotes, rel_tol=1e-12, abs_tol=0)
    weights = table["prior_frequency"]
    assert result["off_balance"] == approx((weights * table["coefficient"]).sum() / weights.sum())


@pytest.mark.parametrize("record", [False, True])
def test_each_format_holds_the_same_table_and_a_bad_policy_fails_alone(api, record):
    portfolio = small_portfolio(api)
    ok(api.put(f"{portfolio}/policies/E/periods/2024", json=period(exposure=0, usage="taxi")))
    job = api.succeeded(api.post(f"{portfolio}/renewals", json={"period": 2024, "record": record}))
    assert (job["result"]["policies"], job["result"]["errors"]) == (4, 1)
    for name, read in (("csv", pl.read_csv), ("parquet", pl.read_parquet), ("xlsx", pl.read_excel)):
        table = read(io.BytesIO(api.get(f"/v1/jobs/{job['id']}/result", params={"format": name}).content))
        assert table.columns == [*HEADER, *["quote_id"] * record, *LATER]
        assert table["policy_id"].to_list() == ["A", "B", "C", "E"]  # D lapsed years ago
        assert table["coefficient"].to_list()[:2] == approx([CLAIM_FREE, ONE_CLAIM])
        assert table["coefficient"][3] is None and "taxi" in table["error"][3]


@pytest.mark.both_databases
def test_a_recorded_renewal_keeps_each_row_as_a_quote(api):
    portfolio = api.define(COLUMNS | {"base_premium": "premium"}, FACTORS)
    api.upload(
        portfolio, "policy,year,claims,exposure,usage,premium\nA,2023,0,1,private,420\nB,2023,1,1,private,100"
    )
    ok(api.post(f"{portfolio}/models", json=PARAMETERS | {"bounds": [0.5, 1.5]}))
    _, table = api.renew(portfolio, period=2024, record=True)
    assert table["premium"].to_list() == [388.54, 150]
    assert table["unbounded_coefficient"][1] == approx(ONE_CLAIM)
    ok(api.delete(f"{portfolio}/history"))
    for row in table.iter_rows(named=True):
        quote = ok(api.get(f"/v1/quotes/{row['quote_id']}"))
        assert [quote[name] for name in [*NUMBERS, "premium"]] == [
            row[name] for name in [*NUMBERS, "premium"]
        ]
        assert ok(api.get(f"/v1/quotes/{row['quote_id']}/recomputation"))["matches"]


def test_a_renewal_of_nobody_is_an_empty_table(api):
    result, table = api.renew(small_portfolio(api), period=2040)
    assert (result["policies"], result["off_balance"], table.columns, table.height) == (
        0,
        None,
        HEADER + LATER,
        0,
    )


def test_a_window_is_for_dated_portfolios(api):
    window = {"from": "2024-01-01", "to": "2024-01-31"}
    refused(api.post(f"{small_portfolio(api)}/renewals", json=window), 422, "not_dated")


@pytest.mark.both_databases
def test_many_shards_give_the_model_and_the_renewal_of_one(api, trained, launch, load):
    other = launch(shard_rows=1500).api()
    portfolio = load(other)
    model, whole = other.train(portfolio), ok(api.get(f"{trained}/models/1"))
    assert model["fingerprint"] == whole["fingerprint"]
    assert model["beta"] == approx(whole["beta"], abs=1e-9)
    assert_frame_equal(other.renew(portfolio)[1], api.renew(trained)[1], rel_tol=1e-9)
