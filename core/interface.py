"""The library's mathematics: `fit` trains a model on a table, and `renew` and `loss_distribution` apply it.

The package `bonusmalus` builds its further calls from the same steps.
"""

import datetime as dt
import difflib
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Annotated, Any, TypeVar, get_args, get_origin

import numpy as np
import polars as pl
from pydantic import BaseModel, Field, ValidationError, field_validator

from core.auto.fit import fit_model
from core.errors import InputError
from core.frozen import Frozen
from core.history.calendar import calendar_of
from core.history.definition import Definition, ExposureKind, OnMissing
from core.history.due import InWindow, period_due
from core.history.extract import stale_extract
from core.history.frames import Table, to_rows
from core.history.latest import latest
from core.history.periods import History, When
from core.history.policies import policies_of
from core.history.rows import Rows
from core.history.splitting import split
from core.history.viewpoint import viewpoint
from core.model import Model
from core.numerics.shards import Shards, in_memory
from core.options import TrainingOptions
from core.rating import renewal
from core.rating.explaining import explain, period_of
from core.rating.fellows import Members
from core.rating.losses import Cover, PolicyLosses, policy_losses
from core.rating.quoting import rate_policy
from core.rating.schedule import Schedule
from core.text import as_text

_ROWS_AT_ONCE = 1_000_000  # on smaller pieces, threads spend more time waiting for each other than they save
_Value = TypeVar("_Value", bound=Frozen)


class _Timed(Frozen):
    period: Annotated[int, Field(ge=-(2**31), le=2**31)] | dt.date | None
    as_of: dt.date | None

    @field_validator("period", mode="before")
    @classmethod
    def _is_no_flag(cls, period: object) -> object:
        if isinstance(period, bool | np.bool_):  # Python would take True for the period 1
            raise ValueError("give the number of a period, such as 2024")
        return period


class _Renewal(_Timed):
    period: int | None = Field(ge=-(2**31), le=2**31)
    window: tuple[dt.date, dt.date] | None


class _Gaps(Frozen):
    on_missing: OnMissing


