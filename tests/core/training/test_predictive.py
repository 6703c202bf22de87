"""The predictive estimator maximises the likelihood of its own quotes, and finds a simulation's truth."""

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy import stats

import core
from core.evidence.backtests.folds import one_step_rows
from core.history.frames import to_history
from core.risk.parameters import Decay
from tests.core.evidence.tools import DATED, dated, end_of, scored, trained
from tests.core.tariff.books import COLUMNS, ROLES, assert_same, codes, fit, fit_real, real, simulated
from tests.core.training import simulated as richer

PREDICTIVE = {"estimator": "predictive"}


def test_the_property_book_gives_the_reference_fit():
    model = fit_real("wi_property", until=2009, **PREDICTIVE)
    assert (model.a, model.decay.permanent, model.decay.persistence) == approx(
        (0.690, 0.581, 0.322), rel=0.02
    )
    assert abs(model.e) < 0.05 and model.fit.log_likelihood["predictive"] == approx(-3001.7, abs=0.1)
    assert model.beta == model.fit.negative_binomial.beta and model.fit.actual_over_expected == approx(1)


def test_it_gains_five_points_on_the_default_in_the_property_books_last_year():
    candidates = [{"name": "default"}, {"name": "predictive", "options": PREDICTIVE}]
    found = scored(real("wi_property"), *ROLES["wi_property"], candidates=candidates)["candidates"]
    assert [each["balanced_gain"] for each in found] == approx([0.449, 0.501], abs=0.002)


def test_it_gains_what_the_default_does_on_the_motor_book():
    candidates = [{"name": "predictive", "options": PREDICTIVE}]
    (found,) = scored(real("fr_panel"), *ROLES["fr_panel"], candidates=candidates)["candidates"]
    assert found["balanced_gain"] == approx(0.0867, abs=0.001)


def likelihood_of_quotes(model, frame):
    rows = one_step_rows(model, to_history(frame, model.definition), None, None)
    rows = rows.filter(pl.col("past_expected") > 0)
    size, mean = rows["coefficient"] / rows["standard_error"] ** 2, rows["prior"] * rows["coefficient"]
    return stats.nbinom.logpmf(rows["claims"], size, size / (size + mean)).sum()


def test_no_nearby_parameters_make_its_quotes_more_likely():
    frame = richer.fading(1500, years=6).sample(fraction=0.8, seed=1, shuffle=True)  # with gaps
    model = core.fit(frame, richer.COLUMNS, richer.FACTORS, **PREDICTIVE)
    best, decay = likelihood_of_quotes(model, frame), dict(model.decay)
    assert model.fit.log_likelihood["predictive"] == approx(best, abs=1e-3)
    for step in (-0.02, 0.02):
        moves = [{"a": model.a + step}, {"e": model.e + step}]
        moves += [{"decay": Decay(**decay | {name: value + step})} for name, value in decay.items()]
        assert all(likelihood_of_quotes(model.model_copy(update=move), frame) < best for move in moves)


def test_it_recovers_a_decay_and_a_link():
    model = core.fit(richer.fading(6000), richer.COLUMNS, richer.FACTORS, **PREDICTIVE)
    assert (model.link.at(0.5), *dict(model.decay).values()) == approx((1, 0.4, 0.6), abs=0.1)
    linked = fit(simulated(20_000, 5, e=-1.0, a=5.0), **PREDICTIVE)
    assert abs(linked.e + 1) < 3 * linked.clustered_standard_errors.e < 0.6


def test_one_years_noise_is_not_taken_for_lasting_risk():
    random = np.random.default_rng(0)
    frame = simulated().with_columns(claims=random.poisson(random.gamma(1, size=12_000)), exposure=1.0)
    pooled, predictive = (core.renew(fit(frame, **x), frame, 2024)["credibility"] for x in ({}, PREDICTIVE))
    assert pooled.mean() > 0.7 and predictive.mean() < 0.05


def test_shards_and_dates_change_nothing():
    frame, fields = simulated(1500), {"a", "e", "decay", "calibration"}
    wanted = trained(frame, **PREDICTIVE)[0]
    found = trained(dated(frame).reverse(), DATED, parts=3, as_of=end_of(2023), **PREDICTIVE)[0]
    assert_same(found.model_dump(include=fields), wanted.model_dump(include=fields), 1e-5)


def test_one_lag_has_no_permanent_share_and_one_frequency_no_link():
    model = core.fit(richer.fading(3000, years=2), richer.COLUMNS, **PREDICTIVE)
    assert (model.decay.permanent, model.e) == (0, 0) and model.decay.persistence == approx(0.76, abs=0.2)
    assert {"constant_frequency", "decay_poorly_determined"} <= set(codes(model))


def test_with_no_lag_it_fails_and_says_why():
    with pytest.raises(core.FitError, match="no policy has two periods"):
        fit(simulated().filter(period=2021), **PREDICTIVE)


@pytest.mark.parametrize("other", [{"groups": True}, {"claim_types": True}, {"variance": "kernel"}])
def test_it_takes_no_groups_types_or_other_link(other):
    with pytest.raises(core.InputError, match="cannot be combined"):
        core.fit(simulated(), COLUMNS | {"group": "region"}, **PREDICTIVE, **other)
