"""Each option's estimates: on real books, on simulated ones with a known truth, and where data are thin."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import core
from core.history.frames import to_history
from core.history.splitting import split
from core.model import load_model
from core.rating.typical import typical_credibility
from core.risk.parameters import Decay
from core.training.parts.claim_types import projected
from core.training.train import train
from tests.core.rating.books import own_model
from tests.core.training import simulated
from tests.core.training.real import PANEL, deviance, table
from tests.core.training.simulated import CLAIM_COLUMNS, COLUMNS, FACTORS, TYPE_COVARIANCE, TYPES

FLEET_COLUMNS, TYPE_COLUMNS = COLUMNS | {"group": "fleet"}, COLUMNS | {"claims": TYPES}


def codes(model):
    return {each.code for each in model.warnings}


def error(model, frame, column="coefficient", truth="risk", **more):
    """The mean squared error of the last year's prediction."""
    last = frame["year"].max()
    return ((core.renew(model, frame, last, **more)[column] - frame.filter(year=last)[truth]) ** 2).mean()


def with_costs(frame, claims):
    return core.fit(frame, COLUMNS, FACTORS, claims=claims, claim_columns=CLAIM_COLUMNS, costs=True)


def test_decay_predicts_the_french_panels_last_year_better():
    model = core.fit(table("fr_panel.parquet"), **PANEL, until=2006, decay=True)
    assert model.decay.persistence == pytest.approx(0.965, abs=0.01)
    assert deviance(model) < 31246.4 - 20


def test_decay_is_recovered_and_predicts_the_risk_better():
    frame = simulated.fading(30_000)
    rich, plain = (
        core.fit(frame, COLUMNS, FACTORS, until=2009, variance="constant", decay=x) for x in (True, False)
    )
    assert dict(rich.decay) == pytest.approx({"permanent": 0.4, "persistence": 0.6}, abs=0.05)
    assert error(rich, frame) < 0.95 * error(plain, frame)


def test_decay_is_the_weighted_least_squares_of_the_products_of_residuals():
    frame = simulated.fading(3000, years=6)
    model = core.fit(frame, COLUMNS, FACTORS, decay=True)
    expected = model.frequencies(to_history(frame, model.definition).periods).values.reshape(-1, 6)
    variance, residual = expected**model.e / model.a, frame["claims"].to_numpy().reshape(-1, 6) - expected
    first, second = np.triu_indices(6, 1)
    spread = np.sqrt(expected + expected**2 * variance)

    def misses(point):
        fade = point[0] + (1 - point[0]) * point[1] ** (second - first)
        mean = (
            fade
            * expected[:, first]
            * expected[:, second]
            * np.minimum(variance[:, first], variance[:, second])
        )
        return (
            (residual[:, first] * residual[:, second] - mean) / spread[:, first] / spread[:, second]
        ).ravel()

    best = optimize.least_squares(misses, [0.5, 0.5], bounds=(0, 1), ftol=1e-14).x
    assert [model.decay.permanent, model.decay.persistence] == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize(("years", "code"), [(1, "decay_not_estimated"), (2, "decay_poorly_determined")])
def test_decay_on_a_short_history_is_flagged(years, code):
    model = core.fit(simulated.fading(5000, years=years), COLUMNS, FACTORS, decay=True)
    assert code in codes(model)
    assert (model.decay.persistence == 1) == (years == 1)


def long_run_credibility(frequency, variance, decay, years):
    model = own_model(variance="constant", sigma2=variance, decay=decay)
    return [typical_credibility(model, frequency, count) for count in years]


def test_credibility_has_a_limit_below_one_only_with_no_permanent_share():
    years = [0, 10, 40, 400]
    assert long_run_credibility(0.1, 1.0, None, years) == pytest.approx([0, 0.5, 0.8, 40 / 41])
    fades, lasts = (
        long_run_credibility(0.1, 1.0, Decay(permanent=w, persistence=0.8), years) for w in (0, 0.5)
    )
    assert fades[3] == pytest.approx(fades[2], abs=1e-4)
    assert fades[3] < 0.3 < 0.9 < lasts[3]


