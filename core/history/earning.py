"""A book's timelines written out as tables again, for training and for analyses.

Time not yet lived earns nothing: a dated period counts for its days up to the end of the day `as_of`.
Earning is not idempotent: apply it once, to the history as stored.
"""

import datetime as dt
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from core.history.ages import with_ages
from core.history.amounts import amounts_in
from core.history.book import LEVEL_SCALE, Book
from core.history.calendar import DATES, LAST_DAY, NEVER
from core.history.checks import check_when
from core.history.counts import counts_by_type
from core.history.definition import Definition
from core.history.fields import BILL_FIELDS
from core.history.periods import PERIOD_KEY, History, When, type_column
from core.history.rows import rows_of
from core.history.scope import Scope, known_by, whole_history, within_counts
from core.history.timeline import Span, resolve
from core.numerics.arrays import Ints, counts_before
from core.numerics.masks import Number, Whole, least, most, picked

ClaimRule = Callable[[Scope], Scope]
_OF_CLAIM = "source", "cost", "severe", "fault", "reported"


def share_lived(span: Span, first: Whole, last: Whole) -> Number:
    """The share of a period's days that lie from `first` to `last`."""
    return most(least(span.end, last) - most(span.start, first) + 1, 0) / (span.end - span.start + 1)


def earned(
    history: History,
    definition: Definition,
    as_of: dt.date | None,
    until: When | None = None,
    counted: ClaimRule | None = None,
) -> History:
    """What was observed, for training and testing: the periods up to `until`, as of `as_of` (default: today).

    A claim counts once its `date` and any `reported` day have come, if its period's count holds it and
    `counted` keeps it. Unlike in a quote, a waived claim counts. A period not yet begun stays, with no
    exposure and no claims, since it carries factors. Numbered periods state what has been observed, so
    `as_of` leaves them alone. Dated periods gain their term's `term_start` and `covered_to`, and ages are in
    years.
    """
    if until is not None:
        check_when(until, definition, "until")
    listed = history.claims
    # Where a claim's type and the count columns disagree, the engine says which type it counts as.
    typed_twice = definition.type_columns and listed is not None and listed["type"].count()
    if definition.dated or counted or typed_twice:
        last = (as_of or dt.date.today()).toordinal() if definition.dated else NEVER

        def narrow(scope: Scope) -> Scope:
            scope = within_counts(known_by(scope, last))
            return counted(scope) if counted else scope

        history = _tabulated(up_to(history, until), definition, last, last, narrow)
    elif listed is not None and definition.columns.claims and (over := history.overlisted) is not None:
        own = History(over, listed.join(over, PERIOD_KEY, "semi"))
        held = _tabulated(own, definition, NEVER, NEVER, within_counts).claims
        assert held is not None
        others = listed.join(over, PERIOD_KEY, "anti", maintain_order="left")
        history = History(history.periods, pl.concat([others, held]))
    history = up_to(history, until)
    return History(with_ages(history.periods, definition.ages), history.claims)


def closed(history: History, definition: Definition, as_of: dt.date | None) -> History:
    """The history with each open period replaced by its terms so far. Nothing is earned or left out."""
    periods = history.periods
    if as_of is None or not np.any(DATES.is_open(DATES.days(periods["period"]), DATES.days(periods["end"]))):
        return history
    found = _tabulated(history, definition, as_of.toordinal(), NEVER, lambda scope: scope)
    claims = found.claims
    if claims is not None and history.claims is not None:
        claims = pl.concat([claims, history.claims.filter(pl.col("period").is_null())])
    return History(found.periods.drop("term_start", "covered_to"), claims)


def up_to(history: History, until: When | None) -> History:
    """The periods up to `until`, with their claims. A claim that is in no period is left out."""
    early = pl.col("period").is_not_null() if until is None else pl.col("period") <= until
    periods = history.periods if until is None else history.periods.filter(early)
    return History(periods, None if history.claims is None else history.claims.filter(early))


def _tabulated(
    history: History, definition: Definition, through: int, earned_to: int, narrow: ClaimRule
) -> History:
    """Resolves every policy, narrows its claims, and puts what is left back into the tables."""
    book = Book(rows_of(history), definition)
    periods, claims = defaultdict[str, list[Any]](list), defaultdict[str, list[Any]](list)
    for policies in book.shapes(np.arange(book.rows.policies)):
        scope = narrow(whole_history(resolve(book.stored(policies), through)))
        for found, parts in (
            (periods, _period_fields(scope, book, earned_to)),
            (claims, _claim_fields(scope)),
        ):
            for keep, fields in parts:
                for name, values in fields.items():
                    values = values if type(values) is np.ndarray else np.full(len(policies), values)
                    found[name].append(values if keep is True else values[np.broadcast_to(keep, len(values))])
    table, listed = book.rows.table, book.rows.listed
    if not periods:
        empty = {"term_start": "period", "covered_to": "period"} if definition.dated else {}
        return History(table.with_columns(**empty), listed if listed is None else listed.drop("row"))
    return History(_periods_table(table, periods), listed if listed is None else _claims_table(book, claims))


