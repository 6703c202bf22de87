import numpy as np
import polars as pl
import pytest
import sqlalchemy as sa
from pytest import approx

from service.store.engines import parse_url
from tests.service.examples import CLAIM_FREE, COLUMNS, FACTORS, PARAMETERS, small_portfolio
from tests.service.harness import ok, refused


def panel(seed=0, policies=1500):
    """Three simulated years of policies with a gamma risk of variance 1."""
    random = np.random.default_rng(seed)
    business = np.repeat(random.random(policies) < 0.4, 3)
    tariff = np.where(business, 0.5, 0.2)
    return pl.DataFrame(
        {
            "policy": np.repeat(np.arange(policies), 3),
            "year": np.tile([2021, 2022, 2023], policies),
            "claims": random.poisson(tariff * np.repeat(random.gamma(1, 1, policies), 3)),
            "exposure": 1.0,
            "usage": np.where(business, "business", "private"),
            "tariff": tariff,
        }
    )


def loaded(api, table, factors=FACTORS, **roles):
    portfolio = api.define(COLUMNS | roles, factors)
    api.upload(portfolio, table)
    return portfolio


def warned(model):
    return " ".join(warning["message"] for warning in model["warnings"])


@pytest.mark.both_databases
def test_only_the_first_model_activates_itself_and_activation_rolls_back(api):
    portfolio = small_portfolio(api)
    second = ok(api.post(f"{portfolio}/models", json=PARAMETERS | {"a": 2}), 201)
    assert (second["version"], second["active"]) == (2, False)
    assert "prior_frequency_range" in warned(second)
    assert api.coefficient(portfolio, "A")["model_version"] == 1
    switch = ok(api.put(f"{portfolio}/active-model", json={"version": 2}))
    assert api.coefficient(portfolio, "A")["coefficient"] < 0.8
    ok(api.put(f"{portfolio}/active-model", json={"version": 1}))
    assert api.coefficient(portfolio, "A")["coefficient"] == approx(CLAIM_FREE)
    assert [row["version"] for row in ok(api.get(f"{portfolio}/activations"))["items"]] == [1, 2, 1]
    assert ok(api.get(f"{portfolio}/active-model", params={"at": switch["activated_at"]})) == switch
    refused(api.get(f"{portfolio}/active-model", params={"at": "2001-01-01"}), 404, "no_active_model")
    refused(api.put(f"{portfolio}/active-model", json={"version": 3}), 404, "unknown_model")


@pytest.mark.both_databases
def test_a_model_that_has_rated_is_kept_and_a_version_is_never_used_twice(api):
    models = f"{small_portfolio(api)}/models"
    ok(api.post(models, json=PARAMETERS))
    refused(api.delete(f"{models}/1"), 409, "model_in_use")
    ok(api.delete(f"{models}/2"), 204)
    ok(api.post(models, json=PARAMETERS))
    assert [model["version"] for model in ok(api.get(models))["items"]] == [1, 3]


def test_a_whole_document_quotes_exactly_as_its_source(api, trained, load):
    copy = load(api)
    ok(api.post(f"{copy}/models", json=ok(api.get(f"{trained}/models/1"))), 201)
    assert api.renew(copy)[1].equals(api.renew(trained)[1])


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"a": -1}, "`a`"),
        ({"e": None}, "`e`"),
        ({"format": 2}, "format"),
        ({"sigma": 1}, "sigma"),
        ({"beta": {"intercept": -2, "colour=red": 1}}, "colour"),
        ({"base_levels": {}}, "usage"),
    ],
)
def test_parameters_that_cannot_rate_are_refused_by_name(api, change, named):
    assert named in refused(api.post(f"{api.define(COLUMNS, FACTORS)}/models", json=PARAMETERS | change), 422)


@pytest.mark.both_databases
def test_the_parameters_can_be_read_with_plain_sql(api, server, trained):
    model = ok(api.get(f"{trained}/models/1"))
    where = "JOIN portfolios p ON p.id = portfolio_id WHERE p.name = :name AND version = 1"
    engine = sa.create_engine(parse_url(server.database_url), poolclass=sa.NullPool)
    with engine.connect() as connection:
        link = connection.execute(
            sa.text(f"SELECT a, e, sigma2 FROM models {where}"), {"name": model["portfolio"]}
        )
        assert tuple(link.one()) == (model["a"], model["e"], model["sigma2"])
        beta = connection.execute(
            sa.text(f"SELECT b.name, beta FROM model_betas b {where}"), {"name": model["portfolio"]}
        )
        assert dict(beta.all()) == model["beta"]


