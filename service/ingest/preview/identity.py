"""This module finds what tells the rows apart: the policy, and its period or its dates."""

from itertools import permutations

import polars as pl

from core.history.labels import month_among, number_of
from service.ingest.cells.columns import parse_spans
from service.ingest.preview import headers as h
from service.ingest.preview.column import Column, repeats
from service.ingest.preview.draft import Choice, Draft, listed

_FEW = 0.01  # the share of rows that may repeat, where columns still tell the rows apart
_MOST_TRIED = 6
_MOST_PERIODS = 500


def _labels(column: Column) -> list[str]:
    is_short = column.kind in ("whole", "text") and column.distinct <= _MOST_PERIODS
    return column.texts.drop_nulls().unique().to_list() if is_short else []


def _period_numbers(column: Column) -> list[int]:
    """Returns the distinct periods that a column would give, or none if it could not give any."""
    numbers = [number_of(label) for label in _labels(column)]
    found = sorted({number for number in numbers if number is not None})
    return found if len(found) >= 0.9 * len(numbers) else []


def _are_years(numbers: list[int]) -> bool:
    return bool(numbers) and numbers[len(numbers) // 10] >= 1900 and numbers[len(numbers) // 2] <= 2100


def _is_named_period(column: Column) -> bool:
    if column.says(h.MONTHS) and column.says(h.COVER, h.DURATION, h.EXPOSURE):  # a length, and no moment
        return False
    return column.says(h.YEAR, h.PART_OF_YEAR) and not column.says(h.AGE, h.COUNT, h.START, h.END, r"insured")


def _is_monthly(column: Column) -> bool:
    if column.kind == "whole" and not (
        column.within(190_001, 219_912) and column.says(h.YEAR, h.PART_OF_YEAR, h.DATE)
    ):
        return False
    return not column.says(h.AGE) and month_among(_labels(column)) is not None


def _could_identify(column: Column) -> bool:
    """Tells whether a column could be an id at all. A count, an amount or a measure never is."""
    if column.kind not in ("whole", "text") or column.values.null_count() > 0.1 * len(column.values):
        return False
    if column.says(h.CLAIM, h.YEAR, h.DATE, h.EXPOSURE) or (column.says(h.MEASURE) and not column.says(h.ID)):
        return False
    return column.kind == "text" or column.share(0, 0) <= max(0.02, 2 / column.distinct) * (
        column.distinct > 2
    )


def _is_named_id(column: Column) -> bool:
    is_varied = column.distinct > 50 or 2 * column.distinct >= len(column.values)
    by_number = column.says(h.NUMBER) and column.says(h.HOLDER, h.MEMBER, h.GROUP, r"^\w+$")
    return column.says(h.ID) or column.says(h.POLICY) or (is_varied and (by_number or column.says(h.HOLDER)))


def _is_code(column: Column) -> bool:
    """Tells whether numbers look like ids or postcodes: many, of one length, and no rounder than chance."""
    if column.kind != "whole" or column.distinct <= 50 or column.lowest < 1000 or column.highest < 5000:
        return False
    if column.says(h.MEASURE, h.VOLUME, h.ASSET) or len(f"{column.lowest:.0f}") != len(
        f"{column.highest:.0f}"
    ):
        return False
    return bool((column.numbers % 10 == 0).mean() < 0.2)


def _looks_like_id(column: Column, draft: Draft) -> bool:
    """Tells whether a column with no telling header holds codes: text, or numbers given out in turn."""
    if column.kind == "text" or column is draft.free[0] or _is_code(column):
        return True
    return column.values.is_sorted() and column.highest - column.lowest < 20 * column.distinct


def _ids(draft: Draft, when: list[Column]) -> list[Column]:
    """Returns the columns that could be the policy beside these columns of time, the likeliest first."""
    possible = [c for c in draft.where(_could_identify) if c not in when]
    rows, periods = len(draft.free[0].values), when[0].distinct if when else 1
    # Checked first because it is free: an id with too few values must repeat in a period.
    named = [c for c in possible if _is_named_id(c) and (c.distinct > 50 or c.distinct * periods >= rows / 2)]
    shares = {column: repeats([column, *when]) for column in named[:_MOST_TRIED]}
    if shares:
        return sorted(
            shares, key=lambda c: (shares[c] >= _FEW, c.distinct == rows, not c.says(h.POLICY), shares[c])
        )
    unnamed = [c for c in possible if c.distinct * periods >= (1 - _FEW) * rows and _looks_like_id(c, draft)]
    return [
        column
        for column in unnamed[:_MOST_TRIED]
        if (column.distinct <= rows / 1.5 or (column.kind == "text" and column.distinct > 20))
        and repeats([column, *when]) < _FEW
    ]


def _spans(start: Column, end: Column) -> bool:
    """Tells whether two columns of dates could be the first and the last days of periods."""
    days = (end.some - start.some).dt.total_days().drop_nulls()
    if start.values.null_count() > 0.1 * len(start.values) or (days < 0).sum() > 0.1 * len(days):
        return False
    named = start.says(h.START) and end.says(h.END)
    return named or (len(days) >= 0.9 * len(end.some) and days.is_between(1, 366).sum() >= 0.9 * len(days))


def _dated(draft: Draft) -> list[Column]:
    """Returns the columns of the start and the end, or that of months alone, or none."""
    dates = draft.where(lambda c: c.kind == "date" and not c.says(h.AGE, h.CLAIM))[:_MOST_TRIED]
    pairs = [[start, end] for start, end in permutations(dates, 2) if _spans(start, end)]
    if named := [pair for pair in pairs if pair[0].says(h.START) and pair[1].says(h.END)]:
        # Of several, the shortest spans are the periods, and the others their terms or contracts.
        return min(named, key=lambda pair: (pair[1].some - pair[0].some).dt.total_days().sum())
    if len(pairs) == 1:
        return pairs[0]
    starts = draft.where(lambda c: c.kind == "date" and c.says(h.START) and not c.says(h.AGE, h.CLAIM))
    if starts and (ends := draft.where(lambda c: c.kind == "empty" and c.says(h.END))):
        return [starts[0], ends[0]]
    months = draft.where(_is_monthly)
    first, last = [c for c in months if not c.says(h.END)], [c for c in months if c.says(h.END)]
    return [first[0], *last[:1]] if first else []


def _orders_a_history(draft: Draft, when: list[Column]) -> bool:
    """Tells whether some policy id repeats, and these columns of time tell most of its rows apart."""
    for column in _ids(draft, when)[:2]:
        if (alone := repeats([column])) > 0 and repeats([column, *when]) <= alone / 2:
            return True
    return False


def _find_time(draft: Draft) -> None:
    numbers = {c: _period_numbers(c) for c in draft.where(lambda c: not c.says(h.AGE))}
    numbers = {c: found for c, found in numbers.items() if found and not _is_monthly(c)}
    # An accident year is a period only if every row has one.
    numbers = {
        c: x for c, x in numbers.items() if not c.says(h.CLAIM) or (x[0] >= 1900 and not c.texts.has_nulls())
    }
    named = [c for c in numbers if _is_named_period(c) or (c.kind == "text" and _are_years(numbers[c]))]
    unnamed = [c for c in numbers if c not in named and _are_years(numbers[c]) and not c.says(h.START, h.END)]
    ordering = [c for c in (*named, *unnamed)[:_MOST_TRIED] if _orders_a_history(draft, [c])]
    ordering = [c for c in ordering if c in named] or ordering
    if (dates := _dated(draft)) and (not ordering or _orders_a_history(draft, dates[:1])):
        for role, column in zip(("start", "end"), dates, strict=False):
            draft.give(role, column)
    elif len(found := ordering or [c for c in named if _stands_alone(draft, c, numbers[c])]) == 1:
        draft.give("period", *found)
    elif found:
        message = f"Which column gives each row's period? It could be {listed(found)}."
        draft.ask("period", message, [Choice.of(column) for column in found])
    if draft.possible("start", "period"):
        draft.leave(named, "It says when the row is, as the period does.")


def _stands_alone(draft: Draft, column: Column, numbers: list[int]) -> bool:
    """Tells whether a column may be the period though no policy is seen in two.

    Years far apart are those of the vehicles, and small numbers beside an id count the years insured.
    """
    if column.says(h.PART_OF_YEAR):
        return False
    if _are_years(numbers):
        return numbers[-1 - len(numbers) // 10] - numbers[len(numbers) // 10] <= 10
    return len(numbers) == 1 or (len(numbers) <= 12 and not any(map(_is_named_id, _ids(draft, []))))


def _find_policy(draft: Draft) -> None:
    when = draft.possible("start", "period")[:1]
    if not (draft.free and (ids := _ids(draft, when))):
        return
    # A contract that repeats may be a fleet, whose members have an id of their own.
    fleets = [c for c in ids if c.says(h.POLICY, h.GROUP) and repeats([c, *when]) >= _FEW]
    members = draft.where(lambda c: _could_identify(c) and _is_named_id(c) and c.says(h.MEMBER))
    for fleet, member in ((fleet, member) for fleet in fleets for member in members if member is not fleet):
        if repeats([fleet, member, *when]) < _FEW:
            draft.give("policy_id", fleet, member)
            draft.give("group", fleet)
            return
    if len(ids) > 1 and not _is_named_id(ids[0]) and ids[0].distinct < len(ids[0].values):
        message = f"Which column tells one policy from another? It could be {listed(ids)}."
        draft.ask("policy_id", message, [Choice.of(column) for column in ids])
    elif (share := repeats([ids[0], *when])) <= 0.25:
        draft.give("policy_id", ids[0])
    else:
        message = (
            f"{share:.0%} of the rows repeat another's {listed([ids[0], *when])}. Are such rows parts of one "
            "period? If another column gives the period, name it."
        )
        added = Choice(
            f"Yes: {ids[0].name} is the policy, and its rows are added up", ids[:1], {"on_duplicate": "sum"}
        )
        draft.ask("policy_id", message, [added, Choice("No: each row is a policy of its own", [])])


def find_rows(draft: Draft) -> None:
    """Gives the roles of time, then `policy_id` and `group`."""
    if draft.free and "period" not in draft.roles:
        _find_time(draft)
    _find_policy(draft)
    if "group" not in draft.roles:
        groups = draft.where(
            lambda c: c.kind in ("whole", "text") and c.says(h.GROUP) and not c.says(h.MEASURE)
        )
        for group in [
            c for c in groups if c.distinct > 5 and (c.kind == "text" or not c.says(r"^n\b|^nb\b"))
        ][:1]:
            draft.give("group", group)
    others = draft.where(lambda c: _could_identify(c) and c.says(h.ID, h.NUMBER) and _is_named_id(c))
    draft.leave(
        (c for c in others if c.distinct > 50 and not c.says(h.CODE)),
        "It is an id, and no property of the risk.",
    )
    codes = draft.where(lambda c: _is_code(c) and not c.says(h.CODE))
    draft.leave(codes, "Its numbers look like ids or codes. If they measure something, make it a factor.")


def days_of(column: Column, *, last: bool) -> pl.Series:
    """Returns a column that has the role `start` or `end` as dates."""
    return column.values if column.kind == "date" else parse_spans(column.texts, last=last)
