"""A pytest plugin that gives tests their databases. A test that needs one runs on both kinds."""

from contextlib import ExitStack

import pytest

from tests.service.postgres import Postgres, binaries
from tests.shared import missing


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


@pytest.fixture(scope="session", params=["sqlite", "postgresql"])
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
