import math

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import integrate, stats

import core
from core.auto.fit import fit_model
from core.errors import Notice
from core.history.definition import Definition
from core.history.frames import to_history
from core.history.periods import Period, PolicyHistory
from core.history.splitting import split
from core.history.viewpoint import viewpoint
from core.losses.parameters import CostLaw
from core.model import load_model
from core.options import TrainingOptions
from core.rating.explaining import explain, period_of
from core.rating.losses import Cover, policy_losses
from core.rating.quoting import RiskChange, rate_policy
from core.rating.schedule import Schedule
from tests.core.losses import accidents
from tests.core.losses.accidents import ROLES, TYPES
from tests.core.rating.books import own_model

PAIR = {
    "combinations": [
        {"types": ["a"], "share": 0.5},
        {"types": ["a", "b"], "share": 0.4},
        {"types": [], "share": 0.1},
    ],
    "costs": {"a": {"c": 2, "k": 1.5, "scale": 1000}, "b": {"c": 1.2, "k": 1.0, "scale": 300}},
    "correlation": [[1, 0.6], [0.6, 1]],
    "degrees_of_freedom": 4,
}
TWO_TYPES = own_model(variance="constant", sigma2=1.0, losses=PAIR)


def one_type(sigma2=1.0, **law):
    losses = {"combinations": [{"types": ["a"], "share": 1}], "costs": {"a": law}, "correlation": [[1]]}
    return own_model(variance="constant", sigma2=sigma2, losses=losses)


def year(model, history=(), frequency=0.2, factors=None, **cover):
    view, change = viewpoint(model.definition), RiskChange(factors, frequency)
    rating = rate_policy(PolicyHistory(list(history)), Schedule.of(model), view, change=change)
    return policy_losses(rating, explain(rating, period_of(rating, view)), Cover(**cover))


@pytest.fixture(scope="module")
def book():
    return accidents.book(12_000)


@pytest.fixture(scope="module")
def fitted(book):
    return core.fit(book[0], claims=book[1], losses=True, **ROLES)


def test_the_fit_recovers_the_factors_the_margins_and_the_copula(fitted):
    losses = fitted.losses
    assert fitted.counted.per_accident
    for use in ("car", "van"):
        assert fitted.frequency({"use": use}) == approx(accidents.FREQUENCY[use], rel=0.04)
        weights = {each.types: each.weight({"use": use}) for each in losses.combinations}
        shares = [weights[types] / sum(weights.values()) for types in accidents.COMBINATIONS]
        assert shares == approx(accidents.SHARES[use], abs=0.02)
    for name, (c, k, scale) in accidents.LAWS.items():
        law = losses.costs[name]
        assert (law.c, law.k, law.scale_at({"use": "car"})) == approx((c, k, scale), rel=0.1)
        assert law.scale_at({"use": "van"}) / law.scale == approx(accidents.VAN_SCALE[name], rel=0.06)
    assert losses.correlation[0][1] == approx(accidents.CORRELATION, abs=0.03)
    assert 3.5 < losses.degrees_of_freedom < 8


def test_shards_give_the_fit_of_one_table(book, fitted):
    definition = Definition(**ROLES)
    sharded = fit_model(
        split(to_history(book[0], definition, book[1]), 3), definition, TrainingOptions(losses=True)
    )
    for name in TYPES:
        assert sharded.losses.costs[name].k == approx(fitted.losses.costs[name].k, rel=1e-8)
    assert sharded.losses.copula_log_likelihood == approx(fitted.losses.copula_log_likelihood, rel=1e-7)


def test_losses_change_no_quote(book, fitted):
    plain = core.fit(book[0], claims=book[1], counted={"per_accident": True}, **ROLES)
    assert core.renew(plain, book[0], claims=book[1]).equals(core.renew(fitted, book[0], claims=book[1]))


def test_only_the_accidents_that_count_are_fitted(book):
    periods, claims = book
    model = core.fit(periods, claims=claims, losses=True, counted={"minimum_cost": 1500}, **ROLES)
    kept = claims.filter(pl.col("cost").sum().over("id", "event") >= 1500, pl.col("cost") > 0)
    assert {name: law.accidents for name, law in model.losses.costs.items()} == dict(
        kept["type"].value_counts().rows()
    )
    assert model.fit.claims == kept.select("id", "event").n_unique()


