"""Bands, fractional polynomials, interactions and shrunk terms."""

import tracemalloc

import numpy as np
import polars as pl
import pytest

from core.errors import InputError
from tests.core.tariff.books import FACTORS, codes, fit, frequencies, matrix, poisson_glm, simulated

DRIVER = {"region": "town", "vehicle": "van", "driver_age": 40}
CURVE = {"factor": "x", "form": "fractional"}


def with_effect(frame, relativity, seed=0, **columns):
    """Fresh Poisson claims, whose frequency is the true one times a relativity."""
    expected = (frame["exposure"] * frame["true_frequency"]).to_numpy() * relativity
    return frame.with_columns(claims=np.random.default_rng(seed).poisson(expected), **columns)


def with_zones(frame, zones, k, seed=0):
    random = np.random.default_rng(seed)
    zone, truth = random.integers(zones, size=len(frame)), random.gamma(k, 1 / k, zones)
    return with_effect(frame, truth[zone], seed, zone=zone), truth


def test_bands_are_a_categorical_factor_whose_levels_include_their_lower_edge():
    names = ["(-inf,25)", "[25,60.5)", "[60.5,inf)"]
    by_hand = simulated().with_columns(pl.col("driver_age").cut([25, 60.5], labels=names, left_closed=True))
    model = fit(terms=[{"factor": "driver_age", "form": "bands", "cuts": [25, 60.5]}])
    assert model.beta == pytest.approx(fit(by_hand, FACTORS | {"driver_age": "categorical"}).beta)
    young, edge, middle = (model.frequency(DRIVER | {"driver_age": age}) for age in (24.9, 25, 60))
    assert young > edge == middle


def test_a_band_with_no_exposure_is_refused():
    with pytest.raises(InputError, match=r"\[120,inf\) of 'driver_age'"):
        fit(terms=[{"factor": "driver_age", "form": "bands", "cuts": [30, 120]}])


@pytest.mark.parametrize(
    ("effect", "chosen", "powers"),
    [
        (lambda x: 0 * x, "none", ()),
        (lambda x: 0.3 * x, "linear", (1,)),
        (lambda x: 1.5 / x, "fp1", (-1,)),
        (lambda x: 0.8 / x**2 + 0.02 * x**3, "fp2", (-2, 3)),
    ],
)
def test_the_closed_test_finds_the_simulated_curve(effect, chosen, powers):
    x = np.random.default_rng(2).integers(5, 50, len(simulated())) / 10
    model = fit(with_effect(simulated(), np.exp(effect(x)), x=x), FACTORS | {"x": "numeric"}, terms=[CURVE])
    (test,) = model.fit.fractional_polynomials
    assert (test.chosen, test.powers) == (chosen, powers)
    assert [each.degrees_of_freedom for each in test.tests] == [4, 3, 2]
    assert ("factor_without_effect" in codes(model)) == (chosen == "none")


def test_two_curves_are_each_tested_with_the_other_as_chosen():
    x, y = np.random.default_rng(3).integers(5, 50, (2, len(simulated()))) / 10
    frame = with_effect(simulated(), np.exp(1.5 / x + 0.02 * y**3), x=x, y=y)
    model = fit(frame, FACTORS | {"x": "numeric", "y": "numeric"}, terms=[CURVE, CURVE | {"factor": "y"}])
    tests = model.fit.fractional_polynomials
    assert [test.powers for test in tests] == [(-1,), (3,)]
    assert [test.fp1.deviance for test in tests] == pytest.approx([model.fit.deviance] * 2)


@pytest.mark.parametrize(("lowest", "shift"), [(18, 0), (0, 1), (-30, 31)])
def test_a_repeated_power_adds_a_logarithm_and_only_what_is_not_positive_is_shifted(lowest, shift):
    frame = simulated().with_columns(x=pl.col("driver_age") - 18 + lowest)
    model = fit(frame, {"x": "numeric"}, variance="constant", terms=[CURVE | {"powers": [-1, -1]}])
    assert (model.terms[0].shift, model.terms[0].scale) == (shift, 10)
    z = (frame["x"].to_numpy() + shift) / 10
    peer = poisson_glm(frame, np.column_stack([z**0, 1 / z, np.log(z) / z]))
    assert model.beta == pytest.approx(
        dict(zip(["intercept", "x^-1", "x^-1*log(x)"], peer.params, strict=True))
    )


def test_a_curve_is_flat_outside_the_training_range_and_warns():
    model, warnings = fit(terms=[{"factor": "driver_age", "form": "fractional", "powers": [0, 3]}]), []
    for edge, beyond in ((18, -5), (78, 200)):
        at_edge = model.frequency(DRIVER | {"driver_age": edge}, warnings)
        assert model.frequency(DRIVER | {"driver_age": beyond}, warnings) == at_edge
    assert [warning.code for warning in warnings] == ["outside_training_range"] * 2


