"""How time and memory grow with the portfolio, over HTTP on SQLite."""

import statistics
from collections.abc import Iterator
from pathlib import Path

from benchmarks import books
from benchmarks.books import Book
from benchmarks.load import coefficient_requests, load
from benchmarks.measuring import Figure, peak_memory, seconds
from benchmarks.serving import Served, served
from core.history.simulate import DEFINITION, simulate

_POLICIES, _AT_ONCE, _PERIODS = 4_000_000, 500_000, 5


def _steps(service: Served, portfolio: str, file: Path) -> dict[str, tuple[float, float]]:
    """Seconds and gigabytes of each job."""
    figures = {}
    for name, step in {
        "import": lambda: service.send(portfolio, file),
        "training": lambda: service.job(f"{portfolio}/training-jobs", json={}),
        "renewal": lambda: service.job(f"{portfolio}/renewals", json={}),
    }.items():
        with peak_memory(service.process.process.pid) as peak:
            taken = seconds(step)
        figures[name] = taken, peak.gigabytes
    return figures


def _quote_ms(service: Served, portfolio: str, ids: list[str]) -> float:
    return load(service.process.address, service.key, coefficient_requests(portfolio, ids), 1).median_ms


def _measure(book: Book) -> dict[str, tuple[float, float]]:
    with served() as service:
        # A first small job keeps the start of the job's process out of the figures.
        small = Book(book.name, book.table.head(20_000), book.columns, book.factors)
        _steps(service, service.define(small), service.write(small))
        steps = _steps(service, portfolio := service.define(book), service.write(book))
        ids = book.table["IDpol"].sample(100_000, seed=1).to_list()
        return steps | {"one quote": (_quote_ms(service, portfolio, ids), 0.0)}


def growth() -> Iterator[Figure]:
    book = books.fr_panel()
    # The two sizes take turns. Times are medians, and memory is the most of any round.
    small, large = zip(*((_measure(book), _measure(book.times(10))) for _ in range(3)), strict=True)
    for name in large[0]:
        before, after = (statistics.median(each[name][0] for each in rounds) for rounds in (small, large))
        work = f"{name}, 3.7 million rows"
        if name == "one quote":
            yield Figure(work, after, "ms", "366,354 rows", before)
        else:
            yield Figure(work, after, "s", "366,354 rows", before, at_most=12)
            yield Figure(f"{work}: memory", max(each[name][1] for each in large), "GB", at_most=2)


def twenty_million() -> Iterator[Figure]:
    with served(max_upload_bytes=2**32) as service:
        ids = []
        with (file := service.folder / "simulated.csv").open("wb") as content:
            for first in range(0, _POLICIES, _AT_ONCE):
                part = simulate(_AT_ONCE, _PERIODS, seed=first, first_policy=first)
                part.write_csv(content, include_header=not first)
                ids += part["policy_id"].sample(10_000, seed=1).to_list()
        portfolio = service.api.define(**DEFINITION.model_dump(mode="json", exclude_none=True))
        for name, (taken, gigabytes) in _steps(service, portfolio, file).items():
            yield Figure(f"{name}, 20 million simulated rows", taken, "s")
            yield Figure(f"{name}, 20 million simulated rows: memory", gigabytes, "GB")
        yield Figure("one quote, 20 million simulated rows", _quote_ms(service, portfolio, ids), "ms")
        yield Figure("their database", (service.folder / "bench.db").stat().st_size / 1e9, "GB")
