"""Each part of the diagnostics, against closed forms, other libraries and simulations with known truth."""

import json
from functools import cache

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy import stats

import core
from core.evidence.diagnostics.curves import power_by_moments
from core.evidence.diagnostics.decomposition import decomposition, shares
from core.evidence.diagnostics.observed import observe, poisson_summary
from core.evidence.diagnostics.report import Diagnostics
from core.evidence.diagnostics.routine import diagnose
from core.history.simulate import BETA, simulate
from tests.core.evidence.tools import DATED, as_json, covers, dated, diagnosed, end_of, said, trained
from tests.core.tariff.books import COLUMNS, FACTORS, assert_same, frequencies, matrix, poisson_glm, simulated
from tests.core.training import simulated as richer

BOOK = simulated(20_000, 4, 3)
OWN = COLUMNS | {"prior_frequency": "true_frequency"}


@pytest.fixture(scope="module")
def fitted():
    model, shards = trained(BOOK)
    return model, as_json(diagnose(model, shards))


def test_the_swedish_decomposition_gives_the_published_ratios():
    found = shares(0.0003732, 0.0030, 0.0669, 0.0669)
    assert (round(found["r_squared"], 4), round(found["cid"], 2)) == (0.0053, 0.11)
    assert (found["ceiv"], found["cnv"]) == approx((0.289, 3.866), abs=5e-4)


def test_the_swedish_groups_give_the_published_power():
    frequency = [0.0317, 0.0410, 0.0505, 0.0600, 0.0697, 0.0796, 0.0896, 0.0993, 0.1093, 0.1193]
    excess = [0.00091, 0.00144, 0.00132, 0.00323, 0.00345, 0.00350, 0.00541, 0.00196, 0.00327, 0.00483]
    size = [7462, 35494, 78455, 100717, 84785, 57082, 35490, 20130, 9942, 4345]
    p, xi = power_by_moments(*map(np.array, (frequency, excess, size)))
    assert (round(p, 3), round(xi, 4)) == (1.306, 0.0950)


@cache
def _observed(policies, seed):
    return observe(*trained(simulate(policies, 3, seed), variance="constant"))


@pytest.mark.parametrize("per_policy", [False, True])
def test_the_intervals_of_the_decomposition_cover_the_truth(per_policy):
    def parts(policies, seed):
        rows = _observed(policies, seed)
        return decomposition(rows, *poisson_summary(rows), per_policy=per_policy).model_dump()

    truth, draws = parts(150_000, 1000), [parts(3000, seed) for seed in range(80)]
    for name in ("r_squared", "cid", "phi"):
        hits = np.mean([covers(each["intervals"][name], truth[name]) for each in draws])
        half = np.mean([each["intervals"][name]["high"] - each[name] for each in draws])
        assert hits >= 0.85, name
        assert half == approx(1.96 * np.std([each[name] for each in draws]), rel=0.25), name


def test_r_squared_rises_with_the_years_towards_the_tariffs_share(fitted):
    parts = fitted[1]["decomposition"]
    by_years = parts["r_squared_by_years"]
    noise = [
        parts["explained"] / x - parts["explained"] - parts["unexplained"] for x in by_years["r_squared"]
    ]
    assert noise == approx([parts["mean_frequency"] / years for years in by_years["years"]])
    assert by_years["r_squared"][-1] < parts["cid"]


def test_the_variance_curves_follow_the_simulated_link(fitted):
    curves = fitted[1]["variance"]
    frequency, exposure = np.array(curves["prior_frequency"]), np.array(curves["exposure"])
    assert exposure.sum() == approx(BOOK["exposure"].sum())
    for name, truth in (
        ("power", frequency**-0.75 / 3),
        ("kernel", frequency**-0.75 / 3),
        ("kernel_frequency", frequency),
    ):
        assert np.average(np.abs(np.array(curves[name]) / truth - 1), weights=exposure) < 0.15, name
    assert curves["moment_power"]["e"] == approx(-0.75, abs=0.3)


def test_the_credibility_curves_are_the_one_period_formula(fitted):
    model, report = fitted
    curves, frequency = report["credibility"], np.array(report["credibility"]["prior_frequency"])
    held = frequency.clip(*model.prior_frequency_range)  # as in a quote, the link is flat beyond its range
    for name, variance in (("constant", model.sigma2), ("power", held**model.e / model.a)):
        assert curves[name]["claim_free_discount"] == approx(
            frequency * variance / (1 + frequency * variance)
        )
        assert curves[name]["one_claim_malus"] == approx((1 + variance) / (1 + frequency * variance) - 1)
    variance = (frequencies(model, BOOK) ** model.e).reshape(-1, 4)
    second = variance[:, 1:] / np.maximum(variance[:, :-1], variance[:, 1:])
    assert curves["mean_second_factor"] == approx(second.mean())


