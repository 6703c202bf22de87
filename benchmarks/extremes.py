"""Sends extreme requests to every route, under a cap on memory, and sees what each costs another caller.

    python -m benchmarks.extremes --books decay --operations 'quote|outlook'

It prints each request that is slow, large or in the way, and then the worst of each kind. It needs Linux.
"""

import argparse
import json
import math
import re
import resource
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from operator import attrgetter

import httpx
import psutil

from benchmarks.extreme_books import MODELS, POLICIES, ExtremeBook, extreme_book
from benchmarks.extreme_requests import Extreme, Generator, ordinary_bodies
from benchmarks.measuring import Figure, report, seconds
from benchmarks.serving import Served, served
from tests.service.harness import ok

_ROOM = 3 * 2**30  # of address space, beyond what the idle server has reserved
_PATIENCE = 90  # seconds, for one request
# These undo what other requests need, so they come last, in this order.
_LAST = (
    "store_policy",
    "cancel_policy",
    "delete_period",
    "delete_policy",
    "erase_policy",
    "delete_history",
    "patch_portfolio",
    "define_portfolio",
    "delete_portfolio",
)
# These would take the book's model away.
_SKIPPED = ("delete_model", "activate_model")


@dataclass(frozen=True)
class Cost:
    what: str
    status: int  # 0 if no answer came
    code: str
    seconds: float
    megabytes: float  # that the server grew by
    delay: float  # of the bystander's slowest call

    def __str__(self) -> str:
        figures = f"{self.seconds:.2f} s, {self.megabytes:.0f} MB, bystander {self.delay:.2f} s"
        return f"{self.what}: {self.status} {self.code}, {figures}"


class Trial:
    """One server with one book, and a bystander who reads a quote, records one, and writes a period."""

    def __init__(self, service: Served, book: ExtremeBook, busy_machine: bool = False) -> None:
        self._busy_machine = busy_machine
        self._api, self._book, self._server = service.api, book, psutil.Process(service.process.process.pid)
        self._other = service.process.api(service.key)
        self._other.timeout = httpx.Timeout(20)
        self._ids = {"job_id": ok(self._api.get("/v1/jobs"))["items"][0]["id"], "key_id": "none"}
        self._bystanding()
        cap = self._server.memory_info().vms + _ROOM
        self._server.rlimit(resource.RLIMIT_AS, (cap, cap))

    def _timed(self, call: Callable[[], object]) -> float:
        """The seconds that a call takes. On a busy machine, only those in which the server ran."""
        before = sum(self._server.cpu_times()[:2])
        took = seconds(call)
        return min(took, sum(self._server.cpu_times()[:2]) - before) if self._busy_machine else took

    def _bystanding(self) -> float:
        api, path = self._other, self._book.path
        policy, (period,) = f"{path}/policies/bystander", ordinary_bodies(self._book)["store_period"]
        calls = (
            lambda: api.put(f"{policy}/periods/2024-01-01", json=period),
            lambda: api.get(f"{policy}/bonus-malus"),
            lambda: api.post(f"{path}/quotes", json={"policy_id": "bystander"}),
        )
        try:
            return max(self._timed(lambda call=call: ok(call())) for call in calls)
        except (httpx.TransportError, AssertionError):  # to be refused is the longest delay of all
            return math.inf

    def _path(self, extreme: Extreme) -> str:
        for policy in POLICIES:
            if (name := f"quote_of_{policy}") in extreme.path and name not in self._ids:
                quote = self._api.post(f"{self._book.path}/quotes", json={"policy_id": policy})
                self._ids[name] = quote.json().get("id", "none")
        return re.sub(r"\{(\w+)\}", lambda found: self._ids.get(found[1], "1"), extreme.path)

    def _watch(self, done: threading.Event) -> float:
        peak = before = self._server.memory_info().rss
        while not done.wait(0.01):
            peak = max(peak, self._server.memory_info().rss)
        return (peak - before) / 1e6

    def _stand_by(self, done: threading.Event) -> float:
        delay = 0.0
        while not done.wait(0.03):
            delay = max(delay, self._bystanding())
        return delay

    def cost(self, extreme: Extreme) -> Cost:
        body = None if extreme.body is None else json.dumps(extreme.body, separators=(",", ":"))
        request = self._api.build_request(
            extreme.method, self._path(extreme), params=extreme.query, content=body, timeout=_PATIENCE
        )
        done, answers = threading.Event(), list[httpx.Response]()

        def send() -> None:
            with suppress(httpx.TransportError):
                answers.append(self._api.send(request))

        with ThreadPoolExecutor(2) as threads:
            grown, delay = threads.submit(self._watch, done), threads.submit(self._stand_by, done)
            try:
                took = self._timed(send)
            finally:
                done.set()
        response = next(iter(answers), None)
        status = response.status_code if response else 0
        if response and status == 202:  # a job has a process of its own, and is no part of the request
            self._api.post(f"/v1/jobs/{response.json()['id']}/cancel")
        code = response.json()["code"] if response and status >= 400 else ""
        what = f"{self._book.name}: {extreme.operation} {extreme.about}"
        return Cost(what, status, code, took, grown.result(), delay.result())


