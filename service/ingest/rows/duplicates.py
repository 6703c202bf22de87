"""This module settles the rows that share a key: a policy and period, or a claim id."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from core.errors import Notice
from core.history.fields import Declared
from service.ingest.rows.problems import Problems


def added_up(fields: Mapping[str, Declared], present: Collection[str]) -> list[pl.Expr]:
    """What rows that are added up give: a total, or the last value of a field that an empty cell keeps."""
    found = []
    for name, field in fields.items():
        if name in present and (field.adds_up or field.kept):
            given = pl.col(name).drop_nulls()
            found.append(
                (pl.when(given.len() > 0).then(given.sum()) if field.adds_up else given.last()).alias(name)
            )
    return found


@dataclass
class Recoveries:
    """Makes 0 of a total of payments that is below it, and counts how often."""

    name: str
    _count: int = 0
    _first: int | None = None

    def settle(self, batch: pl.DataFrame) -> pl.DataFrame:
        if self.name not in batch.columns or not (batch[self.name] < 0).any():
            return batch
        rows = batch.filter(pl.col(self.name) < -1e-9)["row"]  # less is the rounding of a full recovery
        self._count += len(rows)
        self._first = self._first or next(iter(rows.sort()), None)
        return batch.with_columns(pl.col(self.name).clip(0))

    def warnings(self) -> list[Notice]:
        message = (
            f"In {self._count:,} case(s), the first on row {self._first}, the recoveries are more than the "
            f"payments. The {self.name} was stored as 0."
        )
        return [Notice(code="negative_total", message=message)] if self._count else []


@dataclass
class Duplicates:
    """Applies `on_duplicate` to batches that are sorted by key and row, and counts what it did."""

    key: Sequence[str]
    rule: str
    problems: Problems
    column: str  # the key's header in the file
    subject: pl.Expr  # names a row's key in a message
    _settled: int = 0
    _example: str = ""

    def settle(self, batch: pl.DataFrame, sums: Sequence[pl.Expr], hint: str = "") -> pl.DataFrame:
        """Leaves one row to a key. Under `sum`, a column that is not in `sums` takes the last value."""
        key = list(self.key)
        repeats = pl.all_horizontal(pl.col(name) == pl.col(name).shift() for name in key).fill_null(False)
        shared = batch.select(repeats | repeats.shift(-1, fill_value=False)).to_series()
        if not shared.any():
            return batch
        row = pl.col("row")
        other = pl.when(row == row.first()).then(row.get(1)).otherwise(row.first()).over(key)
        twins = batch.filter(shared).with_columns(
            _rows=pl.format("rows {} and {}", pl.min_horizontal(row, other), pl.max_horizontal(row, other))
        )
        told = pl.format("{} is on {}", self.subject, "_rows")
        if self.rule == "error":
            remedy = f". Remove one, or set `on_duplicate` to `first`, `last` or `sum`.{hint}"
            self.problems.add(twins, "duplicate", self.column, pl.col(key[0]), told + pl.lit(remedy))
            return batch.filter(~shared)
        if self.rule == "sum":
            strangers = pl.col("policy_id").drop_nulls().n_unique().over(key) > 1
            remedy = f", which belong to different policies and cannot be added up.{hint}"
            self.problems.add(
                twins.filter(strangers), "duplicate", self.column, pl.col(key[0]), told + pl.lit(remedy)
            )
            twins = twins.with_columns(bad=pl.col("bad") | strangers)
            # A sum with a part missing would be a wrong number.
            spoilt = twins.filter(pl.col("bad").any().over(key) & ~pl.col("bad"))
            remedy = ", which cannot be added up while one of them has an error."
            self.problems.add(spoilt, "duplicate", self.column, pl.col(key[0]), told + pl.lit(remedy))
            added = [*sums, pl.col("bad").any(), row.first()]
            rest = pl.exclude(*key, *(expression.meta.output_name() for expression in added)).last()
            kept = twins.group_by(key).agg(*added, rest)
        else:
            kept = twins.unique(key, keep="first" if self.rule == "first" else "last")
        if (good := kept.filter(~pl.col("bad"))).height:
            self._settled += good.height
            self._example = self._example or good.head(1).select(told).item()
        return pl.concat([batch.filter(~shared), kept.select(batch.columns)]).sort(key)

    def warnings(self) -> list[Notice]:
        if not self._settled:
            return []
        done = {
            "first": "the first row of each was kept",
            "last": "the last row of each was kept",
            "sum": "their rows were added up, and what cannot be added is the last row's",
        }[self.rule]
        message = f"{self._example}. {self._settled:,} occur more than once in all: {done}."
        return [Notice(code="duplicates_settled", message=message)]
