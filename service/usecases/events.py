"""Reading the feed of events, and waiting for the next."""

import asyncio
import datetime as dt
import time

from pydantic import Field

from core.frozen import Frozen
from service.errors import Gone
from service.store.database import Database
from service.store.tables import events
from service.store.tables.events import Event
from service.usecases import portfolios
from service.usecases.access import limits
from service.usecases.context import Caller, Service
from service.usecases.values import Slug, cursor_number

KEPT = dt.timedelta(days=30)
_LOOK_SECONDS = 0.2


class EventFilter(Frozen):
    """Which events are wanted."""

    after: str | None = Field(
        None, max_length=200, description="The last `next_cursor`. Without it, the feed starts at its oldest."
    )
    portfolio: Slug | None = None
    limit: int = Field(100, ge=1, le=1000)
    wait: float = Field(0, ge=0, le=60, description="If there is no event yet, wait up to this many seconds.")


class EventPage(Frozen):
    """The next events, oldest first."""

    items: list[Event]
    next_cursor: str = Field(description="Send it as `after` next time, also if there were no items.")


def publish(database: Database) -> None:
    """Lets readers see the events that have been committed."""
    with database.read() as connection:
        if not events.any_unpublished(connection):
            return
    with database.write(lane="events") as connection:
        events.publish(connection)


def _read(service: Service, after: int, limit: int, among: frozenset[str] | None) -> EventPage:
    publish(service.database)
    with service.database.read() as connection:
        if 0 < after < events.mark(connection, events.EXPIRED):
            raise Gone(
                "cursor_expired",
                f"Events after the cursor {after} are gone, since each is kept for {KEPT.days} days. "
                "Read again without `after`, and list the quotes and jobs that you may have missed.",
            )
        items = events.after(connection, after, limit, among)
        # After the last page the cursor steps over other portfolios' events, so that it does not expire.
        last = (
            items[-1].id if len(items) == limit else max(after, events.mark(connection, events.PUBLISHED), 1)
        )
    return EventPage(items=items, next_cursor=str(last))


def _portfolios(service: Service, caller: Caller, name: str | None) -> frozenset[str] | None:
    if name is None:
        return caller.portfolios
    limits.require_portfolio(caller, name)
    with portfolios.reading(service, name):  # a misspelt name would give an empty feed for ever
        return frozenset([name])


async def follow(service: Service, caller: Caller, wanted: EventFilter) -> EventPage:
    """The events after the cursor, of the caller's portfolios. It holds no thread while it waits for one."""
    after, deadline = cursor_number(wanted.after or None) or 0, time.monotonic() + wanted.wait
    among = await asyncio.to_thread(_portfolios, service, caller, wanted.portfolio)
    while True:
        page = await asyncio.to_thread(_read, service, after, wanted.limit, among)
        if page.items or (left := deadline - time.monotonic()) <= 0 or service.draining.is_set():
            return page
        after = int(page.next_cursor)
        await asyncio.sleep(min(left, _LOOK_SECONDS))
