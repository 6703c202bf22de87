"""The predictive estimator and `auto` beside the default fit, on `fr_panel` up to 2006."""

import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial

import core
from benchmarks import books
from benchmarks.measuring import Figure, medians

# Release 1's `auto` took so many times the processor time of its default fit, by the method below.
_RELEASE_1 = 104


def _processor_seconds(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def estimators() -> Iterator[Figure]:
    book = books.fr_panel()
    fit = partial(core.fit, book.table, book.columns, book.factors, until=2006)
    default, predictive = medians(fit, partial(fit, estimator="predictive"), rounds=5)
    yield Figure("predictive fit, fr_panel", predictive, "s", "the default fit", default, at_most=15)
    then = _RELEASE_1 * statistics.median(_processor_seconds(fit) for _ in range(5))
    auto = _processor_seconds(partial(fit, auto=True))
    work, beside = "`auto`, fr_panel, processor time", f"release 1, as {_RELEASE_1} default fits"
    yield Figure(work, auto, "s", beside, then, at_most=1.5)
