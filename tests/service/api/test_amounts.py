"""Dispersion, Bühlmann-Straub and amounts, over HTTP. The published values are from R's actuar."""

import io
import math

import openpyxl
import polars as pl
import pytest

import bonusmalus
from core.errors import InputError
from tests.core.training import simulated
from tests.core.training.simulated import FACTORS
from tests.service.harness import as_bytes, ok, refused
from tests.shared import data_file

STRAUB = {"estimator": "buhlmann_straub"}
PAYROLL = {"policy_id": "policy", "period": "year", "exposure": "payroll"}
COSTS = {"policy_id": "policy", "period": "year", "cost": "cost"}


def stored(api, table, columns, factors=None, kind="volume", **more):
    portfolio = api.define(columns, factors, exposure_kind=kind, **more)
    api.upload(portfolio, table)
    return portfolio


def findings(api, portfolio, version=1):
    found = ok(api.get(f"{portfolio}/models/{version}/diagnostics"))["findings"]
    return {each["code"]: each["message"] for each in found}


def test_hachemeisters_states_get_the_published_rates(api):
    columns = {
        "policy_id": "state",
        "period": "quarter",
        "amount": "amount",
        "exposure": "weight",
        "group": "cohort",
    }
    portfolio = stored(api, pl.read_csv(data_file("hachemeister.csv")), columns)
    model = api.train(portfolio, target="amount")
    assert (model["sigma2"], model["dispersion"]) == pytest.approx((0.0316198, 82626.90), rel=2e-6)
    quotes = [api.coefficient(portfolio, state) for state in "12345"]
    rates = [2055.16535, 1523.70628, 1793.44360, 1442.96655, 1603.28540]
    assert [each["posterior_rate"] for each in quotes] == pytest.approx(rates, abs=1e-5)
    assert quotes[0]["prior_frequency"] is quotes[0]["posterior_frequency"] is None

    model = api.train(portfolio, groups=True, activate=True)  # it has only amounts, so they are its target
    found = model["calibration"], *model["groups"].values(), model["dispersion"]
    assert found == pytest.approx((0.935483, 0.0328727, 0.0290541, 79722.44), rel=2e-6)
    table = api.renew(portfolio, record=True)[1].sort("policy_id")
    rates = [2048.75025, 1523.25082, 1871.49133, 1494.22891, 1585.74841]
    assert table["posterior_rate"].to_list() == pytest.approx(rates, abs=1e-5)
    assert table["posterior_frequency"].null_count() == 5
    assert ok(api.get(f"/v1/quotes/{table['quote_id'][0]}/recomputation"))["matches"]


def test_counts_of_0_or_1_have_a_hidden_risk_that_poisson_estimators_miss(api):
    columns = {"policy_id": "risk", "period": "year", "claims": "claims"}
    portfolio = stored(api, pl.read_csv(data_file("norberg.csv")), columns, kind="time")
    assert api.train(portfolio)["sigma2"] == 0
    said = findings(api, portfolio)
    assert "no_hidden_risk_shown" not in said
    assert "buhlmann_straub" in said["hidden_risk"]

    model = api.train(portfolio, **STRAUB, activate=True)
    assert (model["sigma2"], model["dispersion"]) == pytest.approx((1.031632, 0.716475), abs=1e-6)
    ninth = api.coefficient(portfolio, "9")
    assert (ninth["coefficient"], ninth["credibility"]) == pytest.approx((3.12170, 0.676146), rel=2e-6)
    assert api.renew(portfolio)[1]["coefficient"].min() == pytest.approx(0.323854, abs=1e-6)
    assert "hidden_risk" in findings(api, portfolio, 2)


def test_workers_compensation_is_rated_on_payroll_and_backtested(api):
    columns = {"policy_id": "CL", "period": "YR", "amount": "LOSS", "exposure": "PR"}
    portfolio = stored(api, book := pl.read_csv(data_file("us_workers.csv")), columns)
    model = api.train(portfolio, target="amount", until=6)
    found = model["calibration"], model["sigma2"], model["dispersion"]
    assert found == pytest.approx((1.827403, 0.299873, 491301.0), rel=2e-6)

    result = api.succeeded(api.post(f"{portfolio}/backtests", json={"period": 7}))["result"]
    tariff, rated = result["candidates"]
    rates = api.renew(portfolio, period=7)[1].select("posterior_rate", CL=pl.col("policy_id").cast(pl.Int64))
    last = book.filter(pl.col("YR") == 7, pl.col("PR") > 0).join(rates, on="CL")
    squares = last["PR"] * (last["LOSS"] / last["PR"] - last["posterior_rate"]) ** 2
    assert rated["squared_error"] == pytest.approx(squares.sum() / last["PR"].sum())
    assert tariff["gain"] == tariff["squared_error_gain"] == 0 < rated["squared_error_gain"]
    before = book.filter(pl.col("YR") < 7)
    assert tariff["expected"] == pytest.approx(last["PR"].sum() * before["LOSS"].sum() / before["PR"].sum())


