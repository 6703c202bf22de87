"""Another caller, who reads a quote, records one and writes a period while some work goes on."""

import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass

import httpx

from benchmarks.measuring import seconds
from benchmarks.serving import Served
from tests.service.harness import ok


@dataclass
class Delay:
    seconds: float = 0.0  # of the slowest call


class Bystander:
    """It has a portfolio of its own, so that no work takes its policy away."""

    def __init__(self, service: Served, timed: Callable[[Callable[[], object]], float] = seconds) -> None:
        self._api, self._timed = service.process.api(service.key), timed
        self._path = self._api.define({"policy_id": "policy", "period": "year", "claims": "claims"})
        model = {"variance": "constant", "sigma2": 1, "beta": {"intercept": -2.3}}
        ok(self._api.post(f"{self._path}/models", json=model, params={"activate": True}))
        self._slowest()

    def _slowest(self) -> float:
        api, policy = self._api, f"{self._path}/policies/P"
        calls = (
            lambda: api.put(f"{policy}/periods/2024", json={"claims": 0}),
            lambda: api.get(f"{policy}/bonus-malus"),
            lambda: api.post(f"{self._path}/quotes", json={"policy_id": "P"}),
        )
        try:
            return max(self._timed(lambda call=call: ok(call())) for call in calls)
        except (httpx.TransportError, AssertionError):  # to be refused is the longest delay of all
            return math.inf

    @contextmanager
    def calling(self) -> Iterator[Delay]:
        delay, done = Delay(), threading.Event()

        def call() -> None:
            while not done.wait(0.05):
                delay.seconds = max(delay.seconds, self._slowest())

        with ThreadPoolExecutor(1) as thread:
            ended = thread.submit(call)
            try:
                yield delay
            finally:
                done.set()
                ended.result()
