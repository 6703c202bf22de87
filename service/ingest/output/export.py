"""This module exports stored tables under the user's own headers, so that importing them changes nothing.

Where those columns cannot carry what is stored, such as an exposure that was sent live to a portfolio
with no exposure column, a column named with `OVERRIDE` carries it, and an import prefers that one.
"""

import datetime as dt
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import polars as pl

from core.errors import InputError
from core.history.definition import Definition
from core.history.labels import span_of
from core.history.life.terms import with_exposure_by_dates
from core.history.periods import CLAIM_SCHEMA, OPTIONAL_CLAIM_SCHEMA, OPTIONAL_PERIOD_SCHEMA, period_schema
from core.text import column_as_text
from service.ingest.cells.ids import ROUNDED_ID
from service.ingest.fields import OVERRIDE, Field, claim_fields, period_fields
from service.ingest.formats.surveys import MOST_CELLS
from service.ingest.output.writing import SHEET_ROWS, TableFormat, write_table
from service.ingest.rows import matching
from service.ingest.rows.exposure import default_exposure, looks_earned, would_be_doubted
from service.ingest.rows.terms import IS_OPEN
from service.ingest.scratch import Piece, Scratch


@dataclass(frozen=True)
class Export:
    """An export is a stored table laid out under a file's headers, ready to be written."""

    names: list[str]
    pieces: list[Piece]


def of_periods(
    frames: Iterable[pl.DataFrame], definition: Definition, observed_until: dt.date | None, workdir: Path
) -> Export:
    """Lays stored periods out as a file."""
    roles, is_time = definition.columns, definition.exposure_kind == "time"

    def exposure_would_change(frame: pl.DataFrame) -> bool:
        if not roles.exposure:
            default = with_exposure_by_dates(frame)["exposure"] if definition.dated else 1.0
            return not (frame["exposure"] == default).all()
        if definition.dated:
            earned = looks_earned(observed_until) if observed_until and is_time else False
            if frame.select((IS_OPEN | earned).any()).item():
                return True
        return is_time and would_be_doubted(frame["exposure"])

    def overridden(frame: pl.DataFrame) -> set[str]:
        like_months = any(span_of(str(period)) for period in frame["period"].unique())
        needs = {
            "policy_id": roles.policy_id is None,
            "period": like_months if roles.period or roles.start else (frame["period"] != 1).any(),
            "exposure": exposure_would_change(frame),
            "amount": roles.amount and frame["amount"].has_nulls(),
        }
        return {name for name, needed in needs.items() if needed}

    # The user's column holds an open period's volume for one year, as their own files do.
    value = pl.col("exposure")
    yearly = pl.when(IS_OPEN).then((value / default_exposure(True)).round_sig_figs(15)).otherwise(value)
    stated = [yearly] if definition.dated and not is_time else []

    empty = pl.DataFrame(schema=period_schema(definition))
    whole = (_with_all(frame, OPTIONAL_PERIOD_SCHEMA) for frame in chain([empty], frames))
    return _laid_out(whole, period_fields(definition), overridden, workdir, stated)


def _with_all(frame: pl.DataFrame, optional: dict[str, pl.DataType]) -> pl.DataFrame:
    absent = {name: pl.lit(None, kind) for name, kind in optional.items() if name not in frame.columns}
    return frame.with_columns(**absent)


def of_claims(frames: Iterable[pl.DataFrame], definition: Definition, workdir: Path) -> Export:
    """Lays stored claims out as a file. The frames have the columns of `CLAIM_SCHEMA`, and `moment`."""
    fields = claim_fields(definition)
    from_date = pl.when(pl.col("date").is_not_null()).then(matching.moment(definition))

    def with_period(frame: pl.DataFrame) -> pl.DataFrame:
        """Fills in the period where the definition has a column for it, or the date does not give it."""
        frame = frame.with_columns(period=pl.lit(None, frame["moment"].dtype))
        numbered = not definition.dated and definition.claim_columns and definition.claim_columns.period
        is_needed = pl.col("moment").ne_missing(from_date) | bool(numbered)
        return frame.with_columns(period=pl.when(is_needed).then("moment"))

    def overridden(frame: pl.DataFrame) -> set[str]:
        plain = (field for field in fields if not field.columns and not field.kept)
        return {field.target for field in plain if frame[field.target].count()}

    empty = pl.DataFrame(
        schema=CLAIM_SCHEMA | OPTIONAL_CLAIM_SCHEMA | {"period": period_schema(definition)["period"]}
    )
    return _laid_out(chain([empty], map(with_period, frames)), fields, overridden, workdir)


def _cells(values: pl.Series, field: Field) -> dict[str, pl.Series]:
    """Returns a field's values by header. An id of several columns is taken apart."""
    if len(field.columns) < 2:
        return dict.fromkeys(field.columns, values)
    return dict(zip(field.columns, values.str.splitn("/", len(field.columns)).struct.unnest(), strict=True))


def _texts(values: pl.Series) -> pl.Series:
    return column_as_text(values).fill_null("")


def _is_lost(cells: Iterable[pl.Series], field: Field) -> bool:
    """Tells whether an import would refuse these parts of an id."""
    for part in cells if field.kind == "id" and not field.is_override else ():
        if part.str.contains(ROUNDED_ID).any():
            return True
        if len(field.columns) > 1 and ((_texts(part) == "") | (_texts(part) != part)).any():
            return True
    return False


def _laid_out(
    frames: Iterable[pl.DataFrame],
    fields: Sequence[Field],
    overridden: Callable[[pl.DataFrame], set[str]],
    workdir: Path,
    stated: Sequence[pl.Expr] = (),
) -> Export:
    """Puts all frames under the file's headers before any is written: the last may need another column.

    `stated` gives the values that the user's own columns hold in another form than the stored one.
    """
    scratch, pieces, needed = Scratch(workdir), [], set()
    for frame in frames:
        needed |= overridden(frame)
        own, columns = frame.with_columns(stated), dict[str, pl.Series]()
        # Where two roles share a column, a whole value goes before a part of an id.
        for field in sorted(fields, key=lambda field: len(field.columns) > 1):
            if field.kept and not field.columns:
                values = frame[field.target]
                if values.any() if field.kind == "flag" else values.count():
                    needed.add(field.target)
            cells = _cells(own[field.target], field)
            taken = {name: columns.setdefault(name, values) for name, values in cells.items()}
            differs = any(
                taken[name] is not cells[name] and not _texts(taken[name]).equals(_texts(cells[name]))
                for name in cells
            )
            if differs or (field.kind == "span" and frame.height) or _is_lost(cells.values(), field):
                needed.add(field.target)
        overrides = {OVERRIDE + field.target: frame[field.target] for field in fields}
        pieces.append(Piece(pl.DataFrame(overrides | columns), scratch))
    names = [name for field in fields for name in field.columns]
    names += [OVERRIDE + field.target for field in fields if field.target in needed]
    return Export(list(dict.fromkeys(names)), pieces)


def check_room(export: Export, rows: int, file_format: TableFormat) -> None:
    """Refuses so many rows under an export's headers, if an import could not read them back."""
    if file_format == "xlsx" and (rows >= SHEET_ROWS or (rows + 1) * len(export.names) > MOST_CELLS):
        raise InputError(
            "too_large_for_xlsx", f"{rows:,} rows are too many for one sheet. Ask for `csv` or `parquet`."
        )


def write(export: Export, file_format: TableFormat, destination: Path) -> None:
    check_room(export, sum(piece.height for piece in export.pieces), file_format)
    write_table((piece.load(export.names) for piece in export.pieces), file_format, destination)