def nearest(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name.

    >>> nearest("decai", ["auto", "decay"])
    'did you mean `decay`?'
    """
    if found := difflib.get_close_matches(name, names := sorted(set(known)), n=1, cutoff=0.5):
        return f"did you mean `{found[0]}`?"
    return f"choose among {', '.join(f'`{each}`' for each in names)}."


def _names_in(kind: Any, place: Sequence[int | str]) -> Iterator[str]:
    """The names that a type takes at this place inside it, such as `rules` or `terms.0`."""
    if not (isinstance(kind, type) and get_origin(kind) is None and issubclass(kind, BaseModel)):
        for inner in get_args(kind):
            yield from _names_in(inner, place)
        return
    fields = {field.alias or name: field for name, field in kind.model_fields.items()}
    if (at := next((at for at, step in enumerate(place) if step in fields), None)) is None:
        yield from fields
    else:
        yield from _names_in(fields[str(place[at])].annotation, place[at + 1 :])


def checked(kind: type[_Value], code: str, given: Mapping[str, Any], beside: Iterable[str] = ()) -> _Value:
    """Makes a value from a call's keywords. `beside` are its others, for which one may be misspelt."""
    try:
        return kind.model_validate(given)
    except ValidationError as error:
        faults = error.errors()
    for *place, name in (fault["loc"] for fault in faults if fault["type"] == "extra_forbidden"):
        hint = nearest(str(name), [*_names_in(kind, place), *(() if place else beside)])
        raise InputError(code, f"`{'.'.join(map(str, (*place, name)))}` is not known: {hint}")
    first = faults[0]
    where = f"`{'.'.join(map(str, first['loc']))}` is {first['input']!r:.60}: " if first["loc"] else ""
    raise InputError(code, where + first["msg"].removeprefix("Value error, "))


def definition_of(
    columns: Mapping[str, Any],
    factors: Mapping[str, str] | None,
    claim_columns: Mapping[str, Any] | None = None,
    exposure_kind: ExposureKind = "time",
) -> Definition:
    given = {"columns": columns, "factors": factors or {}, "claim_columns": claim_columns}
    return checked(Definition, "invalid_definition", given | {"exposure_kind": exposure_kind})


def training_options(options: Mapping[str, Any]) -> TrainingOptions:
    beside = "columns", "factors", "claims", "claim_columns", "exposure_kind", "on_missing"
    return checked(TrainingOptions, "invalid_options", options, beside).with_latest(None)


def shards_of(rows: Rows) -> Shards[History]:
    return split(History(rows.table, rows.claims, rows.firsts[:-1]))


def _observed(rows: Rows, definition: Definition, as_of: dt.date | None) -> Rows:
    """Warns if `as_of` is wanted. A table has no `observed_until`, so without it cover is lived to today."""
    if definition.dated and as_of is None and (told := stale_extract(rows, dt.date.today())):
        warnings.warn(told, stacklevel=4)
    return rows


def training_shards(
    frame: Table, definition: Definition, claims: Table | None, on_missing: OnMissing, as_of: dt.date | None
) -> Shards[History]:
    gaps = checked(_Gaps, "invalid_options", {"on_missing": on_missing})
    return shards_of(_observed(to_rows(frame, definition, claims, gaps.on_missing), definition, as_of))


def fit(
    frame: Table,
    columns: Mapping[str, Any],
    factors: Mapping[str, str] | None = None,
    *,
    claims: Table | None = None,
    claim_columns: Mapping[str, Any] | None = None,
    exposure_kind: ExposureKind = "time",
    on_missing: OnMissing = "error",
    **options: Any,
) -> Model:
    """Train on a Polars or pandas table with one row for each policy and period.

    `columns`, `factors`, `claim_columns` and `exposure_kind` are a portfolio's, and `options` are a
    training job's. `claims` is a table with one row a claim. With `on_missing="keep"`, the gaps in a numeric
    factor or an age get a relativity of their own.
    """
    definition = definition_of(columns, factors, claim_columns, exposure_kind)
    chosen = training_options(options)
    return fit_model(training_shards(frame, definition, claims, on_missing, chosen.as_of), definition, chosen)


def require_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise InputError(
            "invalid_model", f"This takes the model from `fit` first, not a {type(model).__name__}."
        )
    return model


def refuse_as_of(definition: Definition, as_of: dt.date | None) -> None:
    if as_of and not definition.dated:
        raise InputError("not_dated", "This portfolio has numbered periods: leave `as_of` out.")


def require_claims(model: Model, claims: Table | None) -> None:
    definition = model.definition
    adds_costs = model.outcome.is_amount and not definition.columns.amount
    # With no table of claims, all would count in full, where `counted` or a scale tells them apart.
    picks_claims = (model.counted or model.contract.scale) and definition.claim_columns
    typed = model.claim_types and not definition.type_columns
    if claims is None and (model.costs or adds_costs or picks_claims or typed):
        raise InputError("no_claims", "This model rates on the claims one by one: pass them as `claims=`.")


def rows_for(model: Model, frame: Table, claims: Table | None, as_of: dt.date | None) -> Rows:
    """Reads the tables, after checking that they and `as_of` are what the model needs."""
    refuse_as_of(require_model(model).definition, as_of)
    require_claims(model, claims)
    rows = to_rows(frame, model.definition, claims, "keep")  # the model says which gaps it can rate
    return _observed(rows, model.definition, as_of)


def for_rows(model: Model, rows: Rows) -> Model:
    """The model at the maturity of these rows."""
    return model.with_latest(latest(History(rows.table)).period) if model.development else model


def renewal_asked(period: object, window: object, as_of: object) -> _Renewal:
    asked = checked(_Renewal, "invalid_options", {"period": period, "window": window, "as_of": as_of})
    if asked.window and asked.window[0] > asked.window[1]:
        raise InputError("invalid_options", f"`window` is {window}: give the first date, then the last.")
    return asked


def renewing(rows: Rows, definition: Definition, asked: _Renewal) -> tuple[When, When]:
    """The first and the last start of the terms that renew. For numbered periods, both are the period."""
    if definition.dated:
        if asked.window is None or asked.period is not None:
            raise InputError("window_needed", "This portfolio is dated: give a `window`, and no `period`.")
        return asked.window
    if asked.window is not None:
        raise InputError("not_dated", "This portfolio has numbered periods: give `period`, not a `window`.")
    due = period_due(asked.period, latest(History(rows.table)) if asked.period is None else None)
    return due.period, due.period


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
    table = renewal_table(model, frame, claims, renewal_asked(period, window, as_of))
    return table.drop("billed_coefficient")  # programs rely on the released columns


def renewal_table(model: Model, frame: Table, claims: Table | None, asked: _Renewal) -> pl.DataFrame:
    """The renewal's table, with the columns of the service's."""
    rows, definition = rows_for(model, frame, claims, asked.as_of), model.definition
    model = for_rows(model, rows)
    (first, _), view = renewing(rows, definition, asked), viewpoint(definition, as_of=asked.as_of)
    due = InWindow(*asked.window) if asked.window else period_due(first, None)
    pieces = rows.pieces(1 if model.risk.rates_groups else 1 + rows.table.height // _ROWS_AT_ONCE)
    table = renewal.published(
        pl.concat(in_memory(pieces).map(partial(renewal.renew, model), due, view)), model
    )
    # A model in memory has no version; the column keeps the table the same as the service's.
    return table.insert_column(
        2, pl.repeat(None, len(table), dtype=pl.Int64, eager=True).alias("model_version")
    )


def loss_distribution(
    model: Model,
    frame: Table,
    policy_id: str | int,
    *,
    claims: Table | None = None,
    deductible: float = 0.0,
    limit: float | None = None,
    period: int | dt.date | str | None = None,
    as_of: dt.date | str | None = None,
) -> PolicyLosses:
    """Give the distribution of what one policy's accidents will pay in a year, by default its next.

    The model must have been trained with `losses=True`. The deductible and the limit are of each accident.
    """
    asked = checked(_Timed, "invalid_options", {"period": period, "as_of": as_of})
    cover = checked(Cover, "invalid_options", {"deductible": deductible, "limit": limit})
    rows, name = rows_for(model, frame, claims, asked.as_of), as_text(policy_id)
    model = for_rows(model, rows)
    own = wanted = pl.col("policy_id") == name
    if model.risk.rates_groups:
        wanted |= pl.col("group").is_in(rows.table.filter(own)["group"].implode()).any().over("policy_id")
    periods = rows.table.filter(wanted)
    listed = None if rows.claims is None else rows.claims.join(periods, on="policy_id", how="semi")
    if name not in (policies := policies_of(History(periods, listed), model.definition)):
        raise InputError("unknown_policy", f"The table has no policy {name!r}: check the id.")
    view = viewpoint(model.definition, asked.period, asked.as_of)
    fellows = Members(
        lambda _: {key: each.periods for key, each in policies.items()}, calendar_of(model.definition)
    )
    rating = rate_policy(policies[name], Schedule.of(model), view, name, fellows)
    return policy_losses(rating, explain(rating, period_of(rating, view)), cover)
