"""Turns a call's keywords into the request that the service would be sent."""

import datetime as dt
from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from core.errors import InputError
from core.frozen import Frozen
from core.interface import checked, nearest

_Request = TypeVar("_Request", bound=Frozen)


def given(kind: type[Frozen], keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a function's `locals()` that are fields of `kind`, and were not left at None."""
    return {name: x for name, x in keywords.items() if name in kind.model_fields and x is not None}


def refuse_unknown(keywords: Mapping[str, Any]) -> None:
    """Takes the `locals()` of a function that gathers its `**unknown` keywords, and refuses any."""
    for name in keywords["unknown"]:
        hint = nearest(name, keywords.keys() - {"self", "unknown"})
        raise InputError("invalid_options", f"`{name}` is not known: {hint}")


def _pandas_rows(table: Any) -> list[dict[str, Any]]:
    return list(table.astype(object).where(table.notna(), None).to_dict("records"))


def _as_sent(value: Any) -> Any:
    """A value of Python, NumPy or pandas as JSON has it. A time is its date, and an interval a level."""
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json", by_alias=True)
    if hasattr(value, "to_dicts") or hasattr(value, "iterrows"):  # a table is its rows, less the empty cells
        rows = value.to_dicts() if hasattr(value, "to_dicts") else _pandas_rows(value)
        value = [{name: cell for name, cell in row.items() if cell is not None} for row in rows]
    elif hasattr(value, "iloc") and value.index.inferred_type == "string":  # one row of a pandas table
        value = _pandas_rows(value.to_frame().T)[0]
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {name: _as_sent(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_as_sent(each) for each in value]
    return to_jsonable_python(value.date() if isinstance(value, dt.datetime) else value, fallback=str)


def request(kind: type[_Request], keywords: Mapping[str, Any]) -> _Request:
    """The request that a function's `locals()` make, checked as if it had come as JSON."""
    refuse_unknown(keywords)
    return checked(kind, "invalid_options", {x: _as_sent(y) for x, y in given(kind, keywords).items()})
