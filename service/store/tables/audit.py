"""The audit trail. An entry is written in the transaction of the change that it tells of."""

import datetime as dt
from collections.abc import Collection, Generator, Mapping
from typing import Any

import sqlalchemy as sa

from core.frozen import Frozen
from service.store.database import Connection, insert_many, streamed
from service.store.schema import audit, now

# The actions by which a call changes one policy's periods or claims.
LIVE_WRITES = (
    *("period_stored", "period_deleted", "claim_stored", "claim_withdrawn"),
    *("policy_stored", "policy_changed", "policy_cancelled", "policy_reinstated", "policy_deleted"),
    *("quote_accepted", "terms_corrected"),
)


class AuditEntry(Frozen):
    """One change, with who made it and when."""

    id: int
    at: dt.datetime
    actor: str
    action: str
    portfolio: str | None
    policy_id: str | None
    detail: dict[str, Any]


def add(
    connection: Connection,
    actor: str,
    action: str,
    portfolio: str | None = None,
    policy_id: str | None = None,
    **detail: Any,
) -> int:
    values = {
        "actor": actor,
        "action": action,
        "portfolio": portfolio,
        "policy_id": policy_id,
        "detail": detail,
    }
    entry: int = connection.execute(audit.insert().returning(audit.c.id), values).scalar_one()
    return entry


def add_many(
    connection: Connection, actor: str, action: str, portfolio: str, details: Mapping[str, dict[str, Any]]
) -> None:
    """Adds an entry for each of many policies, with its own detail."""
    same = {"at": now(), "actor": actor, "action": action, "portfolio": portfolio}
    insert_many(connection, audit, [same | {"policy_id": x, "detail": own} for x, own in details.items()])


def latest(
    connection: Connection, before: int | None, limit: int, among: Collection[str] | None, **equal: Any
) -> Generator[AuditEntry]:
    statement = sa.select(audit).filter_by(
        **{name: value for name, value in equal.items() if value is not None}
    )
    if among is not None:
        statement = statement.where(audit.c.portfolio.in_(among))
    if before is not None:
        statement = statement.where(audit.c.id < before)
    return streamed(connection, statement.order_by(audit.c.id.desc()).limit(limit), AuditEntry)


def written_after(connection: Connection, portfolio: str, instant: dt.datetime) -> list[str]:
    """The policies that a live call has written since then, unless the whole history was deleted later."""
    since = audit.c.portfolio == portfolio, audit.c.at > instant
    emptied = connection.scalar(
        sa.select(sa.func.max(audit.c.id)).where(*since, audit.c.action == "history_deleted")
    )
    written = audit.c.action.in_(LIVE_WRITES), audit.c.policy_id.is_not(None), audit.c.id > (emptied or 0)
    return list(connection.scalars(sa.select(audit.c.policy_id).where(*since, *written).distinct()))


def forget(
    connection: Connection, portfolio: str, policy_id: str | None, quote_ids: Collection[str] = ()
) -> int:
    """Keeps who did what and when, and drops whom it was about: one policy, or all.

    A newcomer's quote was decided before the policy had an id, so those entries are found by `quote_ids`.
    """
    decided = audit.c.policy_id.is_(None) & (audit.c.action == "quote_decided")
    if policy_id is None:
        about = audit.c.policy_id.is_not(None) | decided
    else:
        own = audit.c.detail["quote_id"].as_string().in_(quote_ids)
        about = (audit.c.policy_id == policy_id) | (decided & own if quote_ids else sa.false())
    statement = audit.update().where(audit.c.portfolio == portfolio, about)
    return connection.execute(statement.values(policy_id=None, detail={})).rowcount
