"""The job that accepts a recorded renewal, and a kill in the middle of it or of a correction."""

import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress

import httpx
import psutil
import psycopg
import pytest

from service.usecases.billing import tacit
from tests.service.harness import ok, refused, until
from tests.service.life.book import CLAIM_FREE, codes, motor, new_business, offered
from tests.service.operations.tools import children, everything, feed, name_of, reaches, service_on, table_of


def sources(api, portfolio, ids):
    return [ok(api.get(f"{portfolio}/policies/{each}/terms"))["items"][-1]["source"] for each in ids]


def test_each_policy_ends_as_its_own_acceptance_would_leave_it(api):
    """Two portfolios live the same life. One accepts its renewal whole, and the other quote by quote."""
    outcomes = {
        "clean": "accepted",
        "claim": "accepted",
        "open": "accepted",
        "stored": "accepted",
        "before": "accepted",
        "override": "accepted",
        "late": "quote_stale",
        "cancelled": "quote_stale",
        "deleted": "quote_stale",
        "referred": "quote_referred",
        "declined": "quote_declined",
        "billed": "term_already_billed",
        "leaves": "excepted",
    }

    def lived():
        portfolio = motor(api)
        of = {x: new_business(api, portfolio, x, end=None if x == "open" else "2025-02-28") for x in outcomes}
        ok(api.put(f"{of['claim']}/claims/C1", json={"date": "2024-06-01"}))
        ok(api.put(f"{of['referred']}/claims/C2", json={"date": "2024-01-01"}))
        coming = {"end": "2026-02-28", "claims": 0, "factors": {"car": "van"}, "base_premium": 600}
        ok(api.put(f"{of['stored']}/periods/2025-03-01", json=coming))
        job, quotes = offered(api, portfolio)
        ok(api.put(f"{of['late']}/claims/C3", json={"date": "2024-06-01"}))
        ok(api.post(f"{of['cancelled']}/cancellation", json={"from": "2025-02-01"}))
        ok(api.delete(of["deleted"]))
        ok(api.put(f"{of['billed']}/periods/2025-03-01", json=coming | {"billed_coefficient": 0.5}))
        ok(api.post(f"{quotes['before']}/acceptance", json={}))
        ok(api.post(f"{quotes['declined']}/decision", json={"decision": "decline", "reason": "No"}))
        override = {"decision": "override", "coefficient": 0.8, "reason": "Loyal"}
        ok(api.post(f"{quotes['override']}/decision", json=override))
        return portfolio, job, quotes

    def state(portfolio, quotes):
        found = {x: api.get(f"{portfolio}/policies/{x}").json() for x in outcomes if x != "deleted"}
        trail = everything(api, "/v1/audit", portfolio=name_of(portfolio), action="quote_accepted")
        told = {x["policy_id"]: [x["detail"][side]["periods"] for side in ("before", "after")] for x in trail}
        return found, told, {x: ok(api.get(f"{quote}/status"))["status"] for x, quote in quotes.items()}

    (whole, renewal, quotes), (singly, _, single_quotes) = lived(), lived()
    cursor = feed(api, portfolio=name_of(whole))[1]
    job = api.succeeded(api.post(f"{renewal}/acceptance", json={"except": ["leaves"]}))
    rows = {row["policy_id"]: row for row in table_of(api, job)}
    assert {policy_id: row["outcome"] for policy_id, row in rows.items()} == outcomes
    assert (job["result"]["accepted"], job["result"]["outcomes"]["quote_stale"]) == (6, 3)
    for policy_id in outcomes.keys() - {"leaves"}:
        answer, row = api.post(f"{single_quotes[policy_id]}/acceptance", json={}).json(), rows[policy_id]
        assert answer.get("code", "accepted") == row["outcome"]
        assert (answer.get("coefficient"), answer.get("premium")) == (row["coefficient"], row["premium"])
    assert (rows["clean"]["coefficient"], rows["override"]["premium"]) == (pytest.approx(CLAIM_FREE), 400)
    assert state(whole, quotes) == (after := state(singly, single_quotes))
    assert [x["type"] for x in feed(api, portfolio=name_of(whole), after=cursor)[0]] == ["job_finished"]
    again = api.succeeded(api.post(f"{renewal}/acceptance", json={"except": ["leaves"]}))
    assert (again["result"], state(whole, quotes)) == (job["result"], after)


def test_only_a_recorded_renewal_is_accepted_and_an_excepted_id_is_checked_and_can_be_erased(api):
    portfolio = motor(api)
    for policy_id in ("A", "B"):
        new_business(api, portfolio, policy_id)
    new_business(api, portfolio, "in May", end="2025-04-30")
    plain = api.succeeded(api.post(f"{portfolio}/renewals", json={"from": "2025-03-01", "to": "2025-03-01"}))
    refused(api.post(f"/v1/jobs/{plain['id']}/acceptance"), 422, "not_a_recorded_renewal")
    refused(api.post("/v1/jobs/none/acceptance"), 404, "unknown_job")
    renewal, _ = offered(api, portfolio)
    assert "'b'" in refused(api.post(f"{renewal}/acceptance", json={"except": ["b"]}), 422, "unknown_policy")
    job = api.succeeded(api.post(f"{renewal}/acceptance", json={"except": ["B", "in May"]}))
    assert (job["result"]["outcomes"], codes(job["result"])) == (
        {"accepted": 1, "excepted": 1},
        ["not_in_renewal"],
    )
    ok(api.post(f"{portfolio}/policies/in May/erasure"))
    shown = api.get(f"/v1/jobs/{job['id']}")
    assert (shown.json()["options"]["except"], "in May" in shown.text) == (["B"], False)


