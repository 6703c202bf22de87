"""A fault of the service's own is answered as a problem, whichever way the request took."""

import asyncio
from contextlib import closing

import httpx
import pytest

from service.app import with_middleware
from service.settings import Settings
from service.usecases import portfolios, upkeep
from service.usecases.context import open_service


@pytest.mark.parametrize("path", ["/v1/portfolios/motor", "/v1/portfolios/motor/policies/A/bonus-malus"])
def test_a_crash_gets_a_problem_that_names_the_request_and_not_the_fault(tmp_path, monkeypatch, capfd, path):
    def crash(*_):
        raise KeyError("a user's data")

    async def get(app):
        async with httpx.AsyncClient(
            transport=httpx.ASGITransport(app), base_url="http://localhost"
        ) as client:
            return await client.get(path, headers={"X-Request-Id": "r-1"})

    with closing(open_service(Settings(database_url=f"sqlite:///{tmp_path}/own.db"))) as service:
        upkeep.migrate(service)
        monkeypatch.setattr(portfolios, "find", crash)
        answer = asyncio.run(get(with_middleware(service)))
    assert (answer.status_code, answer.json()["code"]) == (500, "internal_error")
    assert answer.headers["x-request-id"] == "r-1" and "r-1" in answer.json()["detail"]
    logged = capfd.readouterr().err
    assert '"event":"request_crashed"' in logged and "a user's data" not in logged + answer.text
