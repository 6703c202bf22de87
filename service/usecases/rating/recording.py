"""Recording quotes. Those of one portfolio that wait at the same time share a commit.

They are priced in a read, so that no writer waits for a pricing. The write then checks that the portfolio
and the policies are still as they were read; if not, the quotes are priced again.
"""

import asyncio
import time
from functools import cache, partial

from core.limits import NotBrief
from core.rating.schedule import Schedule
from service.errors import Unavailable
from service.store.basis import Basis, Changed
from service.store.database import query_of
from service.store.tables import quotes as stored
from service.store.tables.portfolios import hold
from service.usecases import portfolios
from service.usecases.context import Caller, Repeats, Service
from service.usecases.portfolios import Portfolio
from service.usecases.rating import quotes, scheduled
from service.usecases.rating.inputs import Pricing
from service.usecases.rating.quotes import QuoteRecord, QuoteRequest
from service.usecases.together import Unanswered, each

_Asked = tuple[Caller, QuoteRequest]
_Outcome = QuoteRecord | Unanswered
_UNSETTLED = "The policy changed each time that it was priced. Send the request again shortly."


async def record(service: Service, caller: Caller, name: str, request: QuoteRequest) -> QuoteRecord:
    """Prices the request, and returns once the quote and its inputs are committed."""

    async def serve(group: list[_Asked]) -> list[_Outcome]:
        return await asyncio.to_thread(_record_all, service, name, group)

    deadline, alone = time.monotonic() + service.settings.busy_seconds, False
    while True:
        try:
            if alone:
                return await asyncio.to_thread(_record_alone, service, name, (caller, request))
            return await service.together.join(("record", name), serve, (caller, request))
        except NotBrief:
            alone = True
        except Changed:
            if time.monotonic() > deadline:
                raise Unavailable("database_busy", _UNSETTLED) from None


def _record_alone(service: Service, name: str, asked: _Asked) -> QuoteRecord:
    if isinstance(outcome := _record_all(service, name, [asked], alone=True)[0], Exception):
        raise outcome
    return outcome


def _priced(
    service: Service, name: str, group: list[_Asked], alone: bool
) -> tuple[Portfolio, Basis, list[_Outcome]]:
    """The quotes, as yet unstored, and what must not change before they are.

    A group's other members are no part of that: a large fleet may never stand still.
    """
    policy_ids = [request.policy_id for _, request in group if request.policy_id is not None]
    with service.database.read() as connection:
        basis = Basis(query := query_of(connection))
        portfolio = portfolios.find(basis, name)
        history_of = quotes.stored_histories(basis, portfolio, policy_ids)

        @cache
        def schedule_for(named: int | None) -> Schedule:
            return scheduled.for_the_record(
                query, portfolio, scheduled.schedule(query, service, portfolio, named)
            )

        def rate(asked: _Asked) -> tuple[Pricing, str]:
            caller, request = asked
            schedule = schedule_for(request.model_version)
            return quotes.pricing_of(query, service, portfolio, history_of, request, schedule), caller.name

        rated = each(group, rate, alone=alone)
        priced = each(rated, lambda one: (*one[0].price(), one[1]), alone=alone)
    return portfolio, basis, each(priced, lambda one: quotes.new_record(name, *one))


def _record_all(service: Service, name: str, group: list[_Asked], alone: bool = False) -> list[_Outcome]:
    portfolio, basis, priced = _priced(service, name, group, alone)
    made: dict[str, QuoteRecord] = {}

    def keep(outcome: _Outcome) -> str:
        if isinstance(outcome, Exception):
            raise outcome
        made[outcome.id] = outcome
        return outcome.id

    with service.database.write(lane=f"quotes/{name}") as connection:
        repeats = Repeats(connection, [caller for caller, _ in group[: len(priced)]])
        hold(connection, name)  # an erasure waits for the hold, so no quote can outlive one
        basis.confirm(query_of(connection))

        def answer(asked: tuple[_Asked, _Outcome]) -> QuoteRecord:
            (caller, _), outcome = asked
            quote_id = repeats.once(caller, partial(keep, outcome))
            return made.get(quote_id) or quotes.find(connection, quote_id)

        outcomes = each([*zip(group, priced, strict=False)], answer)
        if made:
            stored.add(connection, portfolio, made.values())
        repeats.store()
    return outcomes
