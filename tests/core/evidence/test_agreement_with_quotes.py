"""Charts, analyses and intervals ask the model, so for every kind of model they agree with its quotes."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy import integrate, stats

import core
from core.auto import proposals
from core.evidence.diagnostics.routine import diagnose
from core.evidence.monitoring import monitor
from core.evidence.scales.analysis import analyse
from core.evidence.scales.renewal import renew_both_ways
from core.history.frames import to_history
from core.history.viewpoint import Viewpoint
from core.model import load_model
from core.rating.one_step import one_step_ahead
from tests.core.evidence.scales.test_analysis import SCALE
from tests.core.evidence.tools import sharded, trained
from tests.core.training import simulated

COLUMNS = simulated.COLUMNS | {"prior_frequency": "prior"}
GROUPED = COLUMNS | {"group": "fleet"}
TYPED = COLUMNS | {"claims": simulated.TYPES}
# For each kind: its book, its columns, its options, and the curve of the chart that is its own.
KINDS = {
    "power": (simulated.fading, COLUMNS, {}, "power"),
    "constant": (simulated.fading, COLUMNS, {"variance": "constant"}, "constant"),
    "negative_binomial": (simulated.fading, COLUMNS, {"variance": "negative_binomial"}, "constant"),
    "kernel": (simulated.fading, COLUMNS, {"variance": "kernel"}, "model"),
    "lognormal": (simulated.fading, COLUMNS, {"estimator": "panel_lognormal"}, "constant"),
    "decay": (simulated.fading, COLUMNS, {"decay": True}, "power"),
    "uncalibrated": (simulated.fading, COLUMNS, {"rebalance": False}, "power"),
    "bounds": (simulated.fading, COLUMNS, {"bounds": (0.8, 1.3)}, "power"),
    "groups": (simulated.fleets, GROUPED, {"groups": True}, "constant"),
    "claim_types": (simulated.covers, TYPED, {"claim_types": True}, "constant"),
}
every_kind = pytest.mark.parametrize("kind", KINDS)


@cache
def fitted(kind):
    book, columns, options, _ = KINDS[kind]
    frame = book(1000).with_columns(prior=0.3 + pl.col("age") / 100)
    model, shards = trained(frame, columns, {}, **options)
    return frame, model, shards, diagnose(model, shards)


def quoted(model, frequencies, claims):
    """The renewals of policies on their own, one at each frequency, after years with these claims."""
    rows = [
        {"policy": f"{place:03}", "fleet": f"{place:03}", "year": year, "claims": count, "prior": frequency}
        | dict.fromkeys(simulated.TYPES, 0)
        for place, frequency in enumerate(frequencies)
        for year, count in enumerate(claims, 1)
    ]
    return core.renew(model, pl.DataFrame(rows)).sort("policy_id")


def newcomers_variance(model, frequencies):
    """A newcomer's standard error is the deviation of the hidden risk that the model rates with."""
    rows = pl.DataFrame({"prior": frequencies}).with_columns(
        policy=pl.row_index(), fleet=pl.row_index(), year=1, claims=0, **dict.fromkeys(simulated.TYPES, 0)
    )
    renewal = one_step_ahead(model, to_history(rows, model.definition), None, Viewpoint())
    return renewal.sort(pl.col("policy_id").cast(int))["standard_error"].to_numpy() ** 2


@every_kind
def test_the_credibility_chart_shows_what_a_quote_gives(kind):
    _, model, _, report = fitted(kind)
    chart, frequencies = report.credibility.model, report.credibility.prior_frequency
    assert getattr(report.credibility, KINDS[kind][3]) == chart
    clean = quoted(model, frequencies, [0])
    assert chart.credibility == approx(clean["credibility"].to_list())
    assert chart.claim_free_discount == approx((1 - clean["coefficient"]).to_list())
    if kind != "claim_types":  # there a claim's effect depends on its type
        assert chart.one_claim_malus == approx((quoted(model, frequencies, [1])["coefficient"] - 1).to_list())


@every_kind
def test_the_variance_chart_shows_the_variance_of_a_newcomers_quote(kind):
    _, model, _, report = fitted(kind)
    shown = getattr(report.variance, "kernel" if kind == "kernel" else KINDS[kind][3])
    assert shown == approx(newcomers_variance(model, report.variance.prior_frequency))


@every_kind
def test_the_long_run_credibility_is_that_of_a_long_history(kind):
    _, model, _, report = fitted(kind)
    run = report.long_run_credibility
    for years in (1, 10, 40):
        wanted = quoted(model, [run.prior_frequency], [0] * years)["credibility"].item()
        assert run.credibility[run.years.index(years)] == approx(wanted)
    assert (run.without_decay == run.credibility) == (kind != "decay")


