"""Terms, late claims and referrals over HTTP, in every answer that rates a policy.

The coefficients were computed outside the project.
"""

import io

import polars as pl
import pytest
from pytest import approx

from tests.service.billing import MODEL
from tests.service.console.pages import Visitor, console, table, words
from tests.service.harness import ok, refused

COLUMNS = {"policy_id": "id", "start": "start", "end": "end", "claims": "claims", "base_premium": "premium"}
MARCH = {"from": "2025-03-01", "to": "2025-03-31"}
CLAIM_FREE = approx(0.9287725, abs=2e-7)


def portfolio_of(api, observed_until="2025-02-28", columns=COLUMNS, **model):
    dated = {"observed_until": observed_until} if "start" in columns else {}
    portfolio = api.define(columns, {"car": "categorical"}, **dated)
    ok(api.post(f"{portfolio}/models", json=MODEL | model), 201)
    return portfolio


def put(api, portfolio, policy="A", start="2024-03-01", end="2025-02-28", car="family", **more):
    body = {"end": end, "claims": 0, "factors": {"car": car}, "base_premium": 500, **more}
    ok(api.put(f"{portfolio}/policies/{policy}/periods/{start}", json=body))


def claim(api, portfolio, date, policy="A", name="C1", **more):
    ok(api.put(f"{portfolio}/policies/{policy}/claims/{name}", json={"date": date, **more}))


def codes(answer):
    return [each["code"] for each in answer["warnings"]]


def everywhere(api, portfolio, **options):
    """Policy A's quote, once the batch, the record, its recomputation and the renewal have agreed with it."""
    quote = api.coefficient(portfolio, "A", **options)
    batch = ok(api.post(f"{portfolio}/bonus-malus", json={"policy_ids": ["A"], **options}))
    assert batch["items"][0]["quote"] == quote
    recorded = ok(api.post(f"{portfolio}/quotes", json={"policy_id": "A", **options}), 201)
    result, rows = api.renew(portfolio, record=True, **MARCH, **options)
    (row,) = rows.filter(policy_id="A").to_dicts()
    assert (str(row["period"]), row["coefficient"], row["refer"]) == (
        quote["period"],
        quote["coefficient"],
        quote["refer"],
    )
    assert (row["warnings"] or "") == " | ".join(
        f"{each['code']}: {each['message']}" for each in quote["warnings"]
    )
    assert result["referred"] == rows["refer"].sum()
    for quote_id in (recorded["id"], row["quote_id"]):
        again = ok(api.get(f"/v1/quotes/{quote_id}/recomputation"))
        assert again["matches"] and again["quote"].items() >= quote.items()
    level = ok(api.get(f"{portfolio}/policies/A/scales/french", params=options))
    assert all(level[name] == quote[name] for name in ("period", "claims_left_out", "refer"))
    return quote | {"level": level["coefficient"]}


def test_a_claim_after_the_last_extract_counts_unless_as_of_looks_back(api):
    put(api, portfolio := portfolio_of(api, "2024-12-31"))
    claim(api, portfolio, "2025-01-15")
    now, then = everywhere(api, portfolio), everywhere(api, portfolio, as_of="2024-12-31")
    assert (now["coefficient"], now["claims_left_out"], now["level"]) == (approx(2.3807328), [], 1.25)
    assert then["coefficient"] == approx(0.9395905) and then["level"] <= 1
    assert then["claims_left_out"] == [
        {"claim_id": "C1", "period": "2024-03-01", "claims": 1, "reason": "after_as_of"}
    ]


def test_waived_and_unmatched_claims_are_listed_and_the_console_shows_them(api, server):
    put(api, portfolio := portfolio_of(api))
    claim(api, portfolio, "2024-06-10", waived=True)
    claim(api, portfolio, "2020-01-01", name="C0")
    with Visitor(server.address) as visitor:
        page = visitor.page(f"{console(portfolio)}/policy", id="A")
        assert "Note: 1 stored claim" in words(page) and "Refer:" not in words(page)
        claim(api, portfolio, "2024-01-01", name="C2")
        page = visitor.page(f"{console(portfolio)}/policy", id="A")
        assert "Refer: 2 stored claim" in words(page)
        assert [row[:2] for row in table(page, "Claims left out")] == [
            ["C0", "none"],
            ["C2", "none"],
            ["C1", "2024-03-01"],
        ]
        assert table(visitor.page(f"{console(portfolio)}/policies"), "Policies")[0][0] == "A referred"
    quote = everywhere(api, portfolio)
    assert (quote["coefficient"], quote["level"], quote["refer"]) == (CLAIM_FREE, 0.95, True)
    assert [each["reason"] for each in quote["claims_left_out"]] == ["no_period", "no_period", "waived"]


