"""Accepting and rechecking a month's renewal of the motor book, each beside recording it.

The month is renewed for some years, since a recheck goes through all of a policy's accepted terms. Seconds
are the processor time of the server, its jobs and its database together.
"""

import argparse
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from benchmarks.measuring import Figure, processor_seconds, report
from benchmarks.motor import POLICIES, contracts, generator, imported
from benchmarks.serving import Served, served
from tests.service.harness import ok

DATABASES, YEARS = ("SQLite", "PostgreSQL"), 4
_MONTHS = "01", "03"  # one for each contract


def _month(service: Served, portfolio: str, year: int, month: str) -> tuple[int, dict[str, float]]:
    """The rows of a month's renewal, and the cost of each work on it."""
    api, window, costs = service.api, {"from": f"{year}-{month}-01", "to": f"{year}-{month}-31"}, {}

    def job(work: str, path: str, body: dict[str, Any]) -> dict[str, Any]:
        before = processor_seconds(*service.pids)
        ended = api.succeeded(api.post(path, params={"wait": 60}, json=body))
        costs[work] = processor_seconds(*service.pids) - before
        return ended

    renewal = job("recording", f"{portfolio}/renewals", window | {"record": True})
    rows = renewal["result"]["policies"]
    checked = job("rechecking the offers", f"{portfolio}/rechecks", window)["result"]["offers"]
    accepted = job("accepting", f"/v1/jobs/{renewal['id']}/acceptance", {})["result"]["accepted"]
    billed = job("rechecking the bills", f"{portfolio}/rechecks", window)["result"]["terms"]
    if not 0 < 0.9 * rows <= accepted == billed <= checked:
        raise SystemExit(
            f"Of {rows} rows, {accepted} were accepted and {billed} rechecked: the figure is void."
        )
    return rows, costs


def bills(policies: int = POLICIES, databases: Sequence[str] = DATABASES) -> Iterator[Figure]:
    today = generator().TODAY
    for database in databases:
        with served(database, durable=True) as service:
            portfolio = imported(service, policies)
            for (contract, options), month in zip(contracts().items(), _MONTHS, strict=True):
                for year in range(1, YEARS + 1):
                    ok(
                        service.api.patch(
                            portfolio, json={"observed_until": f"{today.year + year - 1}-12-31"}
                        )
                    )
                    if year == 1:
                        service.job(f"{portfolio}/training-jobs", json=options | {"activate": True})
                    rows, costs = _month(service, portfolio, today.year + year, month)
                    recording, where = (
                        costs.pop("recording"),
                        f"{rows:,} rows, {contract}, year {year}, {database}",
                    )
                    for work, cost in costs.items() if year in (1, YEARS) else ():
                        yield Figure(f"{work}, {where}", cost, "s", "recording", recording, at_most=1)


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.bills", description=__doc__)
    parser.add_argument("--policies", type=int, default=POLICIES, help="the size of the motor book")
    parser.add_argument("--databases", nargs="+", default=DATABASES, choices=DATABASES)
    asked = parser.parse_args()
    return report(bills(asked.policies, asked.databases))


if __name__ == "__main__":
    sys.exit(main())
