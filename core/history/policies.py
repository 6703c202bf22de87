"""One policy at a time: its history out of the tables, and in the whole numbers that the engine reads."""

import datetime as dt
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from operator import attrgetter
from typing import Any

import numpy as np
import polars as pl

from core.errors import InputError
from core.history.calendar import LAST_DAY, NEVER, NUMBERS, Calendar
from core.history.definition import Definition
from core.history.fields import CLAIM_FIELDS, PERIOD_FIELDS, Claim, Period, When
from core.history.periods import (
    OPTIONAL_PERIOD_SCHEMA,
    History,
    PlacedClaim,
    PolicyHistory,
    factor_column,
    period_schema,
    type_column,
)
from core.history.timeline import UNKNOWN, Bill, Loss, Span, StoredPolicy, Timeline, Unmatched, resolve
from core.numerics.arrays import Ints
from core.numerics.masks import Value
from core.text import level_key

_OF_PERIOD = ["period", "exposure", "claims", "end", *PERIOD_FIELDS]
_claim_cells = attrgetter(*CLAIM_FIELDS)


def policies_of(history: History, definition: Definition) -> dict[str, PolicyHistory]:
    """Each policy's periods, in the table's order and with their claims, and its unmatched claims."""
    found: dict[str, PolicyHistory] = defaultdict(lambda: PolicyHistory([]))
    details: dict[tuple[str, When], list[Claim]] = defaultdict(list)
    for row in () if history.claims is None else history.claims.iter_rows(named=True):
        claim = Claim(**{name: row[name] for name in CLAIM_FIELDS if row.get(name) is not None})
        if row["period"] is None:
            found[row["policy_id"]].unmatched += (PlacedClaim(row["moment"], claim),)
        else:
            details[row["policy_id"], row["period"]].append(claim)
    factors = [(name, factor_column(name)) for name in definition.factors]
    names = [name for name in _OF_PERIOD if name in history.periods.columns]
    for row in history.periods.iter_rows(named=True):
        period = Period(
            **{name: row[name] for name in names if row[name] is not None},
            factors={name: row[column] for name, column in factors},
            claims_by_type={name: row[type_column(name)] for name in definition.type_columns} or None,
            claim_details=tuple(details.get((row["policy_id"], row["period"]), ())),
        )
        found[row["policy_id"]].periods.append(period)
    return dict(found)


def history_of(policies: Mapping[str, Sequence[Period]], definition: Definition) -> History:
    """The tables of some policies' periods and of the claims in them. It undoes `policies_of`."""
    ids = [name for name, periods in policies.items() for _ in periods]
    periods = [period for own in policies.values() for period in own]
    schema = period_schema(definition) | OPTIONAL_PERIOD_SCHEMA
    columns = {name: list(map(attrgetter(name), periods)) for name in _OF_PERIOD if name in schema}
    columns |= {factor_column(name): [x.factors.get(name) for x in periods] for name in definition.factors}
    for name in definition.type_columns:
        columns[type_column(name)] = [(x.claims_by_type or {}).get(name, 0) for x in periods]
    listed = [
        (name, period.period, *_claim_cells(claim))
        for name, period in zip(ids, periods, strict=True)
        for claim in period.claim_details
    ]
    of_claims = {"policy_id": pl.String(), "period": schema["period"]}
    of_claims |= {name: each.kind.dtype for name, each in CLAIM_FIELDS.items()}
    return History(
        pl.DataFrame(columns | {"policy_id": ids}, schema), pl.DataFrame(listed, of_claims, orient="row")
    )


ScaleOf = Callable[[int], str | None]  # gives the scale of a model's version, as JSON
_ALL_MATCHED = Unmatched()
_START = attrgetter("period")


def stored_policy(
    history: PolicyHistory, calendar: Calendar, policy: Value = None, scale_of: ScaleOf | None = None
) -> StoredPolicy:
    """Reads one policy, whose periods may be in any order. Periods that overlap are refused."""
    spans: list[Span] = []
    claims: list[Loss] = []
    for row in sorted(history.periods, key=_START):
        span = _span(row, calendar, scale_of)
        if spans and span.start <= spans[-1].end:
            raise _overlap(spans[-1].row, row)
        if listed := row.claim_details:
            in_order = sorted(listed, key=claim_order) if len(listed) > 1 else listed
            claims += [_loss(claim, len(spans), span, calendar) for claim in in_order]
        spans.append(span)
    if not (claims or history.unmatched):
        return StoredPolicy(calendar, policy, spans, [], _ALL_MATCHED)
    accidents = dict[str, int]()
    for place, loss in enumerate(claims):
        if name := loss.source.accident_id:
            loss.accident = accidents.setdefault(name, place)
    unmatched, reports = _ALL_MATCHED, [loss.reported for loss in claims]
    if strays := history.unmatched:
        unmatched = Unmatched(len(strays), max(calendar.day(each.moment) for each in strays), strays)
        reports += [(each.claim.reported or dt.date.min).toordinal() for each in strays]
    return StoredPolicy(calendar, policy, spans, claims, unmatched, max(reports))


