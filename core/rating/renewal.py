"""Rates a whole table of policies: a renewal, or each period of a history from those before it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from core.history.book import Book
from core.history.calendar import NEVER
from core.history.definition import Definition
from core.history.due import Due, renewal_day
from core.history.factors import picked
from core.history.periods import History, PolicyHistory
from core.history.rows import Rows, rows_of
from core.history.timeline import Timeline, resolve
from core.history.viewpoint import Viewpoint
from core.model import Model
from core.numerics.arrays import Floats, Ints
from core.numerics.masks import Number, anywhere, given, not_, where
from core.numerics.shards import total
from core.rating.answers import RenewalSummary
from core.rating.billing import NEW
from core.rating.engine import Rating, Walk, quoted_on
from core.rating.fellows import BookMembers
from core.rating.futures import yearly_exposure
from core.rating.quoting import timeline_for
from core.rating.schedule import Models, Schedule
from core.rating.tables import Columns, error_text, only_where_rated, prediction_fields, renewal_fields
from core.rating.work import excess

_INTERNAL = "^step:.*$", "^kept$", "^volume$"
Further = Callable[[Rating], Mapping[str, Any]]  # gives more numeric columns, from what the engine found


@dataclass(frozen=True)
class Renewal:
    """The policies of a book that are due, each with its day."""

    book: Book
    policies: Ints
    days: Ints
    view: Viewpoint
    cancelled: int  # the policies that would have been due, had they not been cancelled

    def timelines(self, *apart: Ints) -> Iterator[tuple[Any, Timeline, Viewpoint]]:
        """Each set of like policies: their places among those due, their timeline, and their viewpoint."""
        for places, stored in self.book.sets(self.policies, *apart):
            view = self.view.on(self.days.item(places) if type(places) is int else self.days.take(places))
            yield places, resolve(stored, view.through), view

    def keys(self) -> pl.DataFrame:
        """The `policy_id` and the `period` of each."""
        ids = picked(self.book.rows.table["policy_id"], self.book.rows.firsts.take(self.policies))
        return pl.DataFrame({"policy_id": ids, "period": self.book.calendar.column(self.days)})


def renewal_of(history: History | Rows, definition: Definition, due: Due, view: Viewpoint) -> Renewal:
    """Finds the policies that a renewal takes."""
    book = Book(history if isinstance(history, Rows) else rows_of(history), definition)
    days, cancelled = np.empty(book.rows.policies, np.int64), 0
    for policies, stored in book.covers():
        days[policies], lost = renewal_day(due, stored, view.earned_to)
        cancelled += int(np.broadcast_to(lost, len(policies)).sum())
    policies = np.flatnonzero(days > -NEVER)
    return Renewal(book, policies, days.take(policies), view, cancelled)


def renew(model: Model, history: History | Rows, due: Due, view: Viewpoint) -> pl.DataFrame:
    """The table of a renewal under one model."""
    return rated(renewal_of(history, model.definition, due, view), Schedule.of(model), [0])[0]


def rated(
    renewal: Renewal,
    schedule: Schedule,
    versions: Sequence[int],
    with_previous: bool = False,
    further: Further | None = None,
) -> dict[int, pl.DataFrame]:
    """A table for each of these `versions`, and for any other that rates a policy of the renewal.

    Beside what is `published`, it has `step:<name>` for each step of a quote, `kept`, and any `volume`.
    `with_previous` adds `previous_coefficient` where no rule needs it.
    """
    fellows, size = BookMembers(renewal.book), len(renewal.days)
    fields_of = partial(_fields, with_previous=with_previous, further=further)
    found = {version: _columns_of(schedule, version, size, fields_of) for version in versions}
    owner = np.zeros(size, np.int64)
    scheduled = np.broadcast_to(schedule.version_for(renewal.days), size)
    for places, timeline, view in renewal.timelines(*[scheduled] * schedule.varies):
        starts = quoted_on(timeline, view).term_start if schedule.varies else view.day
        own = np.atleast_1d(schedule.version_for(starts))
        for first in np.unique(own, return_index=True)[1].tolist():  # nearly always one
            models = schedule.for_term(np.atleast_1d(starts).item(first))
            if models.version not in found:
                found[models.version] = _columns_of(schedule, models.version, size, fields_of)
            for rows, fields in _within_limits(
                renewal, places, Walk(timeline, models, view, fellows), fields_of
            ):
                found[models.version].fill(rows, fields)
            owner[places if len(own) == 1 else places[own == own[first]]] = models.version
    keys = renewal.keys()
    tables = {version: keys.hstack(columns.series()) for version, columns in found.items()}
    return {
        version: only_where_rated(table if len(tables) == 1 else table.filter(owner == version))
        for version, table in tables.items()
    }


def _within_limits(
    renewal: Renewal, places: Any, walk: Walk, fields_of: Callable[[Walk], dict[str, Any]]
) -> Iterator[tuple[Any, dict[str, Any]]]:
    """The fields of a set of policies. Those that would take too much work get that error, and no rating."""
    problem = excess(walk.timeline, walk.models.quoting, walk.view)
    if anywhere(refused := given(problem)):
        yield places, {"error": error_text(problem)}
        if not anywhere(not_(refused)):
            return
        places = places[~refused]
        view, stored = (
            renewal.view.on(renewal.days.take(places)),
            renewal.book.stored(renewal.policies.take(places)),
        )
        walk = Walk(resolve(stored, view.through), walk.models, view, walk.fellows)
    yield places, fields_of(walk)


def _columns_of(
    schedule: Schedule, version: int, size: int, fields_of: Callable[[Walk], dict[str, Any]]
) -> Columns:
    """An empty table with a model's columns, which are those that it gives a newcomer."""
    model, columns = schedule.models[version], Columns(size)
    timeline, view = timeline_for(PolicyHistory([]), schedule.calendar, Viewpoint(1, 1))
    fields = fields_of(Walk(timeline, Models(model, version, schedule, False), view))
    columns.fill(slice(0), dict.fromkeys(fields))
    return columns


