"""Backtests: the reference figures, scores worked out by hand, and no sight of the test period."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
from pydantic import ValidationError
from pytest import approx

import core
from core.auto.fit import fit_model
from core.evidence.backtests.backtest import BacktestOptions, backtest
from core.history.definition import Definition
from core.history.frames import to_history
from core.history.simulate import simulate
from core.history.splitting import split
from tests.core.evidence.tools import DATED, covers, dated, end_of, said, scored
from tests.core.tariff.books import COLUMNS, FACTORS, ROLES, assert_same, real, simulated
from tests.core.training import simulated as richer

POWER = {"name": "power"}
CONSTANT = {"name": "constant", "options": {"variance": "constant"}}


def by_name(result):
    return {score["name"]: score for score in result["candidates"]}


def test_the_default_candidates_reproduce_the_reference_on_the_french_panel():
    found = by_name(scored(real("fr_panel"), *ROLES["fr_panel"], period=2007))
    deviances = [found[name]["deviance"] for name in ("tariff", "constant", "power")]
    assert deviances == approx([34_208.05, 31_505.25, 31_246.40], abs=0.01)
    assert found["kernel"]["gain"] >= 0.085
    assert found["constant"]["balanced_gain"] == approx(0.0790, abs=5e-5)


def test_the_shrunk_cell_gains_on_the_french_panel():
    options = {"terms": [{"interaction": ["Usage", "VehType", "VehPower"], "shrink": True}]}
    result = scored(real("fr_panel"), *ROLES["fr_panel"], candidates=[{"name": "cell", "options": options}])
    assert result["candidates"][0]["gain"] >= 0.089
    assert "-12.1%" in said(result)["level_differs"]


def test_the_reference_gains_on_wisconsin():
    result = scored(real("wi_property"), *ROLES["wi_property"], candidates=[CONSTANT, POWER])
    assert result["baseline_deviance"] == approx(3044.65, abs=0.01)
    assert [score["gain"] for score in result["candidates"]] == approx([0.3941, 0.4493], abs=5e-5)


def test_scores_are_those_worked_out_from_a_renewal():
    from statsmodels.genmod.families import Poisson

    frame = simulated()
    n, t = (frame.filter(period=2023)[name].to_numpy() for name in ("claims", "exposure"))
    plain, power = (
        core.renew(core.fit(frame, COLUMNS, FACTORS, until=2022, variance=variance), frame, 2023)
        for variance in ("constant", "power")
    )
    base, m = t * plain["prior_frequency"].to_numpy(), t * power["posterior_frequency"].to_numpy()
    (score,) = scored(frame, candidates=[POWER])["candidates"]
    loss = Poisson().deviance
    assert score["gain"] == approx(1 - loss(n, m) / loss(n, base))
    assert score["balanced_gain"] == approx(
        1 - loss(n, m * n.sum() / m.sum()) / loss(n, base * n.sum() / base.sum())
    )
    assert score["actual_over_expected"] == approx(n.sum() / m.sum())
    order = np.argsort(m / t)
    area = np.trapezoid(np.append(0, n[order].cumsum()) / n.sum(), np.append(0, t[order].cumsum()) / t.sum())
    assert score["gini"] == approx(1 - 2 * area, abs=1e-3)
    top = power["coefficient"].arg_sort().to_numpy()[-score["deciles"][-1]["rows"] :]
    assert (len(score["deciles"]), score["deciles"][-1]["actual"]) == (10, n[top].sum())
    assert score["deciles"][-1]["expected"] == approx(m[top].sum())


def _predictions(result):
    """All that a result shows of them: the fits, and the expected claims by decile."""
    deciles = [[(x["rows"], x["expected"]) for x in score["deciles"]] for score in result["candidates"]]
    return result["periods"][0]["fits"], deciles


@pytest.mark.parametrize("is_dated", [False, True])
def test_changing_the_claims_of_the_test_period_or_later_changes_no_prediction(is_dated):
    frame = dated(richer.fleets(1500, years=5).rename({"policy": "policy_id", "year": "period"}))
    frame = frame.with_columns(exposure=1.0)
    options = [
        {},
        {"variance": "kernel"},
        {"decay": True},
        {"groups": True},
        {"auto": True},
        {"rebalance": True},
    ]
    options.append({"terms": [{"factor": "use", "shrink": True}, {"factor": "age", "form": "fractional"}]})
    candidates = [{"name": str(i), "options": each} for i, each in enumerate(options)]
    candidates += [{"name": "inar", "inar": True}, {"name": "french", "scale": "french"}]
    book = (DATED if is_dated else COLUMNS) | {"group": "fleet"}, richer.FACTORS
    other = pl.when(pl.col("period") >= 2004).then(pl.col("claims").reverse() * 3).otherwise("claims")
    before, after = (
        scored(each, *book, period=2004, candidates=candidates)
        for each in (frame, frame.with_columns(claims=other))
    )
    assert after["claims"] > 2 * before["claims"]
    assert _predictions(after) == _predictions(before)


def test_a_period_that_runs_into_the_test_window_is_fitted_only_on_its_claims_before_it():
    frame = simulated().with_columns(start=pl.date("period", 7, 1), end=pl.date(pl.col("period") + 1, 6, 30))
    claims = richer.listed(frame).select("policy_id", date=pl.col("start") + dt.timedelta(days=30))
    late = frame.filter(period=2022).select("policy_id", date=dt.date(2023, 3, 1))
    columns = {role: name for role, name in DATED.items() if role != "claims"}
    definition = Definition(
        columns=columns, factors=FACTORS, claim_columns={"policy_id": "policy_id", "date": "date"}
    )
    first, second = (
        backtest(
            split(to_history(frame, definition, each)),
            definition,
            BacktestOptions(period=2023, candidates=[POWER]),
            fit_model,
        )
        for each in (claims, pl.concat([claims, late]))
    )
    assert first.periods[0].fits == second.periods[0].fits


def test_rows_with_an_unseen_level_are_left_out_for_all_and_counted():
    new = (pl.col("period") == 2023) & (pl.col("driver_age") == 40)
    frame = simulated().with_columns(region=pl.when(new).then(pl.lit("island")).otherwise("region"))
    shrunk = {"name": "shrunk", "options": {"terms": [{"factor": "region", "shrink": True}]}}
    result = scored(frame, candidates=[POWER, shrunk])
    assert result["left_out"] == len(frame.filter(new)) == 3000 - result["rows"] > 0
    assert result["candidates"] == scored(frame.filter(~new), candidates=[POWER, shrunk])["candidates"]
    assert "rows_left_out" in said(result)


def test_several_periods_each_have_their_own_fits_and_add_up():
    result = scored(simulated(), periods=[2023, 2022], candidates=[POWER])
    alone = [scored(simulated(), period=period, candidates=[POWER]) for period in (2022, 2023)]
    assert result["periods"] == [each["periods"][0] for each in alone]
    assert result["candidates"][0]["deviance"] == approx(sum(x["candidates"][0]["deviance"] for x in alone))
    assert (result["rows"], result["policies"]) == (6000, 3000)


def test_shards_and_dates_change_no_score():
    wanted = scored(simulated(), candidates=[CONSTANT, POWER])
    found = scored(dated(simulated()), DATED, parts=4, candidates=[CONSTANT, POWER], as_of=end_of(2023))
    for name in ("candidates", "differences", "findings"):
        assert_same(found[name], wanted[name], 1e-6)


def test_the_interval_of_a_gain_matches_its_spread_over_books():
    columns = COLUMNS | {"prior_frequency": "true_frequency"}
    books = (simulate(1500, 4, seed, truth=True) for seed in range(50))
    scores = [
        scored(x, columns, {}, periods=[2022, 2023], candidates=[CONSTANT])["candidates"][0] for x in books
    ]
    gains = np.array([score["gain"] for score in scores])
    assert np.mean([covers(score["gain_interval"], gains.mean()) for score in scores]) >= 0.85
    assert np.mean([x["gain_interval"]["high"] - x["gain"] for x in scores]) == approx(
        1.96 * gains.std(), rel=0.3
    )


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        ({"period": 2030}, "2030 has no exposure. The history runs from 2020 to 2023"),
        ({"period": 2020}, "No period before 2020"),
        ({"periods": [2022, 2022]}, "overlap"),
        ({"period": dt.date(2023, 1, 1)}, "whole numbers"),
        ({"period": 2023, "periods": [2022]}, "not both"),
        ({"candidates": [POWER, POWER]}, "two candidates are named 'power'"),
        ({"candidates": [{"name": "a", "options": {"until": 2021}}]}, "the test period decides"),
        (
            {"candidates": [{"name": "a", "inar": True, "options": {"decay": True}}]},
            "`decay` would do nothing",
        ),
        ({"candidates": [{"name": "a", "scale": "swiss"}]}, "no scale named 'swiss'"),
        ({"exclude": ["regoin"]}, "did you mean 'region'"),
    ],
)
def test_a_request_that_cannot_work_is_refused_with_the_reason(request_, words):
    with pytest.raises((core.InputError, ValidationError), match=words):
        scored(simulated(300), **request_)
