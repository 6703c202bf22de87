"""Quotes for random policies of fr_panel, from one process with keys and logs on, beside an empty route."""

import json
import statistics
import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from benchmarks import books
from benchmarks.load import Load, coefficient_requests, load
from benchmarks.measuring import Figure
from benchmarks.serving import Served, empty_route, served

_BATCH, _ROUNDS, _SECONDS = 100, 3, 4
# The least shares of the empty route's rate, for a stored quote and a recorded one.
_TARGETS = {"SQLite": (0.55, 0.15), "PostgreSQL": (0.4, 0.12)}


@contextmanager
def _training(service: Served, portfolio: str) -> Iterator[None]:
    """One refit after another, for as long as the block lasts."""
    done = threading.Event()

    def train() -> None:
        while not done.is_set():
            service.job(f"{portfolio}/training-jobs", json={})

    trainer = threading.Thread(target=train)
    trainer.start()
    try:
        yield
    finally:
        done.set()
        trainer.join()


def _rounds(database: str, empty: str) -> dict[str, list[Load]]:
    """Each kind of load in turn, so that a slow spell of the machine falls on all alike."""
    book = books.fr_panel()
    ids = book.table["IDpol"].unique().sort().shuffle(seed=1).to_list()
    with served(database, durable=True) as service:
        service.send(portfolio := service.define(book), service.write(book))
        service.job(f"{portfolio}/training-jobs", json={})
        batches = (ids[start : start + _BATCH] for start in range(0, len(ids) - _BATCH, _BATCH))
        requests = {
            "stored": coefficient_requests(portfolio, ids),
            "batch": [f"POST {portfolio}/bonus-malus {json.dumps({'policy_ids': some})}" for some in batches],
            "recorded": [f"POST {portfolio}/quotes {json.dumps({'policy_id': policy})}" for policy in ids],
        }
        send = partial(load, service.process.address, service.key, seconds=_SECONDS)
        runs: dict[str, list[Load]] = defaultdict(list)
        for _ in range(_ROUNDS):
            runs["empty"].append(load(empty, service.key, requests["stored"], seconds=_SECONDS))
            for kind, lines in requests.items():
                runs[kind].append(send(lines))
        with _training(service, portfolio):  # last, since it leaves work behind
            runs["busy"] = [send(requests["stored"]) for _ in range(_ROUNDS)]
    return runs


def _on(database: str, empty: str) -> Iterator[Figure]:
    runs, (stored, recorded), is_sqlite = _rounds(database, empty), _TARGETS[database], database == "SQLite"
    rate = {kind: statistics.median(run.rate for run in each) for kind, each in runs.items()}
    p99 = {kind: statistics.median(run.p99_ms for run in each) for kind, each in runs.items()}
    beside = "/s", "empty FastAPI route", rate["empty"]
    yield Figure(f"coefficient, {database}", rate["stored"], *beside, at_least=stored)
    work = f"its p99 during training, {database}"
    yield Figure(work, p99["busy"], "ms", "idle", p99["stored"], at_most=3 if is_sqlite else None)
    work, policies = f"policies in batches of {_BATCH}, {database}", rate["batch"] * _BATCH
    yield Figure(work, policies, "/s", "single quotes", rate["stored"], at_least=4 if is_sqlite else None)
    yield Figure(f"recorded quote, {database}", rate["recorded"], *beside, at_least=recorded)


def quotes() -> Iterator[Figure]:
    with empty_route() as empty:
        yield from _on("SQLite", empty)
        yield from _on("PostgreSQL", empty)
