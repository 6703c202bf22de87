"""This module reads the data sets of SAS, Stata and SPSS with pyreadstat."""

import mmap
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import polars as pl
import pyreadstat

from core.errors import InputError, Notice
from service.ingest.cells.flaws import Flaw
from service.ingest.formats.header import header_names
from service.ingest.formats.source import Source, check_width, damaged
from service.ingest.formats.statistical import PROGRAMS
from service.ingest.formats.typed import LabelledColumn, as_dates, check_size, imprecise, label_notes
from service.ingest.options import Limits
from service.ingest.results import Reading
from service.ingest.scratch import batch_rows

_READERS: dict[str, Callable[..., Any]] = {
    "sas7bdat": pyreadstat.read_sas7bdat,
    "xpt": pyreadstat.read_xport,
    "dta": pyreadstat.read_dta,
    "sav": pyreadstat.read_sav,
}
_DTYPES = {"string": pl.String, "double": pl.Float64, "float": pl.Float32}
_CHUNK_BYTES = 128 << 20
_DAY = 86_400
# A date is a number with a display format. For each program: its day 0, counted from 1970, and the formats
# with their units in a day. The library knows too few of them.
_CALENDARS = {
    "SAS": (
        -3653,
        {
            r"DATEAMPM|DATETIME|DT[A-Z]+|MDYAMPM|NLDATM[A-Z]*|([BE]|IS)8601D[NTXZ]|[A-Z]{3}DFDT": _DAY,
            r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|JULIAN|(WEEK|WORD)DAT[EX]"
            r"|NLDATE[A-Z]*|([BE]|IS)8601DA|[A-Z]{3}DF(DD|DE|MY|WDX|WKX)|YEAR": 1,
        },
    ),
    "Stata": (-3653, {r"%-?t[cC].*": 1000 * _DAY, r"%-?t?d.*": 1}),
    "SPSS": (-141_428, {r"[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR": _DAY}),
}
# Stata also counts months, quarters, half-years and weeks from 1960.
_PARTS_OF_A_YEAR = {"m": (12, "-"), "q": (4, "-Q"), "h": (2, "-H"), "w": (52, "-W")}
_XPT_RECORD = 80
_LIBRARY_UTF8 = "UTF-8"
_SAS_MAC_ROMAN = bytes([69])


