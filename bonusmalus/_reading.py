"""Reads a file as an import would, and proposes the roles of a table's columns as a preview would."""

import datetime as dt
import os
import tempfile
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

import polars as pl

from bonusmalus._keywords import request
from bonusmalus._showing import working
from bonusmalus._tables import Kind, as_kind
from core.errors import InputError, Notice
from core.history.definition import Definition, ExposureKind, OnMissing, as_tuple
from core.history.frames import Table, column_of, height_of
from core.history.periods import OPEN_END
from core.interface import definition_of
from service.ingest.cells.flaws import REJECTED_MARKS
from service.ingest.fields import period_fields
from service.ingest.formats.header import locate
from service.ingest.formats.table import read_table
from service.ingest.formats.wide import families
from service.ingest.options import FileOptions, Limits, ReadOptions
from service.ingest.preview.previewing import preview, preview_of
from service.ingest.preview.typed import ROW, narrowed, typed
from service.ingest.results import Preview
from service.ingest.rows.periods import read_periods
from service.ingest.scratch import Scratch
from service.usecases.history.imports import good_rows
from service.usecases.values import Day

_LIMITS = Limits(upload_bytes=1 << 40)  # the file is the user's own, and no upload
_RESHAPING = {"layout", "exposure_unit", "exposure_basis", "end_inclusive", "on_duplicate"}
_LOST = {"ambiguous_id", *REJECTED_MARKS}  # faults that only the file shows, so that no table can be mended


class _Options(ReadOptions):
    on_error: Literal["fail", "skip"] = "fail"
    observed_until: Day | None = None


def _as_call(definition: Definition) -> str:
    """Writes a definition as the keywords that give it."""
    given = definition.model_dump(mode="json", exclude_defaults=True)
    return ", ".join(f"{name}={value!r}" for name, value in given.items())


def _settled(found: Preview, lists_claims: bool = False) -> Definition:
    """The proposed definition, or an error that asks the proposal's first question."""
    for question in found.questions:
        answers = (f"\n  {x.label}: {_as_call(x.definition)}" for x in question.candidates if x.definition)
        raise InputError("role_needed", f"{question.message} Give `columns`.{''.join(answers)}")
    roles = found.definition.columns if found.definition else None
    if not found.definition or not roles or not (roles.claims or roles.amount or lists_claims):
        raise InputError(
            "role_needed",
            "No column looks like a count of claims. Give `columns`, such as {'claims': 'N'}, or a table "
            "with one row a claim as `claims=`.",
        )
    return found.definition


def _needed(found: Preview, options: ReadOptions) -> str:
    """The keywords, if any, without which the rows do not mean what the proposal takes them to."""
    wanted = found.options.model_dump(include=_RESHAPING - options.model_fields_set)
    return ", ".join(f"{name}={value!r}" for name, value in wanted.items())


def _previewed(frame: Table) -> Preview:
    height_of(frame)
    columns = []
    for name in map(str, frame.columns):
        with suppress(InputError):  # a column of lists, say, can have no role
            columns.append(column_of(frame, name))
    with tempfile.TemporaryDirectory() as folder:
        pl.DataFrame(columns).write_parquet(path := Path(folder) / "table.parquet")
        return preview(path, FileOptions(), _LIMITS, Path(folder))


def proposed_for_claims(claims: Table) -> dict[str, str]:
    """Proposes and prints the roles of the columns of a table with one row a claim."""
    roles = _previewed(claims).claim_columns
    if "policy_id" not in roles or not roles.keys() & {"date", "period"}:
        raise InputError(
            "no_claim_columns",
            "The headers do not say what the table of claims holds. Give `claim_columns`, such as "
            "{'policy_id': 'Policy', 'date': 'Occurred'}.",
        )
    print(f"Proposed: claim_columns={roles!r}")
    return roles


