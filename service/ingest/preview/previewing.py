"""This module finds how a file is read and what its columns hold, with no definition to go by."""

import re
from pathlib import Path

import polars as pl

from core.errors import InputError, Notice
from core.text import column_as_text
from service.ingest.cells.columns import by_distinct, parse_dates, read_numbers, shown, written_numbers
from service.ingest.cells.dates import OrderSurvey, is_serial, on_1900_system
from service.ingest.cells.numbers import MarkSurvey, is_missing, point_is_usual
from service.ingest.cells.origins import with_early_serials
from service.ingest.formats.table import Table, read_table
from service.ingest.options import FileOptions, Limits, date_order
from service.ingest.preview import headers
from service.ingest.preview.column import Column
from service.ingest.preview.notes import flaw_notes, stray_notes
from service.ingest.preview.proposal import propose
from service.ingest.results import ColumnProfile, Preview
from service.ingest.scratch import Scratch

_FIRST_ROWS = 10
_MOST_CELLS = 8_000_000
_MOST_ROWS = 1_000_000
_NEARLY_ALL = 0.98
_COMPACT_DATE = r"^(?:(?:19|20)[0-9]{2}|[29]999)[01][0-9][0-3][0-9]$"
_ONE = r"(?i)^(?:1 [a-z]|(?:one|once|une?|eine?[nr]?|einmal|[eé][eé]n|un[ao])\b)"


def preview(path: Path, options: FileOptions, limits: Limits, workdir: Path) -> Preview:
    return preview_of(read_table(path, (), (), options, limits, Scratch(workdir)), options)


def preview_of(table: Table, options: FileOptions) -> Preview:
    positions = [i for i, name in enumerate(table.names) if name]
    sample = _sample(table, positions)
    warnings = list(table.warnings)
    first_rows = sample.head(_FIRST_ROWS).select(shown(pl.col(f"c{i}")) for i in positions).rows()
    if (misfits := sample.filter(pl.col("cells").is_not_null())).height:
        first = misfits["row"][0]
        message = f"{misfits.height:,} row(s), the first being row {first}, do not fit the header."
        warnings.append(Notice(code="wrong_cell_count", message=message))
        sample = sample.filter(pl.col("cells").is_null())
    reader = ColumnReader(sample, table, positions, options)
    columns = [reader.column(i) for i in positions]
    given = options.model_dump(include=set(FileOptions.model_fields), exclude_none=True)
    if len(table.reading.sheets or ()) > 1:
        given["sheet"] = table.reading.sheet
    proposal = propose(columns, given, misfits.height)
    warnings += flaw_notes(table, proposal)
    warnings += stray_notes(columns, sample["row"], proposal)
    return Preview(
        reading=table.reading.model_copy(update={"decimal": reader.marks, "date_format": reader.orders}),
        rows=table.rows,
        profiled_rows=sample.height,
        first_rows=first_rows,
        columns=[_profile(column) for column in columns],
        definition=proposal.definition,
        options=proposal.options,
        left_out=proposal.left_out,
        questions=proposal.questions,
        claim_columns=proposal.claim_columns,
        warnings=warnings + reader.warnings + proposal.warnings,
    )


