"""Tables out as files."""

import csv
import datetime as dt

import openpyxl
import polars as pl
import pytest

from service.ingest.output import writing
from service.ingest.output.writing import write_table
from tests.service.ingest.files import FUEL, read

LEVELS = ["=1+1", "<b>", "@SUM(A1)", "+cmd", "-5", "<r>x</r>", "007", "http://example.org"]
TABLE = pl.DataFrame({"id": LEVELS, "fuel": LEVELS}).with_columns(year=2006, claims=1, exposure=0.1 + 0.2)


@pytest.mark.parametrize("kind", ["csv", "parquet", "xlsx"])
def test_what_is_written_reads_back_to_the_last_digit(kind, tmp_path):
    write_table([TABLE.clear(), TABLE[:3], TABLE[3:]], kind, path := tmp_path / "out")
    assert read(path.read_bytes(), FUEL).table.rows() == [(x, 2006, 0.1 + 0.2, 1, x) for x in LEVELS]


def test_a_formula_stays_text_in_a_spreadsheet(tmp_path):
    write_table([TABLE], "xlsx", path := tmp_path / "out.xlsx")
    cells = openpyxl.load_workbook(path).active["A"][1:]
    assert [(cell.data_type, cell.value.strip()) for cell in cells] == [("s", level) for level in LEVELS]
    write_table([TABLE], "csv", path := tmp_path / "out.csv")
    firsts = [row[0] for row in csv.reader(path.read_text().splitlines())]
    assert [cell for cell in firsts if cell[0] in "=+-@"] == ["-5"]


def test_a_table_longer_than_a_sheet_goes_on_in_the_next(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "SHEET_ROWS", 3)
    days = [dt.datetime(2012, 1, day) for day in (1, 2, 3)]
    write_table([pl.DataFrame({"day": days}).cast(pl.Date)], "xlsx", path := tmp_path / "out.xlsx")
    sheets = [[cell.value for cell in sheet["A"]] for sheet in openpyxl.load_workbook(path)]
    assert sheets == [["day", *days[:2]], ["day", days[2]]]