def read_data_set(
    path: Path, kind: str, wanted: Sequence[str], sheet: str | None, encoding: str | None, limits: Limits
) -> Source:
    # Asked for UTF-8, the library mends a letter that the width of a column has cut.
    encoding = _LIBRARY_UTF8 if encoding == "utf-8" else encoding or _own_encoding(path, kind)
    read, decoded = partial(_read, path, kind, encoding), partial(_decoded, encoding)
    _, about = read(metadataonly=True)
    names: list[str] = about.column_names
    check_width(len(names), limits)
    row_bytes = sum(about.variable_storage_width.values())
    rows: int | None = about.number_rows
    is_whole = rows is not None
    if kind == "xpt":
        rows, is_whole = _xpt_rows(path, row_bytes)
    check_size(rows or 0, len(names), limits)
    if kind == "dta":
        _check_dta_end(path)
    labels = {
        name: {decoded(code): decoded(x) for code, x in about.variable_value_labels.get(name, {}).items()}
        for name in names
    }
    labelled = [LabelledColumn(i, labels[name]) for i, name in enumerate(names)]
    flaws: list[Flaw] = []

    def chunks() -> Iterator[pl.DataFrame]:
        step = max(min(batch_rows(len(names)), _CHUNK_BYTES // row_bytes), 1)
        for start in count(0, step):
            columns, _ = read(row_offset=start, row_limit=step)
            cells = []
            for i, name in enumerate(names):
                dtype = _DTYPES.get(about.readstat_variable_types[name], pl.Int64)
                values = pl.Series(columns.pop(name), dtype=dtype)
                if dtype == pl.String:
                    texts = values.filter(values.str.len_bytes() != values.str.len_chars()).unique()
                    values = values.replace({text: decoded(text) for text in texts}) if len(texts) else values
                else:
                    flaws.extend(
                        imprecise(i, values, start, _short(kind, about.variable_storage_width[name]))
                    )
                values = _as_shown(values, PROGRAMS[kind], about.original_variable_types[name] or "")
                cells += labelled[i].cells(values, start)
            end = start + len(values)
            check_size(end, len(names), limits)
            yield pl.DataFrame(cells).with_columns(row=pl.int_range(start + 1, end + 1))
            if end == rows or (rows is None and len(values) < step):
                flaws.extend(flaw for column in labelled for flaw in column.shared_labels())
                return
            if len(values) < step:
                raise damaged(PROGRAMS[kind])

    warnings = label_notes({decoded(name): own for name, own in labels.items()})
    if not is_whole:
        message = "The file does not state its number of rows, so it may be cut off unnoticed. Check `rows`."
        warnings.append(Notice(code="rows_not_stated", message=message))
    return Source(header_names([*map(decoded, names)]), chunks(), Reading(format=kind), warnings, flaws=flaws)


def _own_encoding(path: Path, kind: str) -> str | None:
    """Gives the encoding of a file that the library would misread if left to itself."""
    with path.open("rb") as file:
        head = file.read(71)
    if kind == "dta":  # up to format 117, of Stata 13, it states none
        release = re.match(rb"<stata_dta><header><release>([0-9]+)", head)
        return "utf-8" if not release or int(release[1]) <= 117 else None
    return "mac_roman" if kind == "sas7bdat" and head[70:] == _SAS_MAC_ROMAN else None


def _short(kind: str, size: int) -> tuple[int, int] | None:
    """Gives the bits of a SAS number that is kept in under 8 bytes, and the size from which it is rounded."""
    if PROGRAMS[kind] != "SAS" or not 1 < size < 8:
        return None
    return 8 * size, 2 ** (8 * size - (8 if kind == "xpt" else 11))


def _decoded(encoding: str | None, value: Any) -> Any:
    """Decodes a text that `_read` gave byte for byte."""
    is_raw = isinstance(value, str) and encoding not in (None, _LIBRARY_UTF8)
    return value.encode("latin-1").decode(encoding) if is_raw else value


def _read(path: Path, kind: str, encoding: str | None, **part: int) -> Any:
    # As Latin-1, texts come byte for byte, for Python to decode. The library knows fewer encodings, and drops
    # a last letter that is not valid, so that a Western `Café` would pass as the UTF-8 `Caf`.
    name = encoding if encoding in (None, _LIBRARY_UTF8) else "ISO-8859-1"
    try:
        return _READERS[kind](
            path, encoding=name, output_format="dict", disable_datetime_conversion=True, **part
        )
    except pyreadstat.ReadstatError as error:
        if re.search("encoding|character set", str(error)):
            raise UnicodeError from error
        raise


def _as_shown(values: pl.Series, program: str, display: str) -> pl.Series:
    """Gives the text of numbers that their display format makes dates or periods, and others as they are."""
    if values.dtype == pl.String:
        return values
    if match := re.match(r"%-?t([mqhw])", display):
        parts, mark = _PARTS_OF_A_YEAR[match[1]]
        whole = values.cast(pl.Int64, strict=False)
        part = (whole % parts + 1).cast(pl.String).str.zfill(len(str(parts)))
        return (1960 + whole // parts).cast(pl.String) + mark + part
    first_day, formats = _CALENDARS[program]
    name = display if program == "Stata" else display.upper().rstrip("0123456789.")
    for pattern, in_a_day in formats.items():
        if re.fullmatch(pattern, name):
            dates = as_dates(values.cast(pl.Float64) // in_a_day + first_day)
            return dates.str.head(4) if name == "YEAR" else dates
    return values


def _xpt_rows(path: Path, row_bytes: int) -> tuple[int, bool]:
    """Counts the rows, which a transport file does not state, and tells if blanks mark their end."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = content.find(b"HEADER RECORD*******OBS") + _XPT_RECORD
        if content.find(b"HEADER RECORD*******MEMB", start) >= 0:
            raise InputError("several_files", "The SAS file holds several data sets. Send one at a time.")
        rows, spare = divmod(len(content) - start, row_bytes)
        if len(content) % _XPT_RECORD or spare >= _XPT_RECORD or content[len(content) - spare :].strip(b" "):
            raise damaged("SAS")
        while rows and not content[start + (rows - 1) * row_bytes : start + rows * row_bytes].strip(b" "):
            rows -= 1
        return rows, start + rows * row_bytes < len(content)


def _check_dta_end(path: Path) -> None:
    """Value labels come last, and the library does not miss those that are cut off."""
    with path.open("rb") as file:
        has_tags = file.read(1) == b"<"
        file.seek(-12, 2)
        if has_tags and file.read() != b"</stata_dta>":
            raise damaged("Stata")
