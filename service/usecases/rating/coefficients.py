"""Stored policies' quotes as JSON, singly and in batches: the reads that must be fast."""

import asyncio
from collections.abc import Callable, Generator
from contextlib import closing
from functools import partial
from typing import NamedTuple

from pydantic import Field
from pydantic_core import to_json

from core.errors import BonusMalusError, InputError
from core.history.periods import When
from core.limits import MOST_BATCH_BYTES, NotBrief, expect
from core.rating.answers import Quote, QuoteFields, quote_json
from core.rating.engine import Rating
from core.rating.explaining import quote_fields
from service.errors import problem_of
from service.store.database import Query, query_of
from service.usecases import portfolios
from service.usecases.access.keys import Holders
from service.usecases.context import Service
from service.usecases.modelling import models
from service.usecases.rating.quotes import QuoteOptions, rater
from service.usecases.results import BatchItem, Problem
from service.usecases.together import Pace, Unanswered, each
from service.usecases.values import Id

# Batches take turns: on threads side by side, each would cost twice as much.
_IN_TURN = Pace(most=1, patience_seconds=0.5)
_Rated = tuple[str, QuoteFields | None, Problem | None]
_NO_ROOM = f"The answer has reached {MOST_BATCH_BYTES // 2**20} MiB. Ask for this policy in another batch."
_FULL = Problem(**problem_of(InputError("answer_too_large", _NO_ROOM)))


class BatchRequest(QuoteOptions):
    policy_ids: list[Id] = Field(min_length=1, max_length=1000)


class Asked(NamedTuple):
    """One request for a stored policy's quote."""

    policy_id: str
    options: QuoteOptions
    admit: Callable[[Holders], None] | None = None  # refuses a caller who has yet to be checked


async def one(service: Service, name: str, asked: Asked) -> bytes:
    """The JSON of a `Quote`, which is recorded nowhere. Those that wait at the same time share one read."""
    serve = partial(service.quick.run, _quote_all, service, name, one_state=True)
    try:
        return await service.together.join(("quote", name), serve, asked)
    except NotBrief:  # its caller has been admitted
        return await asyncio.to_thread(_quote_alone, service, name, asked)


def _quote_alone(service: Service, name: str, asked: Asked) -> bytes:
    with portfolios.reading(service, name) as (connection, portfolio):
        rate = rater(query_of(connection), service, portfolio, [asked.policy_id])
        return quote_json(quote_fields(*rate(asked.policy_id, asked.options)))


def _quote_all(query: Query, service: Service, name: str, group: list[Asked]) -> list[bytes | Unanswered]:
    holders, rate = Holders(query, service.settings), None

    def admitted(asked: Asked) -> Asked:
        if asked.admit:
            asked.admit(holders)
        return asked

    def rated(asked: Asked) -> tuple[Rating, When | None]:
        nonlocal rate  # made here, since only a caller who is admitted may learn whether the portfolio exists
        rate = rate or rater(query, service, portfolios.find(query, name), [x.policy_id for x in group])
        return rate(asked.policy_id, asked.options)

    fields = each(each(each(group, admitted), rated), lambda found: quote_fields(*found))
    return [x if isinstance(x, Unanswered) else quote_json(x) for x in fields]


async def batch(service: Service, name: str, request: BatchRequest) -> bytes:
    """The JSON of a `Page` of `items`."""

    async def serve(group: list[BatchRequest]) -> list[bytes]:
        return [await asyncio.to_thread(_page, service, name, *group)]

    return await service.together.join(("batch", name), serve, request, _IN_TURN)


def _rated(service: Service, name: str, request: BatchRequest) -> Generator[_Rated]:
    with portfolios.reading(service, name) as (connection, portfolio):
        query = query_of(connection)
        # A model or an `as_of` that does not suit refuses the whole batch.
        models.resolve(query, service, portfolio, request.model_version)
        portfolios.resolve_as_of(portfolio, request.as_of)
        rate = rater(query, service, portfolio, request.policy_ids)
        for policy_id in request.policy_ids:
            try:
                expect()
                yield policy_id, quote_fields(*rate(policy_id, request)), None
            except BonusMalusError as error:
                yield policy_id, None, Problem(**problem_of(error))


def _page(service: Service, name: str, request: BatchRequest) -> bytes:
    size, written = 0, list[bytes]()

    def item(policy_id: str, fields: QuoteFields | None, error: Problem | None) -> bytes:
        quote, problem = quote_json(fields) if fields else b"null", to_json(error) if error else b"null"
        return b'{"policy_id":%b,"quote":%b,"error":%b}' % (to_json(policy_id), quote, problem)

    with closing(_rated(service, name, request)) as rated:
        for one in rated:
            written.append(item(*one))
            if (size := size + len(written[-1])) > MOST_BATCH_BYTES:
                break
    written += [item(policy_id, None, _FULL) for policy_id in request.policy_ids[len(written) :]]
    return b'{"items":[%b],"next_cursor":null}' % b",".join(written)


def items(service: Service, name: str, request: BatchRequest) -> list[BatchItem]:
    """One item for each id, in order, all from one state of the history and of the schedule of models."""
    return [
        BatchItem(policy_id=policy_id, quote=Quote.model_validate(fields) if fields else None, error=error)
        for policy_id, fields, error in _rated(service, name, request)
    ]
