"""Lets slow work be done in a read, and be stored by a write only if what it rests on has not changed."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from service.store.database import Query


class Changed(Exception):
    """What a result was worked out from has changed since. Nothing was stored, so work it out again."""


class Basis:
    """A `Query` that remembers its statements and their rows."""

    def __init__(self, query: Query) -> None:
        self._query = query
        self._seen: list[tuple[str, Sequence[Any], list[Any]]] = []

    def __call__(self, sql: str, values: Sequence[Any]) -> list[Any]:
        rows = self._query(sql, values)
        self._seen.append((sql, values, rows.copy()))
        return rows

    def confirm(self, query: Query) -> None:
        """Runs the statements again in a later transaction, and raises `Changed` if any gives other rows."""
        for sql, values, rows in self._seen:
            if (again := query(sql, values)) != rows and Counter(again) != Counter(rows):
                raise Changed
