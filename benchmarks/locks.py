"""How long work on a whole portfolio keeps another caller waiting, on the simulated motor book.

    python -m benchmarks.locks --policies 200000

SQLite has one write lock, so there the wait grows with the work. PostgreSQL locks only that portfolio.
"""

import argparse
import sys
from collections.abc import Callable, Iterator

import polars as pl

from benchmarks.bystander import Bystander, Stopwatch
from benchmarks.measuring import Figure, report
from benchmarks.motor import book_files, generator
from benchmarks.serving import served
from tests.service.harness import ok


def locks(policies: int = 100_000, database: str = "SQLite", busy_machine: bool = False) -> Iterator[Figure]:
    files = book_files(policies)
    periods, claims = (pl.read_parquet(files[name]) for name in ("frame", "claims"))
    with served(database, busy_seconds=120) as service:
        api, bystander = (
            service.api,
            Bystander(service, Stopwatch(service.pids[0], busy_machine, with_jobs=True)),
        )
        path = api.define(**generator().DEFINITION)
        policy = periods[generator().DEFINITION["columns"]["policy_id"]][0]
        works: dict[str, Callable[[], object]] = {
            f"an import of {periods.height:,} periods": lambda: service.send(path, files["frame"]),
            f"an import of {claims.height:,} claims": lambda: service.job(
                f"{path}/claim-imports", content=files["claims"].read_bytes()
            ),
            "the same periods again": lambda: service.send(path, files["frame"]),
            "an erasure": lambda: ok(api.post(f"{path}/policies/{policy}/erasure")),
            "the deletion of the history": lambda: ok(api.delete(f"{path}/history")),
        }
        for name, work in works.items():
            with bystander.calling() as delay:
                work()
            yield Figure(f"{database}: a bystander's delay by {name}", delay.seconds, "s", at_most=0.5)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.locks", description=__doc__)
    parser.add_argument("--policies", type=int, default=100_000)
    parser.add_argument("--database", choices=["SQLite", "PostgreSQL"], default="SQLite")
    parser.add_argument(
        "--busy-machine", action="store_true", help="count the service's processor time alone"
    )
    sys.exit(report(locks(**vars(parser.parse_args()))))