@pytest.mark.parametrize(("frequency", "deductible", "limit"), [(0.3, 500, None), (1.0, 1000, 20_000)])
def test_the_year_agrees_with_a_plain_simulation_of_a_million(frequency, deductible, limit):
    losses = {
        "combinations": [
            {"types": types, "share": share}
            for types, share in zip(accidents.COMBINATIONS, accidents.SHARES["car"], strict=True)
        ],
        "costs": {
            name: dict(zip(("c", "k", "scale"), law, strict=True)) for name, law in accidents.LAWS.items()
        },
        "correlation": [[1, accidents.CORRELATION], [accidents.CORRELATION, 1]],
        "degrees_of_freedom": accidents.FREEDOM,
    }
    model = own_model(variance="constant", sigma2=0.5, losses=losses)
    found = year(model, frequency=frequency, deductible=deductible, limit=limit)
    random, years = np.random.default_rng(3), 1_000_000
    counts = random.poisson(frequency * random.gamma(2, 0.5, years))
    costs = accidents.costs(random, "car", counts.sum())
    paid = (costs.sum(axis=1) - deductible).clip(0, limit)
    totals = np.bincount(np.repeat(np.arange(years), counts), paid, years)
    assert found.expected_loss == approx(totals.mean(), abs=3 * totals.std() / 1000)
    assert found.probability_of_no_loss == approx((totals == 0).mean(), abs=0.0015)
    assert found.standard_deviation == approx(totals.std(), rel=0.05 if limit is None else 0.005)
    for level, value in found.quantiles.items():
        error = 3 * math.sqrt(float(level) * (1 - float(level)) / years)
        assert np.quantile(totals, float(level) - error) <= value <= np.quantile(totals, float(level) + error)
    shares = costs.T @ (paid / np.maximum(costs.sum(axis=1), 1e-9)) / years
    assert list(found.by_type.values()) == approx(shares, rel=0.015)


@pytest.mark.parametrize("limit", [None, 5000])
def test_one_type_gives_the_integrals_of_its_law(limit):
    law = stats.burr12(2, 1.5, scale=1000)
    found = year(one_type(sigma2=0.0, c=2, k=1.5, scale=1000), deductible=300, limit=limit)
    mean = integrate.quad(law.sf, 300, 300 + (limit or np.inf))[0]
    square = integrate.quad(lambda x: 2 * (x - 300) * law.sf(x), 300, 300 + (limit or np.inf))[0]
    assert (found.expected_loss, found.standard_deviation) == approx(
        (0.2 * mean, (0.2 * square) ** 0.5), rel=1e-4
    )
    assert found.probability_of_no_loss == approx(math.exp(-0.2 * law.sf(300)), rel=1e-12)


@pytest.mark.parametrize(
    "rule", [{}, {"minimum_fault": 0.5}, {"exclude_types": ["glass"]}, {"minimum_cost": 1000}]
)
def test_losses_say_when_the_model_knows_only_some_claims(rule):
    model = own_model(variance="constant", sigma2=1.0, losses=PAIR, counted={"per_accident": True} | rule)
    assert ("losses_left_out" in {each.code for each in year(model).warnings}) == bool(rule)


def test_a_price_with_no_limit_repeats_the_doubt_about_a_fitted_mean():
    doubt = Notice(code="cost_mean_differs", message="The fitted mean is twice the observed one.")
    model = TWO_TYPES.with_warnings(doubt)
    assert doubt in year(model).warnings
    assert doubt not in year(model, limit=5000).warnings


def test_a_heavy_tail_keeps_its_whole_mean():
    found = year(one_type(c=1.05, k=1.0, scale=1.0), frequency=1.0)
    assert found.expected_loss == approx(stats.burr12(1.05, 1.0).mean(), rel=1e-9)
    assert found.standard_deviation is None
    assert [each.code for each in found.warnings] == ["infinite_deviation"]


@pytest.mark.parametrize("deductible", [1e4, 1e5, 1e6])
def test_a_high_layer_holds_none_of_the_samples_error_among_small_costs(deductible):
    laws = {"a": {"c": 2, "k": 2.0, "scale": 1300}, "b": {"c": 2, "k": 1.5, "scale": 1000}}
    model = own_model(variance="constant", sigma2=1.0, losses=PAIR | {"costs": laws})
    unlimited, limited = year(model, deductible=deductible), year(model, deductible=deductible, limit=1e15)
    assert unlimited.expected_loss == approx(limited.expected_loss, rel=0.05)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cost", [0, 0.3, 40])
def test_the_moments_of_an_excess_are_the_integrals_of_the_law(order, cost):
    exact = integrate.quad(lambda x: order * (x - cost) ** (order - 1) * (1 + x**2) ** -1.5, cost, np.inf)[0]
    assert CostLaw(c=2, k=1.5, scale=1).excess_moment(order, cost) == approx(exact, rel=1e-6)