def test_an_interaction_has_the_test_and_the_band_that_statsmodels_gives():
    frame = simulated()
    model = fit(variance="constant", terms=[{"interaction": ["vehicle", "driver_age"]}])
    names = list(model.beta)
    clusters = {"groups": frame["policy_id"].rank("dense").to_numpy().astype(int), "use_correction": False}
    peer = poisson_glm(frame, matrix(frame, names), cov_type="cluster", cov_kwds=clusters)
    (test,) = model.fit.interactions
    assert test.likelihood_ratio.statistic == pytest.approx(fit().fit.deviance - peer.deviance)
    assert (test.likelihood_ratio.degrees_of_freedom, test.likelihood_ratio.approximate) == (3, True)
    wald = peer.wald_test(np.eye(len(names))[-3:], scalar=True)
    assert (test.wald.statistic, test.wald.p_value) == pytest.approx((wald.statistic, wald.pvalue), rel=1e-4)

    curve = next(curve for curve in test.curves if curve.label == "vehicle=van against family")
    vans = pl.DataFrame({"driver_age": curve.x}).with_columns(region=pl.lit("town"), vehicle=pl.lit("van"))
    contrast = peer.t_test(matrix(vans, names) - matrix(vans.with_columns(vehicle=pl.lit("family")), names))
    assert curve.effect == pytest.approx(contrast.effect, abs=1e-6)
    assert np.transpose([curve.lower, curve.upper]) == pytest.approx(contrast.conf_int(), abs=1e-5)


@pytest.mark.parametrize("vehicle", ["sports", "family"])
def test_a_pair_of_levels_with_no_claim_is_treated_like_a_level_with_none(vehicle):
    pair = (pl.col("region") == "country") & (pl.col("vehicle") == vehicle)
    frame = simulated().with_columns(claims=pl.when(pair).then(0).otherwise("claims"))
    model = fit(frame, variance="constant", terms=[{"interaction": ["region", "vehicle"]}])
    cells = frame.with_columns(expected=frame["exposure"] * frequencies(model, frame))
    others = cells.filter(~pair).group_by("region", "vehicle").agg(pl.sum("expected", "claims"))
    assert others["expected"].to_list() == pytest.approx(others["claims"].to_list())
    assert 0.9 < cells.filter(pair)["expected"].sum() < 1  # M/(1+M)
    assert "level_without_claims" in codes(model)


def test_a_pair_of_levels_never_seen_is_rated_on_its_main_effects_with_a_warning():
    frame = simulated().filter((pl.col("region") != "city") | (pl.col("vehicle") != "van"))
    model, warnings = fit(frame, terms=[{"interaction": ["region", "vehicle"]}]), []
    beta, found = model.beta, model.frequency(DRIVER | {"region": "city"}, warnings)
    assert np.log(found) == pytest.approx(
        beta["intercept"] + beta["region=city"] + beta["vehicle=van"] + 40 * beta["driver_age"]
    )
    assert [warning.code for warning in warnings] == ["unseen_combination"]


def shrunk_zones(frame, **options):
    return fit(
        frame, FACTORS | {"zone": "categorical"}, terms=[{"factor": "zone", "shrink": True}], **options
    )


def test_a_shrunk_factor_is_where_alternating_with_the_glm_comes_to_rest():
    frame, _ = with_zones(simulated(), zones=200, k=4)
    model = shrunk_zones(frame, variance="constant")
    zone, term = frame["zone"].to_numpy(), model.terms[-1]
    relativity = np.array(term.relativities)[np.argsort([int(level) for (level,) in term.levels])]
    peer = poisson_glm(frame, matrix(frame, model.beta), np.log(relativity[zone]))
    assert list(model.beta.values()) == pytest.approx(peer.params)
    n, mu = np.bincount(zone, frame["claims"]), np.bincount(zone, peer.mu) / relativity
    assert 1 / term.k == pytest.approx(((n - mu) ** 2 - n).sum() / (mu**2).sum())
    assert relativity == pytest.approx((term.k + n) / (term.k + mu))


def test_an_unseen_level_of_a_shrunk_factor_gets_relativity_one_and_a_warning():
    model, warnings = shrunk_zones(with_zones(simulated(), zones=200, k=4)[0]), []
    found = model.frequency(DRIVER | {"zone": "new"}, warnings)
    assert np.log(found) == pytest.approx(
        (matrix(pl.DataFrame(DRIVER), model.beta) @ [*model.beta.values()])[0]
    )
    assert [warning.code for warning in warnings] == ["unseen_shrunk_level"]
    (known,) = model.terms[-1].levels[0]
    model.frequency(DRIVER | {"zone": f"{known}."}, warnings)
    assert (warnings[1].code, warnings[1].severity) == ("similar_levels", "refer")
    assert f"If it is {known!r}" in warnings[1].message


def test_levels_that_do_not_differ_all_get_relativity_one():
    model = shrunk_zones(
        pl.concat(simulated().with_columns(pl.col("policy_id") + z, zone=pl.lit(z)) for z in "ab")
    )
    assert (model.terms[-1].k, model.terms[-1].relativities) == (None, (1, 1))
    assert model.beta == pytest.approx(fit().beta)
    assert "levels_do_not_differ" in codes(model)


def test_twenty_thousand_levels_are_recovered_with_no_dense_matrix():
    frame, truth = with_zones(simulated(40_000, 5), zones=20_000, k=2)
    tracemalloc.start()
    term = shrunk_zones(frame).terms[-1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 20_000**2 / 10  # a tenth of one levels × levels matrix
    assert term.k == pytest.approx(2, rel=0.1)
    slope, _ = np.polyfit(term.relativities, truth[[int(level) for (level,) in term.levels]], 1)
    assert slope == pytest.approx(1, abs=0.05)
