"""A tariff with merged, held and monotone levels, against SciPy, statsmodels and figures from outside."""

import math
from itertools import pairwise

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy import optimize, stats

import core
from core.errors import BonusMalusError, InputError
from core.history.splitting import split
from core.model import load_model
from core.options import TrainingOptions
from core.training.train import train
from tests.core.tariff.books import (
    COLUMNS,
    FACTORS,
    ROLES,
    assert_same,
    codes,
    fit,
    frequencies,
    history_of,
    matrix,
    message,
    poisson_glm,
    real,
    simulated,
)

AGE = {"factor": "driver_age", "form": "bands", "cuts": list(range(25, 76, 4))}
FALLING = AGE | {"monotone": "decreasing"}
# The truth is small < family < van < sports, so this order is broken once.
VEHICLES = {"factor": "vehicle", "order": ["small", "van", "family", "sports"], "monotone": "increasing"}
URBAN = {"factor": "region", "merge": {"urban": ["city", "capital"]}}
HELD = {"factor": "region", "hold": {"city": 1.25}}
BOOK = simulated(1500, 3)
NUMBER = pl.col("policy_id").rank("dense")


def relativities(model, factor, levels=None):
    (term,) = (term for term in model.terms if getattr(term, "factor", None) == factor)
    return [math.exp(model.beta.get(f"{factor}={level}", 0)) for level in levels or term.levels]


def test_the_belgian_book_gives_the_figures_computed_outside():
    ages = {"factor": "ageph", "form": "bands", "cuts": list(range(25, 81, 5))}
    terms = [
        {"factor": "coverage", "merge": {"more": ["TPL+", "TPL++"]}},
        {"factor": "fuel", "hold": {"diesel": 1.1}},
    ]
    factors = {"coverage": "categorical", "fuel": "categorical", "ageph": "numeric"}
    model, free = (
        core.fit(real("be_mtpl"), ROLES["be_mtpl"][0], factors, variance="constant", terms=[*terms, last])
        for last in (ages | {"monotone": "decreasing"}, ages)
    )
    assert model.base_levels == {"coverage": "TPL", "fuel": "gasoline", "ageph": "[40,45)"}
    assert math.exp(model.beta["intercept"]) == approx(0.138824, abs=1e-6)
    assert relativities(model, "coverage", ["more"]) == approx([0.914583], abs=1e-6)
    bands = [1.86891, 1.47580, 1.15731, 1.02957, 1, 1, 0.89573, 0.87668, *[0.73197] * 2, *[0.73051] * 3]
    assert relativities(model, "ageph") == approx(bands, abs=1e-5)
    assert (model.fit.deviance, free.fit.deviance) == approx((88470.36, 88463.13), abs=0.01)
    assert "fuel=diesel" not in model.standard_errors.beta


def random_book(seed):
    """Eight grades with effects in no order, some of them with no claim, and two other factors."""
    random, size = np.random.default_rng(seed), 1200
    grade, zone, x = random.integers(8, size=size), random.integers(3, size=size), random.normal(size=size)
    effect = random.normal(0, 0.4, 8) + np.linspace(0, 0.8, 8) - 50 * (np.arange(8) == 4 + seed % 7)
    exposure = random.uniform(0.3, 1, size)
    mean = exposure * np.exp(-1 + effect[grade] + 0.3 * zone + 0.2 * x) * random.gamma(1.5, 1 / 1.5, size)
    columns = {
        "policy_id": np.arange(size),
        "period": 1,
        "exposure": exposure,
        "claims": random.poisson(mean),
    }
    return pl.DataFrame(columns | {"grade": grade.astype(str), "zone": zone.astype(str), "x": x})