@pytest.mark.parametrize("written", [True, False])
def test_what_happens_between_the_rating_and_the_commit_is_not_overwritten(server, api, written):
    portfolio = motor(api)
    of = {policy_id: new_business(api, portfolio, policy_id) for policy_id in "ABCD"}
    renewal, quotes = offered(api, portfolio)
    with service_on(server.database_url) as service:
        plan = tacit.plan(service, name_of(portfolio), name_of(renewal), (), lambda _: None)
        assert [each.row.outcome for each in plan.policies.values()] == ["accepted"] * 4
        override = {"decision": "override", "coefficient": 0.8, "reason": "Loyal"}
        ok(api.post(f"{quotes['A']}/decision", json=override))
        if written:
            ok(api.put(f"{of['B']}/claims/C1", json={"date": "2024-06-01"}))
            ok(api.put(f"{of['C']}/claims/C2", json={"date": "2025-03-02"}))
            ok(api.post(f"{quotes['D']}/acceptance", json={}))
        with service.database.write() as connection:
            rows = tacit.store(connection, service, plan, "test", "job")
    assert [row.outcome for row in rows] == [
        "accepted",
        "quote_stale" if written else "accepted",
        *["accepted"] * 2,
    ]
    assert ok(api.get(of["A"]))["periods"][-1]["billed_coefficient"] == 0.8
    assert ok(api.get(of["C"]))["periods"][-1]["claims"] == written
    assert (
        len(
            everything(api, "/v1/audit", portfolio=name_of(portfolio), policy_id="D", action="quote_accepted")
        )
        == 1
    )


@contextmanager
def held_at_its_event(url):
    """Holds up a write at its event, which is among the last things that it stores.

    It gives what tells whether a write is being held. Leave the block only once that writer is dead.
    """
    if url.startswith("postgresql"):
        with psycopg.connect(url.replace("+psycopg", "")) as other:
            other.execute("LOCK TABLE events IN SHARE MODE")
            waiting = "SELECT 1 FROM pg_locks WHERE relation = 'events'::regclass AND NOT granted"
            yield lambda: other.execute(waiting).fetchone()
        return
    with closing(sqlite3.connect(url.removeprefix("sqlite:///"), timeout=60, isolation_level=None)) as other:
        count = "WITH n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 1e9) SELECT max(i) FROM n"
        other.execute(f"CREATE TRIGGER slow AFTER INSERT ON events BEGIN SELECT ({count}); END")

        def is_held():
            other.execute("PRAGMA busy_timeout=500")
            try:
                other.executescript("BEGIN IMMEDIATE; ROLLBACK")
            except sqlite3.OperationalError:
                return True

        yield is_held
        other.executescript("PRAGMA busy_timeout=60000; DROP TRIGGER slow")


def test_a_kill_in_the_middle_of_storing_leaves_nothing_and_the_next_attempt_stores_all(launch, database_url):
    api, worker = launch("serve", "--no-worker").api(), launch("worker", lease_seconds=1)
    portfolio = motor(api)
    for policy_id in "ABC":
        new_business(api, portfolio, policy_id)
    renewal, quotes = offered(api, portfolio)

    def stored():
        statuses = [ok(api.get(f"{quote}/status"))["status"] for quote in quotes.values()]
        trail = everything(api, "/v1/audit", action="quote_accepted")
        return sources(api, portfolio, "ABC"), statuses, len(trail), ok(api.get(portfolio))["history"]["rows"]

    with held_at_its_event(database_url) as is_held:
        job = ok(api.post(f"{renewal}/acceptance"))
        until(is_held)
        (child,) = children(worker)
        worker.kill()
        with suppress(psutil.NoSuchProcess):
            child.kill()
    assert stored() == (["replayed"] * 3, ["offered"] * 3, 0, 3)
    launch("worker")
    assert reaches(api, job, "succeeded")["result"]["accepted"] == 3
    assert stored() == (["accepted"] * 3, ["accepted"] * 3, 3, 6)
    assert [each["data"] for each in feed(api)[0]].count({"job_id": job["id"]}) == 1


def test_a_kill_in_the_middle_of_a_correction_leaves_every_term_as_it_was(launch, database_url):
    api = (server := launch("serve", "--no-worker")).api()
    portfolio = motor(api)
    policy = new_business(api, portfolio)
    ok(api.put(f"{policy}/claims/C1", json={"date": "2024-06-01"}))
    for year in (2025, 2026):
        ok(api.patch(portfolio, json={"observed_until": f"{year}-02-28"}))
        quote = ok(api.post(f"{portfolio}/quotes", json={"policy_id": "A"}))
        ok(api.post(f"/v1/quotes/{quote['id']}/acceptance", json={}))
    ok(api.delete(f"{policy}/claims/C1"))

    def stored(api):
        return [ok(api.get(x)) for x in (f"{policy}/terms", f"{portfolio}/quotes", "/v1/audit", "/v1/events")]

    before, asked = stored(api), {"from": "2025-03-01", "reason": "Withdrawn"}
    sent = {"url": f"{policy}/corrections", "json": asked, "headers": {"Idempotency-Key": "once"}}
    with ThreadPoolExecutor(1) as pool, held_at_its_event(database_url) as is_held:
        answer = pool.submit(api.post, **sent)
        until(is_held)
        server.kill()
    assert isinstance(answer.exception(), httpx.TransportError)
    api = launch("serve", "--no-worker").api()
    assert stored(api) == before
    assert [term["difference"] < 0 for term in ok(api.post(**sent))["terms"]] == [True, True]
    assert [
        len(now["items"]) - len(then["items"]) for now, then in zip(stored(api), before, strict=True)
    ] == [0, 2, 1, 1]