def _period_fields(scope: Scope, book: Book, earned_to: int) -> list[tuple[Any, dict[str, Number]]]:
    """For each period of a timeline, whether it is real and the fields of its row."""
    timeline, types = scope.timeline, book.definition.type_columns
    by_place = {"claims": scope.counts}
    by_place |= zip(map(type_column, types), counts_by_type(scope, types), strict=True)
    if "amount" in book.rows.table.columns:
        by_place["amount"] = amounts_in(scope)
    found = []
    for place, (span, term) in enumerate(zip(timeline.spans, timeline.terms, strict=True)):
        fields = {name: values[place] for name, values in by_place.items()}
        fields |= {"row": span.row.codes, "part": max(place + 1 - len(timeline.stored.spans), 0)}
        if timeline.calendar.dated:
            fields["exposure"] = span.exposure * share_lived(span, -NEVER, earned_to)
            fields |= {"period": span.start, "end": span.end, "term_end": span.term_end}
            fields |= {"term_start": term.start, "covered_to": term.covered_to}
        found.append((span.real, fields))
    return found


def _dates(days: Ints) -> pl.Series:
    return DATES.column(days.clip(1, LAST_DAY)).scatter(np.flatnonzero(days < 0), None)


def _periods_table(table: pl.DataFrame, parts: dict[str, list[Any]]) -> pl.DataFrame:
    row, part = np.concatenate(parts["row"]), np.concatenate(parts["part"])
    places, order = row, np.empty(len(row), np.intp)
    if len(row) > table.height:  # an open period has become several
        places = counts_before(np.bincount(row)).take(row) + part
    order[places] = np.arange(len(row))
    if len(row) > table.height:
        first, last = pl.Series(part.take(order) == 0), pl.Series(np.diff(row.take(order), append=-1) != 0)
        table = table[row.take(order)].with_columns(
            *(pl.when(first).then(name) for name in (*BILL_FIELDS, LEVEL_SCALE) if name in table.columns),
            *(pl.col(name) & last for name in ["cancelled"] if name in table.columns),
        )
    columns = []
    for name in (name for name in parts if name not in ("row", "part")):
        values = np.concatenate(parts[name]).take(order)
        if name in ("period", "end", "term_end", "term_start", "covered_to"):
            column = _dates(values)
        elif name == "amount":  # adding it up again must not change a stated amount's last digit
            stated = table[name].to_numpy()
            same = np.isnan(stated) | np.isclose(values, stated, rtol=1e-12, atol=0)
            column = pl.Series(np.where(same, stated, values), nan_to_null=True)
        else:
            column = pl.Series(values).cast(table.schema[name])
        columns.append(column.alias(name))
    return table.with_columns(columns)


def _claim_fields(scope: Scope) -> list[tuple[Any, dict[str, Number]]]:
    """For each listed claim, whether it is kept and the fields that a rule may have changed."""
    listed = scope.claims[: len(scope.timeline.stored.claims)]
    starts = picked([span.start for span in scope.timeline.spans], [claim.place for claim in listed])
    return [
        (x.listed & (weight > 0), {"period": start} | {name: getattr(x, name) for name in _OF_CLAIM})
        for x, weight, start in zip(listed, scope.weights, starts, strict=False)
    ]


def _claims_table(book: Book, parts: dict[str, list[Any]]) -> pl.DataFrame:
    assert book.rows.listed is not None
    listed = book.rows.listed.drop("row")
    if not parts:
        return listed
    order = (source := np.concatenate(parts["source"])).argsort()
    period, cost, severe, fault, reported = (
        np.concatenate(parts[name]).take(order) for name in ("period", *_OF_CLAIM[1:])
    )
    if "reported" in (listed := listed[source.take(order)]).columns:
        listed = listed.with_columns(reported=_dates(reported))
    return listed.with_columns(
        period=book.calendar.column(period.astype(np.int64)),
        cost=pl.Series(cost, dtype=pl.Float64, nan_to_null=True),
        severe=pl.Series(severe, dtype=pl.Float64, nan_to_null=True) > 0,
        fault_share=pl.when(pl.col("fault_share").is_not_null()).then(pl.Series(fault, dtype=pl.Float64)),
    )
