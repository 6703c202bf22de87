"""Recording quotes. Those of one portfolio that wait at the same time share a commit.

They are priced in a read, so that no writer waits for a pricing. The write then checks that the portfolio
and the policies are still as they were read; if not, the quotes are priced again.
"""

import asyncio
import time
from functools import cache, partial
from typing import NamedTuple

from core.errors import BonusMalusError
from core.limits import NotBrief
from core.rating.schedule import Schedule
from service.errors import Unavailable
from service.store.basis import Basis, Changed
from service.store.database import Query, query_of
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
_UNSETTLED = "The policy changed each time that it was priced. Send the request again shortly."


class _Priced(NamedTuple):
    """A quote that is yet to be stored, and what must not change before it is."""

    caller: Caller
    quote: QuoteRecord | BonusMalusError  # a refusal waits too: the request may repeat one that was stored
    portfolio: Portfolio
    basis: Basis  # a group's other members are no part of it: a large fleet may never stand still


async def record(service: Service, caller: Caller, name: str, request: QuoteRequest) -> QuoteRecord:
    """Prices the request, and returns once the quote and its inputs are committed."""
    price = partial(service.quick.run, _price_all, service, name, one_state=True)
    store = partial(asyncio.to_thread, partial(_store_all, service, name))
    deadline = time.monotonic() + service.settings.busy_seconds
    while True:
        try:
            priced: _Priced = await service.together.join(("price", name), price, (caller, request))
        except NotBrief:
            priced = await asyncio.to_thread(_price_alone, service, name, (caller, request))
        try:
            return await service.together.join(("record", name), store, priced)
        except Changed:
            if time.monotonic() > deadline:
                raise Unavailable("database_busy", _UNSETTLED) from None


def _price_alone(service: Service, name: str, asked: _Asked) -> _Priced:
    with service.database.read() as connection:
        (priced,) = _price_all(query_of(connection), service, name, [asked], alone=True)
    assert not isinstance(priced, NotBrief)
    return priced


def _price_all(
    query: Query, service: Service, name: str, group: list[_Asked], alone: bool = False
) -> list[_Priced | NotBrief]:
    portfolio = portfolios.find(basis := Basis(query), name)
    policy_ids = [request.policy_id for _, request in group if request.policy_id is not None]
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

    priced = each(each(group, rate, alone=alone), lambda one: (*one[0].price(), one[1]), alone=alone)
    return [
        quote if isinstance(quote, NotBrief) else _Priced(caller, quote, portfolio, basis)
        for (caller, _), quote in zip(
            group, each(priced, lambda one: quotes.new_record(name, *one)), strict=False
        )
    ]


def _store_all(service: Service, name: str, group: list[_Priced]) -> list[QuoteRecord | Unanswered]:
    made: dict[str, QuoteRecord] = {}

    def keep(quote: QuoteRecord | BonusMalusError) -> str:
        if isinstance(quote, BonusMalusError):
            raise quote
        made[quote.id] = quote
        return quote.id

    with service.database.write(lane=f"quotes/{name}") as connection:
        repeats = Repeats(connection, [priced.caller for priced in group])
        hold(connection, name)  # an erasure waits for the hold, so no quote can outlive one
        for basis in {priced.basis for priced in group}:
            basis.confirm(query_of(connection))

        def answer(priced: _Priced) -> QuoteRecord:
            quote_id = repeats.once(priced.caller, partial(keep, priced.quote))
            return made.get(quote_id) or quotes.find(connection, quote_id)

        outcomes = each(group, answer)
        if made:
            stored.add(connection, group[0].portfolio, made.values())
        repeats.store()
    return outcomes
