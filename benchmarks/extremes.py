"""Sends extreme requests to every route and page, under a cap on memory, beside another caller.

    python -m benchmarks.extremes --books decay --operations 'quote|outlook'

It prints each request that is slow, large or in the way, and then the worst of each kind. It needs Linux.
"""

import argparse
import re
import resource
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from operator import attrgetter

import httpx
import psutil

from benchmarks import extreme_files
from benchmarks.bystander import Bystander, Stopwatch
from benchmarks.extreme_books import MODELS, POLICIES, ExtremeBook, extreme_book
from benchmarks.extreme_forms import form_requests
from benchmarks.extreme_requests import Extreme, Generator
from benchmarks.measuring import Figure, peak_memory, report
from benchmarks.serving import Served, served
from tests.service.harness import ok

_ROOM = 3 * 2**30  # of address space, beyond what the idle server has reserved
_PATIENCE = 90  # seconds, for one request
_FILES = "preview_file", "import_periods", "import_claims", "console_upload", "console_confirm"
# These undo what other requests need, so they come last, in this order.
_LAST = (
    "store_policy",
    "cancel_policy",
    "delete_period",
    "erase_policy",
    "delete_policy",
    "delete_history",
    "console_set_observed_until",
    "patch_portfolio",
    "define_portfolio",
    "console_delete",
    "delete_portfolio",
)
# These would take the book's model away, so they come just before those.
_LAST = ("console_activate", "console_roll_back", "activate_model", "delete_model", *_LAST)


@dataclass(frozen=True)
class Cost:
    what: str
    status: int  # 0 if no answer came
    code: str
    seconds: float  # until the answer
    megabytes: float  # that the server grew by
    delay: float  # of the bystander's slowest call

    @property
    def is_refusal(self) -> bool:
        """Whether it was refused, unless the refusal is what a rating found: that a premium has changed."""
        return self.status in range(400, 500) and self.code not in ("quote_stale", "policy_changed")

    @property
    def has_file(self) -> bool:
        return self.what.split()[1] in _FILES

    def __str__(self) -> str:
        figures = f"{self.seconds:.2f} s, {self.megabytes:.0f} MB, bystander {self.delay:.2f} s"
        return f"{self.what}: {self.status} {self.code}, {figures}"


def _is_renewal(extreme: Extreme) -> bool:
    """Whether it is the one renewal that is recorded to its end."""
    return (extreme.operation, extreme.about) == ("renew", "")


class Trial:
    """One server with one book, and a bystander."""

    def __init__(self, service: Served, book: ExtremeBook, busy_machine: bool = False) -> None:
        self._timed = Stopwatch(service.pids[0], busy_machine)
        self._api, self._book, self._server = service.api, book, psutil.Process(service.process.process.pid)
        self._bystander = Bystander(service, self._timed)
        self._ids = dict.fromkeys(("job_id", "upload_id"), ok(self._api.get("/v1/jobs"))["items"][0]["id"])
        roles = {"columns": extreme_files.COLUMNS, "claim_columns": extreme_files.CLAIM_COLUMNS}
        ok(self._api.put(f"/v1/portfolios/{extreme_files.PORTFOLIO}", json=roles))
        cap = self._server.memory_info().vms + _ROOM
        self._server.rlimit(resource.RLIMIT_AS, (cap, cap))

    def _path(self, extreme: Extreme) -> str:
        for policy in POLICIES:
            if (name := f"quote_of_{policy}") in extreme.path and name not in self._ids:
                quote = self._api.post(f"{self._book.path}/quotes", json={"policy_id": policy})
                self._ids[name] = quote.json().get("id", "none")
        return re.sub(r"\{(\w+)\}", lambda found: self._ids.get(found[1], "1"), extreme.path)

    def _follow(self, extreme: Extreme, response: httpx.Response) -> None:
        """Waits for a job that writes many rows, and cancels any other. It keeps what later requests name."""
        place = response.headers.get("location", "")
        if found := re.search(r"/uploads/([\w-]+)", place):
            self._ids["upload_id"] = found[1]
        elif (found := re.search(r"/jobs/([\w-]+)", place)) and "job" not in extreme.operation:
            if extreme.operation in _FILES or _is_renewal(extreme):
                if self._api.ended(response)["status"] == "succeeded" and extreme.operation == "renew":
                    self._ids["job_id"] = found[1]
            else:
                self._api.post(f"/v1/jobs/{found[1]}/cancel")

    def cost(self, extreme: Extreme) -> Cost:
        request = self._api.build_request(
            extreme.method,
            self._path(extreme),
            params=extreme.query or None,
            content=extreme.content,
            headers={"content-type": extreme.media_type} | ({"if-match": "*"} if extreme.if_match else {}),
            timeout=_PATIENCE,
        )
        answers = list[httpx.Response]()

        def send() -> None:
            with suppress(httpx.TransportError):
                answers.append(self._api.send(request))

        apart = extreme.operation in _FILES or _is_renewal(extreme)  # it is done in another process
        self._timed.with_jobs = apart
        with peak_memory(self._server.pid, children=apart) as peak, self._bystander.calling() as delay:
            before, took = peak.gigabytes, self._timed(send)
            for response in answers:
                self._follow(extreme, response)
        status, code = 0, ""
        for response in answers:
            is_problem = response.headers.get("content-type") == "application/problem+json"
            status, code = response.status_code, response.json()["code"] if is_problem else ""
        what = f"{self._book.name}: {extreme.operation} {extreme.about}"
        return Cost(what, status, code, took, 1000 * (peak.gigabytes - before), delay.seconds)


