"""This module reads R's data frames, from rds and rda files. rdata parses them, and runs no R code."""

import re
import zoneinfo
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl
from rdata.parser import DEFAULT_ALTREP_MAP, CharFlags, RObject, RObjectInfo, RObjectType, parse_data

from core.errors import InputError
from core.text import column_as_text
from service.ingest.cells.flaws import Flaw
from service.ingest.formats.header import header_names
from service.ingest.formats.sheets import Sheet, choose_sheet
from service.ingest.formats.source import UNREADABLE, Source, check_width, damaged
from service.ingest.formats.typed import LabelledColumn, Labels, as_dates, check_size, label_notes
from service.ingest.options import Limits
from service.ingest.results import Reading
from service.ingest.scratch import batch_rows

_ATOMS = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL, RObjectType.STR)
_FRAME_FLAGS = b"\x00\x00\x03\x13"  # a list with a class, which its length follows


def read_data_frame(
    path: Path, kind: str, wanted: Sequence[str], sheet: str | None, encoding: str | None, limits: Limits
) -> Source:
    top, native = _parse(path, kind, limits)
    reader = _Reader(encoding or native or "utf-8")
    frames = reader.frames(top)
    if not frames:
        raise InputError("unsupported_format", "The R file holds no data frame. Save the table as one.")
    chosen, warnings = choose_sheet(
        list(frames), lambda name: reader.sheet(name, frames[name]), wanted, None if "" in frames else sheet
    )
    names = header_names(chosen.header)
    check_width(len(names), limits)
    check_size(chosen.rows, len(names), limits)
    columns = [reader.column(vector, chosen.rows) for vector in chosen.content.value]
    labels = [reader.labels(vector) for vector in chosen.content.value]
    labelled = [LabelledColumn(i, own) for i, own in enumerate(labels)]
    flaws: list[Flaw] = []

    def chunks() -> Iterator[pl.DataFrame]:
        step = batch_rows(len(names))
        for start in range(0, chosen.rows if names else 0, step):
            parts = (labelled[i].cells(x.slice(start, step), start) for i, x in enumerate(columns))
            chunk = pl.DataFrame([cells for part in parts for cells in part])
            yield chunk.with_columns(row=pl.int_range(start + 1, start + chunk.height + 1))
        flaws.extend(flaw for column in labelled for flaw in column.shared_labels())

    reading = Reading(format=kind, sheet=chosen.name, sheets=list(frames))
    warnings += label_notes(dict(zip(names, labels, strict=True)))
    reading = reading if len(frames) > 1 else Reading(format=kind)
    return Source(names, chunks(), reading, warnings, flaws=flaws)


def _parse(path: Path, kind: str, limits: Limits) -> tuple[RObject, str | None]:
    """Returns what was saved, and the encoding of the session that saved it if the file says."""
    with path.open("rb") as file:
        head = file.read(64)
    if kind == "rds" and head.startswith(b"X"):  # a lone frame shows its width before it is parsed
        start = 14 if head[5] == 2 else 18 + head[17]
        if head.startswith(_FRAME_FLAGS, start):
            check_width(int.from_bytes(head[start + 4 : start + 8]), limits)

    def sequence(state: RObject) -> tuple[RObjectInfo, object]:
        """R stores `1:n` by its ends, so a tiny file may state any length."""
        length, first, step = state.value
        check_size(int(length), 1, limits)
        return replace(state.info, type=RObjectType.REAL), first + step * np.arange(length)

    def numbers(state: RObject) -> tuple[RObjectInfo, object]:
        """R stores `as.character(x)` as the numbers `x`. As text, the library would lose their NAs."""
        return replace(state.value[0].info, attributes=False), state.value[0].value

    compact = {b"compact_intseq": sequence, b"compact_realseq": sequence, b"deferred_string": numbers}
    try:
        parsed = parse_data(
            path.read_bytes(), altrep_constructor_dict={**DEFAULT_ALTREP_MAP, **compact}, extension=f".{kind}"
        )
    except (NotImplementedError, KeyError, RecursionError, ValueError) as error:
        # Types from 240 up are R's own marks, of which the library lacks some that fitted models have.
        if isinstance(error, ValueError) and not re.match(
            "2[45][0-9] is not a valid RObjectType", str(error)
        ):
            raise
        raise InputError(
            "unsupported_format" if isinstance(error, ValueError) else "damaged_file",
            f"This R file {'' if isinstance(error, ValueError) else 'is damaged, or '}holds an object that "
            'cannot be read, such as a fitted model. Save the data frame alone: saveRDS(table, "table.rds").',
        ) from None
    return parsed.object, parsed.extra.encoding


def _pairs(pair: RObject | None) -> Iterator[tuple[RObject, RObject]]:
    """Yields the names and values of a linked list, as attributes and the objects of an rda file are."""
    while pair and pair.tag and pair.info.type == RObjectType.LIST:
        yield (pair.tag.referenced_object or pair.tag).value, pair.value[0]
        pair = pair.value[1]


def _attribute(vector: RObject, name: str) -> RObject | None:
    return next((value for key, value in _pairs(vector.attributes) if key.value == name.encode()), None)


