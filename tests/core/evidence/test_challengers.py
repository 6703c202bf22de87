import datetime as dt

import numpy as np
import polars as pl
import pytest
from scipy.stats import kstest

from core.evidence.backtests.inar import Inar, fit_inar, predict_inar
from core.evidence.diagnostics.bates_neyman import bates_neyman
from core.history.definition import Definition
from core.history.periods import CLAIM_SCHEMA, History
from core.history.splitting import split
from core.model import Model
from core.options import TrainingOptions

ROLES = {"policy_id": "id", "claims": "n", "exposure": "t", "prior_frequency": "own"}


def own_tariff(dated=False, **options):
    columns = ROLES | ({"start": "from", "end": "to"} if dated else {"period": "year"})
    definition = Definition(columns=columns)
    return Model(variance="constant", sigma2=0.5, definition=definition, options=TrainingOptions(**options))


def periods(claims, frequency):
    """From a table of policies by years."""
    policy, year = np.indices(claims.shape).reshape(2, -1)
    rows = {"policy_id": policy.astype(str), "period": 2021 + year, "claims": claims.ravel(), "exposure": 1.0}
    return pl.DataFrame(rows | {"prior_frequency": np.broadcast_to(frequency, claims.shape).ravel()})


def test_inar_recovers_the_thinning_from_the_training_periods_alone():
    rng = np.random.default_rng(0)
    years = [rng.poisson(0.5, 20_000)]
    for _ in range(3):
        years.append(rng.binomial(years[-1], 0.3) + rng.poisson(0.35, 20_000))
    history = History(periods(np.column_stack([*years, 9 * years[-1]]), 0.5))
    inar = fit_inar(own_tariff(until=2024), split(history, 3))
    assert (inar.p, inar.pairs) == (pytest.approx(0.3, abs=0.015), 60_000)


def test_inar_predicts_from_the_period_just_before_and_stays_positive():
    rows = periods(np.array([[2, 0, 0, 5, 0, 0]]), [0.5, 4.0, 0.5, 0.5, 0.5, 0.5]).filter(
        pl.col("period") != 2025
    )
    predicted = predict_inar(Inar(p=0.2, pairs=1), own_tariff(), History(rows))["predicted"]
    assert predicted.to_list() == pytest.approx([0.5, 4.3, 0.025, 0.4, 0.5])


def dated_claims(policies, after_a_claim, dated):
    """Two years, the second thrice as risky; and the true positions of the single claims."""
    rng = np.random.default_rng(4)
    risk = rng.gamma(2, 0.5, policies)
    first = rng.exponential(1 / risk)  # in cumulated expected claims, which reach 1
    second = first + rng.exponential(1 / (risk * after_a_claim))
    policy, position = np.tile(np.arange(policies), 2), np.concatenate([first, second])
    policy, position = policy[position < 1], position[position < 1]
    day = np.interp(position, [0, 0.25, 1], [0, 365, 730]).astype(int)
    counts = np.zeros((policies, 2), int)
    np.add.at(counts, (policy, day // 365), 1)
    rows = periods(counts, [0.25, 0.75])
    listed = {
        "policy_id": policy.astype(str),
        "date": np.datetime64("2021-01-01") + day,
        "period": 2021 + day // 365,
    }
    claims = pl.concat([pl.DataFrame(schema=CLAIM_SCHEMA), pl.DataFrame(listed)], how="diagonal")
    if dated:
        rows = rows.with_columns(period=pl.date("period", 1, 1), end=pl.date("period", 12, 31))
        claims = claims.with_columns(period=pl.date("period", 1, 1))
    return History(rows, claims), first[(first < 1) & (second >= 1)]


@pytest.mark.parametrize("dated", [False, True])
def test_bates_neyman_is_kolmogorov_smirnov_on_cumulated_expected_claims(dated):
    history, positions = dated_claims(20_000, 1.0, dated)
    test = bates_neyman(own_tariff(dated, as_of=dt.date(2023, 1, 1)), split(history, 3))
    exact = kstest(positions, "uniform")
    assert test.policies == len(positions)
    assert test.statistic == pytest.approx(exact.statistic, abs=1e-3)
    assert test.p_value == pytest.approx(exact.pvalue, abs=0.12)
    assert test.p_value > 0.05


def test_bates_neyman_finds_that_a_claim_makes_people_careful():
    test = bates_neyman(own_tariff(), split(dated_claims(20_000, 0.5, False)[0]))
    assert test.p_value < 1e-4
    assert test.mean_position < 0.48


def test_bates_neyman_counts_only_the_days_lived():
    history, _ = dated_claims(20_000, 1.0, True)
    test = bates_neyman(own_tariff(True, as_of=dt.date(2022, 4, 1)), split(history))
    assert test.mean_position == pytest.approx(0.5, abs=0.012)


def test_bates_neyman_needs_dates_and_says_what_it_left_out():
    history, _ = dated_claims(500, 1.0, False)
    undated = history.claims.with_columns(date=pl.lit(None, pl.Date))
    assert bates_neyman(own_tariff(), split(History(history.periods))) is None
    assert bates_neyman(own_tariff(), split(History(history.periods, undated))) is None
    part = history.periods.with_columns(exposure=pl.when(pl.col("policy_id") < "2").then(0.5).otherwise(1.0))
    test = bates_neyman(own_tariff(), split(History(part, history.claims)))
    assert [warning.code for warning in test.warnings] == ["claims_not_placed"]
