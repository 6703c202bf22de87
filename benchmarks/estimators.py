"""The predictive estimator beside the default fit, and that and `auto` beside release 1, on `fr_panel`."""

import pickle
import statistics
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import core
from benchmarks import books
from benchmarks.measuring import Figure, medians
from benchmarks.releases import CHECKOUT, checked_out

_UNTIL = 2006
# Prints the seconds of the default fit and of `auto`, with the `core` of the folder that it is run in.
_TIMING = f"""
import functools, pickle, statistics, sys, timeit, core
fit = functools.partial(core.fit, *pickle.load(sys.stdin.buffer), until={_UNTIL})
default = statistics.median(timeit.repeat(fit, "import gc; gc.enable()", repeat=15, number=1))
print(default, timeit.timeit(lambda: fit(auto=True), "import gc; gc.enable()", number=1))
"""


def _timed_in(folder: Path, book: books.Book) -> list[float]:
    given = pickle.dumps((book.table, book.columns, book.factors))
    printed = subprocess.check_output([sys.executable, "-c", _TIMING], input=given, cwd=folder)
    return [float(word) for word in printed.split()]


def estimators() -> Iterator[Figure]:
    book = books.fr_panel()
    fit = partial(core.fit, book.table, book.columns, book.factors, until=_UNTIL)
    default, predictive = medians(fit, partial(fit, estimator="predictive"), rounds=5)
    yield Figure("predictive fit, fr_panel", predictive, "s", "the default fit", default, at_most=15)
    with checked_out(1) as release:
        rounds = [_timed_in(CHECKOUT, book) + _timed_in(release, book) for _ in range(3)]
    default, auto, default_then, auto_then = map(statistics.median, zip(*rounds, strict=True))
    yield Figure("default fit, fr_panel", default, "s", "release 1", default_then, at_most=1)
    yield Figure("`auto`, fr_panel", auto, "s", "release 1", auto_then, at_most=1.5)
