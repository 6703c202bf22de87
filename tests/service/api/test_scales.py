"""Commercial scales over HTTP: their rules, a policy's level, and the analysis against a model."""

import io

import numpy as np
import polars as pl
import pytest

from tests.core.rules.french import simulate_french
from tests.service.examples import COLUMNS, FACTORS, PARAMETERS, period, small_portfolio
from tests.service.harness import ok, refused

TABLE = {
    "kind": "table",
    "start": 2,
    "levels": [
        {"level": 1, "coefficient": 0.7, "moves": [1, 2, 3]},
        {"level": 2, "coefficient": 1, "moves": [1, 3]},
        {"level": 3, "coefficient": 1.6, "moves": [2, 3]},
    ],
}
DATED = {"policy_id": "policy", "start": "from", "end": "to"}
CLAIM_COLUMNS = {"policy_id": "policy", "date": "day", "fault_share": "fault"}


@pytest.fixture
def portfolio(api):
    return small_portfolio(api)


def level(api, portfolio, policy_id, scale="french", **options):
    return ok(api.get(f"{portfolio}/policies/{policy_id}/scales/{scale}", params=options))


def analyse(api, portfolio, scale="french", **options):
    job = api.succeeded(api.post(f"{portfolio}/scales/{scale}/analyses", json=options))
    table = api.get(f"/v1/jobs/{job['id']}/result", params={"format": "parquet"})
    return job["result"], pl.read_parquet(io.BytesIO(table.content))


def test_thirteen_claim_free_years_reach_the_floor_with_no_model(api):
    portfolio = api.define(COLUMNS)
    api.upload(
        portfolio, pl.DataFrame({"policy": "a/é 1", "year": range(2000, 2013), "claims": 0, "exposure": 1})
    )
    answer = level(api, portfolio, "a%2F%C3%A9%201")
    expected = [0.95, 0.90, 0.85, 0.80, 0.76, 0.72, 0.68, 0.64, 0.60, 0.57, 0.54, 0.51, 0.50]
    assert [step["coefficient"] for step in answer["path"]] == expected
    assert (answer["policy_id"], answer["period"], answer["level"]) == ("a/é 1", 2013, "0.50")
    assert level(api, portfolio, "a%2F%C3%A9%201", period=2002, start_level="0.60")["level"] == "0.54"


def test_a_level_follows_the_history_as_it_changes(api, portfolio):
    assert level(api, portfolio, "B")["level"] == "1.25"
    ok(api.put(f"{portfolio}/policies/B/periods/2024", json=period(exposure=0)))
    assert (level(api, portfolio, "B")["period"], level(api, portfolio, "B")["level"]) == (2024, "1.25")
    ok(api.put(f"{portfolio}/policies/B/periods/2024", json=period()))
    assert level(api, portfolio, "B")["level"] == "1.18"
    ok(api.put(f"{portfolio}/policies/B/claims/1", json={"period": 2024, "fault_share": 0.5}))
    assert level(api, portfolio, "B")["level"] == "1.40"


@pytest.mark.both_databases
def test_a_scale_of_ones_own_is_defined_listed_used_replaced_and_deleted(api, portfolio):
    path = f"{portfolio}/scales/own"
    stored = ok(api.put(path, json=TABLE), 201)
    assert stored == ok(api.put(path, json=stored["scale"]), 200) == ok(api.get(path))
    ok(api.put(f"{portfolio}/scales/capped", json={"kind": "french", "bounds": [0.5, 1.2]}), 201)
    first = ok(api.get(f"{portfolio}/scales", params={"limit": 2}))
    second = ok(api.get(f"{portfolio}/scales", params={"limit": 2, "cursor": first["next_cursor"]}))
    listed = [(row["name"], row["built_in"]) for row in first["items"] + second["items"]]
    assert listed == [("capped", False), ("french", True), ("own", False)]

    assert [level(api, portfolio, policy, "own")["coefficient"] for policy in "ABC"] == [0.7, 1.6, 1.6]
    assert level(api, portfolio, "B", "capped")["level"] == "1.20"
    ok(api.put(path, json=TABLE | {"start": 1}), 200)
    assert level(api, portfolio, "B", "own")["level"] == "2"
    refused(api.get(f"{small_portfolio(api)}/scales/own"), 404, "unknown_scale")
    ok(api.delete(path), 204)
    refused(api.delete(path), 404, "unknown_scale")
    ok(api.delete(portfolio), 204)


