"""Files as other programs write them, and a short way to read one."""

import csv
import datetime as dt
import gzip
import io
import json
import tempfile
import zipfile
from dataclasses import dataclass
from pathlib import Path

import openpyxl
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlwt

from core.errors import InputError
from core.history.definition import Definition
from service.ingest.options import FileOptions, Limits, ReadOptions
from service.ingest.preview.previewing import preview
from service.ingest.rows.periods import read_periods

SAVED = {path.name: path.read_bytes() for path in (Path(__file__).parent / "saved").glob("*.*")}
ROLES = {"policy_id": "id", "period": "year", "claims": "claims", "exposure": "exposure"}
DATED_ROLES = {"policy_id": "id", "start": "start", "end": "end", "claims": "claims"}
PLAIN = Definition(columns=ROLES)
FUEL = Definition(columns=ROLES, factors={"fuel": "categorical"})
DATED = Definition(columns=DATED_ROLES)


@dataclass
class Read:
    table: pl.DataFrame
    errors: list[dict]
    warnings: dict[str, str]
    reading: dict

    def __getitem__(self, column):
        return self.table[column].to_list()

    @property
    def faults(self):
        return [(error["row"], error["code"]) for error in self.errors]


def read(content, definition=PLAIN, *, reader=read_periods, limits=None, levels=None, **options):
    """The good rows in the file's order."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "upload"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        checked = reader(
            path,
            definition,
            ReadOptions(**options),
            limits or Limits(),
            levels=levels or {},
            workdir=Path(folder),
        )
        batches = list(checked.batches())
    table = pl.concat(batches).sort("row").drop("row") if batches else pl.DataFrame()
    warnings = {warning.code: warning.message for warning in checked.warnings}
    return Read(table, checked.errors.to_dicts(), warnings, checked.table.reading.model_dump())


def previewed(content):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "upload").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return preview(path, FileOptions(), Limits(), Path(folder))


def refusal(code, content, definition=PLAIN, **options):
    with pytest.raises(InputError) as caught:
        read(content, definition, **options)
    assert caught.value.code == code, caught.value.detail
    return caught.value.detail


def delimited(rows, delimiter=",", encoding="utf-8", ending="\n", quoting=csv.QUOTE_MINIMAL):
    lines = []
    for row in rows:
        csv.writer(line := io.StringIO(), delimiter=delimiter, quoting=quoting).writerow(row)
        lines.append(line.getvalue().removesuffix("\r\n") + ending)
    return "".join(lines).encode(encoding)


def xlsx(rows=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, content in (sheets or {"Sheet1": rows}).items():
        sheet = book.create_sheet(name)
        for row in content:
            sheet.append(list(row))
    book.save(file := io.BytesIO())
    return file.getvalue()


def xls(rows):
    book, day = xlwt.Workbook(), xlwt.easyxf(num_format_str="DD/MM/YYYY")
    sheet = book.add_sheet("Sheet1")
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell, *([day] if isinstance(cell, dt.date) else []))
    book.save(file := io.BytesIO())
    return file.getvalue()


def _records(rows):
    return [dict(zip(rows[0], row, strict=True)) for row in rows[1:]]


def parquet(rows):
    pq.write_table(pa.Table.from_pylist(_records(rows)), file := io.BytesIO())
    return file.getvalue()


def json_array(rows):
    return json.dumps(_records(rows), indent=1, default=str).encode()


def json_lines(rows):
    return "".join(
        json.dumps(record, default=str, ensure_ascii=False) + "\n" for record in _records(rows)
    ).encode()


def zipped(*contents):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for number, content in enumerate(contents):
            archive.writestr(zipfile.ZipInfo(f"export/part{number}"), content, zipfile.ZIP_DEFLATED)
    return file.getvalue()


def rezipped(content, member, change):
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(file := io.BytesIO(), "w") as target:
        for each in source.namelist():
            part = source.read(each)
            target.writestr(each, change(part) if each.endswith(member) else part)
    return file.getvalue()


FORMATS = {
    "csv": delimited,
    "tsv": lambda rows: delimited(rows, "\t"),
    "xlsx": xlsx,
    "xls": xls,
    "parquet": parquet,
    "json": json_array,
    "jsonl": json_lines,
    "gzip": lambda rows: gzip.compress(delimited(rows), mtime=0),
    "zip": lambda rows: zipped(delimited(rows)),
    "zipped xlsx": lambda rows: zipped(xlsx(rows)),
}