def test_a_future_change_does_not_move_the_renewal_and_a_cancelled_policy_is_passed_over(api):
    portfolio = portfolio_of(api, "2024-12-15")
    for policy, term in (("A", {"term_end": "2025-02-28"}), ("B", {})):
        put(api, portfolio, policy, end="2024-12-31", **term)
        put(api, portfolio, policy, start="2025-01-01", car="sport", **term)
    put(api, portfolio, "C", end="2024-09-30", term_end="2025-02-28", cancelled=True)
    quote = everywhere(api, portfolio)
    assert (quote["period"], quote["coefficient"], quote["refer"]) == ("2025-03-01", approx(0.9678936), False)
    result, rows = api.renew(portfolio, **MARCH)
    assert (result["cancelled"], result["referred"]) == (1, 0)
    assert rows.select("policy_id", "coefficient").rows() == [(name, approx(0.9678936)) for name in "AB"]
    job = api.succeeded(api.post(f"{portfolio}/renewals", json={"from": "2025-01-01", "to": "2025-01-31"}))
    rows = pl.read_csv(io.BytesIO(api.get(f"/v1/jobs/{job['id']}/result").content))
    assert (rows.select("policy_id", "refer").rows(), job["result"]["referred"]) == ([("B", True)], 1)
    assert [codes(api.coefficient(portfolio, name)) for name in "BC"] == [
        ["maybe_mid_term"],
        ["policy_cancelled"],
    ]


def test_a_policy_with_no_end_renews_on_its_anniversary(api, server):
    put(api, portfolio := portfolio_of(api, "2025-02-15"), start="2023-03-01", end=None)
    assert everywhere(api, portfolio)["coefficient"] == approx(0.8690752)
    with Visitor(server.address) as visitor:
        rows = table(visitor.page(f"{console(portfolio)}/policy", id="A"), "History")
    assert [row[:3] for row in rows] == [["2023-03-01", "0", "1.000"], ["2024-03-01", "0", "0.964"]]


def test_a_record_is_referred_for_a_stale_premium_or_a_model_never_active_and_still_recomputes(api):
    put(api, portfolio := portfolio_of(api))

    def record(**request):
        return ok(api.post(f"{portfolio}/quotes", json={"policy_id": "A", **request}), 201)

    assert codes(record(factors={"car": "sport"})) == ["base_premium_stale"]
    assert not record(factors={"car": "sport"}, base_premium=800)["refer"]
    ok(api.post(f"{portfolio}/models", json=MODEL), 201)
    untried = record(model_version=2)
    assert (codes(untried), untried["refer"]) == (["model_not_active"], True)
    assert ok(api.get(f"/v1/quotes/{untried['id']}/recomputation"))["matches"]
    assert not api.coefficient(portfolio, "A", model_version=2)["refer"]
    assert [
        api.renew(portfolio, model_version=2, record=kept, **MARCH)[0]["referred"] for kept in (False, True)
    ] == [0, 1]
    ok(api.put(f"{portfolio}/active-model", json={"version": 2}))
    assert not record(model_version=1)["refer"]


def test_an_unfit_model_becomes_active_only_when_asked(api):
    put(api, portfolio := portfolio_of(api, warnings=[{"code": "unfit_tariff", "message": "Astray."}]))
    refused(api.get(f"{portfolio}/policies/A/bonus-malus"), 409, "no_active_model")
    ok(api.put(f"{portfolio}/active-model", json={"version": 1}))
    assert api.coefficient(portfolio, "A")["refer"]


def test_a_slip_of_the_hand_is_referred_and_moves_no_renewal(api):
    portfolio = portfolio_of(api, columns={"policy_id": "id", "period": "year", "claims": "claims"})
    for period, past, exposure, expected in (
        (2020, 2019, 1, []),
        (2020, 2019, 12, ["implausible_exposure"]),
        (20195, 2019, 1, ["implausible_period"]),
        (2019, 2020, 1, ["history_after_period"]),
    ):
        history = [{"period": past, "claims": 0, "exposure": exposure}]
        request = {"factors": {"car": "family"}, "period": period, "history": history}
        answer = ok(api.post(f"{portfolio}/quotes", json=request), 201)
        assert (codes(answer), answer["refer"]) == (expected, bool(expected))
    api.upload(portfolio, "id,year,claims,car\nA,2024,0,family\nB,20245,0,family\n")
    result, rows = api.renew(portfolio)
    assert (result["period"], rows["policy_id"].to_list()) == (2025, ["A"])
    assert "20245" in result["warnings"][0]["message"]


@pytest.mark.parametrize("request_", [{"factors": {"age": True}}, {"factors": {"age": 30}, "exposure": True}])
def test_true_is_not_a_number(api, request_):
    portfolio = api.define({"claims": "n"}, {"age": "numeric"})
    model = {"variance": "constant", "sigma2": 1, "beta": {"intercept": -2, "age": -0.01}}
    ok(api.post(f"{portfolio}/models", json=model), 201)
    assert "number" in refused(api.post(f"{portfolio}/quotes", json=request_), 422)
