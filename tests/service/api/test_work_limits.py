"""Large requests are answered like small ones, and those past a limit are refused for that policy alone."""

import asyncio
import json
import threading
from contextlib import closing

import pytest

from core.limits import MOST_CLAIMS_READ, MOST_CLAIMS_SENT
from service.settings import Settings
from service.usecases import upkeep, values
from service.usecases.context import Caller, open_service
from service.usecases.rating import coefficients, quotes
from tests.service import examples
from tests.service.harness import ok, refused
from tests.service.operations.tools import name_of

CLAIM_COLUMNS = {"policy_id": "policy", "period": "year"}
PERIODS = [{"period": 2023, **examples.period()}]


def listing(count, prefix="C"):
    return [{"claim_id": f"{prefix}{number}", "period": 2023} for number in range(count)]


@pytest.fixture(scope="module")
def portfolio(api):
    """Policy `large` has 3,000 claims, and `beyond` more than a call may read."""
    path = api.define(examples.COLUMNS, examples.FACTORS, claim_columns=CLAIM_COLUMNS)
    counts = {"large": 3000, "beyond": MOST_CLAIMS_READ + 1}
    api.upload(path, examples.HISTORY + "".join(f"{x},2023,{n},1,private\n" for x, n in counts.items()))
    claims = "policy,year\n" + "".join(f"{policy},2023\n" * count for policy, count in counts.items())
    api.succeeded(api.post(f"{path}/claim-imports", content=claims))
    ok(api.post(f"{path}/models", json=examples.PARAMETERS), 201)
    return path


def after(claims):
    return examples.CLAIM_FREE + claims * (examples.ONE_CLAIM - examples.CLAIM_FREE)


def test_a_large_policy_has_one_coefficient_by_every_route(api, portfolio):
    key = {"Idempotency-Key": portfolio}
    recorded = [ok(api.post(f"{portfolio}/quotes", json={"policy_id": "large"}, headers=key)) for _ in "12"]
    assert recorded[0] == recorded[1]
    assert recorded[0]["coefficient"] == api.coefficient(portfolio, "large")["coefficient"]
    assert recorded[0]["coefficient"] == pytest.approx(after(3000))


def test_a_large_policy_is_rated_off_the_event_loop(server, portfolio, monkeypatch):
    threads, rate = [], quotes.rate_policy
    monkeypatch.setattr(
        quotes, "rate_policy", lambda *x: threads.append(threading.current_thread()) or rate(*x)
    )
    with closing(open_service(Settings(database_url=server.database_url))) as service:
        asked = coefficients.Asked("large", quotes.QuoteOptions())
        asyncio.run(coefficients.one(service, name_of(portfolio), asked))
    assert len(threads) == 1 and threads[0].name.startswith("asyncio")


def test_a_policy_with_too_many_claims_fails_alone_and_can_be_renewed_and_deleted(api, portfolio):
    policy, too_many = f"{portfolio}/policies/beyond", "Policy 'beyond' has 50,001 claims"
    for response in (
        api.get(policy),
        api.get(f"{policy}/bonus-malus"),
        api.get(f"{policy}/outlook"),
        api.post(f"{portfolio}/quotes", json={"policy_id": "beyond"}),
        api.put(f"{policy}/claims/new", json={"period": 2023}),
    ):
        assert too_many in refused(response, 422, "too_many_claims")
    items = ok(api.post(f"{portfolio}/bonus-malus", json={"policy_ids": ["A", "beyond", "B"]}))["items"]
    assert [item["error"] and item["error"]["code"] for item in items] == [None, "too_many_claims", None]
    assert items[2]["quote"]["coefficient"] == pytest.approx(examples.ONE_CLAIM)
    renewed = api.renew(portfolio, period=2024)[1].filter(policy_id="beyond")
    assert renewed["coefficient"].item() == pytest.approx(after(MOST_CLAIMS_READ + 1))
    ok(api.delete(policy), 204)
    assert ok(api.get(f"{portfolio}/claims", params={"policy_id": "beyond"}))["items"] == []


def test_a_list_of_too_many_claims_is_refused_with_its_length(api, portfolio):
    claims = listing(MOST_CLAIMS_SENT + 1)
    for response in (
        api.put(f"{portfolio}/policies/N", json={"periods": PERIODS, "claims": claims}),
        api.post(f"{portfolio}/quotes", json={"history": PERIODS, "claims": claims}),
    ):
        assert "has 5,001 claims, and may have 5,000. Send them as a file" in refused(response, 422)


