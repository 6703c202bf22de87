"""For every kind of model, what its charts and its workbook say is what it quotes."""

import numpy as np
import openpyxl
import polars as pl
import pytest
from pytest import approx

import core
from core.evidence.diagnostics.report import Correlogram
from core.evidence.diagnostics.routine import diagnose
from core.history.frames import to_history
from core.history.splitting import split
from service.console.charts.model_charts import _correlogram, hidden_risk
from service.console.reports import report
from tests.core.rating.books import model_of, quote

COLUMNS = {"policy_id": "id", "period": "year", "claims": "claims", "prior_frequency": "tariff"}
KINDS = {
    "power": ({}, {}),
    "kernel": ({}, {"variance": "kernel"}),
    "bounds": ({}, {"bounds": [0.9, 1.5]}),
    "decay": ({}, {"decay": True}),
    "lognormal": ({}, {"estimator": "panel_lognormal"}),
    "groups": ({"group": "group"}, {"groups": True}),
    "groups, decay and the link": ({"group": "group"}, {"groups": True, "decay": True, "variance": "power"}),
    "dispersion": ({}, {"estimator": "buhlmann_straub"}),
    "claim_types": ({"claims": ["claims", "glass"]}, {"claim_types": True}),
}
LINEAR = ("power", "kernel", "bounds")


@pytest.fixture(scope="module")
def simulated():
    """Five years of a book whose tariff is a third too low, and whose risks are shared and drift."""
    rng, policies, years = np.random.default_rng(5), 3000, 5
    policy = np.arange(policies).repeat(years)
    tariff = rng.choice(np.geomspace(0.1, 0.6, 12), policies)[policy]
    risk = rng.gamma(4, 1 / 4, policies // 10)[policy // 10] * rng.gamma(2, 1 / 2, policies)[policy]
    risk *= rng.gamma(3, 1 / 3, len(policy))
    claims, glass = rng.poisson(1.5 * tariff * risk), rng.poisson(0.5 * tariff * risk)
    columns = {"id": policy, "year": np.tile(np.arange(years), policies), "group": policy // 10}
    return pl.DataFrame(columns | {"tariff": tariff, "claims": claims, "glass": glass})


@pytest.fixture(scope="module", params=KINDS)
def fitted(request, simulated):
    roles, options = KINDS[request.param]
    model = core.fit(simulated, COLUMNS | roles, **options)
    assert model.calibration > 1.2
    return request.param, model, diagnose(model, split(to_history(simulated, model.definition)))


def quoted(model, frequency, years):
    """The renewal's row for a policy on its own, after so many years with no claim."""
    rows = pl.DataFrame({"year": range(years + 1)})
    rows = rows.with_columns(id=1, group=1, claims=0, glass=0, tariff=frequency)
    return core.renew(model, rows, period=years).row(0, named=True)


def own_line(model, diagnostics, title):
    (chart,) = (chart for chart in hidden_risk(diagnostics, model) if chart.title == title)
    (line,) = (series for series in chart.series if series.label == "This model")
    return list(zip(chart.x, line.y, strict=True))


def test_the_variance_that_is_drawn_is_that_of_a_newcomers_quote(fitted):
    _, model, diagnostics = fitted
    for frequency, variance in own_line(model, diagnostics, "Variance of the hidden risk")[::25]:
        newcomer = quote(model, [], period=0, stored=False, factors={}, prior_frequency=frequency)
        assert variance == approx(newcomer["standard_error"] ** 2, rel=1e-6)


def test_the_credibility_that_is_drawn_is_that_of_a_quote(fitted):
    _, model, diagnostics = fitted
    for frequency, credibility in own_line(model, diagnostics, "Credibility after one year")[::25]:
        assert credibility == approx(quoted(model, frequency, 1)["credibility"], rel=1e-9)
    mean = diagnostics.long_run_credibility.prior_frequency
    for years, credibility in own_line(model, diagnostics, "Credibility over the years")[::6]:
        assert credibility == approx(quoted(model, mean, years)["credibility"], rel=1e-9)


def test_the_workbook_gives_the_linear_formula_only_where_the_model_rates_with_it(fitted, tmp_path):
    kind, model, diagnostics = fitted
    report.write(report.Dossier(kind, model, diagnostics, prior_frequency=0.3), tmp_path / "model.xlsx")
    sheets = {sheet.title: list(sheet.values) for sheet in openpyxl.load_workbook(tmp_path / "model.xlsx")}
    method = " ".join(line for (line,) in sheets["Method"])
    assert ("(1 + v × Σ claims)" in method) == (kind in LINEAR)
    assert model.risk.description in method
    assert ("Kernel" in sheets) == (kind == "kernel")
    for years, claim_free, *_ in sheets["Bonus-malus"][1::5]:
        assert claim_free == approx(quoted(model, 0.3, years)["coefficient"], rel=1e-9)


def test_each_interval_is_about_the_estimate_beside_it(fitted):
    _, model, diagnostics = fitted
    shown = [each for each in report.estimates(model, diagnostics) if each.interval and each.value]
    assert (
        bool(shown) != model.fits_dispersion
    )  # the interval for Poisson counts would not be about its variance
    for each in shown:
        ends = np.log(each.interval) if each.field == "a" else each.interval
        assert np.mean(ends) == approx(np.log(each.value) if each.field == "a" else each.value, rel=1e-4)


def test_the_correlogram_draws_no_correlation_above_1():
    lags = Correlogram(
        lag=[1, 2], correlation=[1.8, 0.7], low=[0.9, 0.2], high=[2.7, 1.2], fitted=[1, 1], pairs=[9, 8]
    )
    estimated, _, beyond = _correlogram(lags, model_of("power")).series
    assert (estimated.y, estimated.high, beyond.y) == ([None, 0.7], [1, 1], [1, None])
    assert "out of range" in beyond.label
