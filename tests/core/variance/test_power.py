"""The constant and power links."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import core
from core.history.simulate import BETA, simulate
from core.history.splitting import split
from core.options import TrainingOptions
from core.tariff.estimation import poisson
from core.tariff.estimation.fitting import fit_terms, read_training_data
from core.variance import likelihood as power
from tests.core.tariff.books import (
    codes,
    fit,
    fit_own,
    frequencies,
    history_of,
    matrix,
    message,
    simulated,
    slopes,
)

VARIANCES = ["power", "negative_binomial", "constant", "kernel"]


def log_likelihoods(frame, frequency, log_a, e, calibration=1.0):
    size, mean = np.exp(log_a) * frequency**-e, calibration * frequency * frame["exposure"].to_numpy()
    return stats.nbinom.logpmf(frame["claims"].to_numpy(), size, size / (size + mean))


@pytest.mark.parametrize("variance", [None, [0.3], [0.3, -0.6], [6.0, 1.5]])
@pytest.mark.parametrize("claims", [1, 37])
def test_derivatives_match_finite_differences(variance, claims):
    history, definition = history_of(simulated(300).with_columns(pl.col("claims") * claims))
    options = TrainingOptions(terms=[{"interaction": ["vehicle", "driver_age"]}])
    start = fit_terms(
        read_training_data(split(history), definition, options), definition, options, 100
    ).poisson
    point = np.append(start.theta + np.random.default_rng(0).normal(0, 0.1, len(start.theta)), variance or [])

    def at(point):
        if variance is None:
            return start.shards.map(poisson.likelihood, point)[0]
        return start.shards.derive(power.counts_of).map(power.likelihood, point, -1.5)[0]

    _, gradient, information = at(point)
    assert gradient == pytest.approx(slopes(lambda x: at(x)[0], point), rel=1e-6, abs=1e-4)
    assert -information == pytest.approx(slopes(lambda x: at(x)[1], point), rel=1e-6, abs=1e-4)


def test_the_fit_and_both_standard_errors_are_those_of_scipys_negative_binomial():
    frame = simulated(1500)
    model = fit(frame)
    design = matrix(frame, model.beta)
    scale = np.append(np.abs(design).max(axis=0), [1, 1])
    point = np.array([*model.beta.values(), np.log(model.a), model.e]) * scale

    def by_period(x):
        return log_likelihoods(frame, np.exp(design @ (x / scale)[:-2]), *x[-2:])

    assert model.fit.log_likelihood["power_link"] == pytest.approx(by_period(point).sum(), abs=1e-6)
    scores = slopes(by_period, point)
    assert scores.sum(axis=1) == pytest.approx(0, abs=1e-4)
    bread = np.linalg.inv(-slopes(lambda x: slopes(lambda y: by_period(y).sum(), x, 1e-3), point, 1e-3))
    by_policy = bread @ scores.reshape(len(point), -1, 4).sum(axis=2)
    for errors, covariance in (
        (model.standard_errors, bread),
        (model.clustered_standard_errors, by_policy @ by_policy.T),
    ):
        found = [*errors.beta.values(), errors.log_a, errors.e]
        assert found == pytest.approx(np.sqrt(np.diag(covariance)) / scale, rel=1e-4)


def test_nb2_and_its_boundary_test_match_statsmodels():
    import statsmodels.api as sm

    frame, model = simulated(), fit(variance="negative_binomial")
    design, exposure = matrix(frame, model.beta), frame["exposure"].to_numpy()
    peer = sm.NegativeBinomial(frame["claims"].to_numpy(), design, exposure=exposure)
    peer = peer.fit(start_params=[*model.fit.poisson.beta.values(), 1], method="newton", disp=False)
    assert [*model.beta.values(), 1 / model.a] == pytest.approx(peer.params)
    errors = model.standard_errors
    assert [*errors.beta.values(), errors.log_a / model.a] == pytest.approx(peer.bse, rel=1e-4)
    assert (model.e, errors.e) == (0, None)
    ratio = 2 * (peer.llf - model.fit.log_likelihood["poisson"])
    assert model.fit.tests.overdispersion.p_value == pytest.approx(
        stats.chi2.sf(ratio, 1) / 2, rel=1e-5, abs=0
    )


def test_a_large_simulation_recovers_every_parameter():
    model = fit(simulated(40_000, 5))
    errors = model.clustered_standard_errors
    assert abs(np.log(model.a / 3)) < 3 * errors.log_a < 0.3
    assert abs(model.e + 0.75) < 3 * errors.e < 0.2
    assert all(abs(model.beta[name] - true) < 3.5 * errors.beta[name] for name, true in BETA.items())


def test_clustered_intervals_cover_95_percent_where_plain_ones_do_not():
    clustered, plain = [], []
    for seed in range(200):
        model = fit(simulate(1200, 8, seed, a=1.5, e=-0.5))
        misses = np.abs([np.log(model.a / 1.5), model.e + 0.5, model.beta["driver_age"] - BETA["driver_age"]])
        for found, errors in ((clustered, model.clustered_standard_errors), (plain, model.standard_errors)):
            found.append(misses < 1.96 * np.array([errors.log_a, errors.e, errors.beta["driver_age"]]))
    assert np.mean(clustered, axis=0) == pytest.approx(0.95, abs=0.04)
    assert np.mean(plain, axis=0)[2] < 0.87


def test_the_link_reads_the_yearly_frequency_not_the_expected_claims():
    frame, model = simulated(), fit()
    halved = fit(frame.with_columns(pl.col("exposure") / 2))
    assert halved.e == pytest.approx(model.e)
    assert halved.a == pytest.approx(model.a * 2**model.e)


def test_the_variance_is_held_at_the_edges_of_the_frequencies_seen():
    model = fit()
    seen = frequencies(model, simulated())
    low, high = model.prior_frequency_range
    assert (low, high) == pytest.approx((seen.min(), seen.max()))
    asked, wanted = [low / 9, 0.2, high * 9], np.array([low, 0.2, high]) ** model.e / model.a
    assert model.hidden_variance(np.array(asked)) == pytest.approx(wanted)
    assert [model.hidden_variance(x) for x in asked] == pytest.approx(wanted)


@pytest.mark.parametrize("variance", VARIANCES)
def test_with_no_overdispersion_every_coefficient_is_one(variance):
    frame = simulated().with_columns(pl.col("claims").clip(0, 1))
    model = fit(frame, variance=variance)
    assert (model.sigma2, model.a, model.e, model.beta) == (0, None, None, model.fit.poisson.beta)
    assert model.fit.raw_sigma2 < 0
    assert f"{model.fit.raw_sigma2:.4g}" in message(model, "no_overdispersion")
    assert set(core.renew(model, frame)["coefficient"]) == {1}


def test_books_with_no_hidden_risk_never_send_a_to_infinity():
    models = [fit(simulate(800, 3, seed, a=np.inf)) for seed in range(40)]
    linked = [model for model in models if model.a]
    assert 5 < len(linked) < 35
    assert all(model.hidden_variance(0.3) < 0.6 for model in linked)
    assert np.mean(["link_poorly_determined" in codes(model) for model in linked]) > 0.8


@pytest.mark.parametrize("seed", [12, 25, 31, 34])
def test_e_is_fixed_at_zero_when_a_handful_of_claims_lets_the_tariff_run_away(seed):
    frame = simulate(100, 1, seed, a=0.3)
    model = fit(frame)
    assert (model.e, model.beta) == (0, fit(frame, variance="negative_binomial").beta)
    assert "runs away" in message(model, "link_poorly_determined")
    assert core.renew(model, frame)["posterior_frequency"].max() < 10


def test_e_is_fixed_at_zero_when_the_frequency_does_not_vary():
    model = fit(factors={})
    assert (model.e, model.standard_errors.e, model.fit.tests.e_wald) == (0, None, None)
    assert model.a == fit(factors={}, variance="negative_binomial").a
    assert codes(model) == ["constant_frequency"]


def test_e_stays_within_its_limits_when_the_frequency_varies_little():
    frame = simulated().with_columns(true_frequency=0.2 + 1e-4 * pl.col("true_frequency"))
    model = fit_own(frame)
    assert abs(model.e) == 3
    assert "NB2" in message(model, "link_poorly_determined")


@pytest.mark.parametrize("variance", VARIANCES)
def test_scaling_an_own_tariff_changes_no_coefficient(variance):
    frame = simulated()
    scaled = frame.with_columns(pl.col("true_frequency") * 0.8)
    models = [fit_own(each, variance=variance) for each in (frame, scaled)]
    assert models[0].beta == {}
    assert models[0].calibration == pytest.approx(0.8 * models[1].calibration)
    first, second = (core.renew(*pair) for pair in zip(models, (frame, scaled), strict=True))
    for column in ("coefficient", "posterior_frequency"):
        assert first[column].to_numpy() == pytest.approx(second[column].to_numpy(), rel=1e-9)


def test_an_own_tariff_can_be_left_at_its_level_with_a_warning():
    model = fit_own(simulated().with_columns(pl.col("true_frequency") * 0.8), rebalance=False)
    assert model.calibration == 1
    assert model.fit.actual_over_expected == pytest.approx(1.25, abs=0.08)
    assert "off_balance" in codes(model)


@pytest.mark.parametrize("own", [True, False])
def test_the_variance_is_estimated_around_the_calibrated_claims(own):
    frame = simulated().with_columns(pl.col("true_frequency") * 0.5)
    model = fit_own(frame) if own else fit(frame, rebalance=True)
    frequency, point = frequencies(model, frame), np.array([np.log(model.a), model.e])
    assert model.calibration * frequency @ frame["exposure"].to_numpy() == pytest.approx(
        frame["claims"].sum()
    )
    gradient = slopes(lambda x: log_likelihoods(frame, frequency, *x, model.calibration).sum(), point)
    assert gradient == pytest.approx(0, abs=1e-4)