def test_scaling_an_own_tariff_changes_no_coefficient(api):
    coefficients = []
    for scale in (1, 0.8):
        portfolio = loaded(api, panel().with_columns(pl.col("tariff") * scale), {}, prior_frequency="tariff")
        model = api.train(portfolio)
        assert model["beta"] == {} and model["calibration"] == approx(1 / scale, rel=0.1)
        coefficients.append(api.renew(portfolio, period=2024)[1]["coefficient"].to_numpy())
    assert coefficients[0] == approx(coefficients[1], rel=1e-7)


def test_without_overdispersion_every_coefficient_is_one(api):
    portfolio = loaded(api, panel().with_columns(claims=(pl.int_range(pl.len()) % 4 == 0).cast(pl.Int64)))
    model = api.train(portfolio)
    assert (model["sigma2"], model["a"], model["e"]) == (0, None, None)
    assert model["warnings"]
    assert api.renew(portfolio, period=2024)[1]["coefficient"].unique().to_list() == [1]


def test_a_level_with_no_claim_gets_a_finite_relativity_and_a_warning(api):
    rare = pl.col("policy") < 2
    usage = pl.when(rare).then(pl.lit("vintage")).otherwise("usage")
    portfolio = loaded(api, panel().with_columns(usage=usage, claims=pl.col("claims") * ~rare))
    model = api.train(portfolio)
    assert "vintage" in warned(model)
    at_one = 6 * np.exp(model["beta"]["intercept"])
    assert np.exp(model["beta"]["usage=vintage"]) == approx(1 / (1 + at_one))
    assert 0 < api.coefficient(portfolio, 0)["coefficient"] < 1


def test_a_singular_design_drops_the_later_column_and_says_so(api):
    table = panel().with_columns(copy=(pl.col("usage") == "business").cast(pl.Float64))
    model = api.train(loaded(api, table, FACTORS | {"copy": "numeric"}))
    assert "copy" in warned(model) and "usage" in warned(model)
    assert model["beta"]["usage=business"] == approx(api.train(loaded(api, table))["beta"]["usage=business"])


def test_a_training_that_cannot_work_fails_with_its_reason(api):
    empty, clean = api.define(COLUMNS, FACTORS), loaded(api, panel().with_columns(claims=0))
    for portfolio, options, word in [
        (empty, {}, "history"),
        (clean, {}, "claim"),
        (clean, {"until": 1990}, "1990"),
    ]:
        job = api.ended(api.post(f"{portfolio}/training-jobs", json=options))
        assert (job["status"], job["error"]["status"]) == ("failed", 422)
        assert word in job["error"]["detail"]
        assert ok(api.get(f"{portfolio}/models"))["items"] == []


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"variance": "gamma"}, "gamma"),
        ({"exclude": ["usge"]}, "usage"),
        ({"bounds": [2, 3]}, "bounds"),
        ({"until": "2020-01-01"}, "until"),
        ({"untill": 2020}, "untill"),
    ],
)
def test_bad_options_are_refused_before_a_job_is_made(api, options, named):
    assert named in refused(api.post(f"{api.define(COLUMNS, FACTORS)}/training-jobs", json=options), 422)


def test_a_factor_known_only_after_a_claim_is_named_and_its_model_is_not_put_to_use(api):
    table = panel()
    claimed, chance = pl.col("claims") > 0, pl.lit(np.random.default_rng(1).random(table.height))
    table = table.with_columns(
        paid=pl.when(claimed).then(2000 * chance).otherwise(0),
        garage=pl.when(claimed & (chance < 0.3)).then(pl.lit("approved")).otherwise(pl.lit("")),
    )
    factors = FACTORS | {"paid": "numeric", "garage": "categorical"}
    for options, named in (({}, ["garage", "paid"]), ({"auto": True, "exclude": ["paid"]}, ["garage"])):
        portfolio = loaded(api, table, factors)
        model = api.train(portfolio, **options)
        found = [x for x in model["warnings"] if x["code"] == "factor_known_after_claim"]
        assert sorted((x["message"].split("'")[1], x["severity"]) for x in found) == [
            (x, "refer") for x in named
        ]
        refused(api.get(f"{portfolio}/policies/1/bonus-malus"), 409, "no_active_model")
    ok(api.put(f"{portfolio}/active-model", json={"version": 1}))
    assert api.coefficient(portfolio, "1")["refer"]
    mended = api.train(portfolio, exclude=["paid", "garage"])
    assert not api.coefficient(portfolio, "1", model_version=mended["version"])["refer"]
