"""This module makes rating factors of the columns that have no role, or says why it leaves each out."""

from itertools import combinations

import numpy as np
import polars as pl

from core.history.hindsight import shows_hindsight
from core.numerics.arrays import Floats
from service.ingest.preview import headers as h
from service.ingest.preview.ages import find_ages, note_rising_numbers
from service.ingest.preview.column import Column, correlation, logarithms, repeats
from service.ingest.preview.draft import Draft, listed

_MOST_LEVELS = 1000
_MOST_COEFFICIENTS = 1500
_MOST_COMPARED = 60
_PROBE = 20_000
_MOST_GAPS = 0.9
_PARTS = {"train", "training", "learn", "test", "testing", "valid", "validation", "val", "holdout"}


def _is_categorical(column: Column) -> bool:
    if column.kind != "whole":
        return column.kind == "text"
    return column.distinct == 2 or (column.says(h.CODE) and not column.says(h.VALUE, r"\bage\b|densit|popul"))


def _gap_fault(column: Column, claimed: pl.Series | None) -> str | None:
    """Says why the gaps in a number or an age could not be given a relativity."""
    gaps = column.gaps
    if gaps.sum() > _MOST_GAPS * len(gaps):
        return f"It is empty in {gaps.sum():,} of the {len(gaps):,} rows."
    if claimed is None:
        return None
    share = claimed.sum() / len(claimed)
    for rows in (gaps, ~gaps):
        if shows_hindsight(int((rows & claimed).sum()), int((rows & ~claimed).sum()), float(share)):
            return "Whether it is filled in tells whether there was a claim."
    return None if (claimed & ~gaps).any() else "It is empty in every row that has a claim."


def _fault(column: Column, is_age: bool, claimed: pl.Series | None) -> str | None:
    """Says why a column cannot be a factor, whatever the others hold."""
    rows = len(column.values)
    if column.distinct + (column.kind == "text" and column.values.has_nulls()) < 2:
        return "It has one value only." if column.distinct else "It is empty."
    if column.kind == "date" and not is_age:
        return "It is a date. If an age counts from it, it can be a factor of the kind `age`."
    if "=" in column.name or column.name == "intercept":
        return "Its name would clash with the names in `beta`."
    parts = column.distinct <= 3 and {x.lower() for x in column.texts.drop_nulls().unique()} <= _PARTS
    if parts or column.says(h.SPLIT):
        return "It divides the rows for training and testing."
    if _is_categorical(column) and not is_age:
        is_name = column.distinct > min(_MOST_LEVELS, max(rows / 2, 20))
        return f"It has {column.distinct:,} levels, too many to fit each." if is_name else None
    if column.gaps.any() and (fault := _gap_fault(column, claimed)):
        return fault
    is_serial = not is_age and column.kind == "whole" and column.distinct == rows > 20
    if is_serial and (column.values.is_sorted() or column.highest - column.lowest < 2 * rows):
        return "It numbers the rows."
    return None


def _leave_out_twins(draft: Draft) -> None:
    """Keeps one of a number and its logarithm, and of two codes for the same levels."""
    numeric = draft.where(lambda c: c.is_numeric and not _is_categorical(c) and c.distinct > 3)
    for plain in numeric[:_MOST_COMPARED]:
        for log in numeric[:_MOST_COMPARED]:
            alike = log is not plain and abs(log.distinct - plain.distinct) <= 0.1 * plain.distinct
            if not alike or plain.lowest < 0 or log.highest > min(50, plain.highest) or log not in draft.free:
                continue
            forms = logarithms(plain), np.log1p(plain.numbers)
            if max(correlation(form, log.numbers) for form in forms) > 0.9999:
                draft.leave([plain], f"{log.name!r} is its logarithm.")
    coded = draft.where(lambda c: _is_categorical(c) and c.distinct > 2 and len(c.values) > 5 * c.distinct)
    for place, column in enumerate(coded[:_MOST_COMPARED]):
        for other in coded[:place]:
            if other.distinct == column.distinct and repeats([other, column]) == repeats([other]):
                draft.leave([column], f"It has the same levels as {other.name!r}, under other names.")


