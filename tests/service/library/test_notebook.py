"""What a notebook sees of the library: its tables, its keywords, and how its results print."""

import inspect
import io
import pickle
import sys
import time
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bonusmalus as bm
import core
from bonusmalus import _showing
from core.history.simulate import DEFINITION, simulate
from core.options import TrainingOptions
from service.ingest.options import ReadOptions

COLUMNS, FACTORS = DEFINITION.columns.model_dump(exclude_none=True), DEFINITION.factors
RISK = {"region": "city", "vehicle": "van", "driver_age": 31}


@pytest.fixture(scope="module")
def book():
    return simulate(1500, 4, seed=3, a=1.5).with_columns(pl.col("policy_id").str.slice(1).cast(pl.Int32))


@pytest.fixture(scope="module")
def frame(book):
    """The book in pandas, shuffled, with an index that is not its row numbers."""
    return book.to_pandas().sample(frac=1, random_state=1)


@pytest.fixture(scope="module")
def model(frame):
    return bm.fit(frame, COLUMNS, FACTORS, terms=[{"factor": "vehicle", "hold": {"van": 1.2}}])


def test_what_was_released_gives_what_it_did(model, frame):
    plain = core.fit(frame, COLUMNS, FACTORS, terms=[{"factor": "vehicle", "hold": {"van": 1.2}}])
    assert isinstance(model, bm.Model) and bm.Model is core.Model and type(plain) is core.Model
    assert model == plain and plain == model and model != plain.with_beta({"intercept": 0.0})
    assert model.model_dump_json() == plain.model_dump_json()
    assert model.relativities == plain.relativities and model.relativities["vehicle=van"].selected == 1.2
    assert bm.renew(model, frame)["policy_id"].dtype == pl.String
    assert len(kept := pickle.dumps(model)) < 2 * len(pickle.dumps(plain)) and pickle.loads(kept) == plain


@pytest.mark.parametrize("dtype", ["int32", "Int64", "int64[pyarrow]", "float64", "category", "str", object])
def test_a_renewal_merges_back_into_pandas(model, frame, book, dtype):
    frame = frame.astype({"policy_id": dtype})
    table = model.renew(frame)
    assert table["policy_id"].dtype == frame["policy_id"].dtype
    merged = frame[frame.period == 2023].merge(table, on="policy_id", validate="1:1")
    expected = dict(bm.renew(model, book).select("policy_id", "coefficient").rows())
    assert len(merged) == 1500
    assert list(merged.coefficient) == pytest.approx([expected[str(int(x))] for x in merged.policy_id])


def test_polars_comes_back_as_polars_and_an_id_of_two_columns_as_both(model, book):
    assert model.renew(book.lazy())["policy_id"].dtype == pl.Int32
    split = book.with_columns(office=pl.col("policy_id") // 100, number=pl.col("policy_id") % 100)
    table = bm.fit(split, COLUMNS | {"policy_id": ["office", "number"]}, FACTORS).renew(split)
    assert table.filter(policy_id="12/34").select("office", "number").row(0) == (12, 34)
    assert split.join(table, on=["office", "number"]).height == split.height


def test_relativities_follow_the_table_that_was_fitted_or_a_choice(model, book):
    assert_frame_equal(pl.from_pandas(model.relativities()), model.relativities("polars"))
    table = bm.fit(book, COLUMNS, FACTORS).relativities()
    assert table["indicated"].equals(table["selected"]) and table.height == 10
    with pytest.raises(bm.InputError, match="'polars' or 'pandas'"):
        model.relativities("arrow")


def test_a_prediction_keeps_the_index_needs_only_the_factors_and_warns_of_what_it_cannot_rate(model, frame):
    risks = frame[list(FACTORS)].head(50).copy()
    expected = [model.frequency(row) for row in risks.to_dict("records")]
    risks.iloc[2, 0], expected[2] = "moon", np.nan
    with pytest.warns(UserWarning, match="1 row.* row 3: .*'moon'"):
        found = model.predict(risks)
    assert found.index.equals(risks.index) and list(found) == pytest.approx(expected, nan_ok=True)


BANDS = [17.5, 30, 50, 70]  # the oldest drivers are in none


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame,
        lambda frame: frame.astype({"age": "interval"}),
        lambda frame: frame.astype({"age": object}),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.astype("category"),
        lambda frame: frame.assign(period=pd.PeriodIndex(frame.period.astype(str), freq="Y")),
    ],
)
def test_every_kind_of_pandas_column_fits_as_its_text_does(frame, change):
    frame, factors = frame.assign(age=pd.cut(frame.driver_age, BANDS)), {"age": "categorical"}
    texts = frame.assign(age=[None if pd.isna(band) else str(band) for band in frame.age])
    changed = change(frame)
    found = bm.fit(changed, COLUMNS, factors)
    assert found.beta == pytest.approx(bm.fit(texts, COLUMNS, factors).beta) and len(found.beta) == 4
    assert found.quote({"age": changed.age.dropna().iloc[0]}).coefficient == 1


