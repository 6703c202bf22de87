"""The Poisson tariff, and the data on which it would not exist."""

import numpy as np
import polars as pl
import pytest

from core.errors import FitError, InputError
from tests.core.tariff.books import (
    FACTORS,
    codes,
    fit,
    frequencies,
    matrix,
    message,
    poisson_glm,
    simulated,
)


def where(condition, **values):
    return simulated().with_columns(
        pl.when(condition).then(pl.lit(value)).otherwise(name).alias(name) for name, value in values.items()
    )


FIRST_POLICIES = pl.col("policy_id") < "P00000020"


@pytest.mark.parametrize(
    "pair", [None, ["region", "vehicle"], ["driver_age", "vehicle"], ["driver_age", "base_premium"]]
)
def test_beta_and_its_three_standard_errors_match_statsmodels(pair):
    frame = simulated()
    terms = [{"interaction": pair}] if pair else []
    model = fit(frame, FACTORS | {"base_premium": "numeric"}, variance="constant", terms=terms)
    design, found = matrix(frame, model.beta), model.fit.poisson
    clusters = {"groups": frame["policy_id"].rank("dense").to_numpy().astype(int), "use_correction": False}
    plain = poisson_glm(frame, design)
    assert list(model.beta.values()) == pytest.approx(plain.params, rel=1e-6)
    assert (model.fit.deviance, model.fit.log_likelihood["poisson"]) == pytest.approx(
        (plain.deviance, plain.llf)
    )
    for errors, peer in (
        (found.standard_errors, plain),
        (found.sandwich_standard_errors, poisson_glm(frame, design, cov_type="HC0")),
        (found.clustered_standard_errors, poisson_glm(frame, design, cov_type="cluster", cov_kwds=clusters)),
    ):
        assert list(errors.beta.values()) == pytest.approx(peer.bse, rel=1e-5)
    n, mu = frame["claims"].to_numpy(), plain.mu
    assert model.sigma2 == pytest.approx(((n - mu) ** 2 - n).sum() / (mu**2).sum())
    assert frequencies(model, frame) * frame["exposure"].to_numpy() == pytest.approx(mu)


def test_the_base_level_has_most_exposure_unless_one_is_named():
    usual, named = fit(), fit(base_levels={"region": "Capital"})
    assert usual.base_levels == {"region": "town", "vehicle": "family"}
    assert named.base_levels["region"] == "capital"
    assert named.beta["region=town"] == pytest.approx(-usual.beta["region=capital"])
    assert frequencies(named, simulated()) == pytest.approx(frequencies(usual, simulated()))
    with pytest.raises(InputError, match=r"'moon' for 'region'.*'capital'"):
        fit(base_levels={"region": "moon"})


@pytest.mark.parametrize("variance", ["constant", "power", "kernel"])
def test_a_level_with_no_claim_is_fitted_around_and_gets_a_finite_relativity(variance):
    frame = where(FIRST_POLICIES, region="island", claims=0)
    model, without = fit(frame, variance=variance), fit(frame.filter(~FIRST_POLICIES), variance=variance)
    island = frame.filter(FIRST_POLICIES).with_columns(region=pl.lit("town"))
    expected = frequencies(without, island) @ island["exposure"].to_numpy()
    assert model.beta == pytest.approx(without.beta | {"region=island": -np.log1p(expected)})
    assert "'island' of 'region'" in message(model, "level_without_claims")


def test_a_level_with_no_claim_is_never_the_base():
    frame = where(pl.col("region") == "town", claims=0)
    assert fit(frame).base_levels["region"] in ("city", "country")
    named = fit(frame, base_levels={"region": "town"})
    assert named.base_levels["region"] != "town"
    assert "base_level_without_claims" in codes(named)


@pytest.mark.parametrize(
    ("kind", "copy", "dropped", "repeated"),
    [
        ("numeric", 2030 - pl.col("driver_age"), "copy", "'driver_age'"),
        ("numeric", pl.lit(0.1), "copy", "'intercept'"),
        ("categorical", pl.col("vehicle") == "van", "copy=true", "'vehicle=van'"),
    ],
)
def test_the_later_of_two_aliased_columns_is_dropped(kind, copy, dropped, repeated):
    frame = simulated().with_columns(copy=copy)
    model = fit(frame, FACTORS | {"copy": kind})
    assert model.beta == pytest.approx(fit().beta)
    assert model.fit.aliased == (dropped,)
    assert f"'{dropped}' repeats {repeated} in" in message(model, "aliased_column")
    assert frequencies(model, frame) == pytest.approx(frequencies(fit(), frame))


@pytest.mark.parametrize(("scale", "shift"), [(1e12, 0), (1e-12, 0), (1, 2e7), (-1e150, 0)])
def test_the_units_of_a_numeric_factor_change_only_its_beta(scale, shift):
    frame = simulated().with_columns(pl.col("driver_age").cast(pl.Float64) * scale + shift)
    model, usual = fit(frame), fit()
    assert model.beta["driver_age"] * scale == pytest.approx(usual.beta["driver_age"])
    errors = [each.standard_errors.beta["driver_age"] for each in (model, usual)]
    assert errors[0] * abs(scale) == pytest.approx(errors[1])
    assert frequencies(model, frame) == pytest.approx(frequencies(usual, simulated()))


def test_periods_with_no_exposure_stay_out_of_every_sum_and_count():
    coming = simulated().filter(pl.col("period") == 2023)
    coming = coming.with_columns(
        pl.col("period") + 1, pl.col("claims", "exposure") * 0, region=pl.lit("moon")
    )
    assert fit(pl.concat([simulated(), coming])) == fit()


def test_a_tariff_with_no_factor_is_the_mean_frequency():
    frame, model = simulated(), fit(exclude=list(FACTORS), variance="constant")
    assert model.beta == pytest.approx({"intercept": np.log(frame["claims"].sum() / frame["exposure"].sum())})


@pytest.mark.parametrize(
    ("change", "options", "code"),
    [
        ({"claims": 0}, {}, "no_claims"),
        ({"claims": 0, "exposure": 0}, {}, "no_data"),
        ({}, {"until": 1}, "no_data"),
    ],
)
def test_a_book_with_nothing_to_learn_from_fails_and_says_why(change, options, code):
    with pytest.raises(FitError) as raised:
        fit(simulated().with_columns(**change), **options)
    assert raised.value.code == code


def test_a_maximum_at_infinity_is_not_taken_for_convergence():
    frame = where(FIRST_POLICIES, claims=0).with_columns(flag=FIRST_POLICIES.cast(pl.Float64))
    with pytest.raises(FitError, match="'flag' do not settle"):
        fit(frame, FACTORS | {"flag": "numeric"})


def test_too_many_levels_are_refused_with_the_remedy():
    with pytest.raises(InputError, match=r"'number' brings 2,999.*shrink"):
        fit(simulated().with_columns(number="policy_id"), FACTORS | {"number": "categorical"})
