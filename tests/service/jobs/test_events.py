"""The feed of events: its cursor, its limits, and that a reader misses none."""

import datetime as dt
import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from service.store import schema
from service.store.tables import events
from service.usecases import upkeep
from tests.service import examples
from tests.service.harness import ADMIN_KEY, ok, refused
from tests.service.operations.tools import feed, name_of, service_on

on_postgresql = pytest.mark.parametrize("backend", ["postgresql"], indirect=True, scope="session")


def test_jobs_and_activations_come_in_order_and_a_cursor_gives_each_once(api):
    portfolio = examples.small_portfolio(api)
    failed = api.ended(api.post(f"{portfolio}/imports", content="policy,year\nA,x\n"))
    ok(api.put(f"{portfolio}/active-model", json={"version": 1}))  # which changes nothing
    items, cursor = feed(api, portfolio=name_of(portfolio), limit=1)
    assert [each["type"] for each in items] == ["job_finished", "model_activated", "job_finished"]
    assert [each["data"] for each in items[1:]] == [{"model_version": 1}, {"job_id": failed["id"]}]
    assert (failed["status"], set(items[0])) == ("failed", {"id", "at", "type", "portfolio", "data"})
    assert feed(api, portfolio=name_of(portfolio), after=cursor)[0] == []
    refused(api.get("/v1/events?after=yesterday"), 422, "invalid_cursor")
    refused(api.get("/v1/events?portfolio=misspelt"), 404, "unknown_portfolio")


def test_a_reader_waits_for_the_next_event_and_no_longer(api):
    portfolio = examples.small_portfolio(api)
    wanted = {"portfolio": name_of(portfolio), "after": feed(api, portfolio=name_of(portfolio))[1]}
    started = time.monotonic()
    assert ok(api.get("/v1/events", params=wanted | {"wait": 0.3}))["items"] == []
    assert time.monotonic() - started >= 0.3
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(api.get, "/v1/events", params=wanted | {"wait": 60})
        ok(api.post(f"{portfolio}/models?activate=true", json=examples.PARAMETERS))
        assert [each["data"] for each in ok(waiting.result(50))["items"]] == [{"model_version": 2}]


@on_postgresql
def test_an_event_that_commits_after_a_later_one_is_not_stepped_over(server, api):
    cursor = feed(api)[1]
    with service_on(server.database_url) as service, ExitStack() as slow:
        events.add(slow.enter_context(service.database.write()), "job_finished", "p", job_id="slow")
        with service.database.write() as connection:
            events.add(connection, "job_finished", "p", job_id="quick")
        first, cursor = feed(api, after=cursor)
    second, _ = feed(api, after=cursor)
    assert [[each["data"]["job_id"] for each in page] for page in (first, second)] == [["quick"], ["slow"]]


@on_postgresql
def test_readers_of_two_servers_see_the_same_while_both_and_a_third_process_write(launch, database_url):
    apis = [server.api() for server in [launch("serve", "--no-worker") for _ in range(2)]]

    def activate(api):
        portfolio = api.define(examples.COLUMNS, examples.FACTORS)
        for _ in range(10):
            ok(api.post(f"{portfolio}/models?activate=true", json=examples.PARAMETERS))

    def dawdle(service, seed):
        draw = random.Random(seed)
        for n in range(20):
            with service.database.write() as connection:
                events.add(connection, "job_finished", "p", job_id=f"{seed}/{n}")
                time.sleep(draw.uniform(0, 0.05))  # so that commits overtake each other

    def follow(api):
        seen, cursor = [], "0"
        while True:
            was_last = all(writer.done() for writer in writers)
            items, cursor = feed(api, after=cursor, limit=7)
            seen += items
            if was_last:
                return seen
            time.sleep(0.02)

    with service_on(database_url) as service, ThreadPoolExecutor(8) as pool:
        writers = [pool.submit(activate, api) for api in apis]
        writers += [pool.submit(dawdle, service, seed) for seed in range(4)]
        one, other = pool.map(follow, apis)
        assert [writer.result() for writer in writers] == [None] * 6
    assert one == other
    assert len({(each["portfolio"], str(each["data"])) for each in one}) == len(one) == 2 * 10 + 4 * 20
    assert [each["id"] for each in one] == sorted({each["id"] for each in one})


def test_events_go_with_their_portfolio_or_after_30_days_and_a_key_sees_only_its_own(launch, database_url):
    server = launch("serve", "--no-worker", admin_key=ADMIN_KEY)
    api = server.api(ADMIN_KEY)
    old, own, gone = (name_of(api.define(examples.COLUMNS, examples.FACTORS)) for _ in range(3))
    before_all = feed(api)[1]
    for name in (old, own, gone):
        ok(api.post(f"/v1/portfolios/{name}/models", json=examples.PARAMETERS))
    key = ok(api.post("/v1/keys", json={"name": "reader", "role": "quote", "portfolios": [own]}))["key"]
    assert [each["portfolio"] for each in feed(server.api(key))[0]] == [own]
    refused(server.api(key).get("/v1/events", params={"portfolio": old}), 403, "portfolio_denied")
    ok(api.delete(f"/v1/portfolios/{gone}"))
    first, _ = feed(api)[0]
    with service_on(database_url) as service:
        with service.database.write() as connection:
            for name, days in ((old, 30.1), (own, 29.9)):
                aged = schema.events.update().values(at=schema.now() - dt.timedelta(days))
                connection.execute(aged.filter_by(portfolio=name))
        upkeep.sweep(service)
    assert [each["portfolio"] for each in feed(api, after=first["id"])[0]] == [own]
    assert [each["portfolio"] for each in feed(api)[0]] == [own]
    refused(api.get("/v1/events", params={"after": before_all}), 410, "cursor_expired")