def _sample(table: Table, positions: list[int]) -> pl.DataFrame:
    wanted, chunks = min(_MOST_ROWS, _MOST_CELLS // max(len(positions), 1)), []
    for chunk in table.chunks(positions):
        chunks.append(chunk.head(wanted))
        if (wanted := wanted - chunk.height) <= 0:
            break
    return pl.concat(chunks, how="diagonal_relaxed")


class ColumnReader:
    """Tries each column as numbers, then as dates, by the rules of an import."""

    def __init__(self, sample: pl.DataFrame, table: Table, positions: list[int], options: FileOptions):
        self._sample, self._names, self._options = sample, table.names, options
        self._surveys = {i: MarkSurvey() for i in positions}
        for i, survey in self._surveys.items():
            if sample[f"c{i}"].dtype == pl.String:
                survey.see(written_numbers(sample, i))
        self._point_is_usual = point_is_usual(self._surveys.values(), table.reading)
        self._day_zero = table.reading.day_zero
        self.marks: dict[str, str] = {}
        self.orders: dict[str, str] = {}
        self.warnings: list[Notice] = []

    def column(self, position: int) -> Column:
        name, texts = self._names[position], column_as_text(self._sample[f"c{position}"])
        texts = texts.replace("", None)
        present = int((~by_distinct(texts, is_missing)).sum())
        if not present:
            return Column(name, "text" if texts.count() else "empty", texts, texts)
        # 20121231 is a number too, but hardly ever meant as one. 00123 is a code.
        compact = _nearly_all(name, texts.filter(texts.str.contains(_COMPACT_DATE)), present)
        words = headers.words(name)
        is_named_so = re.search(f"{headers.DATE}|{headers.START}|{headers.END}|{headers.DAY_ALONE}", words)
        days = on_1900_system(texts, self._day_zero)
        if is_named_so and re.search(headers.ORIGIN, words):
            days = _with_early_days(days)
        serial = is_named_so and all(map(is_serial, days.filter(days.str.contains(r"^[0-9.,]+$")).head(200)))
        if self._has_labels(position, texts) and not _labels_a_number(
            name, texts, self._sample[f"n{position}"]
        ):
            return Column(name, "text", texts, texts)
        if not compact and not serial and not texts.str.contains(r"^0[0-9]+$").any():
            numbers = self._numbers(position, present)
            if numbers is not None:
                is_whole = (numbers == numbers.floor()).all()
                return Column(name, "whole" if is_whole else "number", texts, numbers)
        dates = self._dates(name, days, present)
        return Column(name, "text", texts, texts) if dates is None else Column(name, "date", texts, dates)

    def _has_labels(self, position: int, texts: pl.Series) -> bool:
        """Tells whether most of the stored numbers are codes that have a word as their label."""
        if (stored := self._sample.get_column(f"n{position}", default=None)) is None:
            return False
        distinct = texts.filter(stored.is_not_null()).unique()
        return 2 * distinct.cast(pl.Float64, strict=False).null_count() > len(distinct)

    def _numbers(self, position: int, present: int) -> pl.Series | None:
        name, survey, doubt = self._names[position], self._surveys[position], []
        try:
            mark = self._options.decimal or survey.decide(name, self._point_is_usual, self._surveys.values())
        except InputError as error:
            mark, doubt = ".", [Notice(code=error.code, message=error.detail)]
        numbers = read_numbers(self._sample, position, mark)
        numbers = numbers.set(numbers.is_infinite().fill_null(False), None)
        if not _nearly_all(name, numbers, present):
            return None
        self.warnings += doubt
        if survey.marks and not doubt:
            self.marks[name] = mark
        return numbers

    def _dates(self, name: str, texts: pl.Series, present: int) -> pl.Series | None:
        pattern = self._options.date_format
        # Dates are parsed one by one, so a column of ids is ruled out on its first cells.
        head = texts.drop_nulls().head(200)
        if not any(
            parse_dates(head, order, self._options, far=True).count() * 2 > len(head)
            for order in ("dmy", "mdy")
        ):
            return None
        survey, doubt = OrderSurvey(), []
        survey.see(texts)
        try:
            order = (pattern and date_order(pattern)) or survey.decide(name, set())
        except InputError as error:
            order, doubt = "dmy", [Notice(code=error.code, message=error.detail)]
        dates = parse_dates(texts, order, self._options, far=True)
        if not _nearly_all(name, dates, present):
            return None
        self.warnings += doubt
        try:
            if not self._options.time_zone:
                survey.check_zone(name)
        except InputError as error:
            self.warnings.append(Notice(code=error.code, message=error.detail))
        if survey.orders and not doubt:
            self.orders[name] = order
        return dates


def _with_early_days(cells: pl.Series) -> pl.Series:
    """Writes the low day numbers of birth dates and the like as dates, where an `age` would read them so."""
    if not any(map(is_serial, cells.filter(cells.str.contains(r"^[3-5][0-9]{4}\b")).head(1))):
        return cells
    early = with_early_serials(pl.repeat(None, len(cells), dtype=pl.Date, eager=True), cells)
    return early.cast(pl.String).fill_null(cells)


def _nearly_all(name: str, values: pl.Series, present: int) -> bool:
    """Tells whether enough cells gave a value. A few bad ones are for the import to report, and are no text.

    In a small file one cell is few, unless the header names an id or a code, which may well have a letter.
    """
    is_code = re.search(f"{headers.ID}|{headers.POLICY}|{headers.CODE}", headers.words(name))
    may_have_one = present > 2 and (values.dtype == pl.Date or not is_code)
    return values.count() >= min(_NEARLY_ALL * present, present - may_have_one)


def _labels_a_number(name: str, labels: pl.Series, codes: pl.Series) -> bool:
    """Tells whether labelled codes are a count or a measure all the same, as 0 for `none` and 1 for `one`."""
    column = Column(name, "number", labels, codes)
    if column.says(headers.CODE, headers.KIND):
        return False
    if column.says(headers.COUNT, headers.EXPOSURE) or labels.filter(codes == 1).str.contains(_ONE).any():
        return True
    return column.says(headers.CLAIM, headers.EVENT) and bool((codes == 0).any())


def _profile(column: Column) -> ColumnProfile:
    counts = column.texts.drop_nulls().alias("text").value_counts()
    commonest = counts.sort(["count", "text"], descending=[True, False]).head(5)
    ordered = column.kind in ("whole", "number", "date")
    return ColumnProfile(
        name=column.name,
        kind=column.kind,
        missing=int(column.gaps.sum()),
        invalid=int(column.unreadable.sum()),
        distinct=column.distinct,
        min=column.values.min() if ordered else None,
        max=column.values.max() if ordered else None,
        commonest=commonest.select(shown(pl.col("text"))).to_series().to_list(),
    )
