"""Real servers on real databases. tests/databases.py says which tests run on PostgreSQL as well as SQLite."""

import pytest

from core.history.simulate import DEFINITION, simulate
from tests.databases import new_database
from tests.service import harness

collect_ignore = ["deployed"]  # `make test-deployed` names it


def _stop_without_errors(process):
    process.stop()
    assert [line for line in process.log.splitlines() if '"level":"error"' in line] == []


@pytest.fixture(scope="session")
def _kept():
    """What is made once for each backend. pytest would make it again whenever `backend` changes."""
    return {}


@pytest.fixture(scope="session")
def server(request, backend, tmp_path_factory, _kept, _cleanup):
    """Shared by all tests, and open: make no key on it, and use portfolios of your own."""
    if ("server", backend) not in _kept:
        folder = tmp_path_factory.mktemp(backend)
        _kept["server", backend] = harness.serve(folder, new_database(request, backend, folder))
        _cleanup.callback(_stop_without_errors, _kept["server", backend])
    return _kept["server", backend]


@pytest.fixture(scope="session")
def api(server):
    with server.api() as client:
        yield client


@pytest.fixture(scope="module")
def locked(request, backend, tmp_path_factory):
    """A module's own server, which wants a key: `harness.ADMIN_KEY`, or one made with that."""
    folder = tmp_path_factory.mktemp("locked")
    process = harness.serve(folder, new_database(request, backend, folder), admin_key=harness.ADMIN_KEY)
    yield process
    process.kill()


@pytest.fixture
def launch(database_url, tmp_path):
    """Starts `serve`, or another command, on `database_url`, and ends it after the test."""
    started = []

    def start(command="serve", *arguments, **settings):
        port = ("--port", "0") if command == "serve" else ()
        started.append(harness.Process(tmp_path, database_url, command, *port, *arguments, **settings))
        return started[-1]

    yield start
    for process in started:
        process.kill()


@pytest.fixture(scope="session")
def book():
    """A small simulated portfolio."""
    return simulate(2000, seed=7)


@pytest.fixture(scope="session")
def load(book):
    """Defines a portfolio, and imports `book` or another simulated table into it. Returns its path."""

    def into(api, table=book):
        portfolio = api.define(**DEFINITION.model_dump(mode="json", exclude_none=True))
        api.upload(portfolio, table)
        return portfolio

    return into


@pytest.fixture(scope="session")
def trained(api, load, backend, _kept):
    """`book`, trained with the defaults. Shared: change neither its history nor its active model."""
    if ("trained", backend) not in _kept:
        api.train(portfolio := load(api))
        _kept["trained", backend] = portfolio
    return _kept["trained", backend]