@pytest.mark.parametrize("variance", ["constant", "negative_binomial", "power"])
@pytest.mark.parametrize(
    ("seed", "hold"), [(0, {}), (1, {"6": 1.3}), (3, {"0": 0.9, "5": 1.0}), (4, {"7": 1.1})]
)
def test_the_fit_is_the_maximum_that_scipy_finds(seed, hold, variance):
    frame, order = random_book(seed), [str(grade) for grade in range(8)]
    model = fit(
        frame,
        {"grade": "categorical", "zone": "categorical", "x": "numeric"},
        variance=variance,
        base_levels={"grade": 2, "zone": 0},
        terms=[{"factor": "grade", "order": order, "monotone": "increasing", "hold": hold}],
    )
    names = [*(f"grade={grade}" for grade in order), "intercept", "zone=1", "zone=2", "x"]
    design, claims, exposure = matrix(frame, names), frame["claims"].to_numpy(), frame["exposure"].to_numpy()

    def misfit(point):
        rate = np.exp(design @ point[:12])
        if variance == "constant":
            return -stats.poisson.logpmf(claims, exposure * rate).mean()
        size = np.exp(point[12]) * rate ** -(point[13] if variance == "power" else 0)
        return -stats.nbinom.logpmf(claims, size, size / (size + exposure * rate)).mean()

    fixed = {int(level): math.log(relativity) for level, relativity in (hold | {"2": 1}).items()}
    peer = optimize.minimize(
        misfit,
        np.zeros(14),
        method="SLSQP",
        bounds=[(fixed[i],) * 2 if i in fixed else (-3, 3) for i in range(14)],
        constraints={"type": "ineq", "fun": lambda point: np.diff(point[:8])},
        options={"ftol": 1e-14, "maxiter": 300},
    )
    ours = np.array([*(model.beta.get(name, 0) for name in names), math.log(model.a or 1), model.e or 0])
    assert ours[:12] == approx(peer.x[:12], abs=2e-4) and misfit(ours) <= peer.fun + 1e-9
    assert (np.diff(ours[:8]) >= 0).all() and (np.diff(ours[:8]) == 0).any()


@pytest.mark.parametrize(
    "options",
    [
        *({"variance": name} for name in ("constant", "negative_binomial", "power", "kernel")),
        *(
            {"estimator": name}
            for name in ("panel_negative_binomial", "panel_lognormal", "gee", "predictive")
        ),
        {"estimator": "buhlmann_straub"},
        {"target": "amount"},
        {"rebalance": True, "decay": True, "trend": True},
    ],
    ids=str,
)
def test_every_link_and_estimator_rates_with_the_constraints_and_indicates_without(options):
    def fitted(*terms, **more):
        frame, columns = BOOK.with_columns(amount=pl.col("claims") * 1e6), COLUMNS | {"amount": "amount"}
        return core.fit(frame, columns, FACTORS, terms=terms, **options, **more)

    model = fitted(FALLING, VEHICLES, URBAN | {"hold": {"urban": 1.1}})
    for rising in (
        relativities(model, "driver_age")[::-1],
        relativities(model, "vehicle", VEHICLES["order"]),
    ):
        assert rising == sorted(rising) and len(set(rising)) < len(rising)
    assert relativities(model, "region", ["urban"]) == approx([1.1], rel=1e-14)
    free = fitted(AGE, URBAN, base_levels=model.base_levels)
    for name, both in model.relativities.items():
        wanted = [math.exp(each.beta.get(name, 0)) for each in (model, free)]
        assert [both.selected, both.indicated] == approx(wanted, rel=1e-7)
    assert model.relativities.keys() > free.beta.keys() and not free.relativities


def test_ties_holds_merges_and_the_trend_are_one_fit_with_its_standard_errors():
    terms = [VEHICLES, URBAN | {"hold": {"country": 0.8}}]
    model = fit(BOOK, variance="constant", trend=True, terms=terms, base_levels={"vehicle": "small"})
    frame = BOOK.with_columns(
        pl.col("region").replace(["city", "capital"], "urban"),
        pl.col("vehicle").replace("van", "family"),
        time=pl.col("period") - 2022,
    )
    names = ["intercept", "region=urban", "vehicle=family", "vehicle=sports", "driver_age"]
    offset = math.log(0.8) * matrix(frame, ["region=country"])[:, 0]
    *beta, delta = poisson_glm(frame, matrix(frame, [*names, "time"]), offset).params
    assert [*map(model.beta.get, names), model.trend.delta] == approx([*beta, delta], abs=2e-6)
    peer = poisson_glm(frame, matrix(frame, names), offset + delta * frame["time"].to_numpy())
    assert list(map(model.standard_errors.beta.get, names)) == approx(peer.bse, rel=1e-5)
    assert model.beta["vehicle=van"] == model.beta["vehicle=family"]


