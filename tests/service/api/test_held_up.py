"""On PostgreSQL, the writes that wait for one portfolio hold up no others."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from service.store.database import Database
from service.store.tables import portfolios
from tests.service import examples
from tests.service.harness import ok
from tests.service.operations.tools import name_of

pytestmark = pytest.mark.both_databases


def test_writes_and_quotes_that_wait_for_one_portfolio_leave_turns_for_another(server, api, backend):
    if backend == "sqlite":
        pytest.skip("SQLite has one writer at a time")
    held, free = examples.small_portfolio(api), examples.small_portfolio(api)

    def write(portfolio, number):
        return api.put(f"{portfolio}/policies/N{number}/periods/2023", json=examples.period())

    def quote(portfolio):
        return api.post(f"{portfolio}/quotes", json={"policy_id": "A"})

    with ThreadPoolExecutor(28) as threads, closing(Database(server.database_url, 30)) as database:
        with database.write() as connection:
            portfolios.hold(connection, name_of(held), alone=True)  # as an erasure does
            waiting = []
            for number in range(14):
                waiting += [threads.submit(write, held, number), threads.submit(quote, held)]
                time.sleep(0.12)  # so that each quote is a group of its own
            ok(write(free, 0))
            ok(quote(free), 201)
            assert not any(sent.done() for sent in waiting)
        for sent in waiting:
            ok(sent.result())
