"""Accepting and rechecking a month's renewal of the motor book, each beside recording it.

Seconds are the processor time of the server, its jobs and its database together. Each round takes its own
month, since a renewal can be accepted only once.
"""

import argparse
import calendar
import statistics
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from benchmarks.measuring import Figure, processor_seconds, report
from benchmarks.motor import POLICIES, ROUNDS, contracts, generator, imported
from benchmarks.serving import Served, served

DATABASES = ("SQLite", "PostgreSQL")


def _month(service: Served, portfolio: str, month: int) -> tuple[int, dict[str, float]]:
    """The rows of a month's renewal, and the cost of each work on it."""
    year, costs = generator().TODAY.year + 1, {}
    window = {
        "from": f"{year}-{month:02}-01",
        "to": f"{year}-{month:02}-{calendar.monthrange(year, month)[1]}",
    }

    def job(work: str, path: str, body: dict[str, Any]) -> dict[str, Any]:
        before = processor_seconds(*service.pids)
        ended = service.api.succeeded(service.api.post(path, params={"wait": 60}, json=body))
        costs[work] = processor_seconds(*service.pids) - before
        return ended

    renewal = job("recording", f"{portfolio}/renewals", window | {"record": True})
    rows = renewal["result"]["policies"]
    checked = job("rechecking the offers", f"{portfolio}/rechecks", window)["result"]["offers"]
    accepted = job("accepting", f"/v1/jobs/{renewal['id']}/acceptance", {})["result"]["accepted"]
    billed = job("rechecking the bills", f"{portfolio}/rechecks", window)["result"]["terms"]
    if not 0.9 * rows <= accepted == billed <= checked:
        raise SystemExit(
            f"Of {rows} rows, {accepted} were accepted and {billed} rechecked: the figure is void."
        )
    return rows, costs


def bills(
    policies: int = POLICIES, rounds: int = ROUNDS, databases: Sequence[str] = DATABASES
) -> Iterator[Figure]:
    for database in databases:
        with served(database, durable=True) as service:
            portfolio, months = imported(service, policies), iter(range(1, 13))
            for contract, options in contracts().items():
                service.job(f"{portfolio}/training-jobs", json=options | {"activate": True})
                rows, costs = zip(
                    *(_month(service, portfolio, next(months)) for _ in range(rounds)), strict=True
                )
                median = {work: statistics.median(each[work] for each in costs) for work in costs[0]}
                recording, where = (
                    median.pop("recording"),
                    f"{statistics.median(rows):,.0f} rows, {contract}, {database}",
                )
                for work, cost in median.items():
                    yield Figure(f"{work}, {where}", cost, "s", "recording", recording, at_most=1)


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.bills", description=__doc__)
    parser.add_argument("--policies", type=int, default=POLICIES, help="the size of the motor book")
    parser.add_argument(
        "--rounds", type=int, default=ROUNDS, choices=range(1, 7), help="months for each figure"
    )
    parser.add_argument("--databases", nargs="+", default=DATABASES, choices=DATABASES)
    asked = parser.parse_args()
    return report(bills(asked.policies, asked.rounds, asked.databases))


if __name__ == "__main__":
    sys.exit(main())
