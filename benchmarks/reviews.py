"""A review of the simulated motor book, beside its renewal, in processor time."""

import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import psutil

from benchmarks.measuring import Figure
from benchmarks.motor import POLICIES, ROUNDS, contracts, generator, imported
from benchmarks.serving import Served, served


def _spent(service: Served) -> float:
    """The processor time of the service and its job processes so far, with those that have ended."""
    root, total = psutil.Process(service.process.process.pid), 0.0
    for process in (root, *root.children(recursive=True)):
        with suppress(psutil.Error):
            total += sum(process.cpu_times()[:4])
    return total


def _cost(service: Served, job: Callable[[], object]) -> float:
    while True:  # a job process may still be starting, or tidying up
        before = _spent(service)
        time.sleep(0.3)
        if _spent(service) - before < 0.03:
            break
    job()
    return _spent(service) - before


def reviews(policies: int = POLICIES, rounds: int = ROUNDS) -> Iterator[Figure]:
    """Both jobs over HTTP on SQLite. Under each contract, the proposed model is that of the other one."""
    year, factors = generator().TODAY.year + 1, list(generator().DEFINITION["factors"])
    window = {"from": f"{year}-01-01", "to": f"{year}-12-31"}
    with served() as service:
        portfolio = imported(service, policies)
        versions = {
            name: service.job(f"{portfolio}/training-jobs", json=options)["model_version"]
            for name, options in contracts().items()
        }
        for (name, current), (other, proposed) in zip(
            versions.items(), reversed(versions.items()), strict=True
        ):
            service.api.put(f"{portfolio}/active-model", json={"version": current}).raise_for_status()
            asked = window | {"proposed": proposed, "by": factors[:2], "reprice": True}
            jobs = [
                partial(service.job, f"{portfolio}/{kind}", json=body)
                for kind, body in (("reviews", asked), ("renewals", window))
            ]
            costs = [[_cost(service, job) for job in jobs] for _ in range(rounds + 1)]
            ours, theirs = map(statistics.median, zip(*costs[1:], strict=True))
            work = f"review, motor, from {name} to {other}, processor time"
            yield Figure(work, ours, "s", "its renewal", theirs, at_most=2.5)