@pytest.mark.both_databases
def test_the_claims_of_a_put_are_written_together_or_not_at_all(api):
    path = examples.small_portfolio(api)
    ok(api.put(f"{path}/policies/A/claims/C299", json={"period": 2023}), 201)
    body = {"periods": PERIODS, "claims": listing(300)}
    taken = refused(api.put(f"{path}/policies/N", json=body), 409, "claim_of_another_policy")
    assert "'C299' belongs to policy 'A'" in taken
    assert [claim["policy_id"] for claim in ok(api.get(f"{path}/claims"))["items"]] == ["A"]
    ok(api.put(f"{path}/policies/N", json=body | {"claims": listing(299)}))
    changed = [claim | {"cost": 5, "waived": True} for claim in listing(100)] + [{"period": 2023}] * 2
    stored = ok(api.put(f"{path}/policies/N", json=body | {"claims": changed}))
    assert stored["periods"][0]["claims"] == 102
    assert sorted(claim["cost"] or 0 for claim in stored["claims"]) == [0, 0] + [5] * 100


def test_a_body_with_very_many_faults_gets_their_count_and_the_first(api, portfolio):
    response = api.post(f"{portfolio}/quotes", json={"history": [{"claims": 0}] * 20_000})
    assert refused(response, 422, "invalid_request").startswith(
        "The body has 20,000 faults. `history.0.period` is missing"
    )
    response = api.put(f"{portfolio}/scales/s", json={"kind": "table", "levels": [{}] * 200_000})
    assert "200,001 JSON objects" in refused(response, 422, "too_many_objects")


def test_a_large_body_with_one_fault_has_it_named(api, portfolio):
    body = {"history": PERIODS, "claims": [*listing(3000), {"period": "soon"}]}
    assert refused(api.post(f"{portfolio}/quotes", json=body), 422).startswith(
        "`claims.3000.period` is 'soon'"
    )


@pytest.mark.both_databases
@pytest.mark.parametrize("listed", ["quotes", "audit"])
def test_a_full_page_ends_early_and_the_next_goes_on_from_it(api, server, monkeypatch, listed):
    path = examples.small_portfolio(api)
    for policy in "ABC":
        ok(api.post(f"{path}/quotes", json={"policy_id": policy}), 201)
    whole = (
        api.get(f"{path}/quotes") if listed == "quotes" else api.get(f"/v1/audit?portfolio={name_of(path)}")
    )
    monkeypatch.setattr(values, "MOST_PAGE_BYTES", 1)
    pages, cursor = [], None
    with closing(open_service(Settings(database_url=server.database_url))) as service:
        while cursor or not pages:
            if listed == "quotes":
                page = quotes.listed(service, name_of(path), quotes.QuoteFilter(cursor=cursor))
            else:
                wanted = upkeep.AuditFilter(portfolio=name_of(path), cursor=cursor)
                page = upkeep.trail(service, Caller("test", "admin"), wanted)
            pages, cursor = [*pages, [item.id for item in page.items]], page.next_cursor
    assert len(pages) > 2 and pages == [[item["id"]] for item in ok(whole)["items"]]


def test_a_full_batch_names_the_policies_that_it_left_out(server, portfolio, monkeypatch):
    monkeypatch.setattr(coefficients, "MOST_BATCH_BYTES", 1)
    with closing(open_service(Settings(database_url=server.database_url))) as service:
        request = coefficients.BatchRequest(policy_ids=["A", "B"])
        first, second = json.loads(asyncio.run(coefficients.batch(service, name_of(portfolio), request)))[
            "items"
        ]
    assert first["quote"]["coefficient"] == pytest.approx(examples.CLAIM_FREE)
    assert (second["policy_id"], second["quote"], second["error"]["code"]) == ("B", None, "answer_too_large")


def test_a_correction_of_very_many_terms_is_refused_until_it_starts_later(api, portfolio):
    periods = [{"period": year, **examples.period(), "billed_coefficient": 1} for year in range(1774, 2024)]
    ok(api.put(policy := f"{portfolio}/policies/old", json={"periods": periods}))
    body = {"from": 1774, "reason": "Checked", "stated": True}
    detail = refused(api.post(f"{policy}/corrections", json=body), 422, "too_much_work")
    assert "has 250 terms" in detail and "may have 200 corrected at once" in detail
    assert len(ok(api.post(f"{policy}/corrections", json=body | {"from": 2022}))["terms"]) == 2


def test_a_far_change_of_an_open_period_is_refused_with_its_day(api):
    policy = api.define({"policy_id": "p", "start": "s", "end": "e", "claims": "n"}) + "/policies/A"
    ok(api.put(f"{policy}/periods/2020-01-01", json={"end": None, "claims": 0}))
    detail = refused(api.post(f"{policy}/cancellation", json={"from": "9000-01-01"}), 422, "too_many_periods")
    assert "9000-01-01" in detail and "6,980 terms" in detail