@dataclass(frozen=True)
class _Reader:
    """Turns R's objects into columns. `encoding` is that of the texts that are not marked with one."""

    encoding: str

    def frames(self, top: RObject) -> dict[str, RObject]:
        """Finds the data frames by name: a lone one, which has none, those of an rda file, or of a list."""
        if self._is_frame(top):
            return {"": top}
        named = {self._text(name) or "": value for name, value in _pairs(top)}
        if top.info.type == RObjectType.VEC:
            names = self._texts(top, "names") or [""] * len(top.value)
            for place, (name, value) in enumerate(zip(names, top.value, strict=True), 1):
                named[name if name and name not in named else f"[[{place}]]"] = value
        return {name: value for name, value in named.items() if self._is_frame(value)}

    def sheet(self, name: str, frame: RObject) -> Sheet[RObject]:
        header, row_names = self._texts(frame, "names"), _attribute(frame, "row.names")
        rows = row_names.value if row_names else []
        is_count = len(rows) == 2 and rows[0] is np.ma.masked  # R writes 1:n as NA and -n
        return Sheet(name, header, abs(int(rows[1])) if is_count else len(rows), frame)

    def column(self, vector: RObject, rows: int) -> pl.Series:
        classes, shape = self._texts(vector, "class"), _attribute(vector, "dim")
        if "POSIXlt" in classes:
            return self._broken_down(vector, rows)
        if vector.info.type not in _ATOMS or (shape and len(vector.value) != rows):
            return pl.repeat(UNREADABLE, rows, eager=True)
        if len(vector.value) != rows:
            raise damaged("R")
        if "integer64" in classes:
            return pl.Series(vector.value.view(np.int64)).replace(-(2**63), None)
        values = self._values(vector)
        if "factor" in classes:
            return pl.Series(self._texts(vector, "levels"), dtype=pl.String).gather(
                values.cast(pl.UInt32) - 1
            )
        if "Date" in classes:
            return as_dates(values.cast(pl.Float64))
        if "POSIXct" in classes:
            zone = next(iter(self._texts(vector, "tzone")), None)
            times = (values * 1000).cast(pl.Int64, strict=False).cast(pl.Datetime("ms", "UTC"))
            # With no zone it is that of a session, which the file does not give.
            return times.dt.convert_time_zone(zone) if zone in zoneinfo.available_timezones() else times
        # haven keeps the codes that SPSS declares missing.
        if codes := _attribute(vector, "na_values"):
            values = values.scatter(
                values.is_in(self._values(codes).cast(values.dtype).implode()).arg_true(), None
            )
        if ends := _attribute(vector, "na_range"):
            values = values.scatter(values.is_between(*ends.value).arg_true(), None)
        return values

    def _broken_down(self, vector: RObject, rows: int) -> pl.Series:
        """Reads the times that `strptime` gives: a list of their parts, on the clock of their zone.

        Arithmetic may leave a part out of its range, as the month 14 is, or give one value for all rows.
        """
        parts = (
            self._values(part).cast(pl.Float64).cast(pl.Int64, strict=False) for part in vector.value[:6]
        )
        second, minute, hour, day, month, year = (pl.lit(x.gather(np.arange(rows) % len(x))) for x in parts)
        months = 12 * (1900 + year) + month
        clock = pl.duration(days=day - 1, hours=hour, minutes=minute, seconds=second)
        times = pl.select(pl.datetime(months // 12, months % 12 + 1, 1) + clock).to_series()
        in_utc = self._texts(vector, "tzone")[:1] in (["UTC"], ["GMT"])
        return times.dt.replace_time_zone("UTC") if in_utc else times

    def labels(self, vector: RObject) -> Labels:
        """Returns the value labels that haven keeps for a column from Stata or SPSS."""
        codes = _attribute(vector, "labels")
        if not codes or "haven_labelled" not in self._texts(vector, "class"):
            return {}
        pairs = zip(self._values(codes), self._texts(codes, "names"), strict=True)
        return {code: label for code, label in pairs if code is not None and label}

    def _is_frame(self, value: RObject) -> bool:
        return value.info.type == RObjectType.VEC and "data.frame" in self._texts(value, "class")

    def _values(self, vector: RObject) -> pl.Series:
        if vector.info.type == RObjectType.STR:
            return pl.Series([self._text(text) for text in vector.value], dtype=pl.String)
        values = pl.Series(np.ma.getdata(vector.value))
        values = values.set(pl.Series(np.ma.getmaskarray(vector.value)), None)
        return values.fill_nan(None) if values.dtype.is_float() else values

    def _text(self, text: RObject) -> str | None:
        marks = text.info.gp
        encoding = (
            "utf-8" if marks & CharFlags.UTF8 else "cp1252" if marks & CharFlags.LATIN1 else self.encoding
        )
        return None if text.value is None else str(text.value, encoding)

    def _texts(self, vector: RObject, attribute: str) -> list[str | None]:
        found = _attribute(vector, attribute)
        return column_as_text(self._values(found)).to_list() if found else []
