"""Training counts ages, decay and trend by terms, so a change within a term moves nothing."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
from pytest import approx

import core
from tests.core.training import simulated

COLUMNS = {"policy_id": "policy", "start": "start", "end": "end", "term_end": "term_end"}
COLUMNS |= {"claims": "claims", "exposure": "exposure"}
FACTORS = {"use": "categorical", "born": "age"}


@pytest.fixture(scope="module")
def books():
    """Terms from 1 March, with birthdays in June; and the same with half of them cut on 1 September."""
    whole = simulated.fading(1500, years=5).with_columns(
        start=pl.date("year", 3, 1),
        end=pl.date(pl.col("year") + 1, 3, 1) - dt.timedelta(1),
        born=pl.date(2000 - pl.col("age"), 6, 15),
        exposure=1.0,
    )
    whole, random = whole.with_columns(term_end="end"), np.random.default_rng(1)
    is_cut = pl.Series(random.random(len(whole)) < 0.5)
    share = 184 / ((pl.col("end") - pl.col("start")).dt.total_days() + 1)
    early = pl.Series(random.binomial(whole.filter(is_cut)["claims"], 0.5))
    parts = (
        {"end": pl.date("year", 8, 31), "exposure": share, "claims": early},
        {"start": pl.date("year", 9, 1), "exposure": 1 - share, "claims": pl.col("claims") - early},
    )
    cut = [whole.filter(is_cut).with_columns(**part) for part in parts]
    return whole, pl.concat([whole.filter(~is_cut), *cut], how="vertical_relaxed")


def fits(books, **options):
    return [core.fit(book, COLUMNS, FACTORS, as_of="2006-02-28", **options) for book in books]


def test_the_tariff_counts_an_age_on_the_first_day_of_the_term(books):
    # On 1 March the birthday is still to come.
    by_hand = books[0].with_columns(born=pl.col("year") - 2001 + pl.col("age"))
    wanted = core.fit(by_hand, simulated.COLUMNS, FACTORS | {"born": "numeric"}, variance="constant")
    for model in fits(books, variance="constant"):
        assert model.beta == approx(wanted.beta, rel=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": "panel_lognormal"},
        {"estimator": "panel_negative_binomial", "trend": True},
    ],
    ids=lambda options: options["estimator"],
)
def test_a_cut_leaves_a_fit_on_whole_histories_as_it_was(books, options):
    whole, cut = fits(books, **options)
    assert (cut.beta, cut.a) == (approx(whole.beta, rel=1e-7), approx(whole.a, rel=1e-7))
    assert dict(cut.trend or {}) == approx(dict(whole.trend or {}), rel=1e-6)


@pytest.mark.parametrize(
    "options", [{"decay": True}, {"estimator": "predictive"}], ids=["moments", "predictive"]
)
def test_decay_takes_its_lags_between_terms_wherever_they_are_cut(books, options):
    start, end = pl.col("start"), pl.col("end")
    later = books[1].with_columns(
        start=pl.when(start.dt.month() == 9).then(start.dt.offset_by("5mo")).otherwise(start),
        end=pl.when(end.dt.month() == 8).then(end.dt.offset_by("5mo")).otherwise(end),
    )
    september, february = fits((books[1], later), **options)
    assert 0 < september.decay.persistence < 1
    assert dict(february.decay) == approx(dict(september.decay), rel=1e-6)


def test_a_cut_leaves_the_trend_under_an_estimator_that_pools_rows(books):
    """Its variance does move a little, since each part of a period is one more observation."""
    whole, cut = fits(books, trend=True)
    assert dict(cut.trend) == approx(dict(whole.trend), rel=1e-9)
    assert cut.trend.origin == approx(2005 + 59 / 365 + 0.5)
