"""How long the service and a job's process take to start, beside an empty FastAPI application."""

import compileall
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measuring import Figure, seconds
from benchmarks.serving import empty_route
from tests.service import harness

_ROOT = Path(__file__).parents[1]
_JOB_IMPORTS = "import service.jobs.child, core.auto.fit, core.evidence.diagnostics.routine"


def _service(folder: str) -> float:
    started = time.perf_counter()
    process = harness.serve(Path(folder), f"sqlite:///{folder}/bench.db")
    try:
        with process.api() as api:
            harness.ok(api.get("/readyz"))
            return time.perf_counter() - started
    finally:
        process.stop()


def _empty() -> float:
    started = time.perf_counter()
    with empty_route():
        return time.perf_counter() - started


def _round() -> tuple[float, ...]:
    job = seconds(lambda: subprocess.run([sys.executable, "-c", _JOB_IMPORTS], check=True))
    with tempfile.TemporaryDirectory() as folder:
        return _service(folder), _service(folder), job, _empty()


def starting() -> Iterator[Figure]:
    for package in ("core", "service", "migrations"):  # as pip does when it installs the wheel
        compileall.compile_dir(_ROOT / package, quiet=1)
    *ours, empty = map(statistics.median, zip(*(_round() for _ in range(7)), strict=True))
    works = "`serve` until ready, new database", "`serve` until ready, restart", "a job process's imports"
    for work, taken in zip(works, ours, strict=True):
        yield Figure(work, taken, "s", "empty FastAPI application", empty)
