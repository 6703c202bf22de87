"""Reporting delays are recovered from a simulation, and a day of exposure counts by its share reported."""

import datetime as dt
from functools import cache

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy import stats

import core
from core.auto.fit import fit_model
from core.evidence.backtests.folds import one_step_rows
from core.history.definition import Definition
from core.history.frames import to_history
from core.history.periods import Period
from core.history.splitting import split
from core.model import load_model
from core.options import TrainingOptions
from tests.core.rating.books import LATE, OWN_TARIFF, quote
from tests.core.tariff.books import codes

TODAY = dt.date(2023, 12, 31)
DELAY = stats.geom(1 / 120, loc=-1)
DEFINITION = Definition(
    columns={"policy_id": "id", "start": "start", "end": "end"},
    claim_columns={"policy_id": "id", "date": "date", "reported": "reported"},
)
OWN = Definition(columns={"policy_id": "id", "start": "s", "end": "e", "claims": "n", "prior_frequency": "f"})


@cache
def book(policies=1500):
    """Twelve quarters at 2 claims a year, with a hidden variance of 0.5. Some are reported next year."""
    random = np.random.default_rng(3)
    starts = pl.date_range(dt.date(2021, 1, 1), TODAY, "3mo", eager=True).to_frame("start")
    periods = pl.DataFrame({"id": range(policies)}).join(starts, how="cross")
    periods = periods.with_columns(end=pl.col("start").dt.offset_by("3mo") - pl.duration(days=1))
    ids = np.repeat(np.arange(policies), random.poisson(6 * random.gamma(2, 0.5, policies)))
    days = np.datetime64("2021-01-01") + random.integers(1095, size=len(ids))
    late = days + DELAY.rvs(len(ids), random_state=random)
    return periods, pl.DataFrame({"id": ids, "date": days, "reported": late})


def fitted(claims=None, parts=None, as_of=TODAY, **options):
    history = to_history(book()[0], DEFINITION, book()[1] if claims is None else claims)
    return fit_model(split(history, parts), DEFINITION, TrainingOptions(as_of=as_of, **options)), history


def test_the_delays_are_recovered_where_plain_shares_are_too_high():
    model, _ = fitted(late_claims=True, parts=3)
    days = np.array([0, 30, 90, 180, 365])
    delays = book()[1].select(delay=(pl.col("reported") - pl.col("date")).dt.total_days())["delay"]
    in_the_end = np.array([(delays <= each).mean() for each in days])
    assert model.late_claims.within(days) == approx(in_the_end, abs=0.007)
    assert (delays.filter(book()[1]["reported"] <= TODAY) <= 90).mean() > in_the_end[2] + 0.03
    assert model.late_claims == fitted(late_claims=True)[0].late_claims
    assert load_model(model.model_dump(mode="json"), DEFINITION) == model


def test_the_estimate_is_the_product_written_out_and_skips_a_stray_old_claim():
    stray = pl.DataFrame({"id": [0], "date": [dt.date(2021, 1, 1)], "reported": [TODAY]})
    claims = pl.concat([book()[1].head(400), stray]).filter(pl.col("reported") <= TODAY)
    delay, age = ((day - claims["date"]).dt.total_days().to_numpy() for day in (claims["reported"], TODAY))
    at_risk = {u: ((delay <= u) & (u <= age)).sum() for u in set(delay)}
    steps = {u: 1 - (delay == u).sum() / count for u, count in at_risk.items() if count >= 30}
    curve = fitted(claims, late_claims=True)[0].late_claims
    assert curve.reported == approx([np.prod([x for u, x in steps.items() if u > d]) for d in curve.days])
    assert (curve.days[-1], curve.reported[-1]) == (max(steps), 1) and max(steps) < delay.max()


@pytest.mark.parametrize("estimator", ["pooled", "buhlmann_straub", "predictive"])
def test_the_last_quarter_returns_to_balance_and_no_false_trend_is_left(estimator):
    def last_quarter(model, history):
        rows = one_step_rows(model, history, pl.col("period") == dt.date(2023, 10, 1), TODAY)
        return rows["claims"].sum() / rows["prior"].sum()

    assert last_quarter(*fitted(estimator=estimator)) < 0.4
    model, history = fitted(estimator=estimator, late_claims=True, trend=True)
    assert last_quarter(model, history) == approx(1, abs=0.1)
    assert model.calibration * model.frequency({}) == approx(2, rel=0.08)
    assert abs(model.trend.delta) < 0.03 and fitted(estimator=estimator, trend=True)[0].trend.delta < -0.1


