"""A model is called fit to use only on evidence."""

import datetime as dt
import re

import numpy as np
import polars as pl
import pytest
from pytest import approx

import core
from core.errors import InputError
from core.evidence.diagnostics import routine
from core.history.frames import to_history
from core.history.splitting import split
from core.numerics.shards import in_memory
from core.options import TrainingOptions
from service.console.reports.verdict import verdict
from service.usecases.modelling.diagnosing import diagnosed
from tests.core.tariff.books import FACTORS, codes, fit, matrix, message, poisson_glm, simulated
from tests.service.console.pages import console, table, words
from tests.service.harness import ok, refused
from tests.shared import data_file

BOOK = simulated(3000, 4)
NOTHING = "experience_rating_gains_nothing"
on_sqlite = pytest.mark.parametrize("backend", ["sqlite"], indirect=True)


def forgetful(periods=4):
    """Counts that vary far more than Poisson's, from a risk that is drawn anew each year."""
    frame, random = simulated(3000, periods), np.random.default_rng(0)
    mean = (frame["true_frequency"] * frame["exposure"]).to_numpy()
    return frame.with_columns(claims=random.poisson(mean * random.gamma(0.7, 1 / 0.7, len(frame))))


def judged(model, frame, claims=None):
    model, found = diagnosed(model, split(to_history(frame, model.definition, claims), 3))
    return model, found, verdict(model, found)


def test_the_gain_is_that_of_a_fit_without_the_last_period_over_its_own_tariff():
    model, found, said = judged(fit(BOOK, until=2022), BOOK)
    earlier = fit(BOOK, until=2021)
    rows = BOOK.filter(period=2022).join(core.renew(earlier, BOOK, 2022), on="policy_id")
    claims, prior = rows["claims"].to_numpy(), (rows["prior_frequency"] * rows["exposure"]).to_numpy()

    def deviances(mean):
        mean = mean * claims.sum() / mean.sum()
        return 2 * (claims * np.log(np.maximum(claims, 1) / mean) - claims + mean)

    alone, rated = deviances(prior), deviances(prior * rows["coefficient"].to_numpy())
    gain = 1 - rated.sum() / alone.sum()
    error = np.linalg.norm((1 - gain) * alone - rated) / alone.sum()
    assert dict(found.out_of_time) == {
        "held_out": ("2022",),
        "balanced_gain": approx(gain),
        "standard_error": approx(error),
    }
    assert said.standing == "fit" and f"{gain:.2%}" in said.explanation and NOTHING not in codes(model)


def test_a_history_that_predicts_nothing_adds_little_however_much_its_counts_vary():
    model, found, said = judged(fit(frame := forgetful()), frame)
    assert said.standing == "weak" and "hidden_risk" in [each.code for each in found.findings]
    assert "loses to the tariff alone, beyond chance" in message(model, NOTHING)
    assert [each.code for each in said.notices].count(NOTHING) == 1


def test_with_two_periods_or_as_stored_before_the_verdict_is_marked_untested():
    model, found, said = judged(fit(frame := forgetful(2)), frame)
    for each in (said, verdict(model, None)):
        assert each.standing == "fit" and "not tested out of time" in each.explanation
    assert found.out_of_time is None


def test_a_dated_book_holds_out_its_last_year_of_start_dates():
    start = pl.date("period", 1 + pl.col("policy_id").rank("dense") % 12, 1)
    frame = BOOK.with_columns(start=start, end=start.dt.offset_by("1y").dt.offset_by("-1d"))
    columns = {name: name for name in ("policy_id", "start", "end", "claims", "exposure")}
    _, found, said = judged(core.fit(frame, columns, FACTORS, as_of=dt.date(2024, 12, 31)), frame)
    assert said.standing == "fit" and found.out_of_time.held_out == ("2023-01-01",)


def test_auto_has_its_own_figure():
    model, found, _ = judged(fit(BOOK, auto=True, variance="constant", exclude=list(FACTORS)), BOOK)
    assert (
        found.out_of_time.balanced_gain == model.selection.experience_gain > found.out_of_time.standard_error
    )


def test_a_model_that_cannot_be_fitted_without_its_last_period_is_unchecked():
    frame = BOOK.with_columns(pl.col("driver_age") + 100 * (pl.col("period") == 2023))
    model, _, said = judged(
        fit(frame, terms=[{"factor": "driver_age", "form": "bands", "cuts": [110]}]), frame
    )
    assert said.standing == "unchecked" and "[110,inf)" in message(model, "out_of_time_test_failed")


def test_a_model_whose_diagnostics_failed_is_unchecked_until_they_are_computed():
    model, found = diagnosed(fit(BOOK), in_memory(["a shard that cannot be read"]))
    assert (found, verdict(model, found).standing, codes(model)) == (
        None,
        "unchecked",
        ["diagnostics_failed"],
    )
    later = verdict(model, routine.diagnose(model, split(to_history(BOOK, model.definition))))
    assert later.standing == "fit" and "diagnostics_failed" not in [each.code for each in later.notices]


@pytest.mark.parametrize("growth", [0, 0.2])
def test_a_trend_within_two_standard_errors_is_warned_of(growth):
    frame = BOOK.with_columns(pl.col("exposure") / (1 + growth) ** (pl.col("period") - 2020))
    assert ("trend_within_chance" in codes(fit(frame, trend=True))) == (not growth)