def proposed(
    frame: Table, factors: Mapping[str, str] | None, lists_claims: bool
) -> tuple[Definition, OnMissing]:
    """Proposes and prints the roles of a table's columns. `factors` replace the proposed ones."""
    definition = _settled(found := _previewed(frame), lists_claims)
    if needed := _needed(found, ReadOptions()):
        raise InputError(
            "role_needed",
            f"This table seems to need {needed}. Read its file with that, in `bonusmalus.read`, or give "
            f"`columns`. The proposal was: {_as_call(definition)}",
        )
    lines = [f"Left out {each.column!r}: {each.reason}" for each in found.left_out]
    lines += [
        each.message for each in found.warnings if each.code in ("claim_types_proposed", "repeated_ids")
    ]
    if factors is not None:
        roles = definition.columns.model_dump(exclude_none=True)
        definition = definition_of(roles, factors, exposure_kind=definition.exposure_kind)
        lines = [line for line in lines if not line.startswith("Left out")]
    gaps = found.options.on_missing if factors is None else None
    more = ", logarithms=True" + (", on_missing='keep'" if gaps else "")
    print(f"Proposed: {_as_call(definition)}{more}", *lines, sep="\n")
    return definition, gaps or "error"


def _labels(definition: Definition | None, names: list[str]) -> set[str]:
    """The headers of the columns that hold ids or levels."""
    fields = period_fields(definition) if definition else []
    wanted = [name for field in fields if field.kind in ("id", "level") for name in field.columns]
    return {names[place] for place in locate(names, (), wanted).values()}


def _with_roles(cells: pl.DataFrame, rows: pl.DataFrame, definition: Definition, wide: bool) -> pl.DataFrame:
    """An import's rows under the file's own headers, and beside them the columns that have no role."""
    rows, roles = rows.sort("row", "period"), definition.columns
    table = rows.select(pl.col("row").cast(cells[ROW].dtype).alias(ROW))
    table = table.join(cells, on=ROW, how="left", maintain_order="left").drop(ROW)
    fields = [x for x in period_fields(definition) if len(x.columns) == 1 and x.target in rows.columns]
    wanted = [field.column for field in fields]
    if wide:
        stems = families(table.columns)
        used = [list(stems.values())[place] for place in locate(list(stems), (), wanted).values()]
        table = table.drop(table.columns[place] for places in used for place in places.values())
        if not roles.period:
            table = table.with_columns(rows["period"])
    headers = {name: table.columns[place] for name, place in locate(table.columns, (), wanted).items()}
    for field in reversed(fields):  # of a column's two roles, as a period that is a factor too, the first
        values, header = rows[field.target], headers.get(field.column, field.column)
        if field.kind in ("start", "span") and not roles.end:  # a month or a quarter stays as it is written
            continue
        if field.kind in ("id", "level"):
            values = narrowed(values.cast(pl.String).replace("", None))
        elif field.kind == "origin":
            dates = values.cast(pl.String).str.to_date("%Y-%m-%d", strict=False)
            values = dates if dates.count() == values.count() else narrowed(values.cast(pl.String))
        elif field.kind == "end":
            values = values.replace(OPEN_END, None)
        elif field.kind == "number" and table.schema.get(header) == pl.Int64 and (values % 1 == 0).all():
            values = values.cast(pl.Int64)
        table = table.with_columns(values.alias(header))
    return table


def _imported(
    path: Path, cells: pl.DataFrame, definition: Definition, options: _Options, folder: Path
) -> tuple[pl.DataFrame, list[Notice]]:
    (folder := folder / "import").mkdir()
    checked = read_periods(
        path, definition, options, _LIMITS, levels={}, workdir=folder, observed_until=options.observed_until
    )
    rows, notes = good_rows(checked, options.on_error == "skip")
    return _with_roles(cells, rows, definition, options.layout == "wide"), notes


