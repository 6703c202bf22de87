"""Young periods show only a share of their final claims."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

import core
from core.errors import InputError
from tests.shared import data_file

COLUMNS = {"policy_id": "id", "period": "year", "claims": "n", "exposure": "exposure"}
SHARES = [0.5, 0.8]


def book(last=2024):
    """Simulated years at 0.4 claims, of which the last two show only their shares."""
    random, years = np.random.default_rng(5), np.arange(2020, last + 1)
    share = np.array([*[1.0] * (len(years) - 2), *SHARES[::-1]])
    counts = random.poisson(0.4 * random.gamma(2, 0.5, (1500, 1)) * share)
    rows = {"id": np.repeat(np.arange(1500), len(years)), "year": np.tile(years, 1500), "n": counts.ravel()}
    return pl.DataFrame(rows | {"share": np.tile(share, 1500)}).with_columns(exposure=1.0)


def test_the_reference_trend_and_tariff_of_schedule_p():
    frame = pl.read_csv(data_file("us_schedule_p.csv"))
    columns = {"policy_id": "insurer", "period": "year", "exposure": "premium", "amount": "reported"}
    shares = [0.653, 0.861, 0.932, 0.961, 0.974, 0.982, 0.988, 0.995, 0.998]
    model = core.fit(frame, columns, exposure_kind="volume", trend=True, development=shares)
    assert model.trend.delta == approx(-0.050829, abs=1e-6)
    assert np.exp(model.beta["intercept"]) == approx(0.512472, abs=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"decay": True},
        {"until": 2023},
        {"estimator": "buhlmann_straub"},
        {"estimator": "panel_negative_binomial"},
        {"estimator": "predictive"},
    ],
    ids=str,
)
def test_a_share_acts_as_so_much_exposure_in_the_fit_and_in_the_renewal(options):
    frame = book()
    scaled = frame.with_columns(exposure="share")
    young, plain = (
        core.fit(frame, COLUMNS, development=SHARES, **options),
        core.fit(scaled, COLUMNS, **options),
    )
    assert young.latest_period == 2024
    assert young.beta == approx(plain.beta, rel=1e-6)
    assert np.exp(young.beta["intercept"]) * young.calibration == approx(0.4, rel=0.06)
    found, expected = core.renew(young, frame)["coefficient"], core.renew(plain, scaled)["coefficient"]
    assert found.to_numpy() == approx(expected.to_numpy(), rel=1e-5)


def test_maturity_follows_the_table_that_is_rated_and_ignores_a_stray_year():
    model, later = core.fit(book(), COLUMNS, development=SHARES, latest_period=1999), book(2025)
    stray = later.head(1).with_columns(id=pl.lit(-1, pl.Int64), year=pl.lit(20245, pl.Int64))
    plain = model.model_copy(update={"development": None})
    found = core.renew(model, pl.concat([later, stray]), 2026)["coefficient"]
    assert model.latest_period == 2024
    expected = core.renew(plain, later.with_columns(exposure="share"))["coefficient"]
    assert found.to_numpy() == approx(expected.to_numpy())


@pytest.mark.parametrize("wrong", [[], [0], [65, 86], [-0.5], "0.5"], ids=str)
def test_what_is_no_list_of_shares_is_refused(wrong):
    with pytest.raises(InputError, match="development"):
        core.fit(book(), COLUMNS, development=wrong)


def test_it_needs_numbered_periods():
    with pytest.raises(InputError, match="needs numbered periods"):
        core.fit(book(), {"claims": "n"}, development=SHARES)
