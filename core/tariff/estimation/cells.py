"""A fit sees a shard as cells: equal periods are collapsed into rows, and rows are grouped into cells.

A cell is one combination of factor values. A row is one combination of cell, claims and exposure, with the
number of periods that share it as its weight.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import cast

import numpy as np
import polars as pl

from core.errors import InputError
from core.history.amounts import with_amounts_as_claims
from core.history.definition import Definition
from core.history.earning import earned
from core.history.factors import (
    Table,
    cell_keys,
    missing_factor,
    picked,
    repeated,
    run_numbers,
    runs,
    table_of,
)
from core.history.periods import CLAIM_SCHEMA, History, When, type_column
from core.numerics.arrays import Bools, Floats, Hashes, Ints, all_differ, bits, distinct, sums
from core.numerics.fingerprint import column_hashes, combine, digest, text_hashes
from core.tariff.options import TariffOptions

_PROBE = 8192

OfPeriods = Callable[[pl.DataFrame], Floats]  # gives a number to each period of a table


@dataclass(frozen=True)
class Cells:
    table: Table
    prior: Floats | None  # each cell's own tariff
    # For each row:
    cell: Ints
    claims: Floats
    exposure: Floats
    weight: Floats
    # For each period:
    row: Ints
    policy: Ints
    policies: int
    collapsed: bool  # if not, each period is its own row and its own cell
    fingerprint: int = 0
    last_period: When | None = None
    times: Floats | None = None  # each period's middle in years, if a trend is to be fitted
    unweighted: Floats | None = None  # each cell's exposure before any `weighted`

    def to_rows(self, by_cell: Floats) -> Floats:
        return by_cell.take(self.cell) if self.collapsed else by_cell

    def to_periods(self, by_row: Floats) -> Floats:
        return by_row.take(self.row) if self.collapsed else by_row

    def to_cells(self, by_row: Floats) -> Floats:
        """Add up a value of each row over each cell's periods."""
        return sums(self.cell, self.weight * by_row, self.table.size) if self.collapsed else by_row

    @cached_property
    def cell_claims(self) -> Floats:
        return self.to_cells(self.claims)

    @cached_property
    def cell_exposure(self) -> Floats:
        return self.to_cells(self.exposure)

    @property
    def cell_lived(self) -> Floats:
        """Each cell's exposure as the user knows it, without a trend or late claims."""
        return self.cell_exposure if self.unweighted is None else self.unweighted

    def weighted(self, factor: Floats) -> "Cells":
        """Multiply each period's exposure by a factor, which makes its log an offset of every fit."""
        if not self.collapsed:
            return replace(self, exposure=self.exposure * factor, unweighted=self.cell_lived)
        first, row = distinct([self.row, factor], len(factor))
        old = self.row.take(first)
        return replace(
            self,
            cell=self.cell.take(old),
            claims=self.claims.take(old),
            exposure=self.exposure.take(old) * factor.take(first),
            weight=np.bincount(row).astype(float),
            row=row,
            unweighted=self.cell_lived,
        )

    def where(self, keep: Bools) -> "Cells":
        """Keep only the marked cells, with their rows and periods."""
        if keep.all():
            return self
        rows = keep[self.cell]
        periods = rows[self.row]
        chosen, policy = distinct([self.policy[periods]], int(periods.sum()))
        return replace(
            self,
            table=self.table.take(np.flatnonzero(keep)),
            prior=None if self.prior is None else self.prior[keep],
            cell=(keep.cumsum() - 1)[self.cell[rows]],
            claims=self.claims[rows],
            exposure=self.exposure[rows],
            weight=self.weight[rows],
            row=(rows.cumsum() - 1)[self.row[periods]],
            policy=policy,
            policies=len(chosen),
            times=None if self.times is None else self.times[periods],
            unweighted=None if self.unweighted is None else self.unweighted[keep],
        )


def training_rows(history: History, definition: Definition, options: TariffOptions) -> History:
    """Select what a training learns from: the earned periods up to `until` that have exposure.

    If the target is the amount, then `claims` holds that, within the cap.
    """
    rows = earned(history, definition, options.as_of, options.until, options.claim_rule)
    if options.target == "amount":
        rows = with_amounts_as_claims(rows, options.cap)
    exposed = rows.periods["exposure"] > 0
    if "external" in rows.periods.columns:  # another insurer's periods count in quotes alone
        exposed &= ~rows.periods["external"].fill_null(False)
    return rows if exposed.all() else History(rows.periods.filter(exposed), rows.claims)


def rated_factors(definition: Definition, options: TariffOptions) -> list[str]:
    if definition.columns.prior_frequency:
        return []
    return [name for name in definition.factors if name not in options.exclude]


