"""A table of periods as arrays, each policy's rows together and in order of time."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from core.history.factors import picked, run_numbers, runs
from core.history.periods import History
from core.numerics.arrays import Ints, all_differ, counts_before, distinct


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

    @property
    def policies(self) -> int:
        return len(self.firsts) - 1

    @cached_property
    def policy(self) -> Ints:
        """The number of each row's policy, from 0."""
        return run_numbers(self.firsts[:-1], self.table.height)

    @cached_property
    def owners(self) -> Ints:
        """The number of each claim's policy."""
        assert self.claims is not None
        ids = picked(self.table["policy_id"], self.firsts[:-1]).to_frame().with_row_index("owner")
        found = self.claims.select("policy_id").join(ids, on="policy_id", how="left", maintain_order="left")
        return found["owner"].cast(pl.Int64).fill_null(-1).to_numpy()

    def holding(self, moments: pl.Series, last: str) -> Ints:
        """For each claim's moment, the row that holds it from `period` to `last`, or else −1."""
        if self.table.is_empty():
            return np.full(len(moments), -1)
        apart = 2**33  # further than any two periods
        moment = moments.to_physical().cast(pl.Int64).fill_null(apart // 2).to_numpy()
        row = (self.policy * apart + self["period"]).searchsorted(self.owners * apart + moment, "right") - 1
        return np.where((self.policy.take(row) == self.owners) & (moment <= self[last].take(row)), row, -1)

    @cached_property
    def listed(self) -> pl.DataFrame | None:
        """The claims that fall in one of the periods, each with that period's `row`."""
        if self.claims is None:
            return None
        row = self.holding(self.claims["period"], "period")
        return self.claims.with_columns(row=row).filter(row >= 0)

    def pieces(self, parts: int) -> list["Rows"]:
        """Cuts the rows into `parts` pieces, each of whole policies."""
        found = []
        for low, high in pairwise(self.policies * part // parts for part in range(parts + 1)):
            start, stop = self.firsts[[low, high]].tolist()
            own = (
                self.claims
                if self.claims is None or parts == 1
                else self.claims.filter((low <= self.owners) & (self.owners < high))
            )
            found.append(Rows(self.table[start:stop], own, self.firsts[low : high + 1] - start))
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
    firsts = policy_starts(table["policy_id"]) if history.starts is None else history.starts
    if firsts is not None and periods_rise(table, firsts):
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
