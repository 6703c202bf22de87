"""A book with birth years and gaps trains and is judged as one whose ages and gaps were coded by hand."""

import datetime as dt

import numpy as np
import polars as pl
import pytest

import bonusmalus
from core.evidence.backtests.backtest import BacktestOptions, backtest
from core.evidence.diagnostics.slow import slow_diagnostics
from core.evidence.monitoring import monitor
from core.history.frames import to_history
from core.history.splitting import split
from core.training.train import train
from tests.core.training import simulated

COLUMNS = simulated.COLUMNS | {"claims": ["glass", "theft"], "group": "fleet"}
CLAIM_COLUMNS = {"policy_id": "policy", "period": "year", "cost": "cost"}
STORED = {"use": "categorical", "age": "age", "km": "numeric"}
BY_HAND = {"use": "categorical", "age": "numeric", "km": "numeric", "gap": "categorical"}


def books():
    """The stored book, its twin, and their claims. Only the twin has a row for the coming year."""
    frame = simulated.everything(800, years=4, power=-0.8).with_columns(exposure=1.0)
    km = pl.when(pl.col("policy") % 7 > 0).then(pl.col("policy") % 23)
    stored = frame.with_columns(age=2001 - pl.col("age"), km=km)
    coming = stored.filter(year=2004).with_columns(pl.col("glass", "theft", "exposure") * 0, year=2005)
    twin = pl.concat([stored, coming], how="vertical_relaxed").with_columns(
        age=pl.col("year") - pl.col("age"), km=km.fill_null(stored["km"].mean()), gap=km.is_null()
    )
    rows = np.repeat(np.arange(len(frame)), frame["glass"] + frame["theft"])
    costs = np.random.default_rng(0).lognormal(6, 1, len(rows))
    return stored, twin, frame[rows].select("policy", "year", cost=costs)


def fit(frame, factors, claims=None, **options):
    listed = {} if claims is None else {"claims": claims, "claim_columns": CLAIM_COLUMNS}
    columns = COLUMNS | {"exposure": "exposure"}
    return bonusmalus.fit(frame, columns, factors, on_missing="keep", **listed, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"claim_types": True, "groups": True, "decay": True},
        {"costs": True, "losses": True, "trend": True},
        {"estimator": "buhlmann_straub"},
        {"estimator": "predictive"},
        {"estimator": "panel_lognormal"},
        {"variance": "kernel", "rules": {"lookback_years": 2, "change_limits": [-0.1, 0.2], "balance": True}},
    ],
    ids=lambda options: "-".join(map(str, options)),
)
def test_every_training_renews_as_its_twin_does(options):
    stored, twin, claims = books()
    claims = claims if "costs" in options else None
    found = []
    for frame, factors in ((stored, STORED), (twin, BY_HAND)):
        model = fit(frame, factors, claims, **options)
        table = bonusmalus.renew(model, frame, claims=claims).sort("policy_id")
        assert table["error"].null_count() == len(table) == 800
        found.append(table.select(pl.col(pl.Float64)).drop("premium").to_numpy().ravel().tolist())
        if model.losses:
            found[-1].append(bonusmalus.loss_distribution(model, frame, 7, claims=claims).expected_loss)
    assert found[0] == pytest.approx(found[1], rel=1e-5)


def test_the_evidence_is_that_of_the_twin():
    stored, twin, _ = books()
    found = []
    for frame, factors in ((stored, STORED), (twin, BY_HAND)):
        model = fit(frame, factors, variance="constant")
        shards = split(to_history(frame, model.definition, on_missing="keep"), 2)
        report = slow_diagnostics(model, shards, lambda *_: None)
        tested = backtest(shards, model.definition, BacktestOptions(), train)
        found.append(
            [
                report.single_index.poisson_criterion,
                *report.residuals[1].pearson,
                *(period.expected for period in monitor(model, shards).periods),
                *(each.deviance for each in tested.candidates),
            ]
        )
    assert found[0] == pytest.approx(found[1], rel=1e-5)


def test_open_periods_train_and_backtest_as_their_yearly_terms_do():
    frame = simulated.everything(600, years=4).with_columns(born=pl.date(2001 - pl.col("age"), 9, 1))
    terms = frame.with_columns(
        start=pl.date("year", 7, 1),
        end=pl.date(pl.col("year") + 1, 6, 30),
        n="glass",
        day=pl.date("year", 8, 1),
    )
    claims = terms[np.repeat(np.arange(len(terms)), terms["n"])].select("policy", "day")
    opened = terms.filter(year=2001).with_columns(end=pl.lit(None, pl.Date))
    twin = terms.with_columns(born=pl.col("year") - pl.col("born").dt.year() - 1)
    columns, as_of = {"policy_id": "policy", "start": "start", "end": "end"}, dt.date(2005, 6, 30)
    listed = {"claims": claims, "claim_columns": {"policy_id": "policy", "date": "day"}, "as_of": as_of}
    found = []
    for book, kind in ((opened, "age"), (twin, "numeric")):
        model = bonusmalus.fit(book, columns, {"born": kind}, **listed)
        shards = split(to_history(book, model.definition, claims))
        tested = backtest(shards, model.definition, BacktestOptions(as_of=as_of), train)
        found.append([*model.beta.values(), *(each.deviance for each in tested.candidates)])
    assert found[0] == pytest.approx(found[1], rel=1e-6)
