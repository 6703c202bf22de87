"""What differs between two states of one policy's history, in words that a customer could be shown."""

import datetime as dt
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from typing import Literal

from pydantic import Field

from core.frozen import Frozen
from core.history.calendar import is_before
from core.history.periods import Claim, Period, When

Value = bool | int | float | dt.date | str | None
Kind = Literal[
    "period_added",
    "period_removed",
    "period_changed",
    "claim_added",
    "claim_removed",
    "claim_changed",
    "claim_counted",
    "group_changed",
    "method_corrected",
    "latest_period_changed",
]
_UNSEEN = "claim_details", "changed", "scale_version", "accepted"  # no user sends or sees these fields
_SEVERAL = {"factors": "factors.", "claims_by_type": "claims."}


class HistoryChange(Frozen):
    """One thing that differs from what a recorded quote was computed from."""

    code: Kind
    message: str
    period: When | None = None
    claim_id: str | None = None
    field: str | None = Field(None, description="With `before` and `after`, for a value that has changed.")
    before: Value = None
    after: Value = None


def _values(row: Period | Claim) -> dict[str, Value]:
    """Every field by name, with each factor and each type's count as a field of its own."""
    found: dict[str, Value] = {}
    for name in (field.name for field in fields(row) if field.name not in _UNSEEN):
        if name in _SEVERAL:
            found |= {_SEVERAL[name] + key: each for key, each in (getattr(row, name) or {}).items()}
        else:
            found[name] = getattr(row, name)
    return found


def _shown(value: Value) -> str:
    if value is None:
        return "not given"
    return (
        f"{value:.10g}"
        if isinstance(value, float)
        else str(value).lower()
        if isinstance(value, bool)
        else str(value)
    )


def _changed(
    old: Mapping[str, Value], new: Mapping[str, Value], period: When, claim_id: str | None = None
) -> Iterator[HistoryChange]:
    subject = f"period {period}" if claim_id is None else f"claim {claim_id}"
    for name in {**old, **new}:
        if (before := old.get(name)) != (after := new.get(name)):
            yield HistoryChange(
                code="period_changed" if claim_id is None else "claim_changed",
                message=f"`{name}` of {subject} was {_shown(before)}, and is now {_shown(after)}.",
                period=period,
                claim_id=claim_id,
                field=name,
                before=before,
                after=after,
            )


def _periods(then: Sequence[Period], now: Sequence[Period], quoted: When) -> Iterator[HistoryChange]:
    old, new = (
        {row.period: row for row in rows if not is_before(quoted, row.period)} for rows in (then, now)
    )
    for start in sorted(old.keys() | new.keys()):
        if start not in old:
            yield HistoryChange(code="period_added", message=f"Period {start} is new.", period=start)
        elif start not in new:
            yield HistoryChange(code="period_removed", message=f"Period {start} is gone.", period=start)
        else:
            yield from _changed(_values(old[start]), _values(new[start]), start)


def _listed(periods: Sequence[Period], quoted: When) -> Counter[tuple[When, Claim]]:
    earlier = (row for row in periods if is_before(row.period, quoted))
    return Counter((row.period, claim) for row in earlier for claim in row.claim_details)


def _claims(then: Sequence[Period], now: Sequence[Period], quoted: When) -> Iterator[HistoryChange]:
    """A claim is followed by its id. One with none can only come or go."""
    old, new = _listed(then, quoted), _listed(now, quoted)
    gone, come = list((old - new).elements()), list((new - old).elements())
    was = {claim.claim_id: (start, claim) for start, claim in gone if claim.claim_id is not None}
    for start, claim in come:
        if claim.claim_id is not None and (earlier := was.get(claim.claim_id)):
            gone.remove(earlier)
            before = _values(earlier[1]) | {"period": earlier[0]}
            yield from _changed(before, _values(claim) | {"period": start}, start, claim.claim_id)
        else:
            yield _whole("claim_added", start, claim, "is new")
    for start, claim in gone:
        yield _whole("claim_removed", start, claim, "is gone")


def _whole(code: Kind, period: When, claim: Claim, fate: str) -> HistoryChange:
    name = "A claim" if claim.claim_id is None else f"Claim {claim.claim_id}"
    message = f"{name} of {claim.date or f'period {period}'} {fate}."
    return HistoryChange(code=code, message=message, period=period, claim_id=claim.claim_id)


def differences(then: Sequence[Period], now: Sequence[Period], quoted: When) -> list[HistoryChange]:
    """Lists what differs in the claims before the quoted period, and in the periods up to it."""
    return [*_claims(then, now, quoted), *_periods(then, now, quoted)]
