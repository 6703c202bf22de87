"""Another caller, who reads a quote, records one and writes a period while some work goes on."""

import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass

import httpx
import psutil

from benchmarks.measuring import processor_seconds, seconds
from benchmarks.serving import Served
from tests.service.harness import ok


@dataclass
class Delay:
    seconds: float = 0.0  # of the slowest call


@dataclass
class Stopwatch:
    """Times a call. On a busy machine it counts only the seconds in which the server ran, or its jobs."""

    pid: int
    busy_machine: bool
    with_jobs: bool = False  # finding their processes is too slow to do for every request

    def _processor_seconds(self) -> float:
        return (
            processor_seconds(self.pid) if self.with_jobs else sum(psutil.Process(self.pid).cpu_times()[:2])
        )

    def __call__(self, call: Callable[[], object]) -> float:
        if not self.busy_machine:
            return seconds(call)
        before = self._processor_seconds()
        return min(seconds(call), self._processor_seconds() - before)


class Bystander:
    """It has a portfolio of its own, so that no work takes its policy away."""

    def __init__(self, service: Served, timed: Stopwatch) -> None:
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
