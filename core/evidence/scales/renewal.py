"""This module rates the policies of one renewal twice: on a scale, and with the fitted model."""

import datetime as dt
from collections import Counter
from dataclasses import dataclass

import numpy as np
import polars as pl

from core.errors import InputError
from core.evidence.views import row_in
from core.history.calendar import NEVER, after
from core.history.checks import check_when
from core.history.due import Due, InWindow, NextInWindow, period_due
from core.history.due import Window as Days
from core.history.earning import earned, share_lived
from core.history.latest import Latest, latest, latest_of
from core.history.periods import History, factor_column
from core.history.viewpoint import Viewpoint, viewpoint
from core.model import Model
from core.numerics.masks import each, least, same
from core.numerics.shards import Shards
from core.rating.engine import quoted_on
from core.rating.levels import walk_on
from core.rating.one_step import level_fields
from core.rating.renewal import rated, renewal_of
from core.rating.schedule import Schedule
from core.rating.tables import Columns
from core.rules.scales.moves import AT_FAULT, NOT_AT_FAULT, SHARED, fault_of
from core.rules.scales.scale import Scale
from core.rules.window import Window


@dataclass(frozen=True)
class RatedShard:
    """This is one shard of a renewal, with the count of its past claims by fault.

    `rows` has `policy_id`, `period`, `prior_frequency`, `fitted` and `error` from the model; `level` and
    `coefficient` from the scale; the `claims` and `years` of the history; and the categorical factors.
    """

    rows: pl.DataFrame
    faults: Counter[str]

    @property
    def rated(self) -> pl.DataFrame:
        return self.rows.filter(pl.col("error").is_null())


@dataclass(frozen=True)
class Renewal:
    """This is one renewal, rated both on a scale and with a model."""

    scale: Scale
    model: Model
    period: int | None
    window: Days | None
    shards: Shards[RatedShard]


def renew_both_ways(
    scale: Scale,
    model: Model,
    shards: Shards[History],
    *,
    period: int | None = None,
    window: Days | None = None,
    view: Viewpoint | None = None,
) -> Renewal:
    """Rate one renewal, by default the next, under the scale and under the model.

    A tariff that was fitted around a scale is no mean frequency, so the model's tariff alone is taken.
    """
    model = model.without_scale
    if period is not None:
        check_when(period, model.definition)
    view, due = view or viewpoint(model.definition), InWindow(*window) if window else None
    if period is None and window is None:
        if (last := latest_of(shards.map(_latest, model, view.as_of)).period) is None:
            raise InputError("nothing_to_analyse", "No period has any exposure yet. Import a history first.")
        if isinstance(first := after(last), int):
            period = first
        else:
            window = first, first + dt.timedelta(days=365)
    taken: Due = due or (NextInWindow(*window) if window else period_due(period, None))
    return Renewal(scale, model, period, window, shards.derive(_rate_shard, scale, model, taken, view))


def _latest(history: History, model: Model, as_of: dt.date | None) -> Latest:
    return latest(earned(history, model.definition, as_of))


def _rate_shard(history: History, scale: Scale, model: Model, due: Due, view: Viewpoint) -> RatedShard:
    renewal, faults = renewal_of(history, model.definition, due, view), Counter[str]()
    fitted = rated(renewal, Schedule.of(model), [0])[0].select(
        "prior_frequency", "error", fitted="coefficient"
    )
    columns = Columns(len(renewal.days))
    columns.fill(slice(0), dict.fromkeys(("level", "coefficient", "claims", "years", "row")))
    for places, timeline, own in renewal.timelines():
        walk, size = walk_on(scale, model.definition, timeline, own, counted=model.counted), np.size(places)
        scope = Window().apply(walk.experience(0).counted, own)
        years = sum(
            x.exposure * share_lived(x, -NEVER, least(own.earned_to, own.day - 1)) for x in timeline.spans
        )
        row = row_in(renewal.book, timeline, quoted_on(timeline, own).row)
        fields = level_fields(walk.bill(own, walk.standing()))
        columns.fill(places, fields | {"claims": sum(scope.counts), "years": years, "row": row})
        for claim, weight in zip(scope.claims, scope.weights, strict=True):
            letter = each(fault_of, claim.fault)
            for fault in AT_FAULT, SHARED, NOT_AT_FAULT:
                faults[fault] += int(np.broadcast_to(weight * claim.count * same(letter, fault), size).sum())
    found = pl.DataFrame(columns.series()).cast({"claims": pl.Int64, "row": pl.Int64})
    categorical = [factor_column(f) for f, kind in model.definition.factors.items() if kind == "categorical"]
    factors = [renewal.book.rows.table[name].gather(found["row"]) for name in categorical]
    return RatedShard(
        renewal.keys().hstack([*fitted, *found.drop("row"), *factors]).sort("policy_id"), faults
    )
