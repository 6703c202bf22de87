"""The scale that a billed level belongs to, the fields that a change set, and exposures by their term's year.

The rules are written out here, and not imported, so that this migration stays as it was released.
"""

import calendar
import datetime as dt
import json
import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"

_EPOCH = dt.date(1970, 1, 1).toordinal()
_AT_ONCE = 50_000


def upgrade() -> None:
    op.add_column("periods", sa.Column("scale_version", sa.Integer(), nullable=True))
    op.add_column("periods", sa.Column("changed", sa.Text(), nullable=True))
    op.create_index("ix_audit_time", "audit", ["portfolio", "at"])
    for number, text, active, schedule in _rows(
        "SELECT id, definition, active_version, schedule FROM portfolios"
    ):
        definition = json.loads(text)
        # With a column of exposures, nothing tells one that was stated from one that the dates gave.
        by_dates = bool(definition["columns"].get("start") and not definition["columns"].get("exposure"))
        scales = _scales(number, json.loads(schedule) if schedule else [(active, None)] if active else [])
        for rows in _policies(number) if by_dates or scales else ():
            changes = [
                {
                    "id": number,
                    "policy": row.policy_id,
                    "period": row.period,
                    "exposure": exposure,
                    "scale": scale,
                }
                for term, row in _with_terms(rows)
                for exposure in [_exposure(row, term) if by_dates else row.exposure]
                for scale in [next((x for x, until in scales if row.billed_level and term < until), None)]
                if scale or exposure != row.exposure
            ]
            if changes:
                key = "portfolio_id = :id AND policy_id = :policy AND period = :period"
                sql = f"UPDATE periods SET exposure = :exposure, scale_version = :scale WHERE {key}"
                op.get_bind().execute(sa.text(sql), changes)


def _rows(sql: str, **values: Any) -> Sequence[Any]:
    return op.get_bind().execute(sa.text(sql), values).all()


def _scales(number: int, schedule: Sequence[tuple[int, int | None]]) -> list[tuple[int, float]]:
    """The scheduled models that have a scale, each with the start of the first term that it does not rate."""
    found, ends = [], [*(start or 0 for _, start in schedule[1:]), math.inf]
    sql = "SELECT CAST(document AS TEXT) FROM models WHERE portfolio_id = :id AND version = :version"
    for (version, _), until in zip(schedule, ends, strict=False):
        ((document,),) = _rows(sql, id=number, version=version)
        if (json.loads(document).get("rules") or {}).get("scale"):
            found.append((version, until))
    return found


def _policies(number: int) -> Iterator[Sequence[Any]]:
    """Reads, some at a time, the periods of each policy that has a `term_end` or a level."""
    own, after = "FROM periods WHERE portfolio_id = :id AND policy_id > :after", ""
    wanted = f"SELECT policy_id {own} AND (term_end IS NOT NULL OR billed_level IS NOT NULL)"
    names = "policy_id, period, last_day, term_end, cancelled, exposure, billed_level"
    while ids := _rows(f"{wanted} ORDER BY 1 LIMIT {_AT_ONCE}", id=number, after=after):
        sql = f"SELECT {names} {own} AND policy_id <= :last ORDER BY 1, 2"
        yield _rows(sql, id=number, after=after, last=ids[-1][0])
        after = ids[-1][0]


def _is_open(start: int, last: int) -> bool:
    return last - start >= 50 * 365 + 12


def _with_terms(rows: Sequence[Any]) -> Iterator[tuple[int, Any]]:
    """Gives each period with the start of its term."""
    for _, periods in groupby(rows, lambda row: row.policy_id):
        term, last = 0, -math.inf
        for row in periods:
            term = row.period if row.period > last else term
            ends = [
                row.last_day,
                None if row.term_end is None or _is_open(row.period, row.term_end) else row.term_end,
            ]
            last = max(last, row.period, *(end for end in ends if end is not None))
            last = -math.inf if row.cancelled else last  # which ends its term
            yield term, row


def _exposure(row: Any, term: int) -> float:
    """A mid-term period whose dates gave its exposure counted the year from its own start, not its term's."""
    days, first = row.last_day - row.period + 1, dt.date.fromordinal(term + _EPOCH)
    year = 365 + calendar.isleap(first.year + (first.month > 2))
    other = 365 + 366 - year
    is_off = (
        term < row.period
        and not _is_open(row.period, row.last_day)
        and math.isclose(row.exposure, days / other, rel_tol=1e-12)
    )
    return float(days / year if is_off else row.exposure)