def _read(
    path: Path, definition: Definition | None, options: _Options, folder: Path
) -> tuple[pl.DataFrame, list[Notice]]:
    wanted = as_tuple(definition.columns.policy_id) if definition else ()
    table, skip = read_table(path, wanted, (), options, _LIMITS, Scratch(folder)), options.on_error == "skip"
    found = None if definition else preview_of(table, options)
    labels = _labels(found.definition if found else definition, table.names)
    labels |= {x for role, x in found.claim_columns.items() if role.endswith("_id")} if found else set()
    cells, notes = typed(table, options, labels, skip)
    if found is None:
        assert definition
        return _imported(path, cells, definition, options, folder)
    # A guess must not turn a column that was kept as text into numbers.
    texts = {name for name, dtype in cells.schema.items() if dtype == pl.String}
    if guess := found.definition:
        factors = {x: kind for x, kind in guess.factors.items() if kind != "numeric" or x not in texts}
        found = found.model_copy(update={"definition": guess.model_copy(update={"factors": factors})})
    if "on_missing" not in options.model_fields_set:  # whether a gap will do is for `fit` to say
        options = options.model_copy(update={"on_missing": "keep"})
    if options.model_fields_set & _RESHAPING:
        print(f"Read with {_as_call(definition := _settled(found))}")
        return _imported(path, cells, definition, options, folder)
    if found.claim_columns:  # an import would match these to stored periods, as `fit` does to its table
        return cells.drop(ROW), notes
    if needed := _needed(found, options):
        told = f"The file seems to need {needed}. Its rows are as written: pass that to `read` if it is so."
        notes.append(Notice(code="option_needed", message=told))
    elif found.definition:
        try:
            return _imported(path, cells, found.definition, options, folder)
        except InputError as error:  # the roles are only a guess, and a notebook is the place to mend rows
            if _LOST & {error.code, *(group["code"] for group in error.extra.get("error_groups", ()))}:
                raise
            told = f"The rows are as written, since an import with the proposed roles would fail: {error}"
            notes.append(Notice(code=error.code, message=told))
    return cells.drop(ROW), notes


def read(
    path: str | os.PathLike[str],
    columns: Mapping[str, Any] | None = None,
    factors: Mapping[str, str] | None = None,
    *,
    kind: Kind = "polars",
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header_row: int | None = None,
    decimal: Literal[".", ","] | None = None,
    date_format: str | None = None,
    time_zone: str | None = None,
    layout: Literal["long", "wide"] | None = None,
    exposure_kind: ExposureKind = "time",
    exposure_unit: Literal["years", "months", "days"] | None = None,
    exposure_basis: Literal["written", "earned"] | None = None,
    observed_until: dt.date | str | None = None,
    end_inclusive: bool | None = None,
    on_duplicate: Literal["error", "first", "last", "sum"] | None = None,
    on_missing: OnMissing | None = None,
    on_error: Literal["fail", "skip"] | None = None,
    **unknown: Any,
) -> Any:
    """Read a file of any format that an import takes, as a Polars table or with `kind="pandas"`.

    The keywords are an import's. With `columns` and `factors`, rows are checked and refused as by an import.
    Without them the roles are proposed, and a file whose rows do not suit those is given as it is written.
    """
    sheet = sheet if sheet is None else str(sheet)
    options, file = request(_Options, locals()), Path(path).expanduser()
    if not file.is_file():
        raise InputError("no_file", f"There is no file {str(file)!r}. Check the path.")
    if factors and columns is None:
        raise InputError("invalid_definition", "`factors` goes with `columns`: give both, or neither.")
    definition = None if columns is None else definition_of(columns, factors, exposure_kind=exposure_kind)
    with working(f"reading {file.name}"), tempfile.TemporaryDirectory() as folder:
        table, notes = _read(file, definition, options, Path(folder))
    for message in dict.fromkeys(note.message for note in notes if note.code != "gaps_kept"):
        warnings.warn(message, stacklevel=2)
    return as_kind(table, kind)
