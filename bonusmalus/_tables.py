"""Gives a table back as the kind that was passed, pandas or Polars, with its ids in their own type."""

from dataclasses import replace
from typing import Any, Literal

import polars as pl

from core.errors import InputError
from core.history.definition import Definition, as_tuple
from core.history.frames import Table, ids_of, place_of
from core.history.periods import History
from core.numerics.shards import Shards, view

Kind = Literal["polars", "pandas"]


def collected(frame: Table) -> Table:
    """Runs a lazy table once, since it is read more than once."""
    return frame.collect() if isinstance(frame, pl.LazyFrame) else frame


def kind_of(frame: Table) -> Kind:
    return "pandas" if hasattr(frame, "iloc") else "polars"


def _with_text_levels(history: History) -> History:
    return replace(history, periods=history.periods.cast({pl.Enum: pl.String}))


def as_stored(shards: Shards[History]) -> Shards[History]:
    """The rows as the service holds them. A fit numbers its levels, and the diagnostics read text."""
    return view(shards, _with_text_levels)


def as_kind(table: pl.DataFrame, kind: Kind) -> Any:
    if kind == "polars":
        return table
    if kind != "pandas":
        raise InputError("invalid_options", f"`kind` is {kind!r}: give 'polars' or 'pandas'.")
    import pandas as pd

    try:
        return table.to_pandas()
    except ImportError:  # no pyarrow
        return pd.DataFrame({column.name: column.to_numpy() for column in table})


def like(frame: Table, table: pl.DataFrame, definition: Definition) -> Any:
    """A table of policies that merges back into `frame`, which they came from.

    `policy_id` holds the frame's own values. An id of several columns stays text, and those columns join it.
    """
    kind, names = kind_of(frame), as_tuple(definition.columns.policy_id)
    if not names:  # each row is a policy, and its number from 1 is its id
        return as_kind(table.cast({"policy_id": pl.Int64}), kind)
    ids = ids_of(frame, names)
    firsts = ids.arg_unique()
    rows = table["policy_id"].replace_strict(ids.gather(firsts), firsts, return_dtype=pl.UInt32)
    found = as_kind(table, kind)
    for name in names:
        header, place = "policy_id" if len(names) == 1 else name, place_of(frame, name)
        if kind == "pandas":
            found[header] = frame.iloc[:, place].array.take(rows.to_numpy().astype(int))
        else:
            found = found.with_columns(frame.to_series(place).gather(rows).alias(header))
    return found
