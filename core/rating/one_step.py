"""Rates each period of a book from the days before it, which is how backtests and monitoring test a model."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import polars as pl

from core.history.book import Book
from core.history.calendar import NEVER
from core.history.definition import Definition
from core.history.earning import closed, earned
from core.history.periods import History
from core.history.rows import Rows, rows_of
from core.history.timeline import Timeline, resolve
from core.history.viewpoint import Viewpoint
from core.model import Model
from core.numerics.arrays import Bools, counts_before
from core.numerics.masks import anywhere, each, each_number, most
from core.rating.billing import NEW, Standing
from core.rating.engine import Walk
from core.rating.fellows import BookMembers
from core.rating.levels import walk_on, walk_under
from core.rating.schedule import Schedule
from core.rating.tables import Columns, error_text, only_where_rated, prediction_fields
from core.rules.contract import Contract
from core.rules.counted import Counted
from core.rules.scales.scale import Scale

SCALE_LEVEL, SCALE_COEFFICIENT = "scale_level", "scale_coefficient"


def _book(history: History, definition: Definition, view: Viewpoint) -> Book:
    return Book(rows_of(closed(history, definition, view.as_of)), definition)


def _periods(
    book: Book, wanted: Bools, walk_of: Callable[[Timeline], Walk]
) -> Iterator[tuple[Any, Walk, Viewpoint, Standing]]:
    """Gives each set of periods in which any is wanted: their rows, walk, viewpoint and earlier standing.

    A row that is not wanted is given as the one after the last.
    """
    rows, place_of = book.rows, np.where(wanted, counts_before(wanted)[:-1], wanted.sum())
    policies = np.flatnonzero(rows.count(wanted))
    for places, stored in book.sets(policies):
        walk, own = walk_of(resolve(stored, -NEVER)), policies[places]
        standings = walk.standings() if walk.models.quoting.contract.remembers else iter(lambda: NEW, None)
        for place, (span, standing) in enumerate(zip(stored.spans, standings, strict=False)):
            row = most(rows.firsts[own + 1] - len(stored.spans) + place, 0)
            if anywhere(here := span.real & wanted[row]):
                yield np.where(here, place_of[row], wanted.sum()), walk, walk.view.on(span.start), standing


def one_step_ahead(model: Model, history: History, where: pl.Expr | None, view: Viewpoint) -> pl.DataFrame:
    """Rates each row that meets `where`, beside its earned exposure and claims.

    `prior` is what the model expects of those claims before it sees a history. Those claims are the ones
    observed: a waived claim is among them, though no rating counts it.
    """
    book, view = _book(history, model.definition, view), view.on(NEVER)
    stored = History(book.rows.table, book.rows.claims, book.rows.firsts[:-1])
    seen = earned(stored, model.definition, view.as_of, counted=model.claim_rule)
    observed = Rows(seen.periods, seen.claims, book.rows.firsts)
    wanted = observed.table.with_columns(wanted=True if where is None else where)["wanted"].fill_null(False)
    # As a fellow member an open policy stays open, or it would seem to lapse after the last term written out.
    reopened = model.risk.rates_groups and model.contract.history_rules
    models = Schedule.of(model).for_term(0)
    fellows = BookMembers(Book(rows_of(history), model.definition) if reopened else book)
    columns = Columns(int(wanted.sum()) + 1)
    columns.fill(slice(0), dict.fromkeys(_FIELDS))
    for rows, walk, own, before in _periods(
        book, wanted.to_numpy(), lambda x: Walk(x, models, view, fellows)
    ):
        rating = walk.rating(own, before)
        found = rating.credibility
        fields = prediction_fields(rating) | {
            "standard_error": most(found.predicted.prediction.error_variance, 0.0) ** 0.5,
            "past_expected": sum(lived.expected for lived in found.case.past),
            "error": error_text(rating.problem),
        }
        columns.fill(rows, fields)
    chosen = observed.table.select("policy_id", "period", "exposure", "claims", "^group$").with_columns(
        timed=model.prior.exposures(observed.table, view.as_of),
        **({"claims": model.outcome.of_rows(observed)} if model.outcome.is_amount else {}),
    )
    chosen, table = chosen.filter(wanted), only_where_rated(pl.DataFrame(columns.series())[:-1])
    prior = model.calibration * chosen["timed"] * table["prior_frequency"]
    return chosen.drop("timed").hstack(table).with_columns(prior=prior)


_FIELDS = (
    *("prior_frequency", "coefficient", "unbounded_coefficient", "credibility", "posterior_frequency"),
    *("standard_error", "past_expected", "error"),
)


def level_fields(standing: Standing) -> dict[str, Any]:
    """The `level` and the `coefficient` of a standing on a scale."""
    level = each(lambda place: place.level, standing.place)
    return {"level": level, "coefficient": each_number(lambda place: place.coefficient, standing.place)}


def scale_levels(
    scale: Scale, definition: Definition, history: History, view: Viewpoint, counted: Counted | None = None
) -> pl.DataFrame:
    """Gives each period the `level` and the `coefficient` that its earlier terms earn on a scale."""
    book, view = _book(history, definition, view), view.on(NEVER)
    levels = _levels(book, lambda timeline: walk_on(scale, definition, timeline, view, counted=counted))
    return book.rows.table.select("policy_id", "period").hstack(levels)


def with_levels(contract: Contract, definition: Definition, history: History, view: Viewpoint) -> History:
    """Adds each period's `SCALE_LEVEL` and `SCALE_COEFFICIENT`, had the contract's scale always been billed.

    An open period is replaced by its terms so far.
    """
    book, view = _book(history, definition, view), view.on(NEVER)
    level, coefficient = _levels(book, lambda timeline: walk_under(contract, definition, timeline, view))
    periods = book.rows.table.with_columns(level.alias(SCALE_LEVEL), coefficient.alias(SCALE_COEFFICIENT))
    return History(periods, book.rows.claims, book.rows.firsts[:-1])


def _levels(book: Book, walk_of: Callable[[Timeline], Walk]) -> pl.DataFrame:
    wanted, columns = np.ones(book.rows.table.height, bool), Columns(book.rows.table.height + 1)
    columns.fill(slice(0), {"level": None, "coefficient": None})
    for rows, walk, own, before in _periods(book, wanted, walk_of):
        columns.fill(rows, level_fields(walk.bill(own, before)))
    return pl.DataFrame(columns.series())[:-1]
