import pytest

from tests.service.console.pages import Visitor


@pytest.fixture
def visitor(server):
    with Visitor(server.address) as client:
        yield client
