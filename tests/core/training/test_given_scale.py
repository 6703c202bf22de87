"""`given_scale` fits the tariff with each period's coefficient on a scale as an offset."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from pytest import approx

import core
from core.errors import InputError
from core.evidence.diagnostics.routine import diagnose
from core.history.frames import to_history
from core.history.simulate import DEFINITION, simulate
from core.history.splitting import split
from core.model import load_model
from core.rules.options import Rules
from core.training.rules import with_rules

ROW = [0.5, 0.7, 1.0, 1.4, 2.0]
STEPS = {"kind": "steps", "coefficients": ROW, "start": 2}
STEPS |= {"claim_free": -1, "first_claim": 2, "further_claims": 1}
GIVEN = {"given_scale": True, "rules": {"scale": STEPS}}
COLUMNS = {role: role for role in ("policy_id", "period", "claims", "exposure")}
FACTORS = dict(DEFINITION.factors)


@pytest.fixture(scope="module")
def book():
    table = simulate(1500, 5, seed=3).with_columns(exposure=1.0)
    level, by_year = np.full(1500, 2), []
    for claims in table["claims"].to_numpy().reshape(-1, 5).T:
        by_year.append(np.take(ROW, level))
        level = np.clip(level + np.where(claims > 0, claims + 1, -1), 0, 4)
    return table.with_columns(coefficient=np.array(by_year).T.ravel())


def poisson(book, names, **more):
    def column(name):
        factor, _, level = name.partition("=")
        return np.ones(len(book)) if name == "intercept" else book[factor] == level if level else book[name]

    design = np.column_stack([column(name) for name in names]).astype(float)
    offset = np.log(book["coefficient"].to_numpy())
    return sm.GLM(book["claims"].to_numpy(), design, sm.families.Poisson(), offset=offset).fit(**more)


def test_beta_is_the_poisson_fit_around_the_scale_and_the_link_stays(book):
    plain, model = (core.fit(book, COLUMNS, FACTORS, **options) for options in ({}, GIVEN))
    peer = poisson(book, model.beta)
    assert list(model.beta.values()) == approx(peer.params, abs=1e-6)
    assert list(model.standard_errors.beta.values()) == approx(peer.bse, rel=1e-3)
    assert model.beta["region=capital"] < plain.beta["region=capital"] - 0.1
    assert (model.link, model.standard_errors.e) == (plain.link, plain.standard_errors.e)
    assert (model.fit.actual_over_expected, model.fit.exposure) == (approx(1), len(book))
    assert (model.without_scale.beta, model.without_scale.fit) == (plain.beta, plain.fit)
    assert load_model(model.model_dump(mode="json"), model.definition) == model


def test_neither_bills_nor_limits_move_the_offset_and_dates_do_as_numbers(book):
    first, last = pl.date("period", 1, 1), pl.date("period", 12, 31)
    dated = book.with_columns(start=first, end=last, billed=0.5)
    columns = {"policy_id": "policy_id", "claims": "claims", "start": "start", "end": "end"}
    options = {"given_scale": True, "rules": {"scale": STEPS, "change_limits": [-0.05, 0.05]}}
    model = core.fit(
        dated, columns | {"billed_coefficient": "billed"}, FACTORS, as_of="2025-01-01", **options
    )
    assert list(model.beta.values()) == approx(poisson(book, model.beta).params, abs=1e-6)


def test_a_trend_is_fitted_with_the_offset_up_to_until(book):
    model = core.fit(book, COLUMNS, FACTORS, trend=True, until=2023, **GIVEN)
    peer = poisson(book.filter(pl.col("period") <= 2023), [*model.beta, "period"])
    assert model.trend.delta == approx(peer.params[-1], abs=1e-5)


def test_an_own_tariff_is_calibrated_to_the_scale(book):
    model = core.fit(book, COLUMNS | {"prior_frequency": "base_premium"}, **GIVEN)
    assert model.calibration == approx(book["claims"].sum() / book["base_premium"].dot(book["coefficient"]))


def test_constraints_and_auto_keep_to_it(book):
    terms = [{"factor": "vehicle", "hold": {"sports": 1.1}}]
    model = core.fit(book, COLUMNS, {"vehicle": "categorical"}, terms=terms, auto=True, trend=False, **GIVEN)
    free = dict(zip(model.beta, np.exp(poisson(book, model.beta).params), strict=True))
    sports = model.relativities["vehicle=sports"]
    assert (sports.selected, sports.indicated) == (approx(1.1), approx(free["vehicle=sports"]))
    assert model.options.given_scale


def test_the_diagnostics_judge_the_hidden_risk_around_the_tariff_alone(book):
    plain, model = (core.fit(book, COLUMNS, FACTORS, **GIVEN | {"given_scale": x}) for x in (False, True))
    before, after = (diagnose(x, split(to_history(book, x.definition))) for x in (plain, model))
    assert (after.decomposition, after.out_of_time) == (before.decomposition, before.out_of_time)
    shown = next(each for each in after.relativities if each.term == "region")
    assert shown.relativity[shown.levels.index("capital")] == approx(np.exp(model.beta["region=capital"]))


def test_a_variant_warns_unless_it_bills_the_same_scale(book):
    model = core.fit(book, COLUMNS, FACTORS, **GIVEN)
    other = with_rules(model, Rules(scale="french"), None)
    back = with_rules(other, Rules(scale=STEPS, change_limits=(-0.1, 0.1)), None)
    assert (other.warnings[-1].code, other.options.given_scale) == ("tariff_fitted_with_another_scale", False)
    assert (back.warnings, back.options.given_scale) == (model.warnings, True)
    bare = with_rules(model, None, None)
    assert load_model(bare.model_dump(mode="json"), bare.definition) == bare


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"given_scale": True}, "name one as `scale`"),
        (GIVEN | {"target": "amount"}, "the target is 'amount'"),
        (GIVEN | {"claim_types": True}, "`claim_types` has tariffs of its own"),
    ],
)
def test_what_cannot_be_fitted_around_a_scale_is_refused(book, options, said):
    with pytest.raises(InputError, match=said):
        core.fit(book, COLUMNS | {"amount": "base_premium"}, FACTORS, **options)
