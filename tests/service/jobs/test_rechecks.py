"""The job that finds stale offers, and bills that a correction would move."""

import pytest

from service.jobs.kinds.recheck import RecheckRequest
from tests.service import examples
from tests.service.harness import ok, refused
from tests.service.life.book import CLAIM_FREE, ONE_CLAIM, motor, new_business, offered
from tests.service.operations.tools import feed, name_of, table_of

MARCH = {"from": "2025-03-01", "to": "2025-03-31"}


def recheck(api, portfolio, window=MARCH):
    job = api.succeeded(api.post(f"{portfolio}/rechecks?wait=60", json=window))
    return job["result"], {row["policy_id"]: row for row in table_of(api, job)}


def told_stale(api, portfolio):
    return [x["data"] for x in feed(api, portfolio=name_of(portfolio))[0] if x["type"] == "quote_stale"]


def test_it_lists_each_stale_offer_every_time_and_tells_of_it_once(api):
    portfolio = motor(api)
    of = {x: new_business(api, portfolio, x) for x in ("sound", "claim", "gone", "declined", "billed")}
    _, quotes = offered(api, portfolio)
    ok(api.post(f"{quotes['declined']}/decision", json={"decision": "decline", "reason": "No"}))
    ok(api.post(f"{quotes['billed']}/acceptance", json={}))
    result, rows = recheck(api, portfolio)
    assert (result["offers"], result["terms"], rows) == (3, 1, {})
    for x in ("claim", "declined", "billed"):  # a late claim is not charged backwards
        ok(api.put(f"{of[x]}/claims/{x}-1", json={"date": "2024-06-01"}))
    ok(api.post(f"{of['gone']}/cancellation", json={"from": "2025-01-01"}))
    for newly in (2, 0):
        result, rows = recheck(api, portfolio)
        assert (list(rows), result["stale"], result["newly_stale"]) == (["claim", "gone"], 2, newly)
    assert {x for x, quote in quotes.items() if ok(api.get(f"{quote}/status"))["stale"]} == rows.keys()
    figures = [rows["claim"][x] for x in ("coefficient_before", "coefficient", "difference")]
    assert figures == pytest.approx([CLAIM_FREE, ONE_CLAIM, 1176.66 - 464.39])
    assert "Claim claim-1 of 2024-06-01 is new" in rows["claim"]["changes"]
    assert (rows["gone"]["coefficient"], "cancelled" in rows["gone"]["changes"]) == (None, True)
    assert told_stale(api, portfolio) == [{"policy_id": x, "quote_id": name_of(quotes[x])} for x in rows]
    assert recheck(api, portfolio, MARCH | {"from": "2025-03-02"})[1] == {}
    ok(api.post(f"{of['claim']}/erasure"))
    assert [each["policy_id"] for each in told_stale(api, portfolio)] == ["gone"]


def test_it_lists_the_terms_of_its_window_as_a_correction_then_moves_them(api):
    portfolio = motor(api)
    for x in ("cleared", "repriced"):
        policy = new_business(api, portfolio, x)
        ok(api.put(f"{policy}/claims/{x}-1", json={"date": "2024-06-01", "cost": 100}))
    for year in (2025, 2026):
        ok(api.patch(portfolio, json={"observed_until": f"{year}-02-28"}))
        api.succeeded(api.post(f"{offered(api, portfolio, f'{year}-03-01')[0]}/acceptance?wait=60"))
    ok(api.patch(f"{portfolio}/policies/repriced/claims/repriced-1", json={"cost": 900}))
    ok(api.delete(f"{portfolio}/policies/cleared/claims/cleared-1"))
    found = [recheck(api, portfolio, dict.fromkeys(("from", "to"), f"{x}-03-01")) for x in (2025, 2026)]
    asked = {"from": "2025-03-01", "reason": "Withdrawn"}
    terms = ok(api.post(f"{portfolio}/policies/cleared/corrections", json=asked))["terms"]
    for (result, rows), term in zip(found, terms, strict=True):
        assert (list(rows), result["terms"], result["total_difference"]) == (
            ["cleared"],
            2,
            term["difference"],
        )
        names = "coefficient_before", "coefficient", "difference"
        assert [rows["cleared"][x] for x in names] == [term[x] for x in names]
        assert "Claim cleared-1 of 2024-06-01 is gone" in rows["cleared"]["changes"]
    assert recheck(api, portfolio, {"from": "2025-01-01", "to": "2026-12-31"})[1] == {}
    assert told_stale(api, portfolio) == []


def test_numbered_periods_are_rechecked_and_accepted_too(api):
    portfolio, window = examples.small_portfolio(api), {"from": 2024, "to": 2024}
    renewal = api.succeeded(api.post(f"{portfolio}/renewals?wait=60", json={"period": 2024, "record": True}))
    ok(api.put(f"{portfolio}/policies/A/claims/C1", json={"period": 2023}))
    job = api.succeeded(api.post(f"/v1/jobs/{renewal['id']}/acceptance?wait=60"))
    assert [(x["period"], x["outcome"]) for x in table_of(api, job)] == [
        (2024, "quote_stale"),
        *[(2024, "accepted")] * 2,
    ]
    ok(api.put(f"{portfolio}/policies/B/periods/2023", json=examples.period(claims=0)))
    rows = recheck(api, portfolio, window)[1]
    assert {x: (row["status"], row["coefficient"]) for x, row in rows.items()} == {
        "A": ("offered", pytest.approx(examples.ONE_CLAIM)),
        "B": ("accepted", pytest.approx(examples.CLAIM_FREE)),
    }
    refused(api.post(f"{portfolio}/rechecks", json=MARCH), 422)
    refused(api.post(f"{portfolio}/rechecks", json={"from": 2025, "to": 2024}), 422, "invalid_request")


def test_an_order_of_days_is_stored_without_a_warning_in_the_log():
    window = {"from": "2025-03-01", "to": "2025-03-31"}
    assert RecheckRequest(**window).model_dump(mode="json", by_alias=True, warnings="error") == window
