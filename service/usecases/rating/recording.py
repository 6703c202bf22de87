"""Recording quotes. Those of one portfolio that wait at the same time share a commit."""

import asyncio
from collections.abc import Callable
from functools import cache, partial

from pydantic_core import to_json

from core.errors import BonusMalusError
from core.history.periods import PolicyHistory
from core.rating.schedule import Schedule
from service.store.database import Connection, query_of
from service.store.schema import now
from service.store.tables import quotes as stored
from service.usecases import portfolios
from service.usecases.context import Caller, Repeats, Service
from service.usecases.portfolios import Portfolio
from service.usecases.rating import quotes, scheduled
from service.usecases.rating.inputs import as_text
from service.usecases.rating.quotes import QuoteRecord, QuoteRequest
from service.usecases.together import each

_Asked = tuple[Caller, QuoteRequest]


async def record(service: Service, caller: Caller, name: str, request: QuoteRequest) -> QuoteRecord:
    """Prices the request, and returns once the quote and its inputs are committed."""

    async def serve(group: list[_Asked]) -> list[QuoteRecord | BonusMalusError]:
        return await asyncio.to_thread(_record_all, service, name, group)

    return await service.together.join(("record", name), serve, (caller, request))


def _held(
    connection: Connection, name: str, policy_ids: list[str]
) -> tuple[Portfolio, Callable[[str], PolicyHistory]]:
    """The portfolio and these histories. An erasure waits for the hold, so no quote can outlive one."""
    query, portfolio = query_of(connection), portfolios.held(connection, name)
    while True:
        history_of = quotes.stored_histories(query, portfolio, policy_ids)
        # In a write, PostgreSQL shows each statement a newer state, and an import changes both at once.
        if (latest := portfolios.find(query, name)) == portfolio:
            return portfolio, history_of
        portfolio = latest


def _record_all(service: Service, name: str, group: list[_Asked]) -> list[QuoteRecord | BonusMalusError]:
    """Writes nothing until all are priced, so that a refusal leaves nothing to undo."""
    policy_ids = [request.policy_id for _, request in group if request.policy_id is not None]
    made: dict[str, QuoteRecord] = {}
    with service.database.write(lane=f"quotes/{name}") as connection:
        query, repeats = query_of(connection), Repeats(connection, [caller for caller, _ in group])
        held = cache(partial(_held, connection, name, policy_ids))

        @cache
        def schedule_for(named: int | None) -> Schedule:
            portfolio = held()[0]
            return scheduled.for_the_record(
                query, portfolio, scheduled.schedule(query, service, portfolio, named)
            )

        def make(caller: Caller, request: QuoteRequest) -> str:
            schedule = schedule_for(request.model_version)
            answer, inputs = quotes.price_request(query, service, *held(), request, schedule)
            quote = QuoteRecord(
                id=quotes.new_id(),
                portfolio=name,
                policy_id=request.policy_id,
                model_version=answer.model_version,
                answer=to_json(answer).decode(),
                inputs=as_text(inputs),
                created_at=now(),
                created_by=caller.name,
            )
            made[quote.id] = quote
            return quote.id

        def answer(asked: _Asked) -> QuoteRecord:
            quote_id = repeats.once(asked[0], partial(make, *asked))
            return made.get(quote_id) or quotes.find(connection, quote_id)

        outcomes = each(group, answer)
        if made:
            stored.add(connection, held()[0], made.values())
        repeats.store()
    return outcomes