def _fields(walk: Walk, with_previous: bool, further: Further | None) -> dict[str, Any]:
    model = walk.models.quoting
    before = walk.standing() if with_previous or model.contract.remembers else NEW
    rating = walk.rating(walk.view, before)
    fields = prediction_fields(rating) | renewal_fields(rating)
    if with_previous and not model.contract.remembers:
        fields["previous_coefficient"] = where(not_(given(before.problem)), rating.standing.previous, np.nan)
    if model.definition.exposure_kind == "volume":
        fields["volume"] = renewing_volume(rating)
    return {**fields, **further(rating)} if further else fields


def renewing_volume(rating: Rating) -> Number:
    """The volume, such as payroll, that a policy renews with: the latest stored by then, for a whole year."""
    volume, timeline = 0.0, rating.timeline
    for place, span in enumerate(timeline.spans):
        volume = where(
            (span.start <= rating.view.day) & (span.exposure > 0), yearly_exposure(timeline, place), volume
        )
    return volume


def weighed(table: pl.DataFrame, rate: str = "prior_frequency") -> Floats:
    """What each policy of a renewal weighs in the book's income: its rate, times any volume."""
    return (table[rate] * table["volume"] if "volume" in table.columns else table[rate]).to_numpy()


def published(table: pl.DataFrame, model: Model) -> pl.DataFrame:
    """A renewal's table as users get it. With amounts, what it calls frequencies are given as rates."""
    table = table.drop(pl.selectors.matches("|".join(_INTERNAL)))
    if not model.outcome.is_amount:
        return table
    prior, posterior = table["prior_frequency"], table["posterior_frequency"]
    place, empty = table.get_column_index(posterior.name) + 1, pl.lit(None, pl.Float64)
    return (
        table.with_columns(prior_frequency=empty, posterior_frequency=empty)
        .insert_column(place, prior.alias("prior_rate"))
        .insert_column(place + 1, (model.excess_load * posterior).alias("posterior_rate"))
    )


def held_by(step: str, table: pl.DataFrame) -> tuple[int, int]:
    """How many quotes of a renewal's table a rule raised, and how many it lowered."""
    steps = [name for name in table.columns if name.startswith("step:")]
    if (name := f"step:{step}") not in steps:
        return 0, 0
    change = (table[name] - table[steps[steps.index(name) - 1]]).filter(~table["kept"])
    return int((change > 0).sum()), int((change < 0).sum())


def renewal_totals(table: pl.DataFrame, cancelled: int = 0) -> Floats:
    """Sums one shard's table for `renewal_summary`, with the `cancelled` policies that it passed over."""
    rated = table.filter(pl.col("error").is_null())
    prior, billed = weighed(rated), rated["coefficient"].to_numpy()
    held = (count for step in ("bounds", "change_limits") for count in held_by(step, rated))
    counts = len(table), len(rated), rated["refer"].sum(), cancelled, *held
    return np.array([*counts, prior.sum(), prior @ billed])


def renewal_summary(totals: Sequence[Floats], model: Model) -> RenewalSummary:
    """Adds up the shards' totals."""
    policies, rated, referred, cancelled, low, high, fall, rise, prior, weighted = total(totals).tolist()
    has_limits = model.rules and model.rules.change_limits
    return RenewalSummary(
        policies=round(policies),
        errors=round(policies - rated),
        referred=round(referred),
        cancelled=round(cancelled),
        bounds=model.bounds,
        share_at_lower_bound=low / max(rated, 1),
        share_at_upper_bound=high / max(rated, 1),
        share_at_lower_limit=fall / max(rated, 1) if has_limits else None,
        share_at_upper_limit=rise / max(rated, 1) if has_limits else None,
        off_balance=weighted / prior if prior else None,
    )
