"""What belongs to a term and not to one period: its bill, that bill's scale, and the length of its year.

Every write of periods ends in `_settled`, with the policies as they are about to be stored: a file's through
`settled_table`, and a live call's through `settled_policy`.
"""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from core.errors import Notice
from core.history.definition import Definition
from core.history.fields import BILL_FIELDS, SENT_BILL
from core.history.life.terms import Spans
from core.history.periods import OPTIONAL_PERIOD_SCHEMA, Period, When
from core.numerics.arrays import Bools, Floats, Ints
from core.rating.entries import Entries, version_for
from core.text import level_key
from service.store.days import to_day

SETTLED = ("exposure", *BILL_FIELDS)
Values = NDArray[Any]  # objects, with None for no value


@dataclass(frozen=True)
class _Cover:
    """Whole policies, before a write or after it."""

    spans: Spans
    exposure: Floats
    values: Mapping[str, Values]  # those of the bill and its scale that are in use


class Overruled(NamedTuple):
    """A term that was given two bills."""

    policy_id: str | None
    term: When
    lost: object
    kept: object
    was_accepted: bool = False  # the lost one was an accepted quote, and not a second bill of the same write


def _has(values: Values) -> Bools:
    return np.not_equal(values, np.array(None))  # type: ignore[no-any-return]


def _is_near(values: Floats, other: Floats | float, share: float = 1e-12) -> Bools:
    return np.abs(values - other) <= share * values


def _last_begun(old: Spans, new: Spans, days: Ints) -> tuple[Ints, Bools]:
    """For a day of each new period, the last old one that began by then, and whether the two overlap."""
    row = np.searchsorted(old.on_line(old.start), new.on_line(days), "right") - 1
    return row, (row >= 0) & (old.on_line(old.end)[row] >= new.on_line(new.start))


def _exposures(new: _Cover, old: _Cover, left: Bools) -> Floats:
    """Lets the dates give each exposure that was `left` to them in this write, or that they gave before."""
    if len(old.exposure) and not left.all():
        row, overlaps = _last_begun(old.spans, new.spans, new.spans.start)
        daily, before = (each.exposure / (each.spans.end - each.spans.start + 1) for each in (new, old))
        # A part that is cut off a period earns what that did in a day; off an open one, a year in each year.
        is_part = _is_near(daily, before[row]) | (old.spans.is_open[row] & _is_near(daily, 1 / 365.5, 0.002))
        left = left | (overlaps & is_part & _is_near(old.exposure, old.spans.exposure_by_dates)[row])
    return np.where(left, new.spans.exposure_by_dates, new.exposure)


def _one_bill(spans: Spans, values: Values, written: Bools) -> tuple[Values, Ints]:
    """Gives a term's periods the last value that the write gave them, or else the last that they have.

    It also returns the rows whose value was overruled.
    """
    counts = _has(values) & (written | (spans.last_in_term(written) < 0))
    bills = np.append(values, np.array(None))[spans.last_in_term(counts)]
    return bills, np.flatnonzero(counts & (values != bills))


def _repeats(name: str, sent: Any, accepted: Any) -> bool:
    """Whether a bill that is sent is the accepted one: a coefficient, to its decimals and at least two."""
    if sent is None or accepted is None:
        return sent is accepted
    if name == "billed_level":
        numbers = [Decimal(x) for x in (sent, accepted) if re.fullmatch(r"[0-9]+(\.[0-9]+)?", x)]
        return level_key(sent) == level_key(accepted) or (len(numbers) == 2 and numbers[0] == numbers[1])
    decimals = max(-int(Decimal(str(sent)).as_tuple().exponent), 2)
    return bool(abs(sent - accepted) <= 0.5 * 10.0**-decimals + 1e-12)


