"""The gaps in a numeric factor get a relativity of their own."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm

import bonusmalus
from core.errors import FitError, InputError
from core.history.frames import to_history
from core.history.policies import policies_of
from core.history.splitting import split
from core.model import load_model
from core.options import TrainingOptions
from core.training.train import train

COLUMNS = {"policy_id": "id", "period": "year", "claims": "n"}
FACTORS = {"x": "numeric", "use": "categorical"}
GAP = "missing(x)=yes"
BANDS = {"factor": "x", "form": "bands", "cuts": [30, 50]}


def book(policies=1500):
    random = np.random.default_rng(4)
    x, van = random.integers(18, 70, policies).astype(float), random.random(policies) < 0.4
    gap = random.random(policies) < 0.15
    frequency = (
        np.where(gap, 0.9, np.exp(0.3 - 0.03 * x)) * (1 + 0.3 * van) * random.gamma(3, 1 / 3, policies)
    )
    own = {"id": np.arange(policies), "x": np.where(gap, np.nan, x), "use": np.where(van, "van", "car")}
    years = [
        pl.DataFrame(own | {"n": random.poisson(frequency), "year": year}) for year in (2020, 2021, 2022)
    ]
    return pl.concat(years).with_columns(pl.col("x").fill_nan(None)).sort("id", "year")


def fit(frame, **options):
    return bonusmalus.fit(frame, COLUMNS, FACTORS, on_missing="keep", **options)


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ([], lambda x, van: [x]),
        ([{"factor": "x", "form": "fractional", "powers": [0]}], lambda x, van: [np.log(x)]),
        ([{"factor": "x", "form": "fractional", "powers": [-1, 2]}], lambda x, van: [1 / x, x**2]),
        ([BANDS], lambda x, van: [x >= 30, x >= 50]),
        ([{"interaction": ["x", "use"]}], lambda x, van: [x, x * van]),
    ],
    ids=["linear", "logarithm", "fractional", "bands", "interaction"],
)
def test_the_fit_is_that_of_statsmodels_with_an_indicator(terms, columns):
    frame = book()
    model = fit(frame, terms=terms, variance="constant")
    x, van = frame["x"].fill_null(strategy="mean").to_numpy(), (frame["use"] == "van").to_numpy()
    design = np.column_stack([frame["x"].is_null(), np.ones(len(x)), van, *columns(x, van)]).astype(float)
    peer = sm.GLM(frame["n"].to_numpy(), design, sm.families.Poisson()).fit(tol=1e-12)
    found = model.frequencies(to_history(frame, model.definition, on_missing="keep").periods).values
    assert found == pytest.approx(peer.fittedvalues, rel=1e-6)
    if BANDS not in terms:  # where it is against the base band
        assert model.beta[GAP] == pytest.approx(peer.params[0], rel=1e-6)
        assert model.fit.poisson.standard_errors.beta[GAP] == pytest.approx(peer.bse[0], rel=1e-5)
    assert model.fit.levels["missing(x)"]["yes"].exposure == frame["x"].null_count()
    assert model.factor_ranges["x"] == (18, 69)


@pytest.mark.parametrize(
    "terms",
    [
        [{"factor": "x", "form": "fractional"}],
        [BANDS, {"interaction": ["use", "x"]}],
        [BANDS, {"interaction": ["x", "use"], "shrink": True}],
    ],
    ids=["closed_test", "crossed_bands", "shrunk_bands"],
)
def test_one_row_a_table_shards_and_the_document_agree(terms):
    frame = book()
    model = fit(frame, terms=terms, variance="constant")
    history = to_history(frame, model.definition, on_missing="keep")
    found = model.frequencies(history.periods).values
    gaps = frame["x"].is_null().to_numpy()
    assert found[gaps].sum() == pytest.approx(frame["n"].filter(gaps).sum(), rel=1e-3)
    again = load_model(model.model_dump(mode="json"), model.definition)
    rows = [row for each in policies_of(history, model.definition).values() for row in each.periods]
    assert [again.frequency(row.factors) for row in rows] == pytest.approx(found, rel=1e-12)
    sharded = train(split(history, 3), model.definition, TrainingOptions(terms=terms, variance="constant"))
    assert sharded.beta == pytest.approx(model.beta, rel=1e-6)


def test_gaps_keep_their_relativity_where_the_values_have_no_effect():
    frame = book().with_columns(x=pl.when(pl.col("x").is_not_null()).then(pl.col("year") - 2019))
    model = fit(frame, terms=[{"factor": "x", "form": "fractional"}])
    assert [term.kind for term in model.terms] == ["gap", "categorical"]
    ratio = model.frequency({"x": None, "use": "car"}) / model.frequency({"x": 3, "use": "car"})
    assert ratio == pytest.approx(np.exp(model.beta[GAP])) and ratio > 1.5


def test_gaps_with_no_claim_are_shrunk_as_such_a_level_is():
    frame = book().filter(pl.col("x").is_not_null())
    few = frame.head(2).with_columns(x=None, n=0, id=-1, use=pl.lit("car"))
    model = fit(pl.concat([frame, few], how="vertical_relaxed"), variance="constant")
    expected = 2 * model.frequency({"x": frame["x"].mean(), "use": "car"})
    assert np.exp(model.beta[GAP]) == pytest.approx(1 / (1 + expected))


def test_auto_rates_them():
    model = fit(book(600), auto=True)
    assert model.frequency({"x": None, "use": "car"}) == pytest.approx(0.9, rel=0.2)


def test_a_model_that_saw_none_refuses_one_and_a_forgotten_factor_is_no_gap():
    frame = book()
    model = fit(frame.drop_nulls())
    assert "missing" not in model.model_dump_json()
    with pytest.raises(InputError, match="saw no such gap") as refusal:
        model.frequency({"x": None, "use": "car"})
    renewal = bonusmalus.renew(model, frame)
    unrated = renewal.filter(pl.col("coefficient").is_null())
    assert len(unrated) * 3 == frame["x"].null_count()
    assert set(unrated["error"]) == {f"missing_factor: {refusal.value.detail}"}
    with pytest.raises(InputError, match="has no value here: give one"):
        fit(frame).frequency({"use": "car"})


def test_gaps_need_the_option_and_some_values():
    with pytest.raises(InputError, match="on_missing"):
        bonusmalus.fit(book(), COLUMNS, FACTORS)
    with pytest.raises(FitError, match="'x' has no value in any training period"):
        fit(book().with_columns(x=pl.lit(None, pl.Float64)))
