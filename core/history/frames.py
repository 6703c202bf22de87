"""A notebook's Polars or pandas table as a checked history. Files are the service's to read."""

import difflib
import operator
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import polars as pl

from core.errors import InputError
from core.frozen import Frozen
from core.history.ages import faults
from core.history.checks import (
    COSTED,
    COUNTED,
    DATES,
    OPEN_VOLUME,
    REPORTED,
    Check,
    faults_in,
    whole_exposure,
)
from core.history.definition import ClaimColumns, Definition, OnMissing, as_tuple
from core.history.factors import picked, runs
from core.history.fields import CLAIM_FIELDS, PERIOD_FIELDS, Declared
from core.history.frame_columns import (
    NO_DATE,
    read_amounts,
    read_dates,
    read_declared,
    read_levels,
    read_months,
    read_numbers,
    read_origins,
    read_texts,
    read_whole,
    refuse,
)
from core.history.life.terms import Spans
from core.history.periods import CLAIM_SCHEMA, OPEN_END, History, factor_column, period_schema, type_column
from core.history.rows import Rows, periods_rise, policy_starts, rows_of
from core.numerics.arrays import Ints, all_differ
from core.numerics.shards import in_memory
from core.text import all_plain, as_text, level_key

Table = Any  # a Polars DataFrame or LazyFrame, or a pandas DataFrame; pandas is no dependency
_ROW = "row"


def to_history(
    frame: Table, definition: Definition, claims: Table | None = None, on_missing: OnMissing = "error"
) -> History:
    """Checks a table of periods, and one of claims if given, and keeps the rows in their own order."""
    rows = _rows(frame, definition, claims, on_missing)
    periods = rows.table.sort(_ROW).drop(_ROW) if _ROW in rows.table.columns else rows.table
    return History(periods.cast({pl.Enum: pl.String}), rows.claims)


def to_rows(
    frame: Table, definition: Definition, claims: Table | None = None, on_missing: OnMissing = "error"
) -> Rows:
    """Checks the tables as `to_history` does, sorts them for rating, and numbers the levels once."""
    rows = _rows(frame, definition, claims, on_missing)
    return replace(rows, table=rows.table.drop(_ROW)) if _ROW in rows.table.columns else rows


def _rows(frame: Table, definition: Definition, claims: Table | None, on_missing: OnMissing) -> Rows:
    rows = _periods(frame, definition, on_missing)
    if claims is None:
        if definition.columns.claims is None and definition.columns.amount is None:
            raise InputError("no_claims", "name a `claims` column, or pass a table of claims as `claims=`")
        return rows
    if definition.claim_columns is None:
        raise InputError("no_claim_columns", "say what the table of claims holds, with `claim_columns=`")
    (matched, held_by), periods = _claims(claims, definition.claim_columns, rows, definition), rows.table
    if definition.columns.claims is None:
        periods = periods.with_columns(claims=np.bincount(held_by, minlength=periods.height))
        _check([COUNTED], periods, definition.columns)
    return Rows(periods, matched, rows.firsts)


def _periods(frame: Table, definition: Definition, on_missing: OnMissing) -> Rows:
    """Reads the periods. If they had to be sorted, each has the number that it had among them."""
    table = frame.collect() if isinstance(frame, pl.LazyFrame) else frame
    _height(table)
    # Side by side, the slowest first.
    readers = [_policies, *(partial(_factor, name) for name in definition.factors), _other_roles]
    (ids, firsts), *factors, found = in_memory(readers).map(operator.call, table, definition)
    found |= {"policy_id": ids, **dict(zip(map(factor_column, definition.factors), factors, strict=True))}
    periods = pl.DataFrame({name: found[name] for name in (*period_schema(definition), *found)})
    _check([*DATES, COUNTED, COSTED], periods, definition.columns)
    _check_factors(periods, definition, on_missing)
    if in_order := firsts is not None and periods_rise(periods, firsts):
        rows = Rows(periods, None, np.append(firsts, periods.height))
    else:
        rows = rows_of(History(periods.with_row_index(_ROW)))
    if definition.dated or not in_order:
        _check_distinct(rows)
    if definition.dated and not definition.columns.exposure:
        exposure = Spans.of(rows.table, pl.Series(rows.policy)).exposure_by_dates
        rows = replace(rows, table=rows.table.with_columns(exposure=exposure))
    return rows


