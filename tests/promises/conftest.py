import pytest

from tests.service import harness


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    """A server on SQLite whose portfolios have the names that they had in the recording."""
    folder = tmp_path_factory.mktemp("promises")
    server = harness.serve(folder, f"sqlite:///{folder}/test.db")
    with server.api() as client:
        yield client
    server.stop()