def _keep_accepted(
    new: _Cover, old: _Cover, marks: Mapping[str, Bools], found: dict[str, Values]
) -> list[tuple[int, object, object, bool]]:
    """Keeps in `found` each accepted bill whose term still starts on its day, unless the write gives another.

    Returns those that are replaced: the term's first row, the old bill and the new.
    """
    spans, nothing = new.spans, np.full(len(new.exposure), None)
    found["accepted"] = nothing
    if not len(old.exposure) or "accepted" not in old.values:
        return []
    row, _ = _last_begun(old.spans, spans, spans.start[spans.first])
    same_day = old.spans.on_line(old.spans.start)[row] == spans.on_line(spans.start[spans.first])
    was = same_day & (old.spans.first[row] == row) & _has(old.values["accepted"][row])
    before = {name: old.values[name][row] if name in old.values else nothing for name in SENT_BILL}
    sent = {name: found.get(name, nothing) for name in SENT_BILL}
    written = {name: spans.last_in_term(marks[name]) >= 0 for name in SENT_BILL}
    # A level beside the accepted coefficient contradicts nothing, if the quote had none.
    added = written["billed_coefficient"] & written["billed_level"] & ~_has(before["billed_level"])
    replaced = np.zeros(len(was), bool)
    for name, spared in zip(SENT_BILL, (np.zeros_like(added), added), strict=True):
        for at in np.flatnonzero(was & written[name] & ~spared & (sent[name] != before[name])):
            replaced[at] |= not _repeats(name, sent[name][at], before[name][at])
    for name in (each for each in SENT_BILL if each in found or each in old.values):
        kept = np.where(added, sent[name], before[name]) if name == "billed_level" else before[name]
        given = np.where(replaced & ~written[name], nothing, sent[name])
        found[name] = np.where(was & ~replaced, kept, given)
    found["accepted"] = np.where(was & ~replaced, old.values["accepted"][row], nothing)
    return [
        (
            at,
            before["billed_coefficient"][at],
            found["billed_coefficient"][at] or sent["billed_level"][at],
            True,
        )
        for at in np.unique(spans.first[replaced]).tolist()
    ]


def first_scales(spans: Spans, scales: Entries) -> Values:
    """For each period, the first model with a scale that is scheduled for its term, or for a later one."""
    versions = np.broadcast_to(version_for(scales, spans.start[spans.first]), len(spans.start))
    return np.where(versions < 0, np.array(None), versions)


def _scales(spans: Spans, levels: Values, old: _Cover, scheduled: Callable[[], Entries]) -> Values:
    """Gives each level the scale that it was stored with for the same term, or else its `first_scales`."""
    versions = np.full(len(levels), None)
    if len(old.exposure) and "scale_version" in old.values:
        # What an open period was billed was billed for its first term.
        billed = replace(old.spans, end=np.where(old.spans.is_open, old.spans.start + 364, old.spans.end))
        for days in (spans.end, spans.start):
            row, overlaps = _last_begun(billed, spans, days)
            same = overlaps & (old.values["billed_level"][row] == levels)
            versions = np.where(same, old.values["scale_version"][row], versions)
        versions = np.append(versions, np.array(None))[spans.last_in_term(_has(versions))]
    lacking = _has(levels) & ~_has(versions)
    return np.where(lacking, first_scales(spans, scheduled()), versions) if lacking.any() else versions


def _settled(
    new: _Cover,
    old: _Cover,
    marks: Mapping[str, Bools],
    definition: Definition,
    scales: Callable[[], Entries],
) -> tuple[dict[str, NDArray[Any]], list[tuple[Any, ...]]]:
    """Returns the `SETTLED` fields, and each `Overruled` bill: its term's first row, and the other fields.

    `marks` has the rows whose exposure the write left to the dates, and those given each of `SENT_BILL`.
    """
    found: dict[str, NDArray[Any]] = {}
    overruled: dict[int, tuple[object, object]] = {}
    if definition.dated and definition.exposure_kind == "time":
        found["exposure"] = _exposures(new, old, marks["exposure"])
    for name in (each for each in SENT_BILL if each in new.values):
        found[name], rows = _one_bill(new.spans, new.values[name], marks[name])
        overruled |= {int(new.spans.first[row]): (new.values[name][row], found[name][row]) for row in rows}
    told: list[tuple[Any, ...]] = [(at, *two) for at, two in overruled.items()]
    if "accepted" in new.values or "accepted" in old.values:
        told += _keep_accepted(new, old, marks, found)
    if "billed_level" in found:
        found["scale_version"] = _scales(new.spans, found["billed_level"], old, scales)
    return found, told


def mark(name: str) -> str:
    """The column in which `settled_table` finds the `marks` of this field."""
    return f"mark:{name}"