@pytest.mark.parametrize(
    "terms",
    [
        [URBAN, {"interaction": ["region", "vehicle"]}],
        [URBAN, {"interaction": ["region", "vehicle"], "shrink": True}],
        [URBAN | {"shrink": True}, FALLING, {"factor": "vehicle", "hold": {"van": 2}}],
    ],
)
def test_a_merge_is_the_fit_of_the_renamed_levels_and_quotes_take_the_original_ones(terms):
    renamed = BOOK.with_columns(pl.col("region").replace(["city", "capital"], "urban"))
    model, peer = fit(BOOK, terms=terms), fit(renamed, terms=[each | {"merge": {}} for each in terms])
    model = load_model(model.model_dump(mode="json"), model.definition)
    wanted = frequencies(peer, renamed)
    assert frequencies(model, BOOK) == approx(wanted, rel=1e-7)
    rows = BOOK.with_columns(pl.col("region").cast(pl.String).str.to_uppercase()).head(60).to_dicts()
    assert [model.frequency(row) for row in rows] == approx(wanted[:60], rel=1e-7)


def test_the_constraints_are_part_of_the_fixed_point_of_a_shrunk_term():
    terms = [FALLING, {"factor": "vehicle", "hold": {"van": 2}}, {"factor": "region", "shrink": True}]
    model = fit(BOOK, variance="constant", terms=terms)
    shrunk, frame = model.terms[-1], BOOK.with_columns(mean=frequencies(model, BOOK) * BOOK["exposure"])
    for (level,), relativity in zip(shrunk.levels, shrunk.relativities, strict=True):
        claims, expected = frame.filter(region=level).select("claims", "mean").sum().row(0)
        assert relativity == approx((shrunk.k + claims) / (shrunk.k + expected / relativity), rel=1e-6)
    assert all(first >= second for first, second in pairwise(relativities(model, "driver_age")))


@pytest.mark.parametrize("other", ["vehicle", "driver_age"])
def test_a_hold_stands_at_every_value_of_a_factor_that_it_interacts_with(other):
    frame = BOOK.with_columns(
        pl.col("claims") * ((pl.col("region") != "city") | (pl.col("vehicle") != "van"))
    )
    model = fit(frame, terms=[HELD, {"interaction": ["region", other]}])
    for row in frame.unique("vehicle").to_dicts():
        city, town = (model.frequency(row | {"region": level}) for level in ("city", "town"))
        assert city / town == approx(1.25, rel=1e-12)


def test_a_held_level_is_never_the_base_and_need_not_occur():
    terms = [
        {"factor": "region", "hold": {"TOWN": 0.9, "island": 3}},
        {"factor": "driver_age", "form": "bands", "cuts": [40, 150], "hold": {"[150,inf)": 2}},
    ]
    model = fit(BOOK, terms=terms)
    risk = {"region": model.base_levels["region"], "vehicle": "van", "driver_age": 45}
    rates = [model.frequency(risk | x) for x in ({}, {"region": "town"}, {"region": "island"})]
    assert risk["region"] != "town" and np.divide(rates, rates[0]) == approx([1, 0.9, 3])
    assert [model.relativities[x].indicated for x in ("region=island", "driver_age=[150,inf)")] == [None] * 2
    assert model.relativities["region=town"].indicated and "island" in message(model, "level_not_in_data")


@pytest.mark.parametrize(("level", "fitted"), [("small", False), ("sports", True)])
def test_a_level_with_no_claim_keeps_its_place_in_the_order(level, fitted):
    frame = BOOK.filter((pl.col("vehicle") != level) | (pl.col("claims") == 0) & (NUMBER < 12))
    order = ["small", "van", "family", "sports"]
    frame = frame.with_columns(pl.col("claims") * ((pl.col("vehicle") != "van") | (NUMBER < 200)))
    model = fit(frame, terms=[VEHICLES])
    rising = relativities(model, "vehicle", order)
    assert rising == sorted(rising) and ("level_without_claims" in codes(model)) != fitted
    assert rising[0] == rising[1] < 1 if level == "small" else rising[3] == 1


