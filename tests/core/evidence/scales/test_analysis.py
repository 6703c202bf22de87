import datetime as dt

import numpy as np
import polars as pl
import pytest

from core.errors import InputError
from core.evidence.scales import analysis
from core.evidence.scales.renewal import renew_both_ways
from core.history.definition import Definition
from core.history.periods import CLAIM_SCHEMA, History
from core.history.splitting import split
from core.history.viewpoint import viewpoint
from core.model import load_model
from core.rules.scales.scale import load_scale

# The level is A after a claim-free year, else B, so everything has a closed form.
SCALE = load_scale(
    {
        "kind": "table",
        "start": "B",
        "levels": [
            {"level": "B", "coefficient": 1.0, "moves": ["A", "B"]},
            {"level": "A", "coefficient": 0.6, "moves": ["A", "B"]},
        ],
    }
)
FREQUENCY = {"country": 0.1, "town": 0.4}


def analyse(scale, model, shards, years=30, **when):
    return analysis.analyse(renew_both_ways(scale, model, shards, **when), years)


def model(dated=False, **changes):
    when = {"start": "from", "end": "to"} if dated else {"period": "year"}
    definition = Definition(
        columns={"policy_id": "id", "claims": "n"} | when, factors={"zone": "categorical"}
    )

    document = {"variance": "power", "a": 3.0, "e": -0.5, "base_levels": {"zone": "country"}}
    return load_model(
        document | {"beta": {"intercept": np.log(0.1), "zone=town": np.log(4)}} | changes, definition
    )


def history(*policies):
    """Each policy is its zone, then its claims in 2020 and 2021."""
    rows = [
        (f"P{i}", 2020 + year, 1.0, claims, zone)
        for i, (zone, *years) in enumerate(policies)
        for year, claims in enumerate(years)
    ]
    return History(
        pl.DataFrame(rows, ["policy_id", "period", "exposure", "claims", "factor:zone"], orient="row")
    )


BOOK = history(
    ("country", 0, 0), ("country", 2, 0), ("country", 0, 0), ("town", 0, 1), ("town", 1), ("moon", 0, 0)
)
LAMBDA, CLAIMS = np.array([0.1, 0.1, 0.1, 0.4]), np.array([0, 2, 0, 1])
VARIANCE = LAMBDA**-0.5 / 3


@pytest.mark.parametrize("parts", [1, 5])
@pytest.mark.parametrize("calibration", [1.0, 1.5])
def test_levels_drift_and_fair_relativities_mix_over_the_policies_in_force(parts, calibration):
    result = analyse(SCALE, model(calibration=calibration), split(BOOK, parts), years=3)
    assert (result.period, result.policies, result.unrated) == (2022, 4, 1)
    assert [warning.code for warning in result.warnings] == ["policies_left_out"]
    discount = 1 / (1 + calibration * LAMBDA * VARIANCE)
    clean = discount ** (1 / VARIANCE)
    best = result.levels[0]
    assert (best.level, best.current_share) == ("A", 0.75)
    assert best.long_run_share == pytest.approx(clean.mean(), abs=1e-4)
    assert best.fair_relativity == pytest.approx(np.average(discount, weights=clean), abs=2e-4)
    assert best.premium_relativity == pytest.approx(np.average(discount, weights=clean * LAMBDA), abs=2e-4)
    collected = sum(x.long_run_share * x.prior_frequency * x.premium_relativity for x in result.levels)
    assert collected == pytest.approx(LAMBDA.mean(), rel=1e-3)
    assert best.prior_frequency == pytest.approx(np.average(LAMBDA, weights=clean), abs=1e-4)
    assert [year.drift for year in result.years] == pytest.approx([0] + [-0.4 * clean.mean()] * 3, abs=1e-4)
    income = 1 - 0.4 * np.average(clean, weights=LAMBDA)
    assert result.long_run.weighted_coefficient == pytest.approx(income, abs=1e-4)