@pytest.mark.parametrize("kind", ["power", "groups", "claim_types"])
def test_the_correlogram_is_relative_to_the_variance_that_the_model_rates_with(kind):
    frame, model, _, report = fitted(kind)
    shape = 1000, -1
    expected, claims = (frame[name].to_numpy().reshape(shape) for name in ("prior", "claims"))
    variance = newcomers_variance(model, expected[:, 0])[:, None]
    expected = model.calibration * expected
    residual = claims - expected
    wanted = (residual[:, 1:] * residual[:, :-1]).sum() / (expected[:, 1:] ** 2 * variance).sum()
    assert report.correlogram.correlation[0] == approx(wanted)


@pytest.mark.parametrize("kind", ["power", "kernel", "uncalibrated", "groups", "claim_types"])
def test_a_scales_fair_relativity_is_the_gamma_closed_form_at_the_models_own_variance(kind):
    # The first level holds those with no claim last year, whose share is E exp(−μU).
    frame, model, shards, _ = fitted(kind)
    frequency = frame.group_by("policy").last()["prior"].to_numpy()
    variance = newcomers_variance(model, frequency)
    spread = 1 + model.calibration * frequency * variance
    clean = spread ** (-1 / variance)
    level = analyse(renew_both_ways(SCALE, model, shards), 1).levels[0]
    assert level.long_run_share == approx(clean.mean(), rel=1e-3)
    assert level.fair_relativity == approx((clean / spread).sum() / clean.sum(), rel=1e-3)


def test_auto_damps_residuals_by_the_variance_that_the_model_rates_with():
    frame, model, _, _ = fitted("groups")
    found = proposals._residuals(to_history(frame, model.definition), model, [])
    expected = model.calibration * frame.group_by("policy").agg(pl.col("prior").sum())["prior"]
    assert found["weight"].sum() == approx((expected / (1 + model.groups.member_variance * expected)).sum())


def monitored_variance(document):
    """The variance behind the interval of 500 alike policies, each with 3 claims where 2 were expected."""
    frame = pl.DataFrame({"policy": np.repeat(range(500), 2), "year": [1, 2] * 500, "claims": [3, 0] * 500})
    shards, definition = sharded(frame.with_columns(prior=2.0), COLUMNS, {})
    model = load_model({"variance": "negative_binomial", "a": 0.5} | document, definition)
    period = monitor(model, shards).periods[1]
    half = (period.expected_interval.high - period.expected_interval.low - 1) / 2
    return period.expected, (half / stats.norm.ppf(0.975)) ** 2


def test_monitoring_takes_a_log_normal_models_posterior_variance_as_it_is():
    law = stats.lognorm(np.sqrt(np.log(3)), scale=3**-0.5)
    mass, first, second = (
        integrate.quad(lambda u, k=k: u ** (3 + k) * np.exp(-2 * u) * law.pdf(u), 0, 60)[0] for k in range(3)
    )
    expected, variance = monitored_variance({"estimator": "panel_lognormal"})
    assert variance == approx(expected + 500 * 4 * (second / mass - (first / mass) ** 2), rel=0.02)


def test_bounds_do_not_narrow_what_monitoring_leaves_unknown_of_a_risk():
    # The posterior is a gamma of shape 0.5 + 3 and rate 0.5 + 2.
    expected, variance = monitored_variance({"bounds": [0.9, 1.1]})
    assert variance == approx(expected + 500 * 4 * 3.5 / 2.5**2, rel=0.02)


def test_the_error_in_the_level_of_a_model_with_groups_counts_what_members_share():
    frame = simulated.fleets(1000).with_columns(prior=0.5)
    later = frame.filter(year=2003).with_columns(pl.col("policy") + 1000, year=2004, fleet=None)
    whole = pl.concat([frame, later], how="vertical_relaxed")
    model, shards = trained(whole, GROUPED, {}, groups=True, rebalance=True, until=2003)
    period = monitor(model, shards).periods[-1]

    each, groups = 0.5 * model.calibration, model.groups
    sizes = frame.filter(year=2001)["fleet"].value_counts()["count"].to_numpy()
    hidden = (3 * each) ** 2 * (1000 * groups.member_variance + sizes @ (sizes - 1) * groups.group_variance)
    variance = 1000 * (each + each**2 * groups.member_variance) + (3000 * each + hidden) / 9
    width = period.expected_interval.high - period.expected_interval.low - 1
    assert width == approx(2 * stats.norm.ppf(0.975) * variance**0.5, abs=1)
