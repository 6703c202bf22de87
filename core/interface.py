"""The two functions of the library: `fit` trains a model on a table, and `renew` rates a table with it."""

import datetime as dt
from collections.abc import Mapping
from functools import partial
from typing import Any, TypeVar

import numpy as np
import polars as pl
from pydantic import Field, ValidationError, field_validator

from core.auto.fit import fit_model
from core.errors import InputError
from core.frozen import Frozen
from core.history.calendar import after, day_observed, latest
from core.history.definition import Definition, ExposureKind
from core.history.frames import Table, to_rows
from core.history.periods import History, When
from core.history.splitting import split
from core.model import Model
from core.numerics.shards import in_memory
from core.options import TrainingOptions
from core.rating import renewal

_ROWS_AT_ONCE = 200_000
_Value = TypeVar("_Value", bound=Frozen)


class _Renewal(Frozen):
    period: int | None = Field(ge=-(2**31), le=2**31)
    window: tuple[dt.date, dt.date] | None
    as_of: dt.date | None

    @field_validator("period", mode="before")
    @classmethod
    def _is_no_flag(cls, period: object) -> object:
        if isinstance(period, bool | np.bool_):  # Python would take True for the period 1
            raise ValueError("give the number of a period, such as 2024")
        return period


def _checked(kind: type[_Value], code: str, **given: Any) -> _Value:
    try:
        return kind.model_validate(given)
    except ValidationError as error:
        first = error.errors()[0]
        where = f"`{'.'.join(map(str, first['loc']))}` is {first['input']!r:.60}: " if first["loc"] else ""
        raise InputError(code, where + first["msg"].removeprefix("Value error, ")) from None


def fit(
    frame: Table,
    columns: Mapping[str, Any],
    factors: Mapping[str, str] | None = None,
    *,
    claims: Table | None = None,
    claim_columns: Mapping[str, Any] | None = None,
    exposure_kind: ExposureKind = "time",
    **options: Any,
) -> Model:
    """Train on a Polars or pandas table with one row for each policy and period.

    `columns`, `factors`, `claim_columns` and `exposure_kind` are a portfolio's, and `options` are a
    training job's. `claims` is a table with one row a claim.
    """
    definition = _checked(
        Definition,
        "invalid_definition",
        columns=columns,
        factors=factors or {},
        claim_columns=claim_columns,
        exposure_kind=exposure_kind,
    )
    chosen = _checked(TrainingOptions, "invalid_options", **options)
    rows = to_rows(frame, definition, claims)
    return fit_model(split(History(rows.table, rows.claims, rows.firsts[:-1])), definition, chosen)


def renew(
    model: Model,
    frame: Table,
    period: int | None = None,
    *,
    window: tuple[dt.date | str, dt.date | str] | None = None,
    as_of: dt.date | str | None = None,
    claims: Table | None = None,
) -> pl.DataFrame:
    """Rate every policy with a row in `period` or the one before: by default, the period to come.

    A dated portfolio gives `window`, the first and last start date, and earns exposure up to `as_of`. That is
    today by default; if it is given, claims dated or reported after it are left out too.
    The tables have the columns that the model was trained on.
    """
    if not isinstance(model, Model):
        raise InputError(
            "invalid_model", f"`renew` takes the model from `fit` first, not a {type(model).__name__}."
        )
    asked = _checked(_Renewal, "invalid_options", period=period, window=window, as_of=as_of)
    definition = model.definition
    if asked.as_of and not definition.dated:
        raise InputError("not_dated", "This portfolio has numbered periods: leave `as_of` out.")
    if asked.window and asked.window[0] > asked.window[1]:
        raise InputError("invalid_options", f"`window` is {window}: give the first date, then the last.")
    adds_costs = model.outcome.is_amount and not definition.columns.amount
    if claims is None and (model.costs or adds_costs or (model.claim_types and not definition.type_columns)):
        raise InputError("no_claims", "This model rates on the claims one by one: pass them as `claims=`.")
    rows = to_rows(frame, definition, claims)
    start: When | None = asked.period
    if start is None and not definition.dated and (last := latest(History(rows.table)).period) is not None:
        start = after(last)
    pieces = rows.pieces(1 if model.risk.rates_groups else 1 + rows.table.height // _ROWS_AT_ONCE)
    day = day_observed(definition, asked.as_of)
    rate = partial(
        renewal.renew, model, period=start, window=asked.window, as_of=day, look_back=asked.as_of is not None
    )
    table = renewal.published(pl.concat(in_memory(pieces).map(rate)), model)
    # A model in memory has no version; the column keeps the table the same as the service's.
    return table.insert_column(
        2, pl.repeat(None, len(table), dtype=pl.Int64, eager=True).alias("model_version")
    )
