"""Large requests are answered like small ones, and those past a limit are refused for that policy alone."""

import asyncio
import threading
from contextlib import closing

import pytest

from core.limits import MOST_CLAIMS_READ, MOST_CLAIMS_SENT
from service.settings import Settings
from service.usecases.context import open_service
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