def test_a_selected_trend_is_an_offset_and_the_diagnostics_still_test_the_books_own():
    model, found, _ = judged(fit(BOOK, variance="constant", trend=0.2), BOOK)
    assert dict(model.trend) == {"delta": approx(np.log(1.2)), "origin": 2023.5, "standard_error": None}
    peer = poisson_glm(BOOK, matrix(BOOK, model.beta), np.log(1.2) * (BOOK["period"].to_numpy() - 2023))
    assert list(model.beta.values()) == approx(peer.params)
    assert found.tests.trend.delta == approx(fit(BOOK, trend=True).trend.delta, abs=1e-6)
    assert [repr(TrainingOptions(trend=x).trend) for x in (1, 0, 1.0, -0.5)] == [
        "True",
        "False",
        "True",
        "-0.5",
    ]
    for wrong in (-1, 4, "steep"):
        with pytest.raises(InputError, match="between -1 and 1"):
            fit(BOOK, trend=wrong)


@pytest.mark.parametrize(("trend", "delta"), [(True, -0.077679), (0.04, 0.039221)])
def test_only_an_estimated_trend_in_amounts_may_be_immaturity(trend, delta):
    frame = pl.read_csv(data_file("us_schedule_p.csv"))
    columns = {"policy_id": "insurer", "period": "year", "exposure": "premium", "amount": "reported"}
    model, found, _ = judged(core.fit(frame, columns, exposure_kind="volume", trend=trend), frame)
    assert model.trend.delta == approx(delta, abs=1e-6)
    assert ("trend_may_be_immaturity" in [each.code for each in found.findings]) == (trend is True)


@pytest.mark.parametrize(
    ("large", "cap", "listed", "warned"),
    [(20e6, 1e5, False, True), (20e6, 1e5, True, False), (20e6, 1e6, False, False), (5e6, 5e4, False, False)],
)
def test_a_cap_that_binds_on_the_totals_of_uneven_volumes_is_not_fit_to_use(large, cap, listed, warned):
    """Simulated payrolls, all at 2%. Capped at 100,000, the small pay 2% × 26/11, and the large a quarter."""
    volume = np.repeat([1e6] * 30 + [large] * 5, 5)
    amount = 0.02 * volume * np.tile([0.9, 1.1, 0.95, 1.05, 1], 35)
    frame = pl.DataFrame(
        {"policy_id": np.arange(175) // 5, "period": np.arange(175) % 5, "exposure": volume, "amount": amount}
    )
    claims, roles = (
        (frame, {"policy_id": "policy_id", "period": "period", "cost": "amount"}) if listed else (None, None)
    )
    model = core.fit(
        frame,
        {x: x for x in frame.columns},
        claims=claims,
        claim_columns=roles,
        exposure_kind="volume",
        cap=cap,
        target="amount",
    )
    assert (judged(model, frame, claims)[2].standing == "distorted") == warned
    if warned:
        rates = map(float, re.findall(r"0\.0\d{3}", message(model, "cap_on_totals")))
        charged = core.renew(model, frame)["posterior_rate"]
        assert list(rates) == [0.0473, 0.0118] == approx([charged.max(), charged.min()], abs=2e-4)


@on_sqlite
def test_a_job_warns_of_no_gain_and_a_variant_has_its_sources_verdict(api, visitor, load):
    portfolio, held = load(api, forgetful()), {"factor": "region", "hold": {"city": 1.25}}
    jobs = f"{portfolio}/training-jobs"
    conflict = api.post(jobs, json={"terms": [held], "base_levels": {"region": "city"}})
    assert "'city'" in refused(conflict, 422, "invalid_options")
    job = api.succeeded(api.post(jobs, json={"terms": [held], "trend": 0.04}))
    assert NOTHING in [each["code"] for each in job["result"]["warnings"]]
    gain = ok(api.get(f"{portfolio}/models/1/diagnostics"))["out_of_time"]["balanced_gain"]
    for source in (1, 2):
        api.succeeded(api.post(f"{portfolio}/models/{source}/variants", json={"bounds": [0.5, 2]}))
    page = visitor.page(f"{console(portfolio)}/models/3")
    assert "claims history adds little" in words(page) and f"{gain:.2%}" in words(page)
    rows = table(visitor.page(f"{console(portfolio)}/models/3", tab="tariff"), "Relativities")
    ((indicated, selected),) = (map(float, row[2:4]) for row in rows if row[1] == "city")
    both = ok(api.get(f"{portfolio}/models/3"))["relativities"]["region=city"]
    assert both == approx({"selected": selected, "indicated": indicated}, rel=1e-3) and selected == 1.25


@on_sqlite
def test_a_job_warns_of_periods_that_observed_until_kept_out(api):
    frame = BOOK.with_columns(start=pl.date("period", 1, 1), end=pl.date("period", 12, 31))
    portfolio = api.define(
        {x: x for x in ("policy_id", "start", "end", "claims")}, observed_until="2022-12-31"
    )
    api.upload(portfolio, frame.with_columns(pl.col("claims") * (pl.col("period") < 2023)))

    def said(**options):
        warnings = api.train(portfolio, variance="constant", **options)["warnings"]
        return [each["message"] for each in warnings if each["code"] == "periods_after_observed_until"]

    assert said()[0].startswith(f"{len(frame.filter(period=2023)):,} stored period(s)")
    assert not said(as_of="2022-12-31") and not said(until="2022-01-01")
