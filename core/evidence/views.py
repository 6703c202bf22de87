"""A view shows part of a portfolio's history. It is cut where each shard lives, and never kept."""

import datetime as dt

import polars as pl

from core.history.book import Book, TableRows
from core.history.definition import Definition
from core.history.earning import closed
from core.history.periods import History
from core.history.timeline import Timeline
from core.numerics.masks import Value, Whole
from core.numerics.shards import Shards, view


def select(history: History, rows: pl.Expr) -> History:
    """Keep the periods for which `rows` holds, with their claims."""
    periods, claims = history.periods.filter(rows), history.claims
    if claims is not None:
        claims = claims.join(periods, on=["policy_id", "period"], how="semi", maintain_order="left")
    return History(periods, claims)


def in_terms(shards: Shards[History], definition: Definition, as_of: dt.date | None) -> Shards[History]:
    """Show open periods as their terms, so that a fold can hold out just some of a policy's years."""
    return shards if as_of is None else view(shards, closed, definition, as_of)


def selected(shards: Shards[History], rows: pl.Expr) -> Shards[History]:
    """Show only some rows of the shards. What is fitted on them cannot have seen the others."""
    return view(shards, select, rows)


def row_in(book: Book, timeline: Timeline, row: Value) -> Whole:
    """The place in a book's table of one of a timeline's rows, such as the quoted day's."""
    if isinstance(row, TableRows):
        return row.codes
    place = next((place for place, span in enumerate(timeline.stored.spans) if span.row is row), 0)
    return book.rows.firsts[timeline.stored.policy or 0] + place
