"""Training as a whole: the same model from any sharding, and one that always rates."""

import datetime as dt
import pickle
from functools import cache

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import core
from core.history.periods import History, Period
from core.history.splitting import split
from core.model import load_model
from core.numerics.shards import in_memory
from core.options import TrainingOptions
from core.tariff.estimation import cells, design
from core.training.train import train
from tests.core.rating.books import quote
from tests.core.tariff.books import COLUMNS, FACTORS, assert_same, fit, history_of, simulated

VARIANCES = ["power", "negative_binomial", "constant", "kernel"]
ZONED = FACTORS | {"zone": "categorical"}
BANDS = {"factor": "driver_age", "form": "bands", "cuts": [30, 55]}
TERMS = {
    "plain": [],
    "curve": [{"factor": "driver_age", "form": "fractional"}, {"interaction": ["vehicle", "driver_age"]}],
    "bands": [BANDS, {"interaction": ["driver_age", "region"]}],
    "shrunk": [
        BANDS,
        {"factor": "zone", "shrink": True},
        {"interaction": ["zone", "vehicle", "driver_age"], "shrink": True},
    ],
}


@cache
def book():
    """Simulated, with zones that differ and one that has no claim."""
    frame = simulated(1500)
    noisy = frame["true_risk"].log().clip(-3, 2) + np.random.default_rng(0).normal(0, 2, len(frame))
    zone = pl.when(pl.col("policy_id") < "P00000004").then(99).otherwise(noisy.round().clip(-4, 4))
    return frame.with_columns(zone=zone).with_columns(pl.col("claims") * (pl.col("zone") != 99))


class Remote:
    """Shards as a cluster holds them: functions, arguments and results all cross as pickles."""

    def __init__(self, shards):
        self.shards = [pickle.dumps(shard) for shard in shards]

    def map(self, fn, *args):
        fn, args = pickle.loads(pickle.dumps((fn, args)))
        return pickle.loads(pickle.dumps([fn(pickle.loads(shard), *args) for shard in self.shards]))

    def derive(self, fn, *args):
        return Remote(self.map(fn, *args))


@pytest.mark.parametrize(
    "options",
    [
        *({"terms": terms} for terms in TERMS.values()),
        {"variance": "kernel"},
        {"rebalance": True, "until": 2022},
        {"estimator": "panel_negative_binomial", "rebalance": True},
        {"estimator": "gee", "rebalance": True},
    ],
    ids=[*TERMS, "kernel", "rebalance", "panel", "gee"],
)
def test_a_model_depends_on_neither_the_sharding_nor_the_order_of_rows(options):
    history, definition = history_of(book(), ZONED)
    options, periods = TrainingOptions(**options), history.periods
    claimless = pl.col("factor:zone") == "99"
    lopsided = [periods.clear(), periods.filter(claimless), periods.filter(~claimless)]
    wanted = train(split(history, 1), definition, options).model_dump()
    for shards in (
        split(history, 3),
        split(History(periods.sample(fraction=1, shuffle=True, seed=0)), 4),
        Remote(map(History, lopsided)),
    ):
        assert_same(train(shards, definition, options).model_dump(), wanted)


@pytest.mark.parametrize("periods", [[2023], [2021, 2022, 2023]])
def test_collapsing_rows_merging_shards_and_writing_out_levels_change_nothing(monkeypatch, periods):
    history, definition = history_of(book().filter(pl.col("period").is_in(periods)), ZONED)
    given = split(history, 2), definition, TrainingOptions(variance="kernel")
    wanted = train(*given).model_dump()
    monkeypatch.setattr(design, "_SMALL", 0)
    monkeypatch.setattr(cells, "_repeats", lambda *_: False)
    assert_same(train(*given).model_dump(), wanted)


@pytest.mark.parametrize("variance", VARIANCES)
@pytest.mark.parametrize("terms", TERMS)
def test_every_term_with_every_link_is_stored_and_rates_alike_in_quotes_and_renewals(terms, variance):
    trained = fit(book(), ZONED, variance=variance, terms=TERMS[terms], until=2022)
    model = load_model(trained.model_dump(mode="json"), trained.definition)
    assert model == trained
    renewal = core.renew(model, book(), 2023)
    assert renewal.equals(core.renew(trained, book(), 2023))
    assert renewal["error"].null_count() == len(renewal) == 1500
    assert renewal["coefficient"].std() > 0.1
    for row in renewal.head(25).iter_rows(named=True):
        periods = [
            Period(x["period"], x["exposure"], x["claims"], {name: x[name] for name in ZONED})
            for x in book().filter(policy_id=row["policy_id"]).iter_rows(named=True)
        ]
        answer = quote(model, periods, period=2023)
        for name in ("prior_frequency", "coefficient", "credibility"):
            assert answer[name] == pytest.approx(row[name], rel=1e-10)


