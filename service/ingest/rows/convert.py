"""This module holds the one set of rules that turns cells into values, whatever the format.

A first pass surveys each column whole. The second converts it, each distinct cell once.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import polars as pl

from core.errors import InputError, Notice
from core.history.ages import AN_ORIGIN
from core.text import EMPTY_LEVEL, all_plain, column_as_text
from service.ingest.cells import columns
from service.ingest.cells.columns import as_cells, by_distinct, shown
from service.ingest.cells.dates import FIRST_YEAR, LAST_YEAR, OrderSurvey, day_numbers_note, on_1900_system
from service.ingest.cells.flaws import BadCells, judge
from service.ingest.cells.ids import Joiner, has_lost_digits, id_warnings
from service.ingest.cells.levels import LONGEST_TEXT, Spellings
from service.ingest.cells.numbers import MarkSurvey, is_missing, parse_numbers, point_is_usual
from service.ingest.cells.origins import as_origins, in_the_past, with_early_serials
from service.ingest.cells.periods import LabelSurvey
from service.ingest.fields import DATE_KINDS, OVERRIDE, Field
from service.ingest.formats import wide
from service.ingest.formats.header import locate
from service.ingest.formats.table import Table, read_table
from service.ingest.options import Limits, ReadOptions, date_order
from service.ingest.rows.problems import Problems
from service.ingest.scratch import Scratch

_UNUSABLE = f"is no usable text: it must be one value, of at most {LONGEST_TEXT} characters, with no NUL"
_DTYPES = {"id": pl.String, "level": pl.String, "number": pl.Float64, "whole": pl.Int64, "period": pl.Int64}
_DTYPES |= dict.fromkeys(DATE_KINDS, pl.Date)


def _read(
    path: Path, fields: dict[str, Field], options: ReadOptions, limits: Limits, scratch: Scratch
) -> tuple[Table, dict[str, Field]]:
    """Reads the file, and returns it with the fields as its columns give them."""
    if is_wide := options.layout == "wide":
        fields = fields | {"period": replace(fields["period"], columns=())}
    # A file may lack the column of a field that then keeps its stored value.
    spare = {field.column for field in fields.values() if field.kept and not field.required and field.columns}
    wanted = [x for field in fields.values() if not field.kept or field.required for x in field.columns]
    wanted, spare = list(dict.fromkeys(wanted)), spare.difference(wanted)
    if is_wide:
        table = read_table(path, fields["policy_id"].columns, (), options, limits, scratch)
        counts = [
            f.column for f in fields.values() if f.columns and (f.kind == "whole" or f.target == "amount")
        ]
        present = locate([*dict.fromkeys([*table.names, *wide.families(table.names)])], (), sorted(spare))
        table = wide.widen(table, [*wanted, *present], counts, fields["exposure"].column or None)
        fields["period"] = replace(fields["period"], columns=(wide.PERIOD,))
    else:
        table = read_table(
            path, wanted, [*sorted(spare), *(OVERRIDE + x for x in fields)], options, limits, scratch
        )
    fields = {
        target: field.overridden() if OVERRIDE + target in table.positions else field
        for target, field in fields.items()
    }
    lacking = [field.column for field in fields.values() if field.column in spare - table.positions.keys()]
    if lacking:
        message = (
            f"The file has no column {', '.join(map(repr, lacking))}, so the stored values were kept. If it "
            "is there under another header, rename it and send the file again."
        )
        table.warnings.append(Notice(code="optional_column_missing", message=message))
    return table, {x: f for x, f in fields.items() if not f.kept or f.column in table.positions}


def _last_century(column: str) -> Notice:
    message = (
        f"Column {column!r} has years of two digits. Each is read as the latest that is not still to come: "
        "55 as 1955. Write four digits if some go back a hundred years."
    )
    return Notice(code="two_digit_years", message=message)


class Converter:
    """Reads a file. `frames` then gives `row`, each field's target, and `bad` for a row with an error."""

    def __init__(
        self,
        path: Path,
        fields: Sequence[Field],
        options: ReadOptions,
        limits: Limits,
        levels: Mapping[str, Sequence[str]],
        scratch: Scratch,
    ) -> None:
        self.table, self.fields = _read(path, {f.target: f for f in fields}, options, limits, scratch)
        self.limits = limits
        self.problems = Problems()
        self.warnings = list(self.table.warnings)
        self._options = options
        self._positions = [self.table.positions[name] for f in self.fields.values() for name in f.columns]
        self._bad: list[pl.Series] = []
        self._joiners = {target: Joiner(field.columns) for target, field in self.fields.items()}
        self._survey(levels)

    def _survey(self, levels: Mapping[str, Sequence[str]]) -> None:
        given = [field for field in self.fields.values() if field.columns]
        marks = {f.column: MarkSurvey() for f in given if f.kind in ("number", "whole", "period")}
        orders = {f.column: OrderSurvey() for f in given if f.kind in DATE_KINDS}
        labels = {f.column: LabelSurvey() for f in given if f.kind == "period" and not f.is_override}
        self._spellings = {
            f.target: Spellings(f.column, levels.get(f.target, ())) for f in given if f.kind == "level"
        }
        positions = self.table.positions
        for chunk in self.table.chunks(self._positions):
            if chunk["cells"].count():
                chunk = chunk.filter(pl.col("cells").is_null())  # shifted cells are no evidence
            for name, mark in marks.items():
                if chunk[f"c{positions[name]}"].dtype == pl.String:
                    mark.see(columns.written_numbers(chunk, positions[name]))
            for name in orders.keys() | labels.keys():
                cells = as_cells(chunk[f"c{positions[name]}"].unique(maintain_order=True))
                cells = on_1900_system(cells, self.table.reading.day_zero) if name in orders else cells
                (orders.get(name) or labels[name]).see(cells)
            for target, spellings in self._spellings.items():
                spellings.see(as_cells(chunk[f"c{positions[self.fields[target].column]}"]))

        options, reading = self._options, self.table.reading
        # A few rejected rows may lack the cells that showed the whole file's mark.
        usual = point_is_usual(marks.values(), reading) and (
            not self.table.is_rejected_rows or any(mark.marks for mark in marks.values())
        )
        self._marks = {
            x: options.decimal or mark.decide(x, usual, marks.values()) for x, mark in marks.items()
        }
        elsewhere = {order for survey in orders.values() for order in survey.orders}
        stated = date_order(options.date_format) if options.date_format else None
        self._orders = {name: stated or order.decide(name, elsewhere) for name, order in orders.items()}
        decimal = {name: self._marks[name] for name, m in marks.items() if m.marks or m.doubtful}
        date_format = {name: self._orders[name] for name, o in orders.items() if o.orders or o.doubtful}
        self.table.reading = reading.model_copy(update={"decimal": decimal, "date_format": date_format})
        for name, label in labels.items():
            self.warnings += label.settle(name)
        self._serials = {name for name, order in orders.items() if order.serial}
        self._labels = {name: label.numbers for name, label in labels.items()}
        for name, order in orders.items():
            if not options.time_zone:
                order.check_zone(name)
            if order.serial:
                self.warnings.append(day_numbers_note(name, order.serial, reading.day_zero))
        for target, spellings in self._spellings.items():
            self.warnings += spellings.settle(empty_is_level=self.fields[target].required)

    def frames(self) -> Iterator[pl.DataFrame]:
        for chunk in self.table.chunks(self._positions):
            self._bad = []
            # In a row of the wrong length no cell can be trusted, not even the policy id.
            misfits = chunk["cells"].is_not_null()
            self._trusted = ~misfits
            if misfits.any():
                message = pl.format(
                    f"The row has {{}} cells, but the header has {len(self.table.names)}. Add what is "
                    "missing, or put quotes around a cell that holds the separator.",
                    "cells",
                )
                self.problems.add(chunk.filter(misfits), "wrong_cell_count", None, pl.lit(None), message)
            values = [self._convert(chunk, field).alias(target) for target, field in self.fields.items()]
            frame = pl.DataFrame([chunk["row"], *values])
            if misfits.any():
                frame = frame.with_columns(pl.when(self._trusted).then(pl.exclude("row")).name.keep())
            yield frame.with_columns(bad=pl.any_horizontal(misfits, *self._bad))

    def _reject(self, chunk: pl.DataFrame, name: str, where: pl.Series, code: str, complaint: str) -> None:
        if not where.any():
            return
        where = where.fill_null(False) & self._trusted
        self._bad.append(where)
        cell = pl.col(f"c{self.table.positions[name]}")
        text = shown(cell).str.strip_chars().fill_null("")
        subject = pl.when(text == "").then(pl.lit("The empty cell")).otherwise(pl.format("'{}'", text))
        name = self.table.header(name, chunk)
        message = pl.concat_str(subject, pl.lit(f" in column {name!r} {complaint}."))
        self.problems.add(chunk.filter(where), code, name, cell, message)

    def _judge_flaws(self, chunk: pl.DataFrame, field: Field) -> None:
        for name, flaw in ((x, each) for x in field.columns for each in self.table.flaws_of(x, chunk)):
            verdict = judge(flaw, field, self.table.header(name, chunk))
            if isinstance(verdict, InputError):
                raise verdict
            if isinstance(verdict, BadCells):
                flawed = chunk["row"].is_in(flaw.rows.implode())
                self._reject(chunk, name, flawed, verdict.code, verdict.complaint)
            elif verdict and verdict not in self.warnings:
                self.warnings.append(verdict)

    def _convert(self, chunk: pl.DataFrame, field: Field) -> pl.Series:
        self._judge_flaws(chunk, field)
        if not field.columns:
            return pl.repeat(None, chunk.height, dtype=_DTYPES.get(field.kind, pl.Boolean), eager=True)
        if field.kind == "id":
            parts = [self._ids(chunk, name, field) for name in field.columns]
            if len(parts) == 1:
                return parts[0]
            ids = self._joiners[field.target].join(parts)
            too_long = ids.str.len_chars() > LONGEST_TEXT
            self._reject(chunk, field.columns[0], too_long, "invalid_text", "makes an id that " + _UNUSABLE)
            return ids
        cells = chunk[f"c{self.table.positions[field.column]}"]
        if field.kind == "level":
            return self._levels(chunk, as_cells(cells), field)
        if field.kind in DATE_KINDS:
            values, complaint = self._dates(
                on_1900_system(as_cells(cells), self.table.reading.day_zero), field
            )
        elif field.kind == "flag":
            values = columns.read_flags(chunk, self.table.positions[field.column])
            complaint = "is not yes or no: write 1 or 0"
        else:
            mark = self._marks[field.column]
            values = columns.read_numbers(chunk, self.table.positions[field.column], mark)
            complaint = "is not a number: correct it"
            if field.kind == "period" and (labels := self._labels.get(field.column)):
                values = values.fill_null(cells.replace_strict(labels, default=None, return_dtype=pl.Float64))
        noun = "date" if field.kind in DATE_KINDS else "flag" if field.kind == "flag" else "number"
        if values.has_nulls():
            missing = values.is_null() & by_distinct(cells.cast(pl.String), is_missing)
            invalid = values.is_null() & ~missing
            if noun == "number" and invalid.any():  # the mark is to blame only where the other would do
                other = parse_numbers(cells.cast(pl.String), "." if mark == "," else ",").is_not_null()
                blame = f"is not a number with the decimal mark '{mark}': correct it, or set `decimal`"
                self._reject(chunk, field.column, invalid & other, "invalid_number", blame)
                invalid &= ~other
            self._reject(chunk, field.column, invalid, f"invalid_{noun}", complaint)
            if field.required and field.kind != "span":
                self._reject(
                    chunk, field.column, missing, "missing_value", f"gives no value: {field.if_empty}"
                )
        return self._in_range(chunk, values, field) if noun == "number" else values

    def _dates(self, cells: pl.Series, field: Field) -> tuple[pl.Series, str]:
        """Returns a column's dates, and what is wrong with a cell that gives none."""
        if field.kind == "span":
            remedy = "write it like 2023-01 or 2023-Q1, or name the column of last days as `end`"
            return columns.parse_spans(
                cells, last=True
            ), f"is no month or quarter, so it has no end: {remedy}"
        order, is_end = self._orders[field.column], field.kind == "end"
        dates = columns.parse_dates(cells, order, self._options, far=is_end)
        if field.kind == "origin":
            if field.column in self._serials:
                dates = with_early_serials(dates, cells)
            past = in_the_past(dates, cells)
            if not past.equals(dates) and (notice := _last_century(field.column)) not in self.warnings:
                self.warnings.append(notice)
            return as_origins(past, cells), f"is not {AN_ORIGIN}: correct it, or set `date_format`"
        if field.kind != "date" and dates.null_count() > cells.null_count():
            dates = dates.fill_null(columns.parse_spans(cells, last=is_end and self._options.end_inclusive))
        years = f"from {FIRST_YEAR} on" if is_end else f"from {FIRST_YEAR} to {LAST_YEAR}"
        if not (self._options.date_format or field.column in self.table.reading.date_format):
            return dates, f"is not a date {years}: correct it, as in 2012-12-31, or set `date_format`"
        return dates, (
            f"is not a date {years} in the order `{order}`: write it like 2012-12-31, or set `date_format`"
        )

    def _ids(self, chunk: pl.DataFrame, name: str, field: Field) -> pl.Series:
        position = self.table.positions[name]
        cells = chunk[f"c{position}"]
        is_text = cells.dtype == pl.String and f"n{position}" not in chunk.columns
        if is_text and all_plain(cells) and not cells.str.contains("+", literal=True).any():
            ids = cells  # the usual case: nothing to tidy, and no id in scientific notation
        else:
            ids = column_as_text(cells)
            self._reject(chunk, name, ids.str.contains("\x00", literal=True), "invalid_text", _UNUSABLE)
            if not field.is_override:
                rounded = has_lost_digits(chunk, position, in_workbook=bool(self.table.reading.sheet))
                complaint = "is an id that has lost digits, as in a spreadsheet: save the column as text"
                self._reject(chunk, name, rounded, "rounded_id", complaint)
        self.warnings += [warning for warning in id_warnings(ids, name) if warning not in self.warnings]
        lengths = ids.str.len_chars().fill_null(0)
        self._reject(chunk, name, lengths > LONGEST_TEXT, "invalid_text", _UNUSABLE)
        if field.required:
            self._reject(chunk, name, lengths == 0, "missing_value", "gives no id: fill it in")
        usable = lengths.is_between(1, LONGEST_TEXT)
        return ids if usable.all() else ids.set(~usable, None)

    def _levels(self, chunk: pl.DataFrame, cells: pl.Series, field: Field) -> pl.Series:
        level_of = self._spellings[field.target].level_of
        levels = by_distinct(
            cells.fill_null(EMPTY_LEVEL),
            lambda texts: pl.Series([level_of.get(t) for t in texts], dtype=pl.String),
        )
        self._reject(chunk, field.column, levels.is_null(), "invalid_text", _UNUSABLE)
        return levels if field.required else levels.replace(EMPTY_LEVEL, None)

    def _in_range(self, chunk: pl.DataFrame, numbers: pl.Series, field: Field) -> pl.Series:
        wrong = ~numbers.is_between(field.low, field.high)
        self._reject(chunk, field.column, wrong, "out_of_range", f"is out of range: give {field.expected}")
        if is_whole := field.kind != "number":
            broken = ~wrong & (numbers != numbers.floor())
            complaint = f"is not a whole number: give {field.expected}"
            self._reject(chunk, field.column, broken, "not_whole", complaint)
            wrong |= broken
        if wrong.any():
            numbers = numbers.set(wrong.fill_null(False), None)
        return numbers.cast(pl.Int64) if is_whole else numbers
