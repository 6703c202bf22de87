"""Whether a job costs what it touches and not what is stored: the motor book at two sizes, on both databases.

Seconds are the processor time of the server, its jobs and its database together.
"""

import argparse
import os
import statistics
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import count
from typing import Any
from unittest.mock import patch

import polars as pl
import sqlalchemy as sa

from benchmarks.load import load
from benchmarks.measuring import Figure, processor_seconds, report
from benchmarks.motor import book_files, generator, imported
from benchmarks.releases import checked_out
from benchmarks.serving import Served, empty_route, served
from tests.service.harness import as_bytes, ok

SIZES, DATABASES = (20_000, 200_000), ("SQLite", "PostgreSQL")
PARTS = "day", "recording", "small", "rate", "batch", "fleets", "release"
_MEMBERS, _BATCH, _BESIDE_RELEASE = 5000, 20, 2000
_GROUPS = {"member_variance": 0.7, "group_variance": 0.2}


def _cost(service: Served, work: Callable[[], object], rounds: int = 1, repeats: int = 1) -> float:
    """The median cost of some work. It first waits for what earlier work has left running."""
    spent, costs = partial(processor_seconds, *service.pids), []
    for _ in range(30):
        before = spent()
        time.sleep(0.3)
        if spent() - before < 0.02:
            break
    for _ in range(rounds):
        before = spent()
        for _ in range(repeats):
            work()
        costs.append((spent() - before) / repeats)
    return statistics.median(costs)


def _loaded(service: Served, policies: int) -> str:
    """A portfolio with the book, and a model under its contract of limits."""
    portfolio = imported(service, policies)
    service.job(f"{portfolio}/training-jobs", json=generator().TRAINING)
    return portfolio


def _renewer(service: Served, portfolio: str, first: str, last: str, **options: Any) -> Callable[[], int]:
    """What renews a window of the coming year, and gives the number of its rows."""
    year = generator().TODAY.year + 1
    window = {"from": f"{year}-{first}", "to": f"{year}-{last}"}
    return lambda: int(service.job(f"{portfolio}/renewals", json=window | options)["policies"])


def _recording(
    service: Served, portfolio: str, first: str, last: str, rounds: int, **options: Any
) -> tuple[float, int]:
    """The milliseconds that recording adds to each row of a renewal, and the rows."""
    plain, recorded = (_renewer(service, portfolio, first, last, record=x, **options) for x in (False, True))
    rows = plain()
    return 1000 * (_cost(service, recorded, rounds) - _cost(service, plain, rounds)) / rows, rows


def _stored_bytes(service: Served) -> tuple[int, int]:
    """The room that recorded quotes take with their indexes, or on SQLite all tables; and their number."""
    url = service.process.database_url
    room = "(page_count - freelist_count) * page_size FROM pragma_page_count, pragma_freelist_count"
    room = f"{room}, pragma_page_size" if url.startswith("sqlite") else "pg_total_relation_size('quotes')"
    engine = sa.create_engine(url.replace("postgresql:", "postgresql+psycopg:"), poolclass=sa.NullPool)
    with engine.connect() as connection:
        size, quotes = connection.exec_driver_sql(f"SELECT (SELECT {room}), count(*) FROM quotes").one()
    return size, quotes


def _a_day(service: Served, portfolio: str, where: str) -> Figure:
    day, year = _renewer(service, portfolio, "06-10", "06-10"), _renewer(service, portfolio, "01-01", "12-31")
    rows = day()
    work = f"a day's renewal, {rows:,} policies, {where}"
    return Figure(work, _cost(service, day, 7), "s", "the year's", _cost(service, year, 3), at_most=0.1)


def _recordings(service: Served, portfolio: str, where: str) -> Iterator[Figure]:
    before = _stored_bytes(service)
    for last in ("06-10", "06-16"):
        each, rows = _recording(service, portfolio, "06-10", last, rounds=3 if last == "06-10" else 1)
        yield Figure(f"recording {rows:,} rows, a row, {where}", each, "ms", at_most=0.5)
    size, quotes = (now - then for now, then in zip(_stored_bytes(service), before, strict=True))
    yield Figure(f"a recorded quote, with its indexes, {where}", size / quotes, "bytes", at_most=1500)


def _small_works(service: Served, portfolio: str, policies: int) -> dict[str, float]:
    """The cost in milliseconds of each work that touches next to nothing."""
    files, numbers, api = book_files(policies), count(), service.api
    _renewer(service, portfolio, "01-01", "12-31")()  # for the console to list
    period, claim = (pl.read_parquet(files[name], n_rows=1) for name in ("frame", "claims"))

    def send(route: str, row: pl.DataFrame, column: str) -> None:
        new = row.with_columns(pl.lit(f"new {next(numbers)}").alias(column))
        service.job(f"{portfolio}/{route}", content=as_bytes(new))

    def get(path: str) -> None:
        api.get(path).raise_for_status()

    page = portfolio.replace("/v1/", "/console/")
    works = {
        "a file of one period": (partial(send, "imports", period, "policy"), 1),
        "a file of one claim": (partial(send, "claim-imports", claim, "claim"), 1),
        "`GET` of the portfolio": (partial(get, portfolio), 10),
        "the console's overview": (partial(get, page), 10),
        "its list of stored policies": (partial(get, f"{page}/policies?view=stored"), 10),
        "its list of the last renewal": (partial(get, f"{page}/policies"), 10),
    }
    return {name: 1000 * _cost(service, work, 7, repeats) for name, (work, repeats) in works.items()}


