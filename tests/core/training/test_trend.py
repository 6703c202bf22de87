"""The trend is the Poisson GLM's, and every later fit, quote and piece of evidence follows it."""

import datetime as dt
import math

import numpy as np
import polars as pl
import pytest
from pytest import approx

import core
from core.evidence.diagnostics.routine import diagnose
from core.evidence.monitoring import monitor
from core.history.periods import Period
from tests.core.evidence.tools import DATED, dated, diagnosed, end_of, said, scored, trained
from tests.core.rating.books import own_model, quote, year
from tests.core.tariff.books import COLUMNS, FACTORS, assert_same, codes, matrix, poisson_glm, real, simulated
from tests.core.training import simulated as richer

AUSTRALIA = (
    {"policy_id": "IDpol", "period": "Period", "claims": "ClaimNb"},
    dict.fromkeys(["DrivAge", "VehValue"], "categorical"),
)


def rising(delta=0.15, policies=3000, seed=0):
    frame = simulated(policies).with_columns(trend=(delta * (pl.col("period") - 2023)).exp())
    mean = frame["exposure"] * frame["true_frequency"] * frame["true_risk"] * frame["trend"]
    return frame.with_columns(claims=np.random.default_rng(seed).poisson(mean))


def test_the_australian_book_has_the_published_trend():
    frame = real("au_simulated")
    with_trend, flat = (core.fit(frame, *AUSTRALIA, variance="constant", trend=on) for on in (True, False))
    assert with_trend.trend.delta == approx(0.11761, abs=5e-6)
    for model, wanted in ((with_trend, 12_203), (flat, 9690)):
        renewed = core.renew(model, frame, period=4)
        assert (renewed["posterior_frequency"] / renewed["coefficient"]).sum() == approx(wanted, abs=0.5)


def test_delta_and_its_clustered_error_are_those_of_statsmodels_with_or_without_the_option():
    frame = rising()
    model, _ = trained(frame, variance="constant", trend=True)
    design = np.column_stack([matrix(frame, model.beta), frame["period"] - 2023])
    groups = frame["policy_id"].rank("dense").to_numpy()
    glm = poisson_glm(frame, design, cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False})
    assert [*model.beta.values(), model.trend.delta] == approx(glm.params, abs=1e-6)
    assert (model.trend.origin, model.trend.standard_error) == (2023.5, approx(glm.bse[-1], rel=1e-3))
    for on in (False, True):
        report = diagnosed(frame, trend=on)
        test = report["tests"]["trend"]
        assert (test["delta"], test["standard_error"]) == approx((glm.params[-1], glm.bse[-1]), rel=1e-3)
        assert "trend" in said(report)


def test_a_flat_book_has_no_such_finding():
    assert not {"trend", "trend_not_shown"} & set(said(diagnosed(rising(0.0))))
    assert "trend_not_shown" in said(diagnosed(rising(0.0), trend=True))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"rebalance": True, "decay": True},
        {"variance": "kernel"},
        {"estimator": "panel_negative_binomial"},
        {"estimator": "buhlmann_straub"},
        {"estimator": "predictive"},
        {"terms": [{"factor": "region", "shrink": True}]},
    ],
)
def test_it_is_an_offset_in_every_later_fit(options):
    frame = rising(policies=1500)
    model, _ = trained(frame, parts=3, trend=True, **options)
    offset = (model.trend.delta * (pl.col("period") - 2023)).exp()
    by_hand = frame.with_columns(pl.col("exposure") * offset)
    wanted, _ = trained(by_hand, base_levels=model.base_levels, **options)
    fields = {"beta", "a", "e", "sigma2", "calibration", "dispersion", "kernel"}
    # Where next to nothing decays, the data settle the correlations but not the persistence.
    lags = np.arange(1.0, 4.0)
    assert model.risk.correlation(lags) == approx(wanted.risk.correlation(lags), abs=1e-5)
    assert_same(model.model_dump(include=fields), wanted.model_dump(include=fields), 1e-5)
    found, flat = core.renew(model, frame, 2024), core.renew(wanted, by_hand, 2024)
    assert found["coefficient"].to_numpy() == approx(flat["coefficient"].to_numpy(), rel=1e-4)
    ratio = found["posterior_frequency"] / flat["posterior_frequency"]
    assert ratio.to_numpy() == approx(math.exp(model.trend.delta), rel=1e-4)
    # At the fitted δ nothing is left for time to explain, and what is shown is the user's own exposure.
    assert diagnosed(by_hand, **options)["tests"]["trend"]["delta"] == approx(0, abs=1e-5)
    assert model.fit.exposure == approx(frame["exposure"].sum())
    assert sum(x.exposure for x in model.fit.levels["vehicle"].values()) == approx(frame["exposure"].sum())