def has_default_exposure(stored: pl.DataFrame, definition: Definition) -> Bools:
    """Marks the periods, of whole policies in order, whose exposure is what they would get with none sent."""
    return _is_near(
        stored["exposure"].to_numpy(), Spans.of(stored).exposure_by_dates if definition.dated else 1.0
    )


def settled_table(
    periods: pl.DataFrame, stored: pl.DataFrame, definition: Definition, scales: Callable[[], Entries]
) -> tuple[pl.DataFrame, list[Overruled]]:
    """Settles whole policies, in order. `stored` has them as they were before the write."""
    numbers = pl.concat([periods["policy_id"], stored["policy_id"]]).rank("dense") if stored.height else None

    def cover(table: pl.DataFrame, skipped: int) -> _Cover:
        values = {x: np.array(table[x].to_list(), object) for x in BILL_FIELDS if x in table.columns}
        policy = None if numbers is None else numbers.slice(skipped, table.height)
        return _Cover(Spans.of(table, policy), table["exposure"].to_numpy(), values)

    marks = {name: periods[mark(name)].fill_null(False).to_numpy() for name in ("exposure", *SENT_BILL)}
    found, overruled = _settled(cover(periods, 0), cover(stored, periods.height), marks, definition, scales)
    columns = (
        pl.Series(name, values if name == "exposure" else values.tolist(), OPTIONAL_PERIOD_SCHEMA.get(name))
        for name, values in found.items()
    )
    ids, starts = periods["policy_id"], periods["period"]
    return periods.with_columns(columns), [Overruled(ids[at], starts[at], *rest) for at, *rest in overruled]


def settled_policy(
    periods: Sequence[Period],
    stored: Sequence[Period],
    given: Mapping[When, Collection[str]],
    definition: Definition,
    scales: Callable[[], Entries] = tuple,
) -> tuple[list[Period], list[Notice]]:
    """Settles one policy. `given` has the fields that the write gave, by the start of each period sent."""
    if not periods or not any(
        each.term_end or each.billed_level or each.accepted for each in (*periods, *stored)
    ):
        return list(periods), []  # each period is a term, and there is no scale to find

    def cover(rows: Sequence[Period]) -> _Cover:
        days = [
            [0, *(to_day(day or x.period) for day in (x.period, x.end, x.term_end)), x.cancelled]
            for x in rows
        ]
        values = {name: np.array([getattr(x, name) for x in rows], object) for name in BILL_FIELDS}
        spans = Spans(*np.array(days, np.int64).reshape(-1, 5).T)
        return _Cover(spans, np.array([x.exposure for x in rows], float), values)

    marks = {name: np.array([name in given.get(x.period, ()) for x in periods]) for name in SENT_BILL}
    marks["exposure"] = np.array(["exposure" not in given.get(x.period, ["exposure"]) for x in periods])
    found, overruled = _settled(cover(periods), cover(stored), marks, definition, scales)
    rows = zip(periods, *(values.tolist() for values in found.values()), strict=True)
    told = bills_disagree([Overruled(None, periods[at].period, *rest) for at, *rest in overruled])
    return [replace(period, **dict(zip(found, row, strict=True))) for period, *row in rows], told


_TWO_BILLS = (
    "{count:,} term(s) were given two bills, such as that from {term}{whose}: {lost} and {kept}. A term has "
    "one, so the later period's holds. If that is wrong, send the right one."
)
_REPLACED = (
    "{count:,} accepted bill(s) gave way to the one that was sent, such as that from {term}{whose}: "
    "{lost} is now {kept}. If that is wrong, quote the term anew and accept it with `replace`."
)


def bills_disagree(overruled: Sequence[Overruled]) -> list[Notice]:
    """Warns of the terms that were given two bills, and of those whose accepted bill was replaced."""
    found = []
    for code, words in (("bills_disagree", _TWO_BILLS), ("accepted_bill_replaced", _REPLACED)):
        if own := [each for each in overruled if each.was_accepted == (words is _REPLACED)]:
            policy_id, term, lost, kept, _ = own[0]
            whose = f" of policy {policy_id!r}" if policy_id else ""
            message = words.format(count=len(own), term=term, whose=whose, lost=lost, kept=kept or "none")
            found.append(Notice(code=code, message=message))
    return found
