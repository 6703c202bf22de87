"""The feed of events. An event is written in the transaction of its cause, and given its id afterwards.

PostgreSQL commits rows in another order than it numbers them, so a reader who followed the rows' own numbers
would step over one that commits late. Instead `publish` gives ids to committed events, one caller at a time.
An id is the time of that in microseconds, or one more than the last. So a database that is restored from a
backup repeats no id, and readers' cursors still work.
"""

import datetime as dt
import time
from collections.abc import Collection, Mapping
from typing import Literal

import sqlalchemy as sa
from pydantic import Field

from core.frozen import Frozen
from service.store.database import Connection, clock, is_sqlite, lock, put, records, upsert
from service.store.schema import events, feed_marks, stale_quotes

EventType = Literal[
    "job_finished", "model_activated", "quote_decided", "quote_accepted", "quote_stale", "terms_corrected"
]
# The marks: the last id that was given, the last that has expired, and the last that the webhook took.
PUBLISHED, EXPIRED, SENT = "published", "expired", "sent"
_AT_ONCE = 5000
_UNPUBLISHED = sa.select(events.c.position).where(events.c.id.is_(None)).order_by(events.c.position)
_MARK = sa.select(feed_marks.c.event_id).where(feed_marks.c.name == sa.bindparam("name"))


class Event(Frozen):
    """Something that happened. Read the thing that it names to learn more."""

    id: int = Field(description="It grows from each event to the next, with gaps.")
    at: dt.datetime
    type: EventType
    portfolio: str
    data: dict[str, str | int | list[str] | None] = Field(description="Ids alone.")


def add(connection: Connection, kind: EventType, portfolio: str, **ids: str | int | list[str] | None) -> None:
    """Writes an event. If it is about a policy, give `policy_id`, by which an erasure finds it."""
    add_many(connection, kind, portfolio, [ids])


def add_many(
    connection: Connection,
    kind: EventType,
    portfolio: str,
    each: Collection[dict[str, str | int | list[str] | None]],
) -> None:
    """Writes an event of one type for each set of ids."""
    same = {"type": kind, "portfolio": portfolio}
    if rows := [same | {"policy_id": ids.get("policy_id"), "data": ids} for ids in each]:
        connection.execute(events.insert(), rows)
        # SQLite's writer is alone, so it can give the ids itself, and no reader need wait to write.
        while is_sqlite(connection) and publish(connection) == _AT_ONCE:
            pass


def add_stale(connection: Connection, portfolio: str, policies: Mapping[str, str]) -> int:
    """Writes `quote_stale` for the quotes that never had one, and counts them. `policies` is by quote."""
    if not (
        rows := [{"quote_id": x, "portfolio": portfolio, "policy_id": policies[x]} for x in sorted(policies)]
    ):
        return 0
    statement = upsert(connection, stale_quotes).on_conflict_do_nothing().returning(stale_quotes.c.quote_id)
    new = sorted(connection.scalars(statement, rows), key=lambda x: (policies[x], x))
    add_many(connection, "quote_stale", portfolio, [{"policy_id": policies[x], "quote_id": x} for x in new])
    return len(new)


def any_unpublished(connection: Connection) -> bool:
    return connection.scalar(_UNPUBLISHED.limit(1)) is not None


def publish(connection: Connection) -> int:
    """Gives ids to the oldest events that have none, and returns how many it gave."""
    lock(connection, "events")
    # A row that is locked is being erased.
    waiting = connection.scalars(_UNPUBLISHED.limit(_AT_ONCE).with_for_update(skip_locked=True)).all()
    if waiting:
        first = max(mark(connection, PUBLISHED) + 1, time.time_ns() // 1000)
        rows = [{"row": position, "id": first + n} for n, position in enumerate(waiting)]
        connection.execute(events.update().where(events.c.position == sa.bindparam("row")), rows)
        put(connection, feed_marks, name=PUBLISHED, event_id=rows[-1]["id"])
    return len(waiting)


def mark(connection: Connection, name: str) -> int:
    """The id of the event that a mark stands at, or 0 before the first."""
    return connection.scalar(_MARK, {"name": name}) or 0


def after(connection: Connection, event_id: int, limit: int, among: Collection[str] | None) -> list[Event]:
    """The events that follow an id, oldest first, of some portfolios or of all."""
    statement = sa.select(*(events.c[name] for name in Event.model_fields)).where(events.c.id > event_id)
    if among is not None:
        statement = statement.where(events.c.portfolio.in_(among))
    return records(connection, statement.order_by(events.c.id).limit(limit), Event)


def _is_free_for(connection: Connection, token: str) -> sa.ColumnElement[bool]:
    return sa.or_(feed_marks.c.lease == token, feed_marks.c.lease_until <= clock(is_sqlite(connection)))


def may_send(connection: Connection, token: str) -> bool:
    """Whether an event waits for the webhook, and no other sender holds the lease."""
    taken = sa.select(feed_marks.c.name).where(feed_marks.c.name == SENT, ~_is_free_for(connection, token))
    return bool(after(connection, mark(connection, SENT), 1, None)) and connection.scalar(taken) is None


def lease_sending(connection: Connection, token: str, seconds: float, sent: int) -> Event | None:
    """Takes or renews the webhook's lease, and moves its mark up to `sent`. Returns the next event to send.

    It returns None, and changes nothing, while another sender holds the lease.
    """
    lease = {"lease": token, "lease_until": clock(is_sqlite(connection)) + seconds}
    furthest = sa.case((feed_marks.c.event_id < sent, sent), else_=feed_marks.c.event_id)
    statement = upsert(connection, feed_marks).values(name=SENT, event_id=sent, **lease)
    taken = statement.on_conflict_do_update(
        index_elements=["name"], set_=lease | {"event_id": furthest}, where=_is_free_for(connection, token)
    )
    last = connection.scalar(taken.returning(feed_marks.c.event_id))
    return None if last is None else next(iter(after(connection, last, 1, None)), None)


def expire(connection: Connection, before: dt.datetime) -> None:
    """Deletes the events that are older than this, but none that follows one which is kept."""
    lock(connection, "events")
    kept = connection.scalar(
        sa.select(events.c.id).where(events.c.id > 0, events.c.at >= before).order_by(events.c.id).limit(1)
    )
    old = events.c.id < (kept or mark(connection, PUBLISHED) + 1)
    if last := connection.scalar(sa.select(sa.func.max(events.c.id)).where(old)):
        connection.execute(events.delete().where(old))
        put(connection, feed_marks, name=EXPIRED, event_id=last)


def erase(
    connection: Connection, portfolio: str, policy_id: str | None, quote_ids: Collection[str] = ()
) -> None:
    """Deletes the events about one policy, or all of a portfolio's, and the memory of its stale quotes.

    `quote_ids` finds those from before a newcomer had a policy.
    """
    about = {"portfolio": portfolio} | ({} if policy_id is None else {"policy_id": policy_id})
    for table in events, stale_quotes:
        connection.execute(table.delete().filter_by(**about))
    if quote_ids:
        own = events.c.policy_id.is_(None), events.c.data["quote_id"].as_string().in_(quote_ids)
        connection.execute(events.delete().where(events.c.portfolio == portfolio, *own))
