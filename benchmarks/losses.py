"""The route of a policy's losses beside its quote, and the growth of their fit, on simulated accidents."""

import statistics
import threading
from collections.abc import Iterator
from functools import partial

import core
from benchmarks.load import coefficient_requests, load
from benchmarks.measuring import Figure, medians
from benchmarks.serving import served
from tests.core.losses.accidents import ROLES, book


def _route() -> Iterator[Figure]:
    periods, claims = book(5000)
    with served() as service:
        portfolio = service.api.define(**ROLES)
        service.job(f"{portfolio}/imports", content=periods.write_csv())
        service.job(f"{portfolio}/claim-imports", content=claims.write_csv())
        service.job(f"{portfolio}/training-jobs", json={"losses": True})
        ids, send = (
            periods["id"].unique().sort(),
            partial(load, service.process.address, service.key, seconds=2),
        )
        quotes = coefficient_requests(portfolio, ids)
        asked = [f"GET {portfolio}/policies/{policy}/losses?deductible=300&limit=5000" for policy in ids]
        send(asked, 1)  # draws the model's sample
        ours, alone, beside = [], [], []
        for _ in range(3):
            ours.append(send(asked, 1).median_ms)
            alone.append(send(quotes, 1).median_ms)
            (other := threading.Thread(target=send, args=(asked, 1))).start()
            beside.append(send(quotes, 1).median_ms)
            other.join()
        quote = statistics.median(alone)
        yield Figure("a policy's losses", statistics.median(ours), "ms", "a stored quote", quote, at_most=50)
        yield Figure("a stored quote beside them", statistics.median(beside), "ms", "alone", quote, at_most=3)


def losses() -> Iterator[Figure]:
    yield from _route()
    fits = [
        partial(core.fit, periods, claims=claims, losses=True, **ROLES)
        for periods, claims in (book(100_000), book(10_000))
    ]
    large, small = medians(*fits, rounds=3)
    yield Figure("fit of `losses`, 124,000 accidents", large, "s", "a tenth of them", small, at_most=12)
