"""A pytest plugin that gives tests their databases.

A test that needs one runs on SQLite. It runs on PostgreSQL too if the database is its point: if it is marked
`both_databases`, or lies in one of the folders of `ON_BOTH`.
"""

from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.service.postgres import Postgres, binaries
from tests.shared import missing

# The queue of jobs; migrations, erasure and faults; what each write stores; and further servers.
ON_BOTH = [Path(__file__).parent / "service" / name for name in ("jobs", "operations", "life", "deployed")]


def pytest_addoption(parser):
    parser.addoption("--both-databases", action="store_true", help="run every service test on PostgreSQL too")


def pytest_configure(config):
    config.addinivalue_line("markers", "both_databases: the test is about storage, locking or migrations")


def pytest_generate_tests(metafunc):
    test = metafunc.definition
    has_chosen = any("backend" in mark.args[0] for mark in test.iter_markers("parametrize"))
    if "backend" in metafunc.fixturenames and not has_chosen:
        on_both = (
            metafunc.config.option.both_databases
            or test.get_closest_marker("both_databases")
            or any(test.path.is_relative_to(folder) for folder in ON_BOTH)
        )
        backends = ["sqlite", "postgresql"] if on_both else ["sqlite"]
        metafunc.parametrize("backend", backends, indirect=True, scope="session")


@pytest.fixture(scope="session")
def _cleanup():
    """Ends what the session keeps, last first, so that a server stops before its database."""
    with ExitStack() as stack:
        yield stack


@pytest.fixture(scope="session")
def postgres(_cleanup):
    if binaries() is None:
        missing("PostgreSQL's server is not installed, so only SQLite was tested")
    return _cleanup.enter_context(Postgres())


@pytest.fixture(scope="session")
def backend(request):
    return request.param


def new_database(request, backend, folder):
    if backend == "sqlite":
        return f"sqlite:///{folder}/test.db"
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def database_url(request, backend, tmp_path):
    """An empty database of the test's own."""
    return new_database(request, backend, tmp_path)