def test_claim_types_are_fitted_and_quoted_around_it():
    frame = richer.covers(1500).with_columns(pl.col(richer.TYPES) * (1 + (pl.col("year") > 2002)), t=1.0)
    columns = richer.COLUMNS | {"claims": richer.TYPES, "exposure": "t"}
    model = core.fit(frame, columns, richer.FACTORS, claim_types=True, trend=True)
    by_hand = frame.with_columns(t=(model.trend.delta * (pl.col("year") - 2004)).exp())
    flat = core.renew(core.fit(by_hand, columns, richer.FACTORS, claim_types=True), by_hand, 2005)
    found, growth = core.renew(model, frame, 2005), math.exp(model.trend.delta)
    assert model.trend.delta > 0.2
    for name, times in (("coefficient:theft", 1), ("posterior_frequency:theft", growth)):
        assert found[name].to_numpy() == approx(times * flat[name].to_numpy(), rel=1e-6)


def test_with_an_own_tariff_it_is_fitted_with_a_level():
    frame = rising().with_columns(pl.col("true_frequency") * 0.8)
    model = core.fit(frame, COLUMNS | {"prior_frequency": "true_frequency"}, trend=True)
    design = np.column_stack([np.ones(len(frame)), frame["period"] - 2023])
    level, delta = poisson_glm(frame, design, np.log(frame["true_frequency"].to_numpy())).params
    assert (model.calibration, model.trend.delta) == approx((math.exp(level), delta), rel=1e-6)


def test_a_quote_by_hand_and_the_hold_after_two_years():
    model = own_model(
        variance="constant", sigma2=0.5, calibration=1.1, trend={"delta": 0.1, "origin": 2021.5}
    )
    history, past = [year(2020, 1, 0.2), year(2021, 0, 0.2)], 1.1 * 0.2 * (math.exp(-0.1) + 1)
    coefficient = (1 + 0.5) / (1 + 0.5 * past)
    for period, years, warned in ((2022, 1, []), (2023, 2, []), (2026, 2, ["trend_held"])):
        answer = quote(model, history, period=period, priced=True)
        assert (answer["coefficient"], answer["prior_frequency"]) == approx((coefficient, 0.2))
        assert answer["posterior_frequency"] == approx(1.1 * 0.2 * math.exp(0.1 * years) * coefficient)
        assert [each["code"] for each in answer["warnings"]] == warned
    then = quote(model, [*history, year(2022, 1, 0.2)])["coefficient"]
    assert quote(model, history, priced=True)["next_renewal"][1]["coefficient"] == approx(then)
    assert quote(model, [], prior_frequency=0.2)["trend"] == approx(math.exp(0.1))


def test_dated_years_and_amounts_give_the_same_trend_and_a_running_period_its_own_middle():
    frame = rising()
    numbered, _ = trained(frame, trend=True)
    model, _ = trained(dated(frame), DATED, trend=True, as_of=end_of(2023))
    assert model.trend.delta == approx(numbered.trend.delta, rel=1e-9)
    money = frame.with_columns(paid=pl.col("claims") * 1e6)
    amounts = core.fit(money, COLUMNS | {"amount": "paid"}, FACTORS, target="amount", trend=True)
    assert dict(amounts.trend) == approx(dict(numbered.trend), rel=1e-5)
    factors = {name: frame[name][0] for name in FACTORS}
    running = Period(dt.date(2024, 1, 1), 1.0, 0, factors, end_of(2024))
    answer = quote(model, [running], as_of=dt.date(2024, 3, 13))  # 73 of its 366 days
    (row,) = answer["history"]
    assert row["expected_claims"] == approx(
        row["exposure"] * answer["prior_frequency"] * math.exp((0.5 + 73 / 366 / 2) * model.trend.delta)
    )


@pytest.mark.parametrize("one_period", [True, False])
def test_delta_is_zero_with_one_period_or_a_factor_that_is_time(one_period):
    frame = rising().filter(period=2023) if one_period else rising().with_columns(year="period")
    model, shards = trained(frame, COLUMNS, FACTORS | ({} if one_period else {"year": "numeric"}), trend=True)
    assert model.trend.delta == 0 and "trend_not_estimated" in codes(model)
    assert diagnose(model, shards).tests.trend is None


def test_claims_in_the_last_period_alone_fail_the_option_and_not_the_diagnostics():
    frame = rising().with_columns(pl.col("claims") * (pl.col("period") == 2023))
    with pytest.raises(core.FitError, match="Nearly all claims lie in the last periods"):
        trained(frame, trend=True)
    assert diagnosed(frame)["tests"]["trend"] is None


def test_backtests_and_monitoring_expect_it():
    frame = rising(0.3, 6000)
    candidates = [{"name": "flat"}, {"name": "trend", "options": {"trend": True}}]
    flat, trend = scored(frame, candidates=candidates)["candidates"]
    assert flat["actual_over_expected"] > 1.5 and trend["actual_over_expected"] == approx(1, abs=0.12)
    periods = monitor(*trained(frame, trend=True)).periods
    assert [period.actual_over_expected for period in periods] == approx([1] * 4, abs=0.1)