def test_a_change_to_the_table_after_the_fit_does_not_reach_the_summary(book):
    frame = book.to_pandas()
    model = bm.fit(frame, COLUMNS, FACTORS)
    frame.loc[:, "claims"] = 0
    assert model.summary().diagnostics == bm.fit(book, COLUMNS, FACTORS).summary().diagnostics


@pytest.mark.parametrize(
    ("call", "nearest"),
    [
        (lambda m, x: bm.fit(x, COLUMNS, FACTORS, varience="constant"), "variance"),
        (lambda m, x: bm.fit(x, colums=COLUMNS), "columns"),
        (lambda m, x: bm.fit(x, COLUMNS | {"exposur": "exposure"}), "exposure"),
        (lambda m, x: bm.fit(x, COLUMNS, rules={"change_limit": [-0.1, 0.2]}), "change_limits"),
        (lambda m, x: bm.fit(x, COLUMNS, FACTORS, terms=[{"factor": "region", "hlod": {}}]), "hold"),
        (lambda m, x: bm.read("motor.csv", delimeter=";"), "delimiter"),
        (lambda m, x: bm.backtest(x, candidates=[{"name": "a", "options": {"decai": True}}]), "decay"),
        (lambda m, x: bm.review(m, m, x, repriced=True), "reprice"),
        (lambda m, x: m.quote(RISK, [{"period": 2023, "claim": 1}]), "claims"),
        (lambda m, x: m.renew(x, perod=2024), "period"),
        (lambda m, x: m.plot("Region"), "region"),
    ],
)
def test_a_misspelt_name_gets_the_nearest(model, book, call, nearest):
    with pytest.raises(bm.InputError, match=f"did you mean `{nearest}`"):
        call(model, book)


def test_every_option_is_a_keyword_that_an_editor_can_offer():
    assert TrainingOptions.model_fields.keys() - inspect.signature(bm.fit).parameters.keys() == {
        "latest_period"  # the table gives it
    }
    assert ReadOptions.model_fields.keys() <= inspect.signature(bm.read).parameters.keys()


def test_results_print_short_and_as_html_in_which_a_level_is_only_text(book):
    book = book.with_columns(pl.col("region").replace("city", "<b>city"))
    model = bm.fit(book, COLUMNS, FACTORS)
    quote = model.quote(
        RISK | {"region": "<b>city"}, [{"period": np.int64(2023), "claims": 1, "exposure": 1}]
    )
    review = bm.review(model, bm.fit(book, COLUMNS, {"region": "categorical"}), book, by="region")
    assert len(repr(model)) < 150 and f"{model.a:.4g}" in repr(model)
    figures = f"{model.a:.3f}", f"{quote.coefficient:.4f}", f"{review.premium.current:,.0f}"
    for result, figure in zip((model.summary(), quote, review), figures, strict=True):
        assert figure in str(result) and len(repr(result)) < 3000
        assert figure in result._repr_html_() and "<table>" in result._repr_html_()
    assert "&lt;b&gt;city" in review._repr_html_()


def test_a_review_refuses_models_that_read_the_table_differently(model, book):
    other = bm.fit(book, COLUMNS, FACTORS | {"driver_age": "categorical"})
    with pytest.raises(bm.InputError, match="differ in their kind of 'driver_age'"):
        bm.review(model, other, book)


def _lines(figure):
    return [list(line.get_ydata()) for line in figure.axes[0].lines]


