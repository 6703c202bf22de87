"""The diagnostics that run on request."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

from core import InputError
from core.evidence.diagnostics.observed import observe
from core.evidence.diagnostics.slow import slow_diagnostics
from core.evidence.diagnostics.zero_inflation import likelihood
from core.history.simulate import simulate
from tests.core.evidence.tools import as_json, said, sharded, silent, trained
from tests.core.tariff.books import COLUMNS, simulated, slopes


def test_the_zero_inflated_derivatives_match_finite_differences():
    rows = observe(*trained(simulated()))
    point = np.random.default_rng(0).uniform(0.05, 0.3, 9)
    ((_, gradient, information),) = rows.map(likelihood, point)
    assert gradient == approx(slopes(lambda x: rows.map(likelihood, x)[0][0], point), rel=1e-6)
    assert -information == approx(slopes(lambda x: rows.map(likelihood, x)[0][1], point), rel=1e-5, abs=1e-4)


@pytest.mark.parametrize("own", [False, True])
def test_simulated_zero_inflation_is_recovered(own):
    frame, random = simulate(30_000, 1, 2, truth=True), np.random.default_rng(1)
    mean = 8 * (frame["exposure"] * frame["true_frequency"]).to_numpy()
    frame = frame.with_columns(claims=random.poisson(mean) * (random.random(len(frame)) > 0.3))
    report = as_json(
        slow_diagnostics(
            *trained(frame, COLUMNS | ({"prior_frequency": "true_frequency"} if own else {})), silent
        )
    )
    assert report["zero_inflated"]["zero_probability"] == approx(0.3, abs=0.02)
    assert report["counts"]["zero_inflated"] == approx(report["counts"]["observed"], abs=0.005)
    assert {"zero_inflation", "no_single_index" if own else "log_link_adequate"} <= said(report).keys()


def test_counts_with_too_few_zeros_have_no_inflation():
    frame = simulated().with_columns(claims=pl.col("claims").clip(0, 1), exposure=1.0)
    report = as_json(slow_diagnostics(*trained(frame), silent))
    found = report["zero_inflated"]
    assert (found["zero_probability"], found["log_likelihood"]) == approx(
        (0, found["poisson_log_likelihood"])
    )
    assert "no_zero_inflation" in said(report)


def test_later_periods_are_ignored_and_a_changed_past_is_refused():
    frame = simulated(1000)
    model, shards = trained(frame.filter(pl.col("period") < 2023))
    assert as_json(slow_diagnostics(model, sharded(frame)[0], silent)) == as_json(
        slow_diagnostics(model, shards, silent)
    )
    with pytest.raises(InputError, match="up to 2022 is no longer"):
        as_json(slow_diagnostics(model, sharded(frame[1:])[0], silent))