def test_an_infinite_mean_is_never_a_number():
    model = one_type(c=2, k=0.5, scale=1000)
    found = year(model)
    assert found.expected_loss is found.standard_deviation is found.by_type["a"] is None
    assert "Give a `limit`" in found.warnings[-1].message
    assert 0 < found.quantiles["0.9"] < found.quantiles["0.995"] < math.inf
    assert year(model, limit=1e5).expected_loss > 0


def test_a_large_fleet_has_the_quantiles_of_the_central_limit():
    found = year(one_type(sigma2=0.0, c=5, k=3, scale=100), frequency=5000)
    assert found.quantiles["0.99"] == approx(found.expected_loss + 2.326 * found.standard_deviation, rel=5e-4)


def test_a_quantile_can_be_nothing_or_exactly_the_limit():
    found = year(one_type(sigma2=0.0, c=2, k=1.5, scale=1000), frequency=0.05, limit=333.33)
    assert found.quantiles == {"0.9": 0, "0.99": 333.33, "0.995": 333.33}


amounts = st.floats(1, 1e12)


@settings(max_examples=40)
@given(st.just(0.0) | amounts, amounts, st.floats(1.01, 100), st.integers(0, 3))
def test_the_expected_loss_falls_with_the_deductible_and_rises_with_the_limit_and_claims(
    deductible, limit, times, claims
):
    def expected(claims=claims, deductible=deductible, limit=limit):
        history = [Period(2020, 1.0, claims, prior_frequency=0.2)]
        return year(TWO_TYPES, history, deductible=deductible, limit=limit).expected_loss

    assert expected(deductible=deductible * times + 1) <= expected() <= expected(limit=limit * times)
    assert expected(limit=limit * times) <= expected(limit=None) * (1 + 1e-12)
    assert expected() <= expected(claims=claims + 1)


@pytest.mark.parametrize(
    ("cost", "said"),
    [(0.0, "No accident .* has a known cost"), (None, "No accident"), (750.0, "Every cost is 750")],
)
def test_costs_with_no_distribution_get_a_clear_message(book, cost, said):
    claims = book[1].with_columns(cost=pl.lit(cost, pl.Float64))
    with pytest.raises(core.FitError, match=said):
        core.fit(book[0], claims=claims, losses=True, **ROLES)


def test_types_with_equal_or_few_costs_are_fitted_and_named(book):
    few = (pl.col("type") == "body") & (pl.col("event") < 4)
    claims = book[1].with_columns(
        type=pl.when(few).then(pl.lit("fire")).otherwise("type"),
        cost=pl.when(pl.col("type") == "car").then(500.0).otherwise("cost"),
    )
    model = core.fit(book[0], claims=claims, losses=True, **ROLES)
    said = {each.code: each.message for each in model.warnings}
    assert "'fire'" in said["few_costs"] and "'car'" in said["equal_costs"]
    assert model.losses.costs["car"].moment(1) * model.losses.costs["car"].scale == approx(500, rel=0.04)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"combinations": [{"types": ["z"], "share": 1}]}, "the type 'z'"),
        ({"combinations": [{"types": ["a"], "share": 0.7}]}, "add up to 0.7"),
        ({"correlation": [[1]]}, "2 rows of 2"),
        ({"correlation": [[1, 0.5], [0.2, 1]]}, "symmetric"),
    ],
)
def test_a_document_that_makes_no_sense_is_refused(change, said):
    with pytest.raises(core.InputError, match=said):
        own_model(variance="constant", sigma2=1.0, losses=PAIR | change)


def test_losses_need_poisson_counts_of_accidents_with_costs(book):
    with pytest.raises(core.InputError, match="dispersion"):
        own_model(variance="constant", sigma2=1.0, dispersion=2.0, losses=PAIR)
    for options, said in (
        ({"estimator": "buhlmann_straub"}, "cannot be combined"),
        ({"counted": {"per_accident": False}}, "counts per accident"),
        ({"claim_columns": {"policy_id": "id", "period": "year"}}, "a `cost` column"),
    ):
        with pytest.raises(core.InputError, match=said):
            core.fit(book[0], claims=book[1], losses=True, **ROLES | options)


def test_the_library_gives_a_policys_losses_from_its_tables(book, fitted):
    periods, claims = book
    again = load_model(fitted.model_dump(mode="json"), fitted.definition)
    found = core.loss_distribution(again, periods, "van7", claims=claims, deductible=300, limit=5000)
    row = core.renew(fitted, periods, claims=claims).row(
        by_predicate=pl.col("policy_id") == "van7", named=True
    )
    assert (found.period, found.expected_accidents) == (2022, approx(row["posterior_frequency"]))
    assert found.expected_loss == approx(sum(found.by_type.values()))
    with pytest.raises(core.InputError, match="no policy 'bus1'"):
        core.loss_distribution(fitted, periods, "bus1", claims=claims)