@pytest.mark.parametrize("as_of", [dt.date(2023, 1, 1), dt.date(2023, 5, 7), TODAY, dt.date(2025, 3, 1)])
@pytest.mark.parametrize("curve", [LATE, {"days": [0, 10], "reported": [0.3, 0.8]}])
def test_a_day_of_exposure_counts_as_its_share_reported(as_of, curve):
    model = load_model({"variance": "constant", "sigma2": 1, "late_claims": curve}, OWN)
    start, points = dt.date(2023, 1, 1), {0: 0} | dict(zip(*curve.values(), strict=True))
    ages = [(as_of - start).days - day for day in range(365)]
    days = sum(np.interp(age, list(points), list(points.values()), right=1) for age in ages if age >= 0)
    answer = quote(model, [Period(start, 1.0, 1, end=TODAY, prior_frequency=0.4)], as_of=as_of)
    assert answer["history"][0]["expected_claims"] == approx(0.4 * days / 365, abs=1e-8)
    assert answer["posterior_frequency"] == approx(0.4 * 2 / (1 + 0.4 * days / 365))


def years(*claims):
    spans = ((dt.date(year, 1, 1), dt.date(year, 12, 31)) for year in (2021, 2022, 2023))
    return [
        Period(start, 1.0, n, end=end, prior_frequency=0.4)
        for (start, end), n in zip(spans, claims, strict=True)
    ]


def test_a_window_chooses_the_days_and_as_of_their_ages():
    slow, rules = {"days": [730], "reported": [1]}, {"lookback_years": 1, "cutoff_months": 2}
    document = {"variance": "constant", "sigma2": 1, "late_claims": slow, "rules": rules}
    model = load_model(document | {"trend": {"delta": 0.2, "origin": 2023.5}}, OWN)
    older, newer = quote(model, years(0, 0, 0), as_of=TODAY)["history"]
    # November and December 2022, then January to October 2023.
    assert older["expected_claims"] == approx(
        0.4 * sum(range(365, 426)) / 730 / 365 * np.exp(-0.2 * 213 / 365)
    )
    assert newer["expected_claims"] == approx(
        0.4 * sum(range(61, 365)) / 730 / 365 * np.exp(-0.2 * 30.5 / 365)
    )


def test_a_replayed_renewal_counts_the_days_as_they_were_known_then():
    document = {"variance": "constant", "sigma2": 1, "late_claims": {"days": [730], "reported": [1]}}
    plain, limited = (
        load_model(document | more, OWN) for more in ({}, {"rules": {"change_limits": [0, None]}})
    )
    # The coefficient may never fall, so it stays where the first year's claims took it.
    then = quote(plain, years(3, 0, 0)[:1], as_of=dt.date(2021, 12, 31))["coefficient"]
    assert then == approx(4 / (1 + 0.4 * sum(range(365)) / 730 / 365))
    assert quote(limited, years(3, 0, 0), as_of=TODAY)["coefficient"] == approx(then)


def test_given_shares_are_used_in_training_as_they_are():
    days = list(range(0, 1000, 10))
    model, _ = fitted(late_claims={"days": days, "reported": DELAY.cdf(days).tolist()})
    assert list(model.late_claims.days) == days and model.frequency({}) == approx(2, rel=0.05)


def test_warnings_tell_of_a_short_span_a_stale_extract_and_missing_dates():
    claims = book()[1].filter(pl.col("reported") <= TODAY)
    early = fitted(as_of=dt.date(2021, 6, 30), late_claims=True)[0]
    stale = fitted(claims, as_of=dt.date(2024, 6, 30), late_claims=True)[0]
    some = fitted(claims.with_columns(pl.when(pl.col("id") % 2 == 0).then("reported")), late_claims=True)[0]
    assert "delays_cut_short" in codes(early) and "no_recent_reports" in codes(stale)
    assert "reported_dates_missing" in codes(some)
    assert not {"no_recent_reports", "reported_dates_missing"} & set(codes(fitted(late_claims=True)[0]))


def test_what_cannot_work_is_refused_with_the_remedy():
    with pytest.raises(core.FitError, match="0 claims have both a `date` and a `reported` date"):
        fitted(book()[1].with_columns(reported=pl.lit(None, pl.Date)), late_claims=True)
    with pytest.raises(core.InputError, match="needs dated periods"):
        core.fit(pl.DataFrame({"n": [1, 2]}), {"claims": "n"}, late_claims=LATE)
    with pytest.raises(core.InputError, match="`start` and an `end`"):
        load_model({"variance": "constant", "sigma2": 1, "late_claims": LATE}, OWN_TARIFF)


@pytest.mark.parametrize(
    ("days", "reported", "why"),
    [
        ([30, 10], [0.5, 1], "10 after 30"),
        ([10, 30], [0.9, 0.5], "falls from 0.9 to 0.5"),
        ([10], [0.5, 1], "give one for each"),
        ([10], [60], "less than or equal to 1"),
    ],
)
def test_a_table_that_is_no_curve_is_refused(days, reported, why):
    with pytest.raises(core.InputError, match=why):
        core.fit(pl.DataFrame({"n": [1]}), {"claims": "n"}, late_claims={"days": days, "reported": reported})