def _islands(cells: pl.DataFrame) -> int:
    """Counts the sets of `coarse` levels that no shared `fine` level connects."""
    islands: list[set[int]] = []
    for (levels,) in cells.group_by("fine").agg(pl.col("coarse").unique()).select("coarse").iter_rows():
        joined = set(levels).union(*(island for island in islands if island.intersection(levels)))
        islands = [joined, *(island for island in islands if not island & joined)]
    return len(islands)


def _cannot_settle(coarse: Column, fine: Column, claimed: pl.Series) -> bool:
    """Tells whether only rows with no claim set two factors apart, so that no fit of both converges."""
    rows = pl.DataFrame({"coarse": coarse.hashes, "fine": fine.hashes, "claimed": claimed})
    cells = rows.group_by("coarse", "fine").agg(pl.col("claimed").any())
    cells = cells.filter(pl.col("claimed").any().over(name) for name in ("coarse", "fine"))
    return _islands(cells.filter("claimed")) > _islands(cells)


def _leave_out_groupings(draft: Draft) -> None:
    """Leaves out a factor that groups the levels of another, but for some rows that have no claim."""
    if (claimed := draft.claimed()) is None:
        return
    coded = sorted(draft.where(_is_categorical)[:_MOST_COMPARED], key=lambda column: column.distinct)
    codes = {c: c.some.head(_PROBE).rank("dense").fill_null(0).to_numpy().astype(np.intp) for c in coded}
    for coarse, fine in combinations(coded, 2):
        width, rows = coarse.distinct + 1, len(codes[fine])
        table = np.bincount(codes[fine] * width + codes[coarse], minlength=(fine.distinct + 1) * width)
        table = table.reshape(-1, width)
        mostly_follows = rows - table.max(axis=1).sum() < 0.5 * (rows - table.sum(axis=0).max())
        if mostly_follows and rows > 100 and fine in draft.free and _cannot_settle(coarse, fine, claimed):
            draft.leave(
                [coarse], f"It mostly follows from {fine.name!r}, and a fit of both would not settle."
            )


def _leave_out_sums(draft: Draft) -> None:
    """Leaves out a number that the earlier ones add up to, as the last of a set of shares or flags does."""
    basis: list[Floats] = []
    for column in draft.where(lambda c: c.is_numeric and (c.distinct == 2 or not _is_categorical(c))):
        values = column.numbers / (np.abs(column.numbers).max() or 1)
        if column.values.has_nulls() or values.min() == values.max() or len(values) <= 100 + len(basis):
            continue
        values = values - values.mean()
        rest = values - sum((unit * (unit @ values) for unit in basis), np.zeros(1))
        if np.linalg.norm(rest) < 0.01 * np.linalg.norm(values):
            draft.leave([column], "It follows from the columns before it, as a sum of them.")
        elif len(basis) < 200:
            basis.append(rest / np.linalg.norm(rest))


def find_factors(draft: Draft) -> None:
    """Makes a factor of each column that is still free and can be one."""
    order, ages, claimed = list(draft.free), find_ages(draft), draft.claimed()
    for column in list(draft.free):
        if fault := _fault(column, column in ages, claimed):
            draft.leave([column], fault)
    ages = [column for column in ages if column in draft.free]
    draft.free = [column for column in draft.free if column not in ages]
    _leave_out_twins(draft)
    _leave_out_groupings(draft)
    _leave_out_sums(draft)
    coded = sorted(draft.where(_is_categorical), key=lambda column: column.distinct)
    while sum(column.distinct for column in coded) > _MOST_COEFFICIENTS:
        largest = coded.pop()
        draft.leave([largest], f"With its {largest.distinct:,} levels, the tariff would be too large.")
    kinds = {c: "categorical" if _is_categorical(c) else "numeric" for c in draft.free}
    kinds |= dict.fromkeys(ages, "age")
    draft.free = [column for column in order if column in kinds]
    draft.factors = {column.name: kinds[column] for column in draft.free}
    note_rising_numbers(draft)
    if gapped := draft.where(lambda c: kinds[c] != "categorical" and c.gaps.any()):
        draft.options["on_missing"] = "keep"
        remedy = "`on_missing=keep` stores them, and training gives them a relativity of their own."
        draft.warn("factors_with_gaps", f"Some rows have no value of {listed(gapped)}. {remedy}")