def _turn(extreme: Extreme) -> int:
    """Reads come first, so that they find the book as it was stored."""
    writes = extreme.method != "get" and extreme.operation not in ("read_coefficients", "record_quote")
    return 2 + _LAST.index(extreme.operation) if extreme.operation in _LAST else writes


def costs(books: Sequence[str], operations: str, database: str, busy_machine: bool) -> Iterator[Cost]:
    for name in books:
        with served(database) as service:
            book, generator = extreme_book(service, name), Generator(ok(service.api.get("/openapi.json")))
            trial = Trial(service, book, busy_machine)
            for extreme in sorted(generator.requests(book), key=_turn):
                chosen = re.search(operations, f"{extreme.operation} {extreme.about}")
                if chosen and extreme.operation not in _SKIPPED:
                    yield (cost := trial.cost(extreme))
                    if not cost.status:  # the server is still at it, and would spoil the rest
                        service.process.kill()
                        break


def extremes(
    books: Sequence[str] = tuple(MODELS),
    operations: str = "",
    database: str = "SQLite",
    busy_machine: bool = False,
) -> Iterator[Figure]:
    found = []
    for cost in costs(books, operations, database, busy_machine):
        found.append(cost)
        if cost.seconds > 1 or cost.megabytes > 200 or cost.delay > 0.3 or cost.status not in range(200, 500):
            print(cost, file=sys.stderr, flush=True)
    refused = [cost for cost in found if cost.status == 422]
    for work, among, field, unit, target in (
        ("Most memory", found, "megabytes", "MB", 500),
        ("Longest delay of a bystander", found, "delay", "s", 0.5),
        ("Slowest refusal", refused, "seconds", "s", 1),
        ("Slowest answer", found, "seconds", "s", None),
    ):
        if worst := max(among, key=attrgetter(field), default=None):
            yield Figure(f"{work} ({worst.what})", getattr(worst, field), unit, at_most=target)
    failed = sum(cost.status not in range(200, 500) for cost in found)
    yield Figure(f"Of {len(found):,} extreme requests, a 5xx or no answer", failed, "requests", at_most=0.5)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.extremes", description=__doc__)
    parser.add_argument("--books", nargs="+", choices=[*MODELS], default=[*MODELS])
    parser.add_argument("--operations", default="", help="a pattern that the operation and its value match")
    parser.add_argument("--database", choices=["SQLite", "PostgreSQL"], default="SQLite")
    parser.add_argument("--busy-machine", action="store_true", help="count the server's processor time alone")
    sys.exit(report(extremes(**vars(parser.parse_args()))))