@pytest.fixture(scope="module")
def costed(api):
    """A simulated book whose amounts are its claims' costs, with a capped model."""
    periods, claims = simulated.amounts(150)
    portfolio = stored(api, periods, PAYROLL, FACTORS, claim_columns=COSTS)
    api.succeeded(api.post(f"{portfolio}/claim-imports", content=as_bytes(claims)))
    return portfolio, api.train(portfolio, target="amount", cap=900), claims


def test_a_cap_limits_each_claim_and_the_load_puts_the_excess_back(api, costed):
    portfolio, model, claims = costed
    capped = claims.with_columns(pl.col("cost").clip(None, 900))
    assert model["excess_load"] == pytest.approx(claims["cost"].sum() / capped["cost"].sum())
    quote = ok(api.post(f"{portfolio}/quotes", json={"policy_id": "7", "exposure": 3e6}))
    actual, expected = (sum(row[name] for row in quote["history"]) for name in ("claims", "expected_claims"))
    assert actual == pytest.approx(capped.filter(policy=7)["cost"].sum())
    noise, variance = model["dispersion"], model["sigma2"]
    assert quote["coefficient"] == pytest.approx((noise + variance * actual) / (noise + variance * expected))
    rate = model["excess_load"] * model["calibration"] * quote["prior_rate"] * quote["coefficient"]
    assert (quote["posterior_rate"], quote["predicted_amount"]) == pytest.approx((rate, 3e6 * rate))
    assert ok(api.get(f"/v1/quotes/{quote['id']}/recomputation"))["matches"]


def test_a_newcomers_history_gives_amounts_and_an_unknown_one_is_pointed_out(api, costed):
    def quote(**period):
        body = {
            "history": [{"period": 2006, "exposure": 1e6, **period}],
            "factors": {"use": "car", "age": 40},
        }
        return ok(api.post(f"{costed[0]}/quotes", json=body))

    assert [quote(claims=1, amount=amount)["history"][0]["claims"] for amount in (250.5, 5000)] == [
        250.5,
        900,
    ]
    assert "amount_incomplete" in [each["code"] for each in quote(claims=2)["warnings"]]


def test_a_model_of_amounts_has_its_report_its_pages_and_its_checks(api, costed):
    portfolio, model, _ = costed
    report = api.get(f"{portfolio}/models/1/report").text
    assert "Excess load" in report
    assert "claims a year" not in report
    workbook = openpyxl.load_workbook(io.BytesIO(api.get(f"{portfolio}/models/1/report?format=xlsx").content))
    assert dict(workbook["Model"].values)["dispersion"] == pytest.approx(model["dispersion"])
    after_one_year = list(workbook["Bonus-malus"].values)[1]
    assert after_one_year[1] < after_one_year[2] == pytest.approx(1)
    assert "Posterior rate" in api.get(portfolio.replace("/v1", "/console") + "/policy?id=7").text
    periods = api.succeeded(api.post(f"{portfolio}/models/1/monitoring", json={}))["result"]["periods"]
    assert sum(each["actual"] for each in periods) == pytest.approx(model["fit"]["claims"])
    assert sum(each["alert"] for each in periods) <= 1
    api.succeeded(api.post(f"{portfolio}/models/1/diagnostics"))
    assert (
        api.ended(api.post(f"{portfolio}/scales/french/analyses", json={}))["error"]["code"]
        == "not_a_frequency"
    )


@pytest.mark.parametrize(
    ("options", "named"),
    [
        (STRAUB | {"decay": True}, "decay"),
        (STRAUB | {"claim_types": True}, "claim_types"),
        (STRAUB | {"rebalance": True}, "rebalance"),
        ({"target": "amount", "estimator": "gee"}, "gee"),
        ({"target": "amount", "costs": True}, "costs"),
        ({"cap": 100}, "cap"),
    ],
)
def test_options_that_do_not_suit_are_refused(api, costed, options, named):
    assert named in str(refused(api.post(f"{costed[0]}/training-jobs", json=options), 422))


@pytest.mark.parametrize(("years", "code"), [([1], "no_panel"), ([1, 2], "no_dispersion")])
def test_a_book_that_cannot_show_its_dispersion_fails_and_says_why(api, years, code):
    rows = [
        {"policy": k, "year": year, "payroll": 1e3, "amount": 7.0 * k} for k in (1, 2, 3) for year in years
    ]
    portfolio = stored(api, pl.DataFrame(rows), PAYROLL | {"amount": "amount"})
    assert api.ended(api.post(f"{portfolio}/training-jobs", json={}))["error"]["code"] == code