def _span(row: Period, calendar: Calendar, scale_of: ScaleOf | None) -> Span:
    start = calendar.day(row.period)
    if calendar.dated:
        span = Span(start, row.end.toordinal() if row.end else LAST_DAY, row.exposure, row, row.claims)
        if row.term_end:
            span.term_end = row.term_end.toordinal()
    else:
        span = Span(start, start + calendar.shortest_year - 1, row.exposure, row, row.claims)
    if row.amount is not None:
        span.amount = row.amount
    if row.claims_by_type:
        span.claims_by_type = [(level_key(name), count) for name, count in row.claims_by_type.items()]
    if row.billed_coefficient is not None or row.billed_level is not None:
        scale = scale_of(row.scale_version) if scale_of and row.scale_version else None
        span.bill = Bill(row.billed_coefficient or UNKNOWN, row.billed_level, scale, row.accepted)
    span.external, span.cancelled = row.external, row.cancelled
    return span


# What sorts a period's claims: time, then all else that rating reads, and only then their ids. Each field has
# what stands for an unknown value. The order decides which claims a count that is too low holds.
_ORDER: dict[str, Any] = {
    "date": dt.date.min,
    "fault_share": 1.0,
    "cost": -1.0,
    "type": "",
    "reported": dt.date.min,
    "waived": False,
    "accident_id": "",
    "severe": -1.0,
    "claim_id": "",
}
_HIGHEST_FIRST = "fault_share", "cost", "severe"


def claim_order(claim: Claim) -> list[Any]:
    """The key that sorts one period's claims."""
    key = []
    for name, unknown in _ORDER.items():
        value = unknown if (given := getattr(claim, name)) is None else given
        key.append(-value if name in _HIGHEST_FIRST else level_key(value) if name == "type" else value)
    return key


def claims_in_order(listed: pl.DataFrame) -> Ints:
    """The places of a table's claims, sorted by their period's `row` and then as by `claim_order`."""
    keys = {
        name: listed[name].cast(type(unknown)).fill_null(unknown)
        for name, unknown in _ORDER.items()
        if name in listed.columns and listed[name].count()
    }
    if "type" in keys:
        keys["type"] = keys["type"].replace({name: level_key(name) for name in keys["type"].unique()})
    falling = [False, *(name in _HIGHEST_FIRST for name in keys)]
    order = listed.select(pl.arg_sort_by("row", *keys.values(), descending=falling, maintain_order=True))
    return order.to_series().to_numpy().astype(np.intp)


def _loss(claim: Claim, place: int, span: Span, calendar: Calendar) -> Loss:
    date = calendar.day(claim.date) if claim.date else -NEVER
    day, amount = min(max(date, span.start), span.end), claim.cost or 0.0
    fault = 1.0 if claim.fault_share is None else claim.fault_share
    reported, kind = (
        claim.reported.toordinal() if claim.reported else -NEVER,
        claim.type and level_key(claim.type),
    )
    cost, severe = (UNKNOWN if x is None else float(x) for x in (claim.cost, claim.severe))
    return Loss(place, day, 1, True, amount, cost, fault, reported, kind, severe, claim.waived, -1, claim)


def _overlap(earlier: Period, later: Period) -> InputError:
    if earlier.period == later.period:
        return InputError("duplicate_period", f"The history has period {later.period} twice: keep one.")
    return InputError(
        "overlapping_periods",
        f"The period from {earlier.period} ends on {earlier.end}, but the next starts on "
        f"{later.period}: end it the day before.",
    )


def years(first: int, claims: Sequence[int | tuple[Claim, ...] | None]) -> Timeline:
    """A timeline of whole numbered years, for examples.

    Each has a count or a list of claims, or is missing.
    """
    periods = [
        Period(year, 1.0, own) if isinstance(own, int) else Period(year, 1.0, len(own), claim_details=own)
        for year, own in enumerate(claims, first)
        if own is not None
    ]
    return resolve(stored_policy(PolicyHistory(periods), NUMBERS), NEVER)