@pytest.mark.parametrize("options", [{"bounds": (0.8, 2)}, {"estimator": "panel_lognormal"}, {"decay": True}])
def test_the_bonus_malus_table_holds_what_a_renewal_gives(options):
    frame = richer.fading(2000).with_columns(exposure=1.0, prior=0.3 + pl.col("age") / 100)
    columns = richer.COLUMNS | {"prior_frequency": "prior"}
    model, shards = trained(frame, columns, {}, **options)
    table = as_json(diagnose(model, shards))["bonus_malus"]
    for prior, rows in zip(table["prior_frequency"], table["coefficient"], strict=True):
        for claims in (0, 2):
            history = pl.DataFrame(
                {"policy": "A", "year": [1, 2, 3], "claims": [0, 0, claims], "prior": prior}
            )
            wanted = core.renew(model, history)["coefficient"].item()
            assert rows[table["years"].index(3)][claims] == approx(wanted)


def test_the_predicted_shares_of_counts_are_scipys(fitted):
    model, report = fitted
    counts, exposure = report["counts"], BOOK["exposure"].to_numpy()
    some = np.array(counts["claims"][:-1])[:, None]
    assert counts["observed"][:3] == approx([(BOOK["claims"] == n).mean() for n in range(3)])
    poisson = exposure * frequencies(model.with_beta(model.fit.poisson.beta), BOOK)
    assert counts["poisson"][:-1] == approx(stats.poisson.pmf(some, poisson).mean(axis=1))
    for name in ("negative_binomial", "power_link"):
        law = getattr(model.fit, name)
        frequency = frequencies(model.with_beta(law.beta), BOOK)
        size = law.a * frequency**-law.e
        wanted = stats.nbinom.pmf(some, size, size / (size + exposure * frequency)).mean(axis=1)
        assert counts[name][:-1] == approx(wanted)
        assert sum(counts[name]) == approx(1)


def test_the_moments_of_a_gamma_risk_are_the_gammas():
    found = diagnosed(simulate(60_000, 2, 5, a=2.0, e=0.0))["moments"]
    assert found["gamma"][:3] == approx([1, 1.5, 3], rel=0.1)
    assert found["observed"][:3] == approx(found["gamma"][:3], rel=0.15)


def test_relativities_have_the_true_effects_within_their_intervals(fitted):
    terms = {each["term"]: each for each in fitted[1]["relativities"]}
    region, age = terms["region"], terms["driver_age"]
    for level, low, high, exposure in zip(
        *map(region.get, ("levels", "low", "high", "exposure")), strict=True
    ):
        assert exposure == approx(BOOK.filter(region=level)["exposure"].sum())
        assert (
            (low, high) == (None, None) if level == "town" else low < np.exp(BETA[f"region={level}"]) < high
        )
    assert np.diff(np.log(age["relativity"])) / np.diff(age["values"]) == approx(BETA["driver_age"], rel=0.1)


def test_mean_residuals_by_level_are_those_of_statsmodels():
    frame = simulated(800, 3)
    model, shards = trained(frame, exclude=["vehicle"])
    glm = poisson_glm(frame, matrix(frame, list(model.beta)))
    pearson = glm.resid_pearson / np.sqrt(1 - glm.get_hat_matrix_diag())
    (found,) = (each for each in as_json(diagnose(model, shards))["residuals"] if each["factor"] == "vehicle")
    by_policy = (
        frame.with_columns(r=pearson).group_by("vehicle", "policy_id").agg(pl.col("r").sum(), pl.len())
    )
    for level, mean, high in zip(found["levels"], found["pearson"], found["high"], strict=True):
        own = by_policy.filter(vehicle=level)
        rows = own["len"].sum()
        assert mean == approx(own["r"].sum() / rows, abs=1e-7)
        assert high - mean == approx(1.96 * max((own["r"] ** 2).sum(), rows) ** 0.5 / rows, rel=1e-4)


def test_residuals_find_a_missing_factor_and_a_bent_one_but_not_a_good_tariff(fitted):
    assert "residual_pattern" not in said(fitted[1])
    assert "'region'. The tariff misses" in said(diagnosed(BOOK, exclude=["region"]))["residual_pattern"]
    bent = BOOK.with_columns(driver_age=(pl.col("driver_age") / 20) ** -6)
    assert "'driver_age'. Try bands" in said(diagnosed(bent))["residual_pattern"]


def test_the_spread_of_coefficients_is_that_of_the_renewal_after_training():
    model, shards = trained(BOOK, until=2022, bounds=(0.7, 2))
    found = as_json(diagnose(model, shards))["coefficients"]
    table = core.renew(model, BOOK.filter(pl.col("period") <= 2022))
    assert found["spread"]["quantiles"]["75"] == approx(table["coefficient"].quantile(0.75), rel=1e-3)
    assert found["off_balance"] == approx(np.average(table["coefficient"], weights=table["prior_frequency"]))
    assert found["share_at_upper_bound"] == approx((table["unbounded_coefficient"] > 2).mean())
    assert sum(found["spread"]["histogram"]["shares"]) == approx(1)


