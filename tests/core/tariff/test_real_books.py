"""Fits of real portfolios, against answers computed in R."""

from functools import cache

import numpy as np
import polars as pl
import pytest

import core
from tests.core.rating.books import quote
from tests.core.tariff.books import ROLES, codes, fit_real, frequencies, message, real
from tests.shared import reference

each_book = pytest.mark.parametrize("name", ROLES)
model_of = cache(fit_real)


def as_in_r(beta):
    return {name.replace("=", "").replace("intercept", "(Intercept)"): value for name, value in beta.items()}


@each_book
def test_the_poisson_tariff_matches_r(name):
    wanted, fit = reference("values.json")[name], model_of(name).fit
    assert (fit.rows, fit.claims) == (wanted["rows"], wanted["claims"])
    assert model_of(name).sigma2 == pytest.approx(wanted["sigma2"], abs=1e-6)
    wanted = wanted["poisson"]
    assert as_in_r(fit.poisson.beta) == pytest.approx(wanted["coefficients"], abs=1e-6)
    for kind in ("standard_errors", "sandwich_standard_errors"):
        assert as_in_r(getattr(fit.poisson, kind).beta) == pytest.approx(wanted[kind], rel=1e-3)
    assert fit.deviance == pytest.approx(wanted["deviance"], abs=0.01)
    assert fit.log_likelihood["poisson"] == pytest.approx(wanted["log_likelihood"], abs=0.01)


@each_book
@pytest.mark.parametrize(("variance", "key"), [("negative_binomial",) * 2, ("power", "power_link")])
def test_the_negative_binomial_fits_match_r(name, variance, key):
    wanted, model = reference("values.json")[name][key], model_of(name, variance=variance)
    assert as_in_r(model.beta) == pytest.approx(wanted["coefficients"], abs=1e-4)
    assert (model.a, model.e) == pytest.approx((wanted["a"], wanted.get("e", 0)), abs=1e-4)
    assert model.fit.log_likelihood[key] == pytest.approx(wanted["log_likelihood"], abs=0.01)
    if variance == "power":
        errors = model.standard_errors
        assert (errors.log_a, errors.e) == pytest.approx((wanted["se_log_a"], wanted["se_e"]), rel=1e-3)


def test_only_the_clustered_test_sees_that_wi_property_has_no_link():
    french, wisconsin = model_of("fr_panel"), model_of("wi_property")
    assert french.clustered_standard_errors.e == pytest.approx(0.0313, abs=5e-5)
    assert wisconsin.clustered_standard_errors.e == pytest.approx(0.2179, abs=5e-5)
    assert french.fit.tests.e_wald.p_value < 1e-100
    tests = wisconsin.fit.tests
    assert tests.e_likelihood_ratio.p_value < 0.001 < 0.4 < tests.e_wald.p_value
    assert tests.e_likelihood_ratio.approximate
    assert not model_of("be_mtpl").fit.tests.e_likelihood_ratio.approximate


def test_a_power_link_that_does_not_balance_is_reported_and_can_be_rebalanced():
    model, rebalanced = model_of("wi_property"), model_of("wi_property", rebalance=True)
    assert "5,266 claims where there are 6,255" in message(model, "off_balance")
    assert rebalanced.beta == model.beta
    assert rebalanced.calibration == pytest.approx(6255 / frequencies(model, real("wi_property")).sum())
    assert rebalanced.fit.actual_over_expected == pytest.approx(1)
    assert "off_balance" not in codes(rebalanced)


def test_a_tariff_that_a_long_tail_leads_astray_says_so_and_the_remedy_works():
    raw = {"exclude": ["LnCoverage"], "more_factors": {"BCcov": "numeric"}}
    for rebalance in (False, True):
        model = fit_real("wi_property", **raw, rebalance=rebalance)
        assert "Do not rate" in (said := message(model, "unfit_tariff"))
        assert not any("corrects" in warning.message for warning in model.warnings)
        rated = core.renew(model, real("wi_property")).filter(pl.col("error").is_null())
        assert {each.split(" | ")[0] for each in rated["warnings"]} == {f"unfit_tariff: {said}"}
        assert rated["refer"].all()
        answer = quote(model, [], factors=real("wi_property").row(0, named=True))
        assert answer["warnings"] == [{"code": "unfit_tariff", "message": said, "severity": "refer"}]
    curved = fit_real("wi_property", **raw, terms=[{"factor": "BCcov", "form": "fractional"}])
    assert "unfit_tariff" not in codes(curved)


def test_the_last_type_of_wi_property_is_dropped_as_aliased():
    model = fit_real("wi_property", {"TypeVillage": "numeric"})
    assert model.beta == pytest.approx(model_of("wi_property").beta)
    assert "'TypeVillage' repeats 'TypeCity', 'TypeCounty'" in message(model, "aliased_column")


def test_the_closed_test_picks_the_logarithm_of_age():
    wanted = reference("values.json")["be_mtpl"]["fractional_polynomial"]
    model = fit_real("be_mtpl", terms=[{"factor": "ageph", "form": "fractional"}])
    (test,) = model.fit.fractional_polynomials
    assert (test.chosen, test.powers) == ("fp1", (0,))
    assert "log(ageph)" in model.beta
    for key in ("deviance_without", "deviance_linear"):
        assert getattr(test, key) == pytest.approx(wanted[key], abs=0.01)
    for key in ("fp1", "fp2"):
        assert list(getattr(test, key).powers) == wanted[key]["powers"]
        assert getattr(test, key).deviance == pytest.approx(wanted[key]["deviance"], abs=0.01)


def test_sex_by_age_has_the_likelihood_ratio_of_r():
    (test,) = fit_real("be_mtpl", terms=[{"interaction": ["sex", "ageph"]}]).fit.interactions
    wanted = reference("values.json")["be_mtpl"]["sex_by_ageph_likelihood_ratio"]
    assert test.likelihood_ratio.statistic == pytest.approx(wanted, abs=0.01)
    assert test.likelihood_ratio.degrees_of_freedom == 1


def test_postcodes_fit_shrunk_even_those_with_no_claim():
    model = fit_real("be_mtpl", {"postcode": "categorical"}, terms=[{"factor": "postcode", "shrink": True}])
    term = model.terms[-1]
    claimless = np.array(term.relativities)[np.array(term.claims) == 0]
    assert (len(term.levels), len(claimless)) == (583, 9)
    assert (claimless > 0.8).all() and (claimless < 1).all()
    assert model.fit.deviance < model_of("be_mtpl").fit.deviance - 500


CELL = [{"interaction": ["Usage", "VehType", "VehPower"], "shrink": True}]


@pytest.mark.parametrize(
    ("options", "least", "most"),
    [
        ({"variance": "constant"}, 0.07895, 0.07905),
        ({}, 0.08655, 0.08665),
        ({"variance": "kernel"}, 0.085, 0.09),
        ({"terms": CELL}, 0.089, 0.095),
    ],
)
def test_gain_on_the_year_after_training(options, least, most):
    frame = real("fr_panel")
    rated = core.renew(fit_real("fr_panel", until=2006, **options), frame, 2007)
    rows = frame.filter(pl.col("Year") == 2007).join(rated, left_on="IDpol", right_on="policy_id")
    n, predicted = rows["NbClaim"].to_numpy(), (rows["Expo"] * rows["posterior_frequency"]).to_numpy()
    deviance = 2 * (n * np.log(np.maximum(n, 1) / predicted) - (n - predicted)).sum()
    assert least < 1 - deviance / 34208.05 < most