def test_the_french_fleets_give_their_two_variances():
    # Two vehicles have dates that overlap, so the periods are numbered.
    frame = table("fr_fleets.parquet").with_columns(number=pl.int_range(pl.len()).over("PolicyID", "LicNb"))
    columns = {"policy_id": ["PolicyID", "LicNb"], "period": "number", "group": "PolicyID"}
    factors = dict.fromkeys(["VehiclAge", "Area", "VehiclPower", "FleetSizeCateg"], "categorical")
    model = core.fit(frame, columns | {"claims": "ClaimNb", "exposure": "Exposure"}, factors, groups=True)
    assert dict(model.groups) == pytest.approx(
        {"member_variance": 0.7209, "group_variance": 0.1339}, abs=5e-5
    )


def test_group_variances_are_recovered_and_predict_the_risk_better():
    frame = simulated.fleets(40_000)
    rich, plain = (core.fit(frame, FLEET_COLUMNS, FACTORS, until=2002, groups=x) for x in (True, False))
    assert dict(rich.groups) == pytest.approx({"member_variance": 0.8, "group_variance": 0.3}, abs=0.04)
    assert error(rich, frame) < 0.95 * error(plain, frame)


@pytest.mark.parametrize("fleet", [pl.col("policy"), pl.lit(None, pl.String), pl.lit("all")])
def test_groups_that_tell_nothing_are_flagged(fleet):
    model = core.fit(simulated.fleets(2000).with_columns(fleet=fleet), FLEET_COLUMNS, FACTORS, groups=True)
    assert (model.groups.group_variance, codes(model) & {"no_group_effect"}) == (0, {"no_group_effect"})


def test_the_french_covers_give_their_covariances():
    frame = table("fr_covers.parquet").unique("IDpol", keep="first", maintain_order=True)
    names = ["TPL", "Windscreen", "Damage", "Theft", "Fire", "Other"]
    factors = dict.fromkeys(["DrivGender", "VehGas", "Region"], "categorical")
    factors |= dict.fromkeys(["DrivAge", "VehAge", "BonusMalus"], "numeric")
    model = core.fit(frame, {"policy_id": "IDpol", "claims": names}, factors, claim_types=True)
    assert model.claim_types.raw_covariance[0][:4] == pytest.approx([0.305, 0.290, 0.193, 0.296], abs=5e-4)
    assert model.claim_types.covariance[0] == pytest.approx([0.322, 0.237, 0.231, 0.313, 0, 0], abs=5e-4)
    assert [each.message.split("'")[1] for each in model.warnings if each.code == "rare_claim_type"] == names[
        4:
    ]
    assert "claim_types_overlap" not in codes(model)


def test_projection_leaves_a_true_covariance_alone():
    assert projected(TYPE_COVARIANCE, np.array([1e4, 1, 50])) == pytest.approx(TYPE_COVARIANCE, abs=1e-12)


def test_the_covariance_of_types_is_recovered_and_predicts_each_risk_better():
    frame = simulated.covers(40_000)
    rich = core.fit(frame, TYPE_COLUMNS, FACTORS, until=2003, claim_types=True)
    assert np.array(rich.claim_types.covariance) == pytest.approx(TYPE_COVARIANCE, abs=0.07)
    pooled = core.fit(frame, TYPE_COLUMNS, FACTORS, until=2003)
    for name in TYPES:
        alone = core.fit(frame, COLUMNS | {"claims": name}, FACTORS, until=2003)
        plain = min(error(model, frame, truth=f"risk:{name}") for model in (pooled, alone))
        assert error(rich, frame, f"coefficient:{name}", f"risk:{name}") < plain


