"""A trend, late claims and the predictive estimator, from a training over HTTP to its quotes and reports."""

import io

import polars as pl
from pytest import approx

from tests.core.evidence.tools import said
from tests.core.training.test_late_claims import DEFINITION, TODAY, book
from tests.service.harness import ok


def test_they_train_together_and_reach_quotes_renewals_and_reports(api):
    periods, claims = (table.filter(pl.col("id") < 150) for table in book())
    roles = DEFINITION.model_dump(mode="json", exclude_defaults=True)
    portfolio, as_of = api.define(**roles), TODAY.isoformat()
    api.upload(portfolio, periods)
    known = claims.filter(pl.col("reported") <= TODAY).write_csv()
    api.succeeded(api.post(f"{portfolio}/claim-imports", content=known))
    model = api.train(portfolio, trend=True, late_claims=True, estimator="predictive", as_of=as_of)
    assert model["late_claims"]["reported"][30] == approx(0.23, abs=0.06) and model["decay"]
    assert "trend_not_shown" in said(ok(api.get(f"{portfolio}/models/1/diagnostics")))

    quote = api.coefficient(portfolio, "7", as_of=as_of)
    level = model["calibration"] * quote["prior_frequency"]
    assert quote["posterior_frequency"] == approx(level * quote["trend"] * quote["coefficient"])
    last = quote["history"][-1]
    assert last["expected_claims"] / (level * last["exposure"]) == approx(0.3, abs=0.06)
    renewed = api.renew(portfolio, as_of=as_of, **{"from": "2024-01-01", "to": "2024-01-31"})[1].filter(
        policy_id="7"
    )
    assert renewed["posterior_frequency"][0] == approx(quote["posterior_frequency"])

    page = api.get(f"{portfolio}/models/1/report").text
    assert "Reported within 30 days" in page and "There is no trend" in page
    workbook = io.BytesIO(api.get(f"{portfolio}/models/1/report", params={"format": "xlsx"}).content)
    sheets = pl.read_excel(workbook, sheet_id=0)
    assert sheets["Late claims"]["share reported"].to_list() == approx(model["late_claims"]["reported"])
    assert "trend delta" in sheets["Model"]["parameter"]

    table = {"days": [90, 30], "reported": [0.5, 1]}
    assert "30 after 90" in api.post(f"{portfolio}/training-jobs", json={"late_claims": table}).text
    given = model | {"late_claims": {"days": [0], "reported": [1]}}
    version = ok(api.post(f"{portfolio}/models", json=given), 201)["version"]
    assert (
        api.coefficient(portfolio, "7", as_of=as_of, model_version=version)["coefficient"]
        < quote["coefficient"]
    )
