"""Several clients work on one policy at the same time."""

import datetime as dt
from concurrent.futures import ThreadPoolExecutor
from threading import Event

from pytest import approx

from tests.service.harness import ok
from tests.service.life.book import column, motor, new_business

CLIENTS, ROUNDS = 4, 6


def on_threads(work, count):
    with ThreadPoolExecutor(count) as threads:
        return list(threads.map(work, range(count)))


def test_clients_that_read_and_write_back_with_if_match_lose_no_update(server, api):
    policy = new_business(api, motor(api))

    def raise_premium(_):
        with server.api() as client:
            done = 0
            while done < ROUNDS:
                read = client.get(policy)
                body = ok(read)
                body["periods"][0]["base_premium"] += 1
                written = client.put(policy, json=body, headers={"If-Match": read.headers["etag"]})
                assert written.status_code in (200, 412), written.text
                done += written.is_success

    on_threads(raise_premium, CLIENTS)
    assert column(ok(api.get(policy)), "base_premium") == [500 + CLIENTS * ROUNDS]


def test_changes_and_claims_at_once_all_arrive_and_a_reader_never_sees_half_of_one(server, api):
    policy, finished = new_business(api, motor(api)), Event()

    def write(number):
        with server.api() as client:
            for turn in range(ROUNDS):
                day = str(dt.date(2025, 2, 1) - dt.timedelta(10 * (turn * CLIENTS + number)))
                ok(client.put(f"{policy}/claims/{day}", json={"date": day}), 201)
                ok(client.post(f"{policy}/changes", json={"from": day, "base_premium": 600 + turn}))

    def read():
        sizes = set()
        with server.api() as client:
            while not finished.is_set():
                stored, quote = ok(client.get(policy)), ok(client.get(f"{policy}/bonus-malus"))
                assert sum(column(stored, "exposure")) == approx(1)
                listed = [claim["period"] for claim in stored["claims"]]
                assert column(stored, "claims") == [listed.count(start) for start in column(stored, "period")]
                assert sum(period["exposure"] for period in quote["history"]) == approx(1)
                assert (quote["period"], quote["claims_left_out"]) == ("2025-03-01", [])
                sizes.add(len(stored["periods"]))
        return sizes

    with ThreadPoolExecutor(1) as thread:
        reader = thread.submit(read)
        try:
            on_threads(write, CLIENTS)
        finally:
            finished.set()
        assert len(reader.result()) > 1
    assert column(ok(api.get(policy)), "claims") == [0] + [1] * (CLIENTS * ROUNDS)


def test_two_policies_cannot_take_one_claim_id_at_once(server, api):
    portfolio = motor(api)
    policies = [new_business(api, portfolio, f"P{number}") for number in range(CLIENTS)]

    def send(number):
        with server.api() as client:
            return client.put(f"{policies[number]}/claims/C1", json={"date": "2024-06-10"}).status_code

    assert sorted(on_threads(send, CLIENTS)) == [201] + [409] * (CLIENTS - 1)
    assert ok(api.get(portfolio))["history"]["claims"] == 1
