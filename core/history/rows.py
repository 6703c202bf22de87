"""A table of periods as arrays, each policy's rows together and in order of time."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from core.history.factors import run_numbers, runs
from core.history.periods import History
from core.numerics.arrays import Bools, Ints, all_differ, counts_before, distinct


@dataclass(frozen=True)
class Rows:
    """A history whose rows are sorted by policy and then by time."""

    table: pl.DataFrame
    claims: pl.DataFrame | None
    firsts: Ints  # each policy's first row, and then the number of rows

    def __getitem__(self, column: str) -> Any:
        """A column as an array, with dates as numbers of days."""
        values = self.table[column]
        return (values.to_physical() if values.dtype == pl.Date else values).to_numpy()

    def flags(self, column: str) -> Bools:
        """An optional column of flags as an array. Where it is missing or null, it is false."""
        if column not in self.table.columns:
            return np.zeros(self.table.height, bool)
        return self.table[column].fill_null(False).to_numpy()

    @property
    def policies(self) -> int:
        return len(self.firsts) - 1

    @cached_property
    def policy(self) -> Ints:
        """The number of each row's policy, from 0."""
        return run_numbers(self.firsts[:-1], self.table.height)

    @cached_property
    def informs(self) -> Bools:
        """Which rows say anything of their policy's risk, as `Period.informs` does of one."""
        found = (self["exposure"] > 0) | (self["claims"] > 0)
        return np.asarray(found | (self["amount"] > 0) if "amount" in self.table.columns else found)

    @cached_property
    def listed(self) -> pl.DataFrame | None:
        """The claims that are listed one by one, each with the `row` of its period."""
        if self.claims is None:
            return None
        keys = self.table.select("policy_id", "period").with_row_index("row")
        return self.claims.join(keys, on=["policy_id", "period"], maintain_order="left")

    def pieces(self, parts: int) -> list["Rows"]:
        """Cuts the rows into `parts` pieces, each of whole policies."""
        found = []
        for low, high in pairwise(self.policies * part // parts for part in range(parts + 1)):
            start, stop = self.firsts[[low, high]].tolist()
            found.append(Rows(self.table[start:stop], self.claims, self.firsts[low : high + 1] - start))
        return found

    def count(self, where: Any) -> Ints:
        """For each policy, how many of its rows these are."""
        return np.diff(counts_before(where).take(self.firsts))


def policy_starts(ids: pl.Series) -> Ints | None:
    """Each policy's first row, if its rows lie together, as they mostly do."""
    firsts, hashes = runs(ids)
    return firsts if all_differ(hashes) else None


def periods_rise(table: pl.DataFrame, firsts: Ints) -> bool:
    """Whether each policy's periods are in order of time already."""
    period = table["period"].to_physical().to_numpy()
    rises = period[1:] > period[:-1]
    rises[firsts[1:] - 1] = True
    return bool(rises.all())


def rows_of(history: History) -> Rows:
    """Sorts a history. Policies keep the order in which they first appear."""
    table = history.periods
    if (firsts := policy_starts(table["policy_id"])) is not None and periods_rise(table, firsts):
        return Rows(table, history.claims, np.append(firsts, table.height))
    ids, period = table["policy_id"], table["period"].to_physical().to_numpy()
    first_row = _first_rows(ids)
    order = np.lexsort((period, first_row))
    firsts = np.flatnonzero(np.diff(first_row.take(order), prepend=-1))
    return Rows(table[order], history.claims, np.append(firsts, len(ids)))


def _first_rows(ids: pl.Series) -> Ints:
    """For each row, the first with the same id. Hashes are far quicker to number than text."""
    chosen, number = distinct([ids.hash().to_numpy()], len(ids))
    if not ids.gather(chosen.take(number)).equals(ids):
        number = ids.rank("dense").to_numpy()
    first = np.full(len(ids) + 1, len(ids))
    np.minimum.at(first, number, np.arange(len(ids)))
    return first.take(number)