@pytest.mark.parametrize("parts", [1, 5])
def test_who_pays_more_is_judged_for_the_same_total(parts):
    comparison = analyse(SCALE, model(), split(BOOK, parts)).comparison
    fitted, scale = (1 + VARIANCE * CLAIMS) / (1 + VARIANCE * 2 * LAMBDA), np.array([0.6, 0.6, 0.6, 1])
    rebasing = LAMBDA @ fitted / (LAMBDA @ scale)
    change = rebasing * scale / fitted - 1
    assert comparison.rebasing == pytest.approx(rebasing)
    assert comparison.overall.change == pytest.approx(0)
    assert comparison.overall.pay_more == (change > 0.05).mean()
    assert comparison.overall.pay_less == (change < -0.05).mean()
    assert {row.label: row.change for row in comparison.by_claims} == pytest.approx(
        {"0": change[0], "1": change[3], "2": change[1]}
    )
    assert [(row.label, row.policies) for row in comparison.by_factor["zone"]] == [
        ("country", 3),
        ("town", 1),
    ]
    assert [row.policies for row in comparison.by_prior_frequency] == [3, 1]
    for band in comparison.changes:
        assert band.policies == ((change > (band.lower or -1)) & (change <= (band.upper or 99))).sum()


def test_an_earlier_renewal_sees_no_later_claim():
    result = analyse(SCALE, model(), split(BOOK), period=2021)
    assert (result.policies, result.levels[0].current_share) == (5, 0.6)


def test_claims_without_fault_move_no_one():
    listed = {"policy_id": ["P3"], "period": [2021], "fault_share": [0.0]}
    claims = pl.concat([pl.DataFrame(schema=CLAIM_SCHEMA), pl.DataFrame(listed)], how="diagonal")
    result = analyse(SCALE, model(), split(History(BOOK.periods, claims), 2))
    assert result.fault_shares.not_at_fault == pytest.approx(1 / 3)
    assert result.levels[0].current_share == 1
    clean = (1 + 2 / 3 * LAMBDA * VARIANCE) ** (-1 / VARIANCE)
    assert result.levels[0].long_run_share == pytest.approx(clean.mean(), abs=1e-4)


def test_claims_that_the_model_does_not_count_are_not_taken_off_its_frequency_again():
    listed = {"policy_id": ["P3"], "period": [2021], "fault_share": [0.0]}
    claims = pl.concat([pl.DataFrame(schema=CLAIM_SCHEMA), pl.DataFrame(listed)], how="diagonal")
    result = analyse(SCALE, model(counted={"minimum_fault": 0.01}), split(History(BOOK.periods, claims), 2))
    assert (result.fault_shares.at_fault, result.levels[0].current_share) == (1, 1)
    clean = (1 + LAMBDA * VARIANCE) ** (-1 / VARIANCE)
    assert result.levels[0].long_run_share == pytest.approx(clean.mean(), abs=1e-4)


def test_in_a_dated_portfolio_time_not_yet_lived_earns_no_bonus():
    dated = History(BOOK.periods.with_columns(period=pl.date("period", 1, 1), end=pl.date("period", 12, 31)))
    late, early = (
        analyse(SCALE, model(True), split(dated, 2), view=viewpoint(model(True).definition, as_of=day))
        for day in (dt.date(2021, 12, 28), dt.date(2021, 3, 28))
    )
    assert (late.policies, late.levels[0].current_share, early.levels[0].current_share) == (4, 0.75, 0.5)


def test_without_hidden_risk_every_fair_relativity_is_one():
    result = analyse(SCALE, model(variance="constant", sigma2=0, a=None, e=None), split(BOOK))
    assert [level.fair_relativity for level in result.levels] == pytest.approx([1, 1])
    assert "no_hidden_risk" in [warning.code for warning in result.warnings]


def test_a_renewal_with_no_policy_is_refused():
    with pytest.raises(InputError, match="2030"):
        analyse(SCALE, model(), split(BOOK), period=2030)