def _policies(table: Table, definition: Definition) -> tuple[pl.Series, Ints | None]:
    names = as_tuple(definition.columns.policy_id)
    if not names:
        return pl.int_range(1, len(table) + 1, eager=True).cast(pl.String), np.arange(len(table))
    if len(names) == 1 and (ids := _column(table, names[0])).dtype == pl.String and not ids.has_nulls():
        # The usual case. A run of equal ids is checked once, and found once.
        firsts, hashes = runs(ids)
        if all_plain(once := picked(ids, firsts)) and (once != "").all():
            return ids, firsts if all_differ(hashes) else None
    ids = _ids(table, names)
    return ids, policy_starts(ids)


def _factor(name: str, table: Table, definition: Definition) -> pl.Series:
    column, kind = _column(table, name), definition.factors[name]
    if kind == "age":
        return read_origins(column)
    return read_numbers(column, required=False) if kind == "numeric" else read_levels(column)


def _check_factors(periods: pl.DataFrame, definition: Definition, on_missing: OnMissing) -> None:
    for name, kind in definition.factors.items():
        column = periods[factor_column(name)].alias(name)
        if on_missing == "error" and column.has_nulls():
            refuse(column.is_null(), column, 'is not a number or a date, and `on_missing="keep"` is not set')
        for bad, why in faults(periods, name) if kind == "age" else ():
            refuse(bad, column, why.partition(": correct")[0])


def _other_roles(table: Table, definition: Definition) -> dict[str, pl.Series]:
    roles, rows, found = definition.columns, len(table), {}
    if roles.start and roles.end:
        found["period"] = read_dates(_column(table, roles.start))
        found["end"] = read_dates(_column(table, roles.end), required=False).fill_null(OPEN_END)
    elif roles.start:
        found["period"], found["end"] = read_months(_column(table, roles.start))
    elif roles.period:
        found["period"] = read_whole(_column(table, roles.period))
    else:
        found["period"] = pl.repeat(1, rows, dtype=pl.Int64, eager=True)
    if definition.dated and roles.exposure:
        dates = pl.DataFrame({name: found[name] for name in ("period", "end")})
        dates = dates.with_columns(exposure=read_amounts(_column(table, roles.exposure)))
        _check([OPEN_VOLUME] if definition.exposure_kind == "volume" else [], dates, roles)
        found["exposure"] = dates.select(whole_exposure(definition.exposure_kind)).to_series()
    elif roles.exposure:
        found["exposure"] = read_amounts(_column(table, roles.exposure))
    else:  # the dates give theirs once the terms are known
        found["exposure"] = pl.repeat(1.0, rows, eager=True)
    counts = {name: read_whole(_column(table, name)) for name in as_tuple(roles.claims)}
    found["claims"] = (
        reduce(operator.add, counts.values()) if counts else pl.zeros(rows, pl.Int64, eager=True)
    )
    found |= {type_column(name): counts[name] for name in definition.type_columns}
    return found | _declared(table, roles, PERIOD_FIELDS)


def _declared(table: Table, columns: Frozen, fields: Mapping[str, Declared]) -> dict[str, pl.Series]:
    """Reads each of the declared fields that has a column."""
    named = {name: getattr(columns, name) for name, each in fields.items() if each.sent}
    return {x: read_declared(_column(table, header), fields[x]) for x, header in named.items() if header}


def _check(checks: Sequence[Check], table: pl.DataFrame, columns: Frozen) -> None:
    for check, wrong, message in faults_in(checks, table):
        told = table.filter(wrong).head(1).select(message).item()
        row = table[_ROW].filter(wrong)[0] if _ROW in table.columns else wrong.arg_true()[0]
        raise InputError("invalid_value", f"column {getattr(columns, check.field)!r}, row {row + 1}: {told}")