def test_the_plots_draw_the_books_frequencies_and_the_models_own_answers(model, book):
    observed = book.group_by("region").agg(pl.sum("claims") / pl.sum("exposure")).sort("region")["claims"]
    assert pytest.approx(observed.to_list()) in _lines(model.plot("region"))
    line = model.plot("variance").axes[0].lines[1]
    assert line.get_ydata()[1:-1] == pytest.approx(line.get_xdata()[1:-1] ** model.e / model.a)
    figure = model.plot("bonus_malus")
    frequency = model.summary().diagnostics.long_run_credibility.prior_frequency
    assert _lines(figure)[1][0] == pytest.approx(1 / (1 + frequency * model.hidden_variance(frequency)))
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_loaded_model_says_what_it_lacks(model, book, tmp_path):
    model.save(path := tmp_path / "model.json")
    with pytest.raises(bm.InputError, match="needs the rows"):
        bm.load(path).plot("region")
    with pytest.raises(bm.InputError, match="no longer the one"):
        bm.load(path, book.tail(-1))
    with pytest.raises(bm.InputError, match="no `definition`"):
        bm.load({"variance": "constant", "sigma2": 1})
    later = pl.concat([book, book.filter(period=2023).with_columns(period=pl.col("period") + 1)])
    assert str(bm.load(path, later).summary()) == str(model.summary())


@pytest.mark.parametrize("watched", [True, False])
def test_long_work_shows_progress_only_to_someone_who_is_watching(monkeypatch, watched):
    screen = type("Screen", (io.StringIO,), {"isatty": lambda self: watched})()
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(_showing, "QUIET_SECONDS", 0.001)
    with _showing.working("reading") as progress:
        progress("the tariff", 0.25)
        deadline = time.monotonic() + (30 if watched else 0.05)
        while "25%" not in screen.getvalue() and time.monotonic() < deadline:
            time.sleep(0.01)
    assert ("25% the tariff" in screen.getvalue()) == watched


def test_bands_are_shown_in_the_order_of_their_numbers(frame):
    frame = frame.assign(age=pd.cut((frame.driver_age - 45) / 40, [-1, -0.25, 0.25, 0.5, 2]))
    table = bm.fit(frame, COLUMNS, {"age": "categorical"}).relativities()
    assert list(table.level[1:]) == list(map(str, frame.age.cat.categories))


def test_a_quote_takes_a_row_as_its_factors_and_a_table_as_its_history(model):
    history = [{"period": 2022, "claims": 1, "exposure": 0.5}, {"period": 2023, "claims": 0, "exposure": 1}]
    expected = model.quote(RISK, history)
    for table in pd.DataFrame(history), pl.DataFrame(history):
        assert model.quote(pd.Series(RISK), table).model_dump() == expected.model_dump()


@pytest.fixture(scope="module")
def extract():
    """400 policies over 2023 and 2024, and their 200 claims up to 30 June 2024."""
    years = pd.DataFrame(
        {"Start date": ["2023-01-01", "2024-01-01"], "End date": ["2023-12-31", "2024-12-31"]}
    )
    periods = pd.DataFrame({"Policy no": range(1000, 1400)}).merge(years.apply(pd.to_datetime), how="cross")
    claims = {
        "Policy no": 1000 + np.arange(200) % 80,
        "Accident date": pd.date_range("2023-01-01", "2024-06-30", periods=200).normalize(),
    }
    return periods, pd.DataFrame(claims)


def test_the_roles_of_a_table_of_claims_are_proposed_too(extract, capsys):
    periods, claims = extract
    model = bm.fit(periods, claims=claims, as_of="2024-06-30")
    assert "claim_columns={'policy_id': 'Policy no', 'date': 'Accident date'}" in capsys.readouterr().out
    assert model.frequency({}) == pytest.approx(200 / (400 * (1 + 182 / 366)), rel=0.01)
    with pytest.raises(bm.InputError, match="Give `claim_columns`"):
        bm.fit(periods, claims=claims.set_axis(["a", "b"], axis=1))


def test_cover_that_runs_on_after_the_claims_stop_asks_for_as_of(extract):
    periods, claims = extract
    window = {"window": ("2025-01-01", "2025-01-31"), "claims": claims}
    with warnings.catch_warnings(action="error", category=UserWarning):
        model = bm.fit(periods, claims=claims, as_of="2024-06-30")
        model.renew(periods, as_of="2024-06-30", **window)
        model.renew(periods.replace(pd.Timestamp("2024-12-31"), pd.Timestamp("2024-07-10")), **window)
    for call in (
        lambda: bm.fit(periods, claims=claims),
        lambda: bm.backtest(periods, claims=claims, candidates=[{"name": "default"}]),
        lambda: model.renew(periods, **window),
        lambda: bm.review(model, model, periods, **window),
    ):
        with pytest.warns(UserWarning, match="2024-06-30.* about 67 claims.*`as_of`"):  # 200 × 184 / 547
            call()
