"""Quotes for random policies of fr_panel, from one process with keys and logs on, beside an empty route."""

import json
import statistics
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from benchmarks import books
from benchmarks.load import coefficient_requests, load
from benchmarks.measuring import Figure
from benchmarks.serving import Served, empty_route, served

_BATCH = 100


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


def _on(database: str, empty: str) -> Iterator[Figure]:
    book, judged = books.fr_panel(), database == "SQLite"
    ids = book.table["IDpol"].unique().sort().shuffle(seed=1).to_list()
    with served(database) as service:
        service.send(portfolio := service.define(book), service.write(book))
        service.job(f"{portfolio}/training-jobs", json={})
        send, reads = (
            partial(load, service.process.address, service.key),
            coefficient_requests(portfolio, ids),
        )
        idle, busy, peer = [], [], []
        for _ in range(3):
            peer.append(load(empty, service.key, reads).rate)
            idle.append(send(reads))
            with _training(service, portfolio):
                busy.append(send(reads).p99_ms)
        beside = "/s", "empty FastAPI route", statistics.median(peer)
        rate = statistics.median(run.rate for run in idle)
        yield Figure(f"coefficient, {database}", rate, *beside, at_least=0.35 if judged else None)
        quiet, work = statistics.median(run.p99_ms for run in idle), f"its p99 during training, {database}"
        yield Figure(work, statistics.median(busy), "ms", "idle", quiet, at_most=3 if judged else None)
        batches = (ids[start : start + _BATCH] for start in range(0, len(ids) - _BATCH, _BATCH))
        rate = send(
            f"POST {portfolio}/bonus-malus {json.dumps({'policy_ids': some})}" for some in batches
        ).rate
        yield Figure(f"policies in batches of {_BATCH}, {database}", rate * _BATCH, *beside)
        rate = send(f"POST {portfolio}/quotes {json.dumps({'policy_id': policy})}" for policy in ids).rate
        yield Figure(f"recorded quote, {database}", rate, *beside)


def quotes() -> Iterator[Figure]:
    with empty_route() as empty:
        yield from _on("SQLite", empty)
        yield from _on("PostgreSQL", empty)