def test_each_claim_types_tariff_keeps_the_constraints():
    frame = BOOK.with_columns(a=pl.col("claims") * (NUMBER % 2)).with_columns(
        b=pl.col("claims") - pl.col("a")
    )
    model = core.fit(
        frame, COLUMNS | {"claims": ["a", "b"]}, FACTORS, claim_types=True, terms=[HELD, VEHICLES]
    )
    for each in model.claim_types.types:
        rising = relativities(each.tariff, "vehicle", VEHICLES["order"])
        assert rising == sorted(rising) and relativities(each.tariff, "region", ["city"]) == approx([1.25])


def test_the_shards_change_nothing():
    history, definition = history_of(BOOK)
    options = TrainingOptions(terms=[FALLING, URBAN | {"hold": {"urban": 1.1}}])
    whole, parts = (train(split(history, count), definition, options) for count in (1, 5))
    assert_same(parts.model_dump(), whole.model_dump(), 1e-6)


def test_auto_keeps_the_constraints_and_tries_no_interaction_that_would_undo_them():
    # Cities with vans are far worse than their main effects say, which `auto` would otherwise pick up.
    worse = (pl.col("region") == "city") & (pl.col("vehicle") == "van")
    frame = BOOK.with_columns(pl.col("claims") + worse)
    model = fit(frame, auto=True, variance="constant", decay=False, trend=False, terms=[HELD, FALLING])
    assert not any("interaction" in trial.change for trial in model.selection.trials)
    assert model.options.terms == TrainingOptions(terms=[HELD, FALLING]).terms
    assert model.relativities["region=city"].selected == approx(1.25)
    assert model.relativities["region=city"].indicated > 1.5


@pytest.mark.parametrize(
    ("terms", "bases", "named"),
    [
        ([HELD], {"region": "City"}, "both held and the base"),
        ([URBAN | {"hold": {"urban": 2}}], {"region": "city"}, "both held and the base"),
        ([URBAN | {"hold": {"city": 2}}], {}, "'city' of 'region' is merged into 'urban'"),
        ([{"factor": "region", "merge": {"a": ["city"], "b": ["CITY"]}}], {}, "'city' twice"),
        ([{"factor": "region", "merge": {"town": ["city", "capital"]}}], {}, "has a level 'town' already"),
        ([{"factor": "region", "hold": {"city": 0}}], {}, "city"),
        ([HELD | {"shrink": True}], {}, "'region' is shrunk"),
        ([HELD, {"interaction": ["region", "vehicle"], "shrink": True}], {}, "undo the `hold` of 'region'"),
        ([FALLING, {"interaction": ["region", "driver_age"]}], {}, "undo the `monotone` of 'driver_age'"),
        ([{"interaction": ["region", "vehicle"], "hold": {"city": 2}}], {}, "one `factor`"),
        ([{"factor": "driver_age", "hold": {"30": 2}}], {}, "'driver_age' is numeric"),
        ([{"factor": "driver_age", "monotone": "increasing"}], {}, "goes with bands"),
        ([{"factor": "vehicle", "order": ["van", "small"]}], {}, "`monotone` on 'vehicle'"),
        ([AGE | {"merge": {"a": ["[25,29)"]}}], {}, "take no `merge`"),
        ([AGE | {"hold": {"25-29": 2}}], {}, r"'25-29'.*\[25,29\)"),
        ([VEHICLES | {"order": ["van", "family", "small"]}], {}, "lacks the level 'sports'"),
        (
            [VEHICLES | {"hold": {"small": 0.9, "van": 0.8}}],
            {},
            "'small' at 0.9 cannot lie above 'van' at 0.8",
        ),
        ([VEHICLES | {"hold": {"sports": 0.9}}], {}, "'family' at 1 cannot lie above 'sports' at 0.9"),
        ([VEHICLES | {"hold": dict.fromkeys(VEHICLES["order"], 1)}], {}, "every level of 'vehicle' is held"),
    ],
)
def test_a_conflict_is_refused_by_name(terms, bases, named):
    with pytest.raises(InputError, match=named):
        fit(BOOK, terms=terms, base_levels=bases)


def test_an_order_of_levels_that_another_factor_repeats_is_refused():
    with pytest.raises(BonusMalusError, match="cannot be ordered"):
        fit(BOOK.with_columns(twin="vehicle"), {"twin": "categorical"} | FACTORS, terms=[VEHICLES])