def typed_claims(frame):
    return pl.concat(
        simulated.listed(frame, name).select("policy", "year", type=pl.lit(name)) for name in TYPES
    )


def with_listed_types(frame, claims):
    roles = {"policy_id": "policy", "period": "year", "type": "type"}
    return core.fit(frame, COLUMNS, FACTORS, claims=claims, claim_columns=roles, claim_types=True)


def test_types_from_listed_claims_rate_as_those_from_columns():
    frame = simulated.covers(1500)
    claims = typed_claims(frame)
    listed = core.renew(with_listed_types(frame, claims), frame, claims=claims)
    counted = core.renew(core.fit(frame, TYPE_COLUMNS, FACTORS, claim_types=True), frame)
    columns = ["coefficient", *(f"coefficient:{name}" for name in TYPES)]
    assert listed[columns].to_numpy() == pytest.approx(counted[columns].to_numpy())


def test_a_few_claims_with_no_type_keep_the_balance_and_many_are_refused():
    frame = simulated.covers(3000)
    claims = typed_claims(frame).sample(fraction=0.92, seed=1)
    model = with_listed_types(frame, claims)
    assert "claim_types_incomplete" in codes(model)
    assert core.renew(model, frame, claims=claims)["coefficient"].mean() == pytest.approx(1, abs=0.01)
    with pytest.raises(core.FitError, match="Import every claim with its type"):
        with_listed_types(frame, claims.sample(fraction=0.5, seed=1))
    with pytest.raises(core.InputError, match="at most 50"):
        with_listed_types(frame, claims.with_columns(type="policy"))


def test_empty_tiny_and_nested_types_are_flagged():
    frame = simulated.covers(2000).with_columns(
        never=0,
        once=(pl.int_range(pl.len()) == pl.col("age").arg_max()).cast(int),
        injury=pl.col("crash") // 2,
    )
    model = core.fit(
        frame, COLUMNS | {"claims": [*TYPES, "never", "once", "injury"]}, FACTORS, claim_types=True
    )
    assert codes(model) >= {"claim_type_without_claims", "claim_type_without_tariff", "claim_types_overlap"}
    assert [each.name for each in model.claim_types.types] == [*TYPES, "once", "injury"]
    assert core.renew(model, frame)["coefficient:once"].unique().to_list() == [1]


def test_types_share_out_a_users_own_tariff():
    frame = simulated.covers(2000).with_columns(tariff=0.5)
    model = core.fit(frame, TYPE_COLUMNS | {"prior_frequency": "tariff"}, claim_types=True)
    shares = [frame[name].sum() / frame["claims"].sum() for name in TYPES]
    assert [each.share for each in model.claim_types.types] == pytest.approx(shares)


def test_cost_parameters_are_recovered_and_predict_the_true_effects_better():
    frame, claims = simulated.costs(30_000)
    model = with_costs(frame, claims)
    amounts, severe = model.costs.amounts, model.costs.severe
    assert (amounts.policy_variance, amounts.claim_variance) == pytest.approx((0.3, 0.8), abs=0.02)
    assert (amounts.correlation, severe.share, 1 / severe.precision) == pytest.approx(
        (0, 0.2, 0.25), abs=0.04
    )
    assert "cost_follows_frequency" not in codes(model)
    frame = frame.with_columns(cost=(pl.col("effect") - 0.15).exp())
    for column, truth in (("cost_coefficient", "cost"), ("severe_share", "severe_share")):
        assert error(model, frame, column, truth, claims=claims) < 0.85 * frame[truth].var()
    yearly = core.renew(model, frame, claims=claims)["expected_cost"].sum()
    assert yearly == pytest.approx(claims["cost"].sum() / 5, rel=0.02)


def test_a_correlation_of_cost_with_frequency_is_recovered_and_flagged():
    model = with_costs(*simulated.costs(30_000, correlation=-0.5))
    assert model.costs.amounts.correlation == pytest.approx(-0.5, abs=0.08)
    assert "cost_follows_frequency" in codes(model)


