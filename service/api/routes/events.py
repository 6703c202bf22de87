"""The route of the feed of events."""

from typing import Annotated

from fastapi import Query

from service.api.access import FILTERS, QUOTE
from service.api.routing import CurrentCaller, CurrentService, api_router
from service.usecases import events

router = api_router("Events")


@router.get("/v1/events", dependencies=[QUOTE, FILTERS])
async def list_events(
    service: CurrentService, caller: CurrentCaller, wanted: Annotated[events.EventFilter, Query()]
) -> events.EventPage:
    """Lists what has happened in the last 30 days, oldest first. Follow `next_cursor` to see each once."""
    return await events.follow(service, caller, wanted)