def test_until_leaves_later_periods_out():
    model, cut = fit(until=2021), fit(simulated().filter(pl.col("period") <= 2021))
    assert model.fit.last_period == 2021
    assert_same(model.model_dump(exclude={"options"}), cut.model_dump(exclude={"options"}))


def test_dated_periods_are_trained_on_as_earned_by_as_of():
    frame = simulated().with_columns(start=pl.date("period", 1, 1), end=pl.date("period", 12, 31))
    columns = {"policy_id": "policy_id", "start": "start", "end": "end", "claims": "claims"}
    model = core.fit(frame, columns, FACTORS, as_of="2022-03-14")
    lived = pl.when(pl.col("period") == 2022).then(73 / 365).otherwise(1.0)
    numbered = fit(frame.with_columns(exposure=lived), until=2022)
    assert (*model.beta.values(), model.a) == pytest.approx((*numbered.beta.values(), numbered.a))
    assert (model.options.as_of, model.fit.last_period) == (dt.date(2022, 3, 14), dt.date(2022, 1, 1))
    assert core.fit(frame, columns, FACTORS).options.as_of == dt.date.today()


def test_the_fingerprint_changes_with_any_value_trained_on_and_with_no_other():
    frame = simulated(200)
    changes = {
        "policy_id": "P0",
        "period": 1999,
        "exposure": 0.9,
        "claims": 7,
        "region": "x",
        "driver_age": 9,
    }
    found = {fit(frame).fingerprint, fit(frame.slice(1)).fingerprint}
    for name, value in changes.items():
        found.add(fit(frame.with_columns(frame[name].scatter(5, value))).fingerprint)
    assert len(found) == len(changes) + 2
    assert fit(frame.with_columns(base_premium=1), variance="constant").fingerprint == fit(frame).fingerprint


def test_rows_with_no_policy_id_have_one_fingerprint_in_any_order():
    columns = {"claims": "claims", "exposure": "exposure"}
    first, second = (core.fit(frame, columns, FACTORS) for frame in (simulated(), simulated().reverse()))
    assert first.fingerprint == second.fingerprint


def test_progress_only_moves_forward():
    history, definition = history_of(simulated())
    seen = []
    train(split(history), definition, TrainingOptions(), lambda stage, fraction: seen.append(fraction))
    assert len(seen) > 2 and seen == sorted(seen) and 0 <= seen[0] < seen[-1] <= 1


def test_no_shard_at_all_is_no_data():
    with pytest.raises(core.FitError, match="no period with exposure"):
        train(in_memory([]), history_of(simulated())[1], TrainingOptions())


ROWS = st.tuples(
    st.sampled_from([1e-4, 0.5, 1.0, 1.0, 30.0]),
    st.sampled_from([0, 0, 0, 1, 1, 2, 5, 300]),
    st.sampled_from("abc"),
    st.sampled_from("xy"),
    st.sampled_from([-3.0, 0.0, 20.0, 40.0, 41.0, 60.0, 1e6]),
    st.sampled_from("pqrs"),
)


@settings(max_examples=120)
@given(st.lists(ROWS, min_size=1, max_size=40), st.sampled_from(VARIANCES), st.sampled_from(list(TERMS)))
def test_any_small_book_gives_a_model_that_rates_it_or_a_clear_refusal(rows, variance, terms):
    frame = pl.DataFrame(rows, ["exposure", "claims", *ZONED], orient="row").with_row_index()
    frame = frame.with_columns(policy_id=pl.col("index") // 2, period=pl.col("index") % 2)
    try:
        model = core.fit(frame, COLUMNS, ZONED, variance=variance, terms=TERMS[terms])
    except core.BonusMalusError as error:
        assert error.code in ("no_claims", "no_convergence", "empty_band")
        return
    assert load_model(model.model_dump(mode="json"), model.definition) == model
    rated = core.renew(model, frame, 1).filter(pl.col("error").is_null())
    assert (rated["coefficient"].is_finite() & (rated["coefficient"] > 0)).all()