def test_costs_match_least_squares_and_the_beta_binomial_likelihood():
    frame, claims = simulated.costs(1500)
    costs = with_costs(frame, claims).costs
    known = claims.join(frame, on=["policy", "year"])
    design, paid = known.select(1.0, pl.col("use") == "van", "age").to_numpy(), known["cost"].to_numpy() > 0
    gamma = sm.OLS(np.log(known["cost"].to_numpy()[paid]), design[paid]).fit().params
    assert list(costs.amounts.tariff.beta.values()) == pytest.approx(gamma)
    assert costs.amounts.scale * np.exp(design @ gamma).sum() == pytest.approx(claims["cost"].sum())

    severe, counts = claims.group_by("policy").agg(pl.col("severe").sum(), pl.len()).to_numpy().T[1:]
    best = optimize.minimize(
        lambda logs: -stats.betabinom.logpmf(severe, counts, *np.exp(logs)).sum(),
        [0, 1],
        method="Nelder-Mead",
        tol=1e-8,
    )
    first, second = np.exp(best.x)
    assert dict(costs.severe) == pytest.approx(
        {"share": first / (first + second), "precision": first + second}, rel=1e-5
    )


def test_thin_cost_data_are_flagged_and_none_are_refused():
    frame, claims = simulated.costs(1500)
    single = with_costs(frame, claims.unique("policy", keep="first"))
    assert codes(single) >= {"no_cost_effect", "no_severe_effect"}
    assert core.renew(single, frame, claims=claims)["cost_coefficient"].unique().to_list() == [1]
    rare = frame.with_columns(use=pl.when(pl.col("policy") < 3).then(pl.lit("bus")).otherwise("use"))
    assert "few_paid_claims" in codes(with_costs(rare, claims))
    assert with_costs(frame, claims[:1]).costs.amounts.claims == 1
    assert with_costs(frame, claims.with_columns(cost=0)).costs.amounts is None
    with pytest.raises(core.FitError, match="leave `costs` out"):
        with_costs(frame, claims[:0])


@pytest.mark.parametrize("option", ["decay", "groups", "claim_types"])
def test_with_no_hidden_risk_every_coefficient_is_one(option):
    frame = simulated.fleets(400).with_columns(
        glass=pl.col("year") % 2, crash=1 - pl.col("year") % 2, theft=1
    )
    model = core.fit(frame, FLEET_COLUMNS | {"claims": TYPES}, FACTORS, **{option: True})
    assert core.renew(model, frame)["coefficient"].unique().to_list() == [1]


def leaves(value):
    if isinstance(value, dict):
        value = list(value.values())
    return [leaf for each in value for leaf in leaves(each)] if isinstance(value, list | tuple) else [value]


@pytest.mark.parametrize("option", ["decay", "groups", "claim_types", "costs"])
def test_an_estimate_is_the_same_on_any_shards_and_survives_being_stored(option):
    frame, claims = simulated.costs(1500)
    frame, claims = (
        frame.with_columns(fleet=pl.col("policy") % 97),
        claims.with_columns(type=pl.col("cost") > 2000),
    )
    if option == "decay":
        frame = simulated.fading(1500, years=5).with_columns(fleet=1)
    roles = CLAIM_COLUMNS | {"type": "type"}
    whole = core.fit(frame, FLEET_COLUMNS, FACTORS, claims=claims, claim_columns=roles, **{option: True})
    history = to_history(frame.with_columns(fleet=pl.col("policy") % 97), whole.definition, claims)
    sharded = train(split(history, 40), whole.definition, whole.options)
    assert leaves(sharded.model_dump()[option]) == pytest.approx(leaves(whole.model_dump()[option]), abs=1e-9)
    assert getattr(load_model(whole.model_dump(mode="json"), whole.definition), option) == getattr(
        whole, option
    )
