"""The impact of a new model, and monitoring of the one in use."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

import core
from core.evidence.impact import impact
from core.evidence.monitoring import monitor
from core.history.simulate import simulate
from tests.core.evidence.tools import DATED, as_json, dated, end_of, said, sharded, trained
from tests.core.tariff.books import COLUMNS, FACTORS, assert_same, simulated
from tests.core.training import simulated as richer

BOOK = simulated()


@pytest.fixture(scope="module")
def models():
    return trained(BOOK, variance="constant")[0], trained(BOOK)[0]


def test_the_impact_is_the_change_between_two_renewals(models):
    old, new = (core.renew(model, BOOK) for model in models)
    change = new["posterior_frequency"] / old["posterior_frequency"] - 1
    found = as_json(impact(*models, sharded(BOOK, parts=3)[0], top=5))
    assert (found["period"], found["policies"]) == (2024, 3000)
    assert found["total_change"] == approx(
        new["posterior_frequency"].sum() / old["posterior_frequency"].sum() - 1
    )
    assert found["change"]["quantiles"]["95"] == approx(change.quantile(0.95), abs=2e-3)
    assert found["share_up_over_10_percent"] == approx((change > 0.1).mean())
    for name, order in (("increases", change.arg_sort(descending=True)), ("decreases", change.arg_sort())):
        movers = found[f"largest_{name}"]
        assert [each["policy_id"] for each in movers] == new["policy_id"].gather(order[:5]).to_list()
        assert movers[0]["coefficient_after"] == approx(new["coefficient"][order[0]])


def test_the_impact_follows_the_rules(models):
    ruled, _ = trained(BOOK, rules={"lookback_years": 2, "change_limits": [-0.05, 0.1]})
    old, new = (core.renew(model, BOOK)["posterior_frequency"].sum() for model in (models[1], ruled))
    assert new / old != approx(1, abs=1e-3)
    assert impact(models[1], ruled, sharded(BOOK, parts=3)[0]).total_change == approx(new / old - 1)


def test_a_model_has_no_impact_against_itself(models):
    found = as_json(impact(models[1], models[1], sharded(BOOK)[0]))
    assert (found["total_change"], found["change"]["maximum"], found["largest_increases"]) == (0, 0, [])


def test_a_period_that_few_policies_have_entered_is_still_the_coming_renewal(models):
    early = BOOK.filter(period=2023).head(10).with_columns(period=pl.lit(2024, pl.Int64), exposure=0.1)
    shards = sharded(pl.concat([BOOK, early]))[0]
    assert [as_json(impact(*models, shards))[name] for name in ("period", "policies")] == [2024, 3000]
    assert as_json(impact(*models, shards, period=2025))["policies"] == 10


def test_policies_that_the_new_model_would_refuse_are_counted(models):
    narrow, _ = trained(BOOK.filter(pl.col("vehicle") != "van"))
    found = as_json(impact(models[0], narrow, sharded(BOOK)[0]))
    assert (
        found["newly_unrated"]
        == BOOK.filter(vehicle="van")["policy_id"].n_unique()
        == 3000 - found["policies"]
    )
    assert "newly_unrated" in said(found)


def test_monitoring_sets_each_period_against_its_renewal_and_flags_a_shift():
    model, shards = trained(BOOK, until=2022)
    result = as_json(monitor(model, shards))
    *seen, new = result["periods"]
    assert [each["in_training"] for each in result["periods"]] == [True, True, True, False]
    assert new["expected"] == approx(core.renew(model, BOOK, 2023)["posterior_frequency"].sum())
    assert seen[0]["expected"] == approx(seen[0]["prior_expected"])
    assert new["actual"] == BOOK.filter(period=2023)["claims"].sum()
    assert list(said(result)) == ["claims_as_expected"]
    worse = BOOK.with_columns(
        claims=pl.col("claims") + ((pl.col("period") == 2023) & (pl.col("driver_age") < 28))
    )
    assert "Period 2023" in said(as_json(monitor(model, sharded(worse)[0])))["claims_above_expected"]


@pytest.mark.parametrize("groups", [False, True])
def test_the_interval_is_as_wide_as_a_true_models_errors(groups):
    def book(seed):
        if not groups:
            return simulate(1500, 3, seed), COLUMNS, FACTORS
        frame = richer.fleets(800, seed).with_columns(period=pl.col("year") + 19)
        return frame, richer.COLUMNS | {"period": "period", "group": "fleet"}, richer.FACTORS

    last = [
        as_json(monitor(*trained(*book(seed), until=2021, groups=groups)))["periods"][-1]
        for seed in range(80)
    ]
    half = np.mean([x["expected_interval"]["high"] - x["expected_interval"]["low"] for x in last]) / 2
    assert half == approx(1.96 * np.std([x["actual"] - x["expected"] for x in last]), rel=0.2)
    assert np.mean([x["alert"] for x in last]) <= 0.12


def test_a_dated_book_is_monitored_by_year_and_only_for_the_time_lived():
    model, shards = trained(dated(BOOK), DATED, as_of=end_of(2022))
    whole = as_json(monitor(model, shards, as_of=end_of(2023)))["periods"]
    assert_same(whole, as_json(monitor(*trained(BOOK, until=2022)))["periods"], 1e-6)
    part = as_json(monitor(model, shards, as_of=end_of(2023).replace(month=1)))["periods"]
    assert part[-1]["expected"] == approx(whole[-1]["expected"] * 31 / 365)