def collapse(
    history: History,
    definition: Definition,
    options: TariffOptions,
    weigh: OfPeriods | None = None,
    place: OfPeriods | None = None,
) -> Cells:
    """Gather a shard's training periods into cells. `weigh` scales their exposure; `place` gives `times`."""
    if not (definition.dated or options.claim_rule or options.extensions or options.target == "amount"):
        history = replace(history, claims=None)  # the counts say all, so checking the list would be wasted
    rows = training_rows(history, definition, options)
    periods, size = rows.periods, rows.periods.height
    table = table_of(periods, rated_factors(definition, options))
    prior = periods["prior_frequency"].to_numpy() if definition.columns.prior_frequency else None
    _check(table, prior)
    counts, exposure = periods["claims"].to_numpy(), periods["exposure"].to_numpy()
    if collapsed := _repeats(table, prior):
        first, row = distinct(
            [*cell_keys(table, counts), exposure, *([] if prior is None else [prior])], size
        )
        chosen, cell = _cells_among(first, table, prior)
        table, prior = table.take(first[chosen]), None if prior is None else prior.take(first[chosen])
        counts, exposure, weight = counts.take(first), exposure.take(first), np.bincount(row).astype(float)
    else:
        row = cell = np.arange(size)
        weight = np.ones(size)
    if definition.columns.policy_id:
        unchanged = size == history.periods.height and not definition.dated  # or else terms may add rows
        policy, ids = _policies(periods["policy_id"], history.starts if unchanged else None)
    else:  # the ids are then only row numbers, which the fingerprint must not depend on
        policy, ids = np.arange(size), np.zeros(size, np.uint64)
    cells = Cells(
        table, prior, cell, counts.astype(float), exposure, weight, row, policy, len(ids), collapsed
    )
    fingerprint = _fingerprint(cells, ids, rows, definition, options)
    last, times = cast("When | None", periods["period"].max()), place(periods) if place else None
    cells = replace(cells, fingerprint=fingerprint, last_period=last, times=times)
    return cells.weighted(weigh(periods)) if weigh else cells


def _check(table: Table, prior: Floats | None) -> None:
    for name, column in table.coded.items():
        if table.size and column.codes.max() == len(column.levels):
            raise missing_factor(name)
    for name, values in table.numbers.items():
        if np.isinf(values).any():
            raise missing_factor(name)
    if prior is not None and not (np.isfinite(prior) & (prior > 0)).all():
        raise InputError("missing_prior_frequency", "Every period needs a positive `prior_frequency`.")


def _cells_among(rows: Ints, table: Table, prior: Floats | None) -> tuple[Ints, Ints]:
    return distinct([*cell_keys(table.take(rows)), *([] if prior is None else [prior.take(rows)])], len(rows))


def _repeats(table: Table, prior: Floats | None) -> bool:
    """Say whether collapsing would pay. It changes the speed of a fit, never its result."""
    return table.size <= _PROBE or len(_cells_among(np.arange(_PROBE), table, prior)[0]) < 0.9 * _PROBE


def _policies(ids: pl.Series, starts: Ints | None) -> tuple[Ints, Hashes]:
    """Return each period's policy, and a hash of each policy's id. A run of equal ids is hashed once."""
    if starts is None:
        starts, hashes = runs(ids)
        if not all_differ(hashes):
            chosen, number = distinct([hashes], len(hashes))
            return repeated(number, starts, len(ids)), text_hashes(ids.gather(starts.take(chosen)))
    return run_numbers(starts, len(ids)), text_hashes(picked(ids, starts))


def _fingerprint(
    cells: Cells, ids: Hashes, rows: History, definition: Definition, options: TariffOptions
) -> int:
    by_cell = combine(_cell_hashes(cells), cells.table.size)
    by_row = combine([by_cell.take(cells.cell), bits(cells.claims), bits(cells.exposure)], len(cells.cell))
    names = ["group"] if "groups" in options.extensions else []
    names += map(type_column, definition.type_columns if "claim_types" in options.extensions else ())
    own = ids.take(cells.policy)
    own += by_row.take(cells.row)
    own += column_hashes(rows.periods["period"])
    found = digest([own, *(column_hashes(rows.periods[name]) for name in names)], len(own))
    if rows.claims is not None and {"claim_types", "costs", "losses"} & set(options.extensions):
        columns = [name for name in (*CLAIM_SCHEMA, "period") if name != "claim_id"]
        matched = rows.claims.drop_nulls("period")
        found += digest((column_hashes(matched[name]) for name in columns), matched.height)
    if rows.claims is not None and options.late_claims is True and "reported" in rows.claims.columns:
        dates = rows.claims.select("date", "reported").drop_nulls()
        found += digest(map(column_hashes, dates), dates.height)
    return found


@lru_cache(maxsize=32)  # shards mostly have the same levels
def _level_hashes(levels: tuple[str, ...]) -> Hashes:
    return text_hashes(pl.Series(levels, dtype=pl.String))


def _cell_hashes(cells: Cells) -> Iterator[Hashes]:
    table = cells.table
    for name in sorted([*table.coded, *table.numbers]):
        if column := table.coded.get(name):
            yield _level_hashes(tuple(column.levels)).take(column.codes)
        else:
            yield bits(table.numbers[name])
    if cells.prior is not None:
        yield bits(cells.prior)
