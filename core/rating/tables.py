"""Gathers what the engine finds for each set of policies into the columns of one table."""

from collections.abc import Mapping
from operator import itemgetter
from typing import Any

import numpy as np
import polars as pl

from core.errors import InputError, Notice, refers
from core.numerics.masks import (
    Many,
    Number,
    Value,
    each,
    each_number,
    either,
    given,
    stacked,
    unstacked,
    where,
)
from core.rating.costs import cost_fields
from core.rating.engine import Rating
from core.rating.explaining import type_fields
from core.rating.notices import listed, notices
from core.rules.premium import premiums

TEXTS = "group", "level", "warnings", "error"


class Columns:
    """A table that is filled a set of rows at a time. A row that is never filled is null."""

    def __init__(self, height: int) -> None:
        self._height = height
        self._numbers: dict[str, Any] = {}  # a column of text holds places among `_texts`
        self._texts: dict[str, list[str | None]] = {}

    def fill(self, rows: Any, values: Mapping[str, Value]) -> None:
        for name, value in values.items():
            if name not in self._numbers:
                self._numbers[name] = (
                    np.zeros(self._height, np.uint32) if name in TEXTS else np.full(self._height, np.nan)
                )
            if name in TEXTS:
                texts, plural = self._texts.setdefault(name, [None]), isinstance(value, Many)
                self._numbers[name][rows] = len(texts) + (value.codes if plural else 0)
                texts += value.values if plural else [value]
            else:
                self._numbers[name][rows] = np.nan if value is None else value

    def series(self) -> list[pl.Series]:
        return [self._series(name, values) for name, values in self._numbers.items()]

    def _series(self, name: str, values: Any) -> pl.Series:
        if name in TEXTS:
            return pl.Series(name, self._texts[name], pl.String).gather(values)
        # Few columns have a NaN, and looking is far quicker than converting.
        column = pl.Series(name, values, nan_to_null=bool(np.isnan(values).any()))
        return column.cast(pl.Boolean) if name in ("refer", "kept") else column


def prediction_fields(rating: Rating) -> dict[str, Value]:
    """The columns that every table of ratings has."""
    prediction = rating.credibility.predicted.prediction
    return {
        "prior_frequency": rating.credibility.case.quoted.frequency,
        "coefficient": rating.coefficient,
        "unbounded_coefficient": prediction.coefficient,
        "credibility": prediction.credibility,
        "posterior_frequency": rating.posterior,
    }


def renewal_fields(rating: Rating) -> dict[str, Value]:
    """The further columns of a renewal."""
    model, standing, base = rating.model, rating.standing, rating.quoted.row.base_premium
    fields: dict[str, Value] = {"premium": None if base is None else _premiums(base, rating.coefficient)}
    if model.trend:
        fields["trend"] = rating.trend
    for name, own in type_fields(rating).items():
        fields |= {f"{figure}:{name}": own[figure] for figure in ("coefficient", "posterior_frequency")}
    if model.risk.rates_groups:
        group, shared = rating.credibility.case.group, rating.credibility.predicted.group_coefficient
        fields |= {"group": group, "group_coefficient": where(given(group), shared, np.nan)}
    costs, problem = cost_fields(rating)
    fields |= {name: value for name, value in costs.items() if not name.endswith("_history")}
    if model.contract.remembers:
        fields["previous_coefficient"] = standing.previous
    if model.contract.scale:
        fields["level"] = each(lambda place: place.level, standing.place)
    fields |= {f"step:{name}": value for name, value in rating.steps if name != "billed"}
    said = each(_worded, *(entry for entry in notices(rating) if entry is not None))
    problem = either(rating.problem, problem)
    fields |= {"kept": rating.kept, "warnings": each(itemgetter(0), said), "error": error_text(problem)}
    return fields | {"refer": each_number(itemgetter(1), said), "billed_coefficient": rating.billed_already}


def _premiums(base: Number, coefficient: Number) -> Number:
    return unstacked(premiums(*stacked([base, coefficient])))


def _worded(*entries: Notice | tuple[Notice, ...] | None) -> tuple[str | None, bool]:
    warnings = listed(*entries)
    return " | ".join(f"{notice.code}: {notice.message}" for notice in warnings) or None, refers(warnings)


def error_text(problem: Value) -> Value:
    """Each problem as a table gives it."""

    def text(error: InputError | None) -> str | None:
        return error and f"{error.code}: {error.detail}"  # type: ignore[return-value]

    return each(text, problem)


def only_where_rated(table: pl.DataFrame) -> pl.DataFrame:
    """Leaves a row that has an error with nothing else that was worked out for it."""
    if table["error"].null_count() == table.height:
        return table
    rated = pl.when(pl.col("error").is_null())
    return table.with_columns(
        rated.then(pl.col(pl.Float64, pl.Boolean)), rated.then(pl.col("^(warnings|level)$"))
    )