@pytest.mark.parametrize(
    ("document", "named"),
    [
        (TABLE | {"start": 9}, "'9'"),
        (TABLE | {"levels": TABLE["levels"][:2]}, "moves to '3' after 2 claims"),
        (TABLE | {"levels": [row | {"coefficient": True} for row in TABLE["levels"]]}, "coefficient"),
        (TABLE | {"begin": 1}, "begin"),
        ({"start": 2, "levels": TABLE["levels"]}, '"kind": "table"'),
        ({"kind": "belgian"}, '"kind": "table"'),
        ({"kind": "french", "bounds": [1.5, 3]}, "leave out the start"),
    ],
)
def test_a_faulty_scale_is_refused_and_not_stored(api, trained, document, named):
    assert named in refused(api.put(f"{trained}/scales/faulty", json=document), 422)
    refused(api.get(f"{trained}/scales/faulty"), 404)


def test_requests_that_cannot_be_met_say_why(api, portfolio):
    french, policy = f"{portfolio}/scales/french", f"{portfolio}/policies/A/scales"
    refused(api.put(french, json=TABLE), 409, "built_in_scale")
    refused(api.delete(french), 409, "built_in_scale")
    refused(api.get(f"{policy}/other"), 404, "unknown_scale")
    refused(api.get(f"{portfolio}/policies/Z/scales/french"), 404, "unknown_policy")
    refused(api.get(f"{policy}/french?start_level=0.3"), 422, "unknown_scale_level")
    refused(api.get(f"{policy}/french?period=2024-01-01"), 422, "invalid_period")
    refused(api.get(f"{policy}/french?as_of=2024-01-01"), 422, "not_dated")
    refused(api.post(f"{portfolio}/scales/other/analyses", json={}), 404, "unknown_scale")
    refused(api.post(f"{french}/analyses", json={"model_version": 7}), 404)
    refused(api.post(f"{french}/analyses", json={"from": "2024-01-01", "to": "2024-02-01"}), 422, "not_dated")
    refused(api.post(f"{french}/analyses", json={"years": 101}), 422)
    assert (
        api.ended(api.post(f"{french}/analyses", json={"period": 2040}))["error"]["code"]
        == "nothing_to_analyse"
    )


def test_a_newcomer_is_placed_from_the_history_given(api, portfolio):
    def place(*history, **options):
        return api.post(f"{portfolio}/scales/french/level", json={"history": history, **options})

    year = {"period": 2024, "exposure": 1, "claims": 2}
    assert (ok(place())["level"], ok(place())["period"]) == ("1.00", None)
    assert ok(place(year))["level"] == "1.56"
    # After three years at the floor the first claim is forgiven, so the order matters.
    clean = [{"period": 2021 + i, "exposure": 1, "claims": 0} for i in range(3)]
    for shares, expected in [([0.5, 1], "0.62"), ([1, 0.5], "0.56")]:
        assert ok(place(*clean, year | {"fault_shares": shares}, start_level=0.5))["level"] == expected
    refused(place(year | {"fault_shares": [1]}), 422, "invalid_fault_shares")
    refused(place(year, year), 422, "duplicate_period")


def test_uncut_and_unbounded_the_first_year_breaks_even_at_a_frequency_of_0_1659(api, portfolio):
    ok(api.put(f"{portfolio}/scales/raw", json={"kind": "french", "cut": "never", "bounds": [0.1, 1000]}))
    result, table = analyse(api, portfolio, "raw")
    assert result["break_even_frequency"] == pytest.approx(0.1659, abs=5e-5)
    assert (result["levels"], result["years"], result["long_run"]) == ([], [], None)
    assert [warning["code"] for warning in result["warnings"]] == ["scale_too_large"]
    assert table["level"].to_list() == ["0.95", "1.25", "1.5625"]
    assert [row["label"] for row in result["comparison"]["by_level"]] == ["0.95", "1.25", "1.5625"]