def _turn(extreme: Extreme) -> int:
    """Reads come before writes, so that they find the book as it was stored, and its renewal."""
    if extreme.operation in _LAST:
        return 3 + _LAST.index(extreme.operation)
    if _is_renewal(extreme):
        return 0
    return 1 + (extreme.method != "get" and extreme.operation not in ("read_coefficients", "record_quote"))


def _requests(generator: Generator, book: ExtremeBook) -> list[Extreme]:
    """What does not depend on the model is sent only with the first."""
    found = sorted([*generator.requests(book), *form_requests(generator, book)], key=_turn)
    if book.name != next(iter(MODELS)):
        return [extreme for extreme in found if extreme.rates]
    # Uploads come last, since each erasure would search all that wait.
    pages = [extreme for extreme in found if "{upload_id}" in extreme.path]
    return [*(x for x in found if x not in pages), *extreme_files.file_requests(), *pages]


def costs(
    books: Sequence[str], operations: str, database: str, busy_machine: bool, all_policies: bool
) -> Iterator[Cost]:
    for name in books:
        with served(database) as service:
            book = extreme_book(service, name, all_policies)
            trial = Trial(service, book, busy_machine)
            for extreme in _requests(Generator(ok(service.api.get("/openapi.json"))), book):
                if re.search(operations, f"{extreme.operation} {extreme.about}"):
                    yield (cost := trial.cost(extreme))
                    if not cost.status:  # the server is still at it, and would spoil the rest
                        service.process.kill()
                        break


def extremes(
    books: Sequence[str] = tuple(MODELS),
    operations: str = "",
    database: str = "SQLite",
    busy_machine: bool = False,
    all_policies: bool = False,
    verbose: bool = False,
) -> Iterator[Figure]:
    found = []
    for cost in costs(books, operations, database, busy_machine, all_policies):
        found.append(cost)
        stands_out = cost.seconds > 1 or cost.megabytes > 200 or cost.delay > 0.3
        if verbose or stands_out or cost.status not in range(200, 500):
            print(cost, file=sys.stderr, flush=True)
    refused = [cost for cost in found if cost.is_refusal]
    for work, among, field, unit, target in (
        ("Most memory", found, "megabytes", "MB", 500),
        ("Longest delay of a bystander", found, "delay", "s", 0.5),
        ("Slowest refusal", [cost for cost in refused if not cost.has_file], "seconds", "s", 1),
        ("Slowest refusal of a file", [cost for cost in refused if cost.has_file], "seconds", "s", 1),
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
    parser.add_argument(
        "--busy-machine", action="store_true", help="count the service's processor time alone"
    )
    parser.add_argument("--all-policies", action="store_true", help="try every policy under every model")
    parser.add_argument("--verbose", action="store_true", help="print every request")
    sys.exit(report(extremes(**vars(parser.parse_args()))))