def test_the_correlogram_follows_simulated_fading_and_long_histories_earn_less(fitted):
    model, shards = trained(
        richer.fading(15_000), richer.COLUMNS, richer.FACTORS, variance="constant", decay=True
    )
    report = as_json(diagnose(model, shards))
    lags, run = report["correlogram"], report["long_run_credibility"]
    truth = 0.4 + 0.6 * 0.6 ** np.array(lags["lag"])
    assert lags["pairs"] == [15_000 * (10 - lag) for lag in range(1, 10)]
    assert lags["correlation"] == approx(truth, abs=0.06)
    assert lags["fitted"] == approx(truth, abs=0.06)
    assert np.all(np.array(lags["high"]) - lags["low"] < 0.2)
    information = model.sigma2 * run["prior_frequency"] * np.array(run["years"])
    assert run["without_decay"] == approx(information / (1 + information))
    assert (
        np.all(np.diff(run["credibility"]) > 0) and run["credibility"][-1] < run["without_decay"][-1] - 0.03
    )
    assert {"claims_fade", "long_run_credibility"} <= said(report).keys()
    assert "claims_fade" not in said(fitted[1])


def test_without_hidden_risk_the_findings_say_so():
    report = diagnosed(simulate(5000, 3, 2, a=float("inf")))
    assert "no_hidden_risk_shown" in said(report) and "link_is_real" not in said(report)


@pytest.mark.parametrize("options", [{}, {"terms": [{"interaction": ["region", "vehicle"], "shrink": True}]}])
def test_the_report_does_not_depend_on_the_shards_or_the_order_of_rows(options):
    frame = simulated()
    shuffled = diagnosed(frame.sample(fraction=1, shuffle=True, seed=1), parts=5, **options)
    assert_same(shuffled, diagnosed(frame, **options), 1e-6)


def test_dated_years_give_the_report_of_numbered_ones_and_later_periods_play_no_part():
    frame = simulated()
    found = diagnosed(dated(frame), DATED, as_of=end_of(2022))
    assert found["out_of_time"]["held_out"] == ["2022-01-01"]
    found["out_of_time"]["held_out"] = ["2022"]
    assert_same(found, diagnosed(frame.filter(pl.col("period") <= 2022)), 1e-6)
    assert_same(diagnosed(frame, until=2022), found, 1e-6)


def test_the_level_of_an_own_tariff_does_not_change_its_decomposition():
    scaled = simulated().with_columns(pl.col("true_frequency") * 0.8)
    assert_same(diagnosed(scaled, OWN)["decomposition"], diagnosed(simulated(), OWN)["decomposition"])


def _odd_book(seed):
    random = np.random.default_rng(seed)

    def pick(*values):
        return values[random.integers(len(values))]

    policies, periods = pick(1, 2, 5, 40), pick(1, 2, 5)
    rows = policies * periods
    frame = dated(simulate(policies, periods, seed, truth=True)).with_columns(
        claims=pick(random.poisson(pick(0.3, 40), rows), np.ones(rows, int), np.eye(rows, dtype=int)[0] * 9),
        exposure=pick(np.ones(rows), random.choice([1e-4, 1, 30], rows)),
    )
    columns = pick(COLUMNS, DATED, OWN, {"claims": "claims"})
    factors = pick({}, {"region": "categorical"}, {"driver_age": "numeric"}, FACTORS)
    choices = [{"variance": "kernel"}, {"variance": "constant", "exclude": list(factors)}, {"decay": True}]
    return frame, columns, factors, pick({}, {"rebalance": True}, {"estimator": "gee"}, *choices)


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
def test_every_fit_that_succeeds_has_diagnostics():
    reports = 0
    for seed in range(120):
        *book, options = _odd_book(seed)
        try:
            model, shards = trained(*book, parts=1 + seed % 3, **options)
        except core.FitError:
            continue
        report = Diagnostics.model_validate_json(
            json.dumps(as_json(diagnose(model, shards)), allow_nan=False)
        )
        assert report.findings and report.rows == len(book[0])
        reports += 1
    assert reports > 80


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"estimator": "buhlmann_straub"}, "`decay`, with the default estimator,"),
        ({"target": "amount"}, "Amounts cannot have `decay`"),
    ],
)
def test_decay_is_not_advised_where_it_would_be_refused(options, advice):
    book = richer.fading(5_000).with_columns(amount=100.0 * pl.col(richer.COLUMNS["claims"]))
    report = diagnosed(book, richer.COLUMNS | {"amount": "amount"}, richer.FACTORS, **options)
    assert advice in said(report)["claims_fade"]


def test_one_policy_is_no_evidence_that_policies_differ():
    counts = [166, 170, 181, 153, 163, 207, 238, 226, 210, 235, 218]
    book = pl.DataFrame({"policy_id": "P", "period": range(1980, 1991), "claims": counts})
    found = said(diagnosed(book, {name: name for name in book.columns}, {}))
    assert "one policy" in found["hidden_risk_uncertain"]
    assert not {"hidden_risk", "tariff_share", "claims_fade"} & found.keys()
