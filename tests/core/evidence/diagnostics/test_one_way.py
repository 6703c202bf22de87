"""Observed against fitted frequency by factor, checked against plain sums over the rows."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

import core
from core.evidence.diagnostics.one_way import _round_cuts
from core.evidence.diagnostics.report import Diagnostics
from core.evidence.diagnostics.routine import diagnose
from core.history.frames import to_history
from core.history.splitting import split

COLUMNS = {
    "policy_id": "id",
    "period": "year",
    "claims": "claims",
    "exposure": "exposure",
    "amount": "amount",
}
FACTORS = {"use": "categorical", "age": "numeric", "doors": "numeric", "town": "categorical"}


@pytest.fixture(scope="module")
def book():
    random, policy = np.random.default_rng(3), np.arange(1500).repeat(3)
    van, age = random.random(1500)[policy] < 0.3, random.uniform(18, 80, 1500).round(1)[policy]
    exposure = random.uniform(0.3, 1, len(policy))
    claims = random.poisson(exposure * np.exp(0.5 * van - 0.02 * age) * random.gamma(2, 0.5, 1500)[policy])
    return pl.DataFrame(
        {
            "id": policy,
            "year": np.tile([2020, 2021, 2022], 1500),
            "use": np.where(van, "van", "car"),
            "age": age,
            "doors": 3 + policy % 3,
            "town": [f"T{number % 230}" for number in policy],
            "exposure": exposure,
            "claims": claims,
            "amount": random.gamma(claims + 1e-9, 500).round(2),
        }
    )


@pytest.mark.parametrize(
    "options", [{"rebalance": True}, {"target": "amount", "cap": 1e9}], ids=["claims", "amounts"]
)
def test_each_level_has_the_sums_of_its_rows_over_all_shards(book, options):
    model = core.fit(book, COLUMNS, FACTORS, exclude=["town", "doors"], **options)
    found = {
        each.factor: each for each in diagnose(model, split(to_history(book, model.definition), 3)).one_way
    }
    beta = model.beta
    tariff = (
        beta["intercept"] + beta["use=van"] * (pl.col("use") == "van") + beta["age"] * pl.col("age")
    ).exp()
    rows = book.with_columns(expected=model.calibration * tariff * pl.col("exposure"))
    assert found["age"].levels == ["(-inf,20)", *(f"[{n},{n + 10})" for n in range(20, 70, 10)), "[70,inf)"]
    assert (found["doors"].levels, len(found["town"].levels), found["town"].omitted) == (
        ["3", "4", "5"],
        200,
        30,
    )
    keys = {"use": pl.col("use"), "age": (pl.col("age") // 10).clip(1, 7), "doors": "doors", "town": "town"}
    for factor, key in keys.items():
        kept = rows.filter(pl.col("town").is_in(found["town"].levels)) if factor == "town" else rows
        sums = kept.group_by(key).agg(pl.sum("exposure", model.target, "expected")).sort(factor)
        assert found[factor].exposure == approx(sums["exposure"].to_list())
        assert found[factor].observed == approx((sums[model.target] / sums["exposure"]).to_list())
        assert found[factor].fitted == approx((sums["expected"] / sums["exposure"]).to_list())


def test_a_report_that_was_stored_without_them_opens(book):
    model = core.fit(book, COLUMNS)
    report = diagnose(model, split(to_history(book, model.definition)))
    assert report.one_way == []
    assert Diagnostics.model_validate_json(report.model_dump_json(exclude={"one_way"})).one_way is None


@pytest.mark.parametrize(
    "values",
    [
        np.random.default_rng(1).lognormal(12, 2, 3000),
        np.random.default_rng(1).normal(-0.003, 0.001, 3000),
        np.append(2000 + np.random.default_rng(1).exponential(1, 2900), np.linspace(2100, 2900, 100)),
    ],
    ids=["skewed", "small and negative", "skewed, far from 0"],
)
def test_bands_are_few_and_none_holds_half_the_exposure(values):
    values = np.sort(values)
    cuts = _round_cuts(values, np.ones(len(values)))
    held = np.bincount(np.searchsorted(cuts, values, side="right"))
    assert 4 <= len(cuts) <= 12 and held.max() < len(values) / 2 and max(len(f"{cut:g}") for cut in cuts) <= 8


def test_a_value_with_nearly_all_the_exposure_is_parted_from_the_rest():
    assert _round_cuts(np.arange(30.0), np.array([1e6] + [1.0] * 29)) == [1.0]