def test_a_renewals_income_weighs_each_policy_by_its_volume(api):
    book = pl.read_csv(data_file("us_workers.csv"))
    portfolio = stored(api, book, {"policy_id": "CL", "period": "YR", "amount": "LOSS", "exposure": "PR"})
    latest = book.filter(pl.col("PR") > 0).sort("YR").group_by(policy_id=pl.col("CL").cast(pl.String)).last()

    def mean(version, column="coefficient"):
        table = api.renew(portfolio, model_version=version)[1].join(latest, on="policy_id")
        return (table[column] * table["PR"]).sum() / table["PR"].sum()

    def result(route, **body):
        return ok(api.post(f"{portfolio}/{route}", json=body, params={"wait": 60}), 202)["result"]

    api.train(portfolio)
    free = mean(1)
    assert free == pytest.approx(0.5, abs=0.001)  # the large classes are cheap; the plain mean is 1
    assert result("renewals")["off_balance"] == pytest.approx(free)
    assert "volume" not in result("renewals")["columns"]
    assert all(each in findings(api, portfolio)["off_balance"] for each in ("-50.0%", "1.861", "-6.9%"))

    api.train(portfolio, bounds=[0.75, 3])
    trial = result("models/1/rule-trials", bounds=[0.75, 3])
    assert trial["income_change"] == pytest.approx(mean(2) / free - 1)
    impact = result("models/2/impact")
    assert impact["total_change"] == pytest.approx(mean(2, "posterior_rate") / mean(1, "posterior_rate") - 1)

    api.train(portfolio, bounds=[0.3, 3], rules={"balance": True})
    assert mean(3) == pytest.approx(free)


@pytest.mark.parametrize("end", [None, "9999-12-31"])
def test_an_open_periods_volume_is_that_of_a_year_however_it_comes(api, end):
    columns = {"policy_id": "id", "start": "start", "end": "end", "exposure": "payroll", "amount": "amount"}
    portfolio = api.define(columns, exposure_kind="volume", observed_until="2024-12-31")
    row = {"id": "filed", "start": "2023-01-01", "end": end, "payroll": 78_479.1, "amount": 4000}
    api.upload(portfolio, pl.DataFrame([row]))
    model = {"variance": "constant", "sigma2": 0.5, "target": "amount", "dispersion": 1000}
    ok(api.post(f"{portfolio}/models", json=model | {"beta": {"intercept": math.log(0.01)}}), 201)
    by_hand = pytest.approx((1000 + 0.5 * 4000) / (1000 + 0.5 * 2 * 784.791))

    period = {"exposure": 78_479.1, "end": end, "amount": 4000}
    history = [period | {"period": "2023-01-01"}]
    assert ok(api.post(f"{portfolio}/quotes", json={"history": history}), 201)["coefficient"] == by_hand
    ok(api.put(f"{portfolio}/policies/single/periods/2023-01-01", json=period))
    for _ in range(2):  # a repeat takes the stored exposure
        ok(api.put(f"{portfolio}/policies/whole", json={"periods": history}))
    read = ok(api.get(f"{portfolio}/policies/filed"))["periods"]
    ok(api.put(f"{portfolio}/policies/copied", json={"periods": read}))
    for policy_id in ("filed", "single", "whole", "copied"):
        assert api.coefficient(portfolio, policy_id)["coefficient"] == by_hand
        assert ok(api.get(f"{portfolio}/policies/{policy_id}"))["periods"][0]["exposure"] == 78_479.1
    assert ok(api.get(portfolio))["history"]["exposure"] == pytest.approx(4 * 2 * 78_479.1)
    text = api.get(f"{portfolio}/export").content
    assert pl.read_csv(text)["payroll"].to_list() == [78_479.1] * 4
    api.succeeded(api.post(f"{portfolio}/imports", content=text))
    assert api.coefficient(portfolio, "filed")["coefficient"] == by_hand


def test_an_open_periods_volume_that_would_be_rated_as_one_is_refused(api):
    columns = {"policy_id": "id", "start": "start", "end": "end", "exposure": "payroll", "amount": "amount"}
    portfolio = api.define(columns, exposure_kind="volume")
    period = {"end": "9999-12-31", "amount": 1}
    sent = api.put(f"{portfolio}/policies/A/periods/2023-01-01", json=period | {"exposure": 0.05})
    assert "0.05 is too small" in refused(sent, 422, "invalid_exposure")
    rows = pl.DataFrame([period | {"id": "A", "start": "2023-01-01", "payroll": 0.05}])
    job = api.ended(api.post(f"{portfolio}/imports", content=rows.write_csv()))
    assert "0.05 is too small" in job["error"]["errors"][0]["message"]
    with pytest.raises(InputError, match="too small"):
        bonusmalus.fit(rows, columns, exposure_kind="volume")
