"""A pytest plugin that decides which tests run first, on how many workers, and which are in `make quick`."""

import gc
import os
from collections import defaultdict
from pathlib import Path

import pytest

from service.loading import loading

# Files that start processes of their own, fit real portfolios or draw many charts. The longest come first.
SLOW = [
    "test_cluster.py",
    "test_image.py",
    "test_openapi.py",
    "test_reference.py",
    "tests/promises/*",
    "test_faults.py",
    "test_evidence.py",
    "test_proposals.py",
    "test_saved.py",
    "tests/service/console/*",
    "tests/service/jobs/*",
    "tests/service/operations/*",
    "tests/service/cli/*",
    "tests/end_to_end/*",
    "tests/service/library/*",
    "test_access.py",
    "test_key_limits.py",
    "test_random_lives.py",
    "test_auto.py",
    "tests/core/scale_design/*",
    "test_report.py",
    "test_real_*.py",
]
CORE = Path(__file__).parent / "core"
QUICK_STEP = 6
NICENESS = 10  # as in service/jobs/process.py


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run a sample of the fast tests, on SQLite")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than the cores, since many tests only wait, for a lease to run out or a process to end."""
    return (os.cpu_count() or 1) + 1


def pytest_configure(config):
    """Jobs run at a low priority. The workers share it, so that one's tests do not starve another's jobs."""
    if hasattr(config, "workerinput"):
        os.nice(max(NICENESS - os.nice(0), 0))


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Collecting imports every library. The garbage collector need not scan them, then or later."""
    gc.set_threshold(20_000)  # as in the service: by default, the tests' tables are scanned again and again
    with loading():
        return (yield)


def _rank(path):
    """The place of a file in SLOW, or the place after its end."""
    return next((place for place, pattern in enumerate(SLOW) if path.match(pattern)), len(SLOW))


def _turn(path):
    """Orders the files. A long one that started last would leave the other workers idle.

    The core's come before those that share servers, since a server takes processor time even while it waits.
    """
    is_early = path.is_relative_to(CORE) or _rank(path) <= SLOW.index("test_openapi.py")
    return not is_early, _rank(path)


def pytest_ignore_collect(collection_path, config):
    """A quick run does not even import the slow files."""
    return (config.option.quick and _rank(collection_path) < len(SLOW)) or None


def _sample(items):
    """Every sixth test of each file, from its first, leaving out those on PostgreSQL."""
    files = defaultdict(list)
    for item in items:
        if "postgresql" not in item.name and "postgres" not in item.fixturenames:
            files[item.path].append(item)
    return {item for tests in files.values() for item in tests[::QUICK_STEP]}


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if config.option.quick:
        chosen = _sample(items)
        config.hook.pytest_deselected(items=[item for item in items if item not in chosen])
        items[:] = [item for item in items if item in chosen]
    items.sort(key=lambda item: _turn(item.path))
