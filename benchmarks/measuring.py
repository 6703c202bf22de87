"""Timing, memory, and the line that reports a figure beside its peer."""

import os
import platform
import statistics
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import psutil

HEADER = "| Work | Ours | Beside | Ratio | Target |\n| --- | --- | --- | --- | --- |"


@dataclass(frozen=True)
class Figure:
    work: str
    ours: float
    unit: str
    beside: str = ""
    theirs: float | None = None
    at_most: float | None = None  # of the ratio; with no peer, of the figure itself
    at_least: float | None = None

    @property
    def judged(self) -> float:
        return self.ours / self.theirs if self.theirs else self.ours

    @property
    def missed(self) -> bool:
        return self.judged > (self.at_most or float("inf")) or self.judged < (self.at_least or 0)

    def _amount(self, value: float) -> str:
        return f"{value:,.0f} {self.unit}" if value >= 100 else f"{value:.3g} {self.unit}"

    def __str__(self) -> str:
        peer = f"{self.beside}: {self._amount(self.theirs)}" if self.theirs else ""
        ratio = f"{self.judged:.3g}" if self.theirs else ""
        target = (
            f"≤ {self.at_most:.3g}" if self.at_most else f"≥ {self.at_least:.3g}" if self.at_least else ""
        )
        verdict = " **missed**" if self.missed else ""
        return f"| {self.work} | {self._amount(self.ours)} | {peer} | {ratio} | {target}{verdict} |"


def report(figures: Iterable[Figure]) -> int:
    """Prints each figure as it comes, in a Markdown table. Gives 1 if a target is missed, and else 0."""
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n\n{HEADER}")
    missed = False
    for figure in figures:
        print(figure, flush=True)
        missed |= figure.missed
    return int(missed)


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def medians(*works: Callable[[], object], rounds: int = 7) -> list[float]:
    """After a warm-up the works take turns, so that a slow spell of the machine falls on all alike."""
    times = []
    for _ in range(rounds + 1):
        times.append([])
        for work in works:
            time.sleep(0.1)  # lets the threads of the work before stop spinning
            times[-1].append(seconds(work))
    return [statistics.median(column) for column in zip(*times[1:], strict=True)]


def processor_seconds(*pids: int) -> float:
    """The processor time so far of some processes, and of all that they have started. It needs Linux."""
    found = 0.0
    for root in map(psutil.Process, pids):
        for process in (root, *root.children(recursive=True)):
            with suppress(psutil.Error, OSError):
                ended = process.cpu_times()
                own = time.clock_gettime(~process.pid << 3 | 2)  # its clock, which is finer than psutil's
                found += own + ended.children_user + ended.children_system
    return found


@dataclass
class Peak:
    gigabytes: float = 0.0


@contextmanager
def peak_memory(pid: int, children: bool = True) -> Iterator[Peak]:
    """The most that a process and its children hold resident together, sampled 20 times a second."""
    root, peak, done = psutil.Process(pid), Peak(), threading.Event()

    def sample() -> None:
        with suppress(psutil.Error):
            family = root, *(root.children(recursive=True) if children else ())
            held = sum(process.memory_info().rss for process in family)
            peak.gigabytes = max(peak.gigabytes, held / 1e9)

    def watch() -> None:
        while not done.wait(0.05):
            sample()

    sample()
    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()
