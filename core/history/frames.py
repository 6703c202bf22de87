"""A notebook's Polars or pandas table as a checked history. Files are the service's to read."""

import difflib
import operator
from collections.abc import Collection, Mapping, Sequence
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
from core.history.definition import ClaimColumns, Columns, Definition, OnMissing, as_tuple
from core.history.earning import earned
from core.history.factors import picked, runs
from core.history.fields import CLAIM_FIELDS, PERIOD_FIELDS, SENT_BILL, Declared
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


def to_risks(frame: Table, definition: Definition, factors: Collection[str]) -> pl.DataFrame:
    """Reads what a tariff needs of each row, in the rows' own order: these factors, and when ages count."""
    kinds = {name: kind for name, kind in definition.factors.items() if name in factors}
    needed = {"prior_frequency"} | ({"period"} if "age" in kinds.values() else set())
    if in_terms := "period" in needed and definition.dated:  # an age counts to the start of the row's term
        needed |= {"policy_id", "start", "end", "term_end", "cancelled", "external"}
    roles = definition.columns.model_copy(update=dict.fromkeys(Columns.model_fields.keys() - needed))
    bare = definition.model_copy(update={"columns": roles, "factors": kinds, "claim_columns": None})
    table = _periods(frame, bare, "keep").table
    table = table if _ROW in table.columns else table.with_row_index(_ROW)
    table = earned(History(table), bare, None).periods if in_terms else table
    return table.unique(_ROW, keep="first").sort(_ROW).drop(_ROW)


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
    height_of(table)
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
    return replace(rows, table=_by_terms(rows, definition.columns)) if definition.dated else rows


def _by_terms(rows: Rows, roles: Columns) -> pl.DataFrame:
    """Fills in what a dated period has from its term: an exposure left to the dates, and the whole bill."""
    bill = [name for name in SENT_BILL if name in rows.table.columns]
    if roles.exposure and len(bill) < 2:
        return rows.table
    table, spans = rows.table, Spans.of(rows.table, pl.Series(rows.policy))
    for name in bill if len(bill) == 2 else ():  # one period may give the coefficient, and another the level
        last = pl.Series(spans.last_in_term(table[name].is_not_null().to_numpy()))
        table = table.with_columns(table[name].gather(last.set(last < 0, None)))
    return table if roles.exposure else table.with_columns(exposure=spans.exposure_by_dates)


def _policies(table: Table, definition: Definition) -> tuple[pl.Series, Ints | None]:
    names = as_tuple(definition.columns.policy_id)
    if not names:
        return pl.int_range(1, len(table) + 1, eager=True).cast(pl.String), np.arange(len(table))
    if len(names) == 1 and (ids := column_of(table, names[0])).dtype == pl.String and not ids.has_nulls():
        # The usual case. A run of equal ids is checked once, and found once.
        firsts, hashes = runs(ids)
        if all_plain(once := picked(ids, firsts)) and (once != "").all():
            return ids, firsts if all_differ(hashes) else None
    ids = ids_of(table, names)
    return ids, policy_starts(ids)


def _factor(name: str, table: Table, definition: Definition) -> pl.Series:
    column, kind = column_of(table, name), definition.factors[name]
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
        found["period"] = read_dates(column_of(table, roles.start))
        found["end"] = read_dates(column_of(table, roles.end), required=False).fill_null(OPEN_END)
    elif roles.start:
        found["period"], found["end"] = read_months(column_of(table, roles.start))
    elif roles.period:
        found["period"] = read_whole(column_of(table, roles.period))
    else:
        found["period"] = pl.repeat(1, rows, dtype=pl.Int64, eager=True)
    if definition.dated and roles.exposure:
        dates = pl.DataFrame({name: found[name] for name in ("period", "end")})
        dates = dates.with_columns(exposure=read_amounts(column_of(table, roles.exposure)))
        _check([OPEN_VOLUME] if definition.exposure_kind == "volume" else [], dates, roles)
        found["exposure"] = dates.select(whole_exposure(definition.exposure_kind)).to_series()
    elif roles.exposure:
        found["exposure"] = read_amounts(column_of(table, roles.exposure))
    else:  # the dates give theirs once the terms are known
        found["exposure"] = pl.repeat(1.0, rows, eager=True)
    counts = {name: read_whole(column_of(table, name)) for name in as_tuple(roles.claims)}
    found["claims"] = (
        reduce(operator.add, counts.values()) if counts else pl.zeros(rows, pl.Int64, eager=True)
    )
    found |= {type_column(name): counts[name] for name in definition.type_columns}
    return found | _declared(table, roles, PERIOD_FIELDS)


def _declared(table: Table, columns: Frozen, fields: Mapping[str, Declared]) -> dict[str, pl.Series]:
    """Reads each of the declared fields that has a column."""
    named = {name: getattr(columns, name) for name, each in fields.items() if each.sent}
    return {x: read_declared(column_of(table, header), fields[x]) for x, header in named.items() if header}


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
    rows = height_of(table)
    found = {name: pl.repeat(None, rows, dtype=dtype, eager=True) for name, dtype in CLAIM_SCHEMA.items()}
    found["policy_id"] = ids_of(table, roles.policy_id)
    found |= _declared(table, roles, CLAIM_FIELDS)
    ids = found["claim_id"]
    refuse(ids.is_not_null() & ~ids.is_first_distinct(), ids, "is an earlier row's claim id too")
    if roles.date:
        refuse(found["date"].is_null(), found["date"], NO_DATE)
    claims = pl.DataFrame(found)
    _check([REPORTED], claims, roles)
    if roles.period:
        moment = (read_dates if definition.dated else read_whole)(column_of(table, roles.period))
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


def height_of(table: Table) -> int:
    if not (isinstance(table, pl.DataFrame) or (hasattr(table, "iloc") and hasattr(table, "columns"))):
        raise InputError("invalid_table", f"pass a Polars or pandas table, not a {type(table).__name__}")
    return len(table)


def place_of(table: Table, name: str) -> int:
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
    return same[0]


def column_of(table: Table, name: str) -> pl.Series:
    if isinstance(table, pl.DataFrame):
        column = table.to_series(place_of(table, name)).alias(name)
    else:
        column = _from_pandas(name, table.iloc[:, place_of(table, name)])
    if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Binary, pl.Duration):
        raise InputError(
            "invalid_value", f"column {name!r} holds {column.dtype}: give text, numbers or dates"
        )
    return column


def _from_pandas(name: str, column: Any) -> pl.Series:
    if column.dtype.name == "category" and column.cat.categories.inferred_type != "string":  # as of `pd.cut`
        levels = _from_pandas(name, column.cat.categories.to_series())
        codes = pl.Series(column.cat.codes.to_numpy(), dtype=pl.Int64)
        return levels.gather(codes.set(codes < 0, None))
    try:
        if column.dtype.name.startswith(("interval", "period")):
            raise TypeError("read as text")
        return pl.Series(name, column.copy())  # a model may keep its rows, and the user change the table
    except (ImportError, TypeError, ValueError):  # no pyarrow, or cells of mixed types
        cells = zip(column.tolist(), column.isna().tolist(), strict=True)
        return pl.Series(name, [None if missing else str(cell) for cell, missing in cells], pl.String)


def ids_of(table: Table, names: str | tuple[str, ...]) -> pl.Series:
    parts = [read_texts(column_of(table, name)) for name in as_tuple(names)]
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
