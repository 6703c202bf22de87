"""Rates one shard's renewal under two schedules, and gives each policy one row with its premiums."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from core.evidence.views import row_in
from core.history.ages import with_ages
from core.history.due import Due
from core.history.periods import History, factor_column
from core.history.scope import chargeable
from core.history.viewpoint import Viewpoint
from core.numerics.masks import Number, Value, anywhere, most, not_, where
from core.rating.engine import Rating
from core.rating.renewal import Further, Renewal, rated, renewal_of, weighed
from core.rating.schedule import Schedule
from core.rules.premium import premiums

TERMS = "before", "current", "proposed"
_OF_EACH = "coefficient", "premium", "level", "refer", "warnings", "error"


@dataclass(frozen=True)
class Comparison:
    """What each shard is told: the renewal, its two schedules, and the factors that the totals need."""

    current: Schedule
    versions: list[int]  # those of `current` that rate the renewal
    proposed: Schedule
    version: int
    due: Due
    view: Viewpoint
    factors: tuple[str, ...]


@dataclass(frozen=True)
class Compared:
    """One shard's policies that are due, with the factors of each, ages in years."""

    table: pl.DataFrame
    factors: pl.DataFrame
    cancelled: int


def _number(value: Number | None) -> Number:
    return np.nan if value is None else value


def _base_before(rating: Rating) -> Number:
    """The base premium with which the term before ended."""
    base, found, timeline = np.nan, False, rating.timeline
    for span, term in zip(reversed(timeline.spans), reversed(timeline.terms), strict=True):
        if anywhere(here := not_(found) & span.real & term.counts & (span.start < rating.quoted.term_start)):
            base = where(here, _number(span.row.base_premium), base)
        if not anywhere(not_(found := found | here)):
            break
    return base


def _claims(rating: Rating) -> Number:
    """The claims before the renewal, whatever a model counts. An amount with no count is one claim."""
    scope = chargeable(rating.timeline, rating.view)
    return sum(
        weight * most(claim.count, (claim.amount > 0) * 1) * (claim.day < rating.view.day)
        for claim, weight in zip(scope.claims, scope.weights, strict=True)
    )


def _tariff(rating: Rating) -> dict[str, Value]:
    model = rating.model
    level = model.calibration * model.excess_load * rating.trend
    return {"tariff": level * rating.credibility.case.quoted.frequency}


def _side(renewal: Renewal, tables: Mapping[int, pl.DataFrame]) -> pl.DataFrame:
    """The tables of a schedule's models as one, in the renewal's order."""
    if len(tables) == 1:
        return next(iter(tables.values()))
    whole = pl.concat(tables.values(), how="diagonal").drop("period")
    return renewal.keys().join(whole, on="policy_id", how="left", maintain_order="left")


def _rated(
    renewal: Renewal, schedule: Schedule, versions: list[int], further: Further, *, with_previous: bool
) -> pl.DataFrame:
    tables = rated(renewal, schedule, versions, with_previous, further)
    named = {
        version: own.with_columns(model_version=pl.lit(version, pl.Int64)) for version, own in tables.items()
    }
    return _side(renewal, named)


def compare(history: History, task: Comparison) -> Compared:
    """Runs the renewal twice. Both runs read the same policies, on the same days."""
    definition = task.proposed.models[task.version].definition
    renewal = renewal_of(history, definition, task.due, task.view)

    def of_policy(rating: Rating) -> dict[str, Any]:
        return _tariff(rating) | {
            "base_premium": rating.quoted.row.base_premium,
            "base_premium_before": _base_before(rating),
            "claims": _claims(rating),
            "row": row_in(renewal.book, rating.timeline, rating.quoted.row),
            "term_start": rating.quoted.term_start,
        }

    current = _rated(renewal, task.current, task.versions, of_policy, with_previous=True)
    proposed = _rated(renewal, task.proposed, [task.version], _tariff, with_previous=False)
    table = current.select(
        "policy_id",
        "period",
        "base_premium",
        "base_premium_before",
        "claims",
        model_version_current="model_version",
        coefficient_before="previous_coefficient",
    )
    for name, side in (("current", current), ("proposed", proposed)):
        own = [side[column].alias(f"{column}_{name}") for column in _OF_EACH if column in side.columns]
        weight = pl.Series(f"tariff_{name}", weighed(side, "tariff"), nan_to_null=True)
        table = table.with_columns(*own, weight, side["tariff"].alias(f"rate_{name}"))
    rows, starts = (current[name].fill_null(0).cast(pl.Int64).to_numpy() for name in ("row", "term_start"))
    book = renewal.book
    factors = book.rows.table.select("period", *map(factor_column, task.factors))[rows]
    if ages := [name for name in task.factors if name in definition.ages]:
        starts = np.where(current["term_start"].is_null().to_numpy(), renewal.days, starts)
        factors = with_ages(factors.with_columns(term_start=book.calendar.column(starts)), ages)
    return Compared(table, factors, renewal.cancelled)


def priced(compared: Compared, stored: bool, reprice: bool) -> Compared:
    """Gives each policy its three premiums, on the `stored` base premiums or else on the current tariff."""
    table = compared.table

    def times(base: pl.Series, factor: pl.Series) -> pl.Series:
        """A premium is rounded to the cent. What only stands in for one is not."""
        if not stored:
            return base * factor
        return pl.Series(premiums(base.to_numpy(), factor.to_numpy()), nan_to_null=True)

    if not stored:
        table = table.with_columns(base_premium="tariff_current", base_premium_before="tariff_current")
        table = table.with_columns(
            (pl.col("base_premium") * pl.col(f"coefficient_{term}")).alias(f"premium_{term}")
            for term in TERMS
        )
    table = table.with_columns(
        premium_before=times(table["base_premium_before"], table["coefficient_before"])
    )
    if reprice:
        moved = table["rate_proposed"] / table["rate_current"]  # with no volume, which a newcomer may lack
        base = times(table["base_premium"], moved) if stored else table["tariff_proposed"]
        table = table.with_columns(
            proposed_base_premium=base, premium_proposed=times(base, table["coefficient_proposed"])
        )
    return Compared(table, compared.factors, compared.cancelled)


def published(compared: Compared, by: tuple[str, ...]) -> pl.DataFrame:
    """A review's table as users get it, with a column `factor:NAME` for each factor in `by`."""
    names = [
        "policy_id",
        "period",
        *(f"{figure}_{term}" for figure in ("coefficient", "premium") for term in TERMS),
        "base_premium_before",
        "base_premium",
        "proposed_base_premium",
        "claims",
        "model_version_current",
        *(f"{name}_{term}" for name in ("level", "refer", "warnings", "error") for term in TERMS[1:]),
    ]
    table = compared.table.select(name for name in names if name in compared.table.columns)
    rated = table["error_current"].is_null()
    for name in by:
        values = compared.factors[factor_column(name)]
        values = values if values.dtype.is_numeric() else values.cast(pl.String)
        table = table.with_columns(pl.when(rated).then(values).alias(f"factor:{name}"))
    return table.with_columns(pl.col("claims").cast(pl.Int64))
