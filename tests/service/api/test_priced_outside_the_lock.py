"""A recorded quote is priced while others may write, and still rests on what is stored at its commit."""

import asyncio
from contextlib import closing

import pytest

from service.errors import NotFound
from service.settings import Settings
from service.usecases.context import Caller, open_service
from service.usecases.rating import quotes, recording
from tests.service import examples
from tests.service.harness import ok
from tests.service.operations.tools import name_of

pytestmark = pytest.mark.both_databases


@pytest.fixture
def record_while(server, api, monkeypatch):
    """Records policy A's quote in this process, and has the server do something during its first pricing."""
    portfolio, price = examples.small_portfolio(api), quotes.pricing_of
    ok(api.put(f"{portfolio}/policies/A/periods/2023", json=examples.period(0)))

    def record(meanwhile):
        waiting = [meanwhile]

        def interrupted(*arguments):
            while waiting:
                ok(waiting.pop()(portfolio))
            return price(*arguments)

        monkeypatch.setattr(quotes, "pricing_of", interrupted)
        with closing(open_service(Settings(database_url=server.database_url))) as service:
            request = quotes.QuoteRequest(policy_id="A")
            asyncio.run(recording.record(service, Caller("test", "quote"), name_of(portfolio), request))
        return ok(api.get(f"{portfolio}/quotes"))["items"]

    return record


def test_a_claim_that_is_stored_during_the_pricing_is_in_the_quote(api, record_while):
    [quote] = record_while(lambda path: api.put(f"{path}/policies/A/periods/2023", json=examples.period(1)))
    assert quote["coefficient"] == pytest.approx(examples.ONE_CLAIM)


def test_a_model_that_is_activated_during_the_pricing_rates_the_quote(api, record_while):
    body = examples.PARAMETERS | {"a": 4}
    [quote] = record_while(lambda path: api.post(f"{path}/models?activate=true", json=body))
    assert quote["model_version"] == 2


def test_a_policy_that_is_erased_during_the_pricing_gets_no_quote(api, record_while):
    with pytest.raises(NotFound, match="'A'"):
        record_while(lambda path: api.post(f"{path}/policies/A/erasure"))