def _claims(
    frame: Table, roles: ClaimColumns, periods: Rows, definition: Definition
) -> tuple[pl.DataFrame, Ints]:
    """Reads the claims, and finds the row of each one's period."""
    table = frame.collect() if isinstance(frame, pl.LazyFrame) else frame
    rows = _height(table)
    found = {name: pl.repeat(None, rows, dtype=dtype, eager=True) for name, dtype in CLAIM_SCHEMA.items()}
    found["policy_id"] = _ids(table, roles.policy_id)
    found |= _declared(table, roles, CLAIM_FIELDS)
    ids = found["claim_id"]
    refuse(ids.is_not_null() & ~ids.is_first_distinct(), ids, "is an earlier row's claim id too")
    if roles.date:
        refuse(found["date"].is_null(), found["date"], NO_DATE)
    claims = pl.DataFrame(found)
    _check([REPORTED], claims, roles)
    if roles.period:
        moment = (read_dates if definition.dated else read_whole)(_column(table, roles.period))
    elif definition.dated:
        moment = found["date"]
    else:
        moment = found["date"].dt.year() if definition.columns.period else pl.repeat(1, rows, eager=True)
    held_by = replace(periods, claims=claims).holding(
        moment, "end" if definition.dated and not roles.period else "period"
    )
    if len(lost := np.flatnonzero(held_by < 0)):
        first = lost.item(0)
        raise InputError(
            "unmatched_claims",
            f"{len(lost)} of the claims match no period, the first in row {first + 1} (policy "
            f"{found['policy_id'][first]!r}, {moment[first]}): add the period, or drop them",
        )
    return claims.with_columns(periods.table["period"].gather(held_by)), held_by


def _height(table: Table) -> int:
    if not (isinstance(table, pl.DataFrame) or (hasattr(table, "iloc") and hasattr(table, "columns"))):
        raise InputError("invalid_table", f"pass a Polars or pandas table, not a {type(table).__name__}")
    return len(table)


def _column(table: Table, name: str) -> pl.Series:
    headers = [str(header) for header in table.columns]
    same = [i for i, header in enumerate(headers) if header == name] or [
        i for i, header in enumerate(headers) if level_key(as_text(header)) == level_key(as_text(name))
    ]
    if len(same) > 1:
        raise InputError("duplicate_column", f"{len(same)} columns are named {name!r}: rename or drop one")
    if not same:
        closest = difflib.get_close_matches(name, headers, n=1, cutoff=0)
        hint = f"; the closest is {closest[0]!r}" if closest else ""
        raise InputError("missing_column", f"the table has no column {name!r}{hint}")
    if isinstance(table, pl.DataFrame):
        column = table.to_series(same[0]).alias(name)
    else:
        column = _from_pandas(name, table.iloc[:, same[0]])
    if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Binary, pl.Duration):
        raise InputError(
            "invalid_value", f"column {name!r} holds {column.dtype}: give text, numbers or dates"
        )
    return column


def _from_pandas(name: str, column: Any) -> pl.Series:
    try:
        return pl.Series(name, column)
    except (ImportError, TypeError, ValueError):  # no pyarrow, or cells of mixed types
        cells = zip(column.tolist(), column.isna().tolist(), strict=True)
        return pl.Series(name, [None if missing else str(cell) for cell, missing in cells], pl.String)


def _ids(table: Table, names: str | tuple[str, ...]) -> pl.Series:
    parts = [read_texts(_column(table, name)) for name in as_tuple(names)]
    for part in parts:
        refuse(part.is_null() | (part == ""), part, "is no policy id")
    return parts[0] if len(parts) == 1 else pl.select(pl.concat_str(parts, separator="/")).to_series()


def _check_distinct(rows: Rows) -> None:
    dated = "end" in rows.table.columns
    clashes = rows["period"][1:] <= rows["end" if dated else "period"][:-1]
    clashes[rows.firsts[1:-1] - 1] = False
    if clashes.any():
        table = rows.table if _ROW in rows.table.columns else rows.table.with_row_index(_ROW)
        other, clash = table.slice(int(clashes.argmax()), 2).rows(named=True)
        code, what = (
            ("overlapping_periods", "overlap") if dated else ("duplicate_period", "are the same period")
        )
        raise InputError(
            code,
            f"rows {other[_ROW] + 1} and {clash[_ROW] + 1} of policy {clash['policy_id']!r} {what} "
            f"({clash['period']}): keep one, or merge them",
        )