def test_shares_over_time_and_in_the_long_run_agree_with_simulating_the_scale(api, portfolio):
    result, _ = analyse(api, portfolio, years=10)
    rng = np.random.default_rng(3)
    prior = np.repeat([0.07, 0.07, 0.14], 10_000)  # A, B and C; D has left
    variance = prior ** PARAMETERS["e"] / PARAMETERS["a"]
    hidden = rng.gamma(1 / variance, variance)
    paths = np.array(list(simulate_french(prior * hidden, 200, (1, 0), rng))) / 100

    levels = pl.DataFrame(result["levels"], infer_schema_length=None)
    for shares, simulated in [
        (result["years"][10]["shares"], paths[9]),
        (levels["long_run_share"], paths[150:]),
    ]:
        below = np.searchsorted(np.sort(simulated.ravel()), levels["coefficient"], "right") / simulated.size
        assert np.cumsum(np.array(shares)) == pytest.approx(below, abs=0.007)
    assert result["long_run"]["drift"] == pytest.approx(paths[150:].mean() - 1, abs=0.007)
    floor, best = levels.row(0, named=True), levels.filter(level="0.57").row(0, named=True)
    assert floor["fair_relativity"] == pytest.approx(hidden[paths[-1] == 0.5].mean(), abs=0.015)
    assert best["horizon_fair_relativity"] == pytest.approx(hidden[paths[9] == 0.57].mean(), abs=0.015)


def test_the_analysis_holds_each_policys_own_level_and_the_renewals_coefficient(api, trained):
    result, table = analyse(api, trained)
    renewal, renewed = api.renew(trained)
    assert (result["period"], result["policies"]) == (renewal["period"], renewal["policies"])
    both = table.join(renewed, on="policy_id")
    assert both["fitted_coefficient"].to_list() == pytest.approx(both["coefficient"].to_list())
    assert both["change"] @ (both["prior_frequency"] * both["coefficient"]) == pytest.approx(0, abs=1e-8)
    assert result["comparison"]["overall"]["pay_more"] == pytest.approx((table["change"] > 0.05).mean())
    for policy_id, expected in table.unique("level").select("policy_id", "level").rows():
        assert level(api, trained, policy_id)["level"] == expected


def test_a_policy_that_the_model_cannot_rate_keeps_its_level(api, portfolio):
    ok(api.put(f"{portfolio}/policies/E/periods/2023", json=period(usage="taxi")))
    ok(api.put(f"{portfolio}/scales/own", json=TABLE))
    result, table = analyse(api, portfolio, "own")
    assert (result["scale"], result["policies"], result["unrated"]) == ("own", 3, 1)
    assert [row["current_share"] for row in result["levels"]] == pytest.approx([1 / 3, 0, 2 / 3])
    unrated = table.row(3, named=True)
    assert (unrated["level"], unrated["change"]) == ("1", None)
    assert "taxi" in unrated["error"]


def test_a_dated_portfolio_counts_claims_by_date_and_fault_and_only_time_lived(api):
    portfolio = api.define(DATED, FACTORS, claim_columns=CLAIM_COLUMNS, observed_until="2024-12-31")
    rows = [f"{policy},{year}-01-01,{year}-12-31,private" for policy in "AB" for year in (2023, 2024)]
    api.upload(portfolio, "\n".join(["policy,from,to,usage", *rows]))
    claims = "policy,day,fault\nA,2024-06-01,0.5\nB,2024-02-01,0\n"
    api.succeeded(api.post(f"{portfolio}/claim-imports", content=claims))
    ok(api.post(f"{portfolio}/models", json=PARAMETERS), 201)
    for as_of, expected in [({}, ["1.06", "0.90"]), ({"as_of": "2024-03-31"}, ["0.95", "0.95"])]:
        answers = [level(api, portfolio, policy, **as_of) for policy in "AB"]
        assert [answer["level"] for answer in answers] == expected
        assert answers[0]["period"] == "2025-01-01"
        assert analyse(api, portfolio, **as_of)[1]["level"].to_list() == expected
    result, _ = analyse(api, portfolio, **{"from": "2025-01-01", "to": "2025-01-31"})
    assert result["fault_shares"] == {"at_fault": 0, "shared_fault": 0.5, "not_at_fault": 0.5}
    refused(api.post(f"{portfolio}/scales/french/analyses", json={"period": 2025}), 422, "window_needed")