def _recorded_rate(service: Served, portfolio: str, policies: int, where: str) -> Figure:
    """A rate is of elapsed time, since each commit waits for the disk."""
    rows = pl.read_parquet(book_files(policies)["frame"])
    ids = rows.filter(~pl.col("cancelled").any().over("policy"))["policy"].unique().sort()
    lines = [f'POST {portfolio}/quotes {{"policy_id": "{each}"}}' for each in ids]
    with empty_route() as empty:
        peers = (service.process.address, lines), (empty, [f"GET {portfolio}/policies/P/bonus-malus"])
        rates = [[load(to, service.key, sent, seconds=2).rate for to, sent in peers] for _ in range(3)]
    ours, theirs = map(statistics.median, zip(*rates, strict=True))
    least = 0.1 if "SQLite" in where else None
    return Figure(f"recorded quotes, {where}", ours, "/s", "empty FastAPI route", theirs, at_least=least)


def _grouped(service: Served, portfolio: str, rows: pl.DataFrame) -> dict[str, int]:
    """Stores rows that have a `group`. Gives the version of a model with groups under each contract."""
    api = service.api
    ok(api.patch(portfolio, json={"columns": {"group": "group"}}))
    api.upload(portfolio, rows)
    model = ok(api.get(f"{portfolio}/models/1"))
    parameters = {
        name: model[name] for name in ("variance", "a", "e", "terms", "beta", "base_levels", "counted")
    }
    return {
        name: ok(api.post(f"{portfolio}/models", json=parameters | {"groups": _GROUPS, "rules": x}))[
            "version"
        ]
        for name, x in {"no rules": None, "limits": model["rules"]}.items()
    }


def _fleets(database: str) -> Iterator[Figure]:
    """Recording a year of one book, cut into small groups and into large. Members renew on different days."""
    with served(database, durable=True) as service:
        portfolio, rows = (
            _loaded(service, _BESIDE_RELEASE),
            pl.read_parquet(book_files(_BESIDE_RELEASE)["frame"]),
        )

        def a_row(members: int) -> float:
            group = ((pl.col("policy").rank("dense") - 1) // members).cast(pl.String)
            version = _grouped(service, portfolio, rows.with_columns(group=group))["limits"]
            return _recording(service, portfolio, "01-01", "12-31", 1, model_version=version)[0]

        households = a_row(3)
        for members in 300, _BESIDE_RELEASE:
            work = f"recording groups of {members:,}, limits, a row, {database}"
            yield Figure(work, a_row(members), "ms", "groups of 3", households, at_most=2)


def _batches(service: Served, portfolio: str, policies: int, where: str) -> Iterator[Figure]:
    """Makes the first policies one group. Those of the batch all renew on different days."""
    api, rows = service.api, pl.read_parquet(book_files(policies)["frame"])
    ids = rows["policy"].unique().sort()[:_MEMBERS]
    fleet = rows.filter(pl.col("policy").is_in(ids.implode())).with_columns(group=pl.lit("F"))
    for contract, made in _grouped(service, portfolio, fleet).items():

        def quote(members: int, version: int = made) -> None:
            body = {"policy_ids": ids[:members].to_list(), "model_version": version}
            assert all(
                x["quote"]["group"] for x in ok(api.post(f"{portfolio}/bonus-malus", json=body))["items"]
            )

        batch = _cost(service, partial(quote, _BATCH), 3)
        one = _cost(service, partial(quote, 1), 3)
        work = f"{_BATCH} members of a group of {len(ids):,}, {contract}, {where}"
        yield Figure(work, batch, "s", "one member", one, at_most=2)


def _beside_release(database: str) -> Figure:
    """Nearly every policy of the book is a row, so that release 2 loses nothing by reading them all."""

    def a_row(is_today: bool) -> float:
        with served(database) as service:
            if ("changed_while_running" in service.api.get("/openapi.json").text) != is_today:
                raise SystemExit("The server is of another release than was meant, so the figure is void.")
            return _recording(service, _loaded(service, _BESIDE_RELEASE), "01-01", "12-31", 1)[0]

    with checked_out(2) as release, patch.dict(os.environ, PYTHONPATH=str(release)):
        theirs = a_row(False)
    return Figure(
        f"recording a year, a row, {database}", a_row(True), "ms", "release 2", theirs, at_most=1 / 6
    )


def costs(
    sizes: Sequence[int] = SIZES, databases: Sequence[str] = DATABASES, parts: Sequence[str] = PARTS
) -> Iterator[Figure]:
    for database in databases:
        smallest: dict[str, float] = {}
        for policies in sizes if set(parts) - {"fleets", "release"} else ():
            where = f"{database}, {policies:,}"
            with served(database, durable=True) as service:
                portfolio = _loaded(service, policies)
                if "day" in parts:
                    yield _a_day(service, portfolio, where)
                if "recording" in parts:
                    yield from _recordings(service, portfolio, where)
                if "small" in parts:
                    found = _small_works(service, portfolio, policies)
                    for work, cost in smallest.items():
                        beside = f"at {sizes[0]:,}"
                        yield Figure(f"{work}, {where}", found[work], "ms", beside, cost, at_most=1.5)
                    smallest = smallest or found
                if "rate" in parts:
                    yield _recorded_rate(service, portfolio, policies, where)
                if "batch" in parts:
                    yield from _batches(service, portfolio, policies, where)
        if "fleets" in parts:
            yield from _fleets(database)
        if "release" in parts:
            yield _beside_release(database)


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.costs", description=__doc__)
    parser.add_argument("--policies", type=int, nargs="+", default=SIZES, help="the sizes, smallest first")
    parser.add_argument("--databases", nargs="+", default=DATABASES, choices=DATABASES)
    parser.add_argument("--parts", nargs="+", default=PARTS, choices=PARTS)
    asked = parser.parse_args()
    return report(costs(asked.policies, asked.databases, asked.parts))


if __name__ == "__main__":
    sys.exit(main())
