"""Stored policies' quotes as JSON, singly and in batches: the reads that must be fast."""

import asyncio
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

from pydantic import Field
from pydantic_core import to_json

from core.errors import BonusMalusError
from core.rating.answers import Quote, QuoteFields, fields_adapter
from service.errors import problem_of
from service.store.database import Query, query_of
from service.usecases import portfolios
from service.usecases.context import Service
from service.usecases.modelling import models
from service.usecases.rating.quotes import QuoteOptions, rater
from service.usecases.results import BatchItem, Problem
from service.usecases.together import Pace, each
from service.usecases.values import Id

# Batches take turns: on threads side by side, each would cost twice as much.
_IN_TURN = Pace(most=1, patience_seconds=0.5)
_Rated = tuple[str, QuoteFields | None, Problem | None]


class BatchRequest(QuoteOptions):
    policy_ids: list[Id] = Field(min_length=1, max_length=1000)


class Asked(NamedTuple):
    """One request for a stored policy's quote."""

    policy_id: str
    options: QuoteOptions
    admit: Callable[[Query], None] | None = None  # refuses a caller who has yet to be checked


async def one(service: Service, name: str, asked: Asked) -> bytes:
    """The JSON of a `Quote`, which is recorded nowhere. Those that wait at the same time share one read."""
    serve = partial(service.quick.run, _quote_all, service, name, one_state=True)
    return await service.together.join(("quote", name), serve, asked)


def _quote_all(
    query: Query, service: Service, name: str, group: list[Asked]
) -> list[bytes | BonusMalusError]:
    of_keys, write, rate = cache(query), fields_adapter().serializer.to_json, None

    def answer(asked: Asked) -> bytes:
        nonlocal rate
        if asked.admit:  # first, since only a caller who is admitted may learn whether the portfolio exists
            asked.admit(of_keys)
        rate = rate or rater(query, service, portfolios.find(query, name), [x.policy_id for x in group])
        return write(rate(asked.policy_id, asked.options)[1])

    return each(group, answer)


async def batch(service: Service, name: str, request: BatchRequest) -> bytes:
    """The JSON of a `Page` of `items`."""

    async def serve(group: list[BatchRequest]) -> list[bytes]:
        return [await asyncio.to_thread(_page, service, name, *group)]

    return await service.together.join(("batch", name), serve, request, _IN_TURN)


def _rated(service: Service, name: str, request: BatchRequest) -> list[_Rated]:
    rated: list[_Rated] = []
    with portfolios.reading(service, name) as (connection, portfolio):
        query = query_of(connection)
        # A model or an `as_of` that does not suit refuses the whole batch.
        models.resolve(query, service, portfolio, request.model_version)
        portfolios.resolve_as_of(portfolio, request.as_of)
        rate = rater(query, service, portfolio, request.policy_ids)
        for policy_id in request.policy_ids:
            try:
                rated.append((policy_id, rate(policy_id, request)[1], None))
            except BonusMalusError as error:
                rated.append((policy_id, None, Problem(**problem_of(error))))
    return rated


def _page(service: Service, name: str, request: BatchRequest) -> bytes:
    write = fields_adapter().serializer.to_json
    written = [
        b'{"policy_id":%b,"quote":%b,"error":%b}'
        % (to_json(policy_id), write(fields) if fields else b"null", to_json(error) if error else b"null")
        for policy_id, fields, error in _rated(service, name, request)
    ]
    return b'{"items":[%b],"next_cursor":null}' % b",".join(written)


def items(service: Service, name: str, request: BatchRequest) -> list[BatchItem]:
    """One item for each id, in order, all from one state of the history and of the schedule of models."""
    return [
        BatchItem(policy_id=policy_id, quote=Quote.model_validate(fields) if fields else None, error=error)
        for policy_id, fields, error in _rated(service, name, request)
    ]
