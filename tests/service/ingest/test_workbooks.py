"""What a workbook shows and does not hold in its cells: its date system, its merges and its formulas."""

import datetime as dt
import io
import re
import struct
import zipfile

import openpyxl
import pytest
import xlsxwriter
import xlwt

from core.history.definition import Definition
from service.ingest.formats import surveys
from service.ingest.rows.claims import read_claims
from tests.service.ingest.client import download, failed, faults, periods, stored
from tests.service.ingest.files import DATED, DATED_ROLES, ROLES, SAVED, previewed, read, refusal, rezipped

HEADER = ["id", "year", "claims", "exposure", "fleet"]
FLEET = Definition(columns=ROLES | {"group": "fleet"})
CLAIMS = Definition(columns=ROLES, claim_columns={"policy_id": "id", "date": "day", "cost": "paid"})
START, END = dt.date(2024, 1, 15), dt.date(2025, 1, 14)
EXTENSION = (
    b'<extLst><ext uri="{140A7094-0E35-4892-8432-C4D2E57EDEB5}" xmlns:x15="http://schemas.microsoft.com/'
    b'office/spreadsheetml/2010/11/main"><x15:workbookPr chartTrackingRefBase="1"/></ext></extLst></workbook>'
)


def as_excel_saves(rows, *, date_1904=True):
    """Excel 2013 and later add a second `workbookPr`. A tuple is a formula and its stored result."""
    options = {"date_1904": date_1904, "default_date_format": "yyyy-mm-dd"}
    with xlsxwriter.Workbook(file := io.BytesIO(), options) as book:
        sheet = book.add_worksheet()
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                sheet.write(i, j, *((cell[0], None, cell[1]) if isinstance(cell, tuple) else (cell,)))
    return rezipped(file.getvalue(), "xl/workbook.xml", lambda xml: xml.replace(b"</workbook>", EXTENSION))


def merged(rows, *ranges):
    """The table is on the second sheet. openpyxl stores no result of a formula."""
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    book.active.merge_cells("A1:E9")
    sheet = book.create_sheet("Book")
    for row in rows:
        sheet.append(row)
    for each in ranges:
        sheet.merge_cells(each)
    book.save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize(("date_1904", "number"), [(True, 44209), (False, 45671)])
def test_dates_and_day_numbers_are_those_that_excel_shows(date_1904, number):
    rows = [[*DATED_ROLES.values()], ["A", START, END, 0], ["B", START, number, 0]]
    found = read(content := as_excel_saves(rows, date_1904=date_1904), DATED)
    assert (found["period"], found["end"]) == ([START] * 2, [END] * 2)
    assert f"{number} is 2025-01-14" in found.warnings["excel_day_numbers"]
    assert found.reading.get("day_zero") == (dt.date(1904, 1, 1) if date_1904 else None)
    assert [(x.min, x.max) for x in previewed(content).columns[1:3]] == [(START, START), (END, END)]


def test_the_1904_system_holds_for_claims_ages_and_open_ends_and_leaves_other_numbers():
    rows = [["id", "day", "paid"], ["A", START, 43844], ["B", 43844, 1]]
    found = read(as_excel_saves(rows), CLAIMS, reader=read_claims)
    assert (found["date"], found["cost"]) == ([START] * 2, [43844, 1])
    rows = [[*DATED_ROLES.values(), "born"], ["A", 202401, 2957003, 0, 31047], ["B", START, END, 0, 1985]]
    rows.append(["C", START, END, 0, 20454])
    found = read(as_excel_saves(rows), Definition(columns=DATED_ROLES, factors={"born": "age"}))
    assert found["factor:born"] == ["1989-01-01", "1985", "1960-01-01"]
    assert (found["period"][0], found["end"][0].year) == (dt.date(2024, 1, 1), 9999)


@pytest.mark.parametrize("kind", ["xlsx", "xls", "ods"])
def test_what_libreoffice_saves_on_the_1904_system_has_its_dates_and_its_results(kind):
    found = read(SAVED[f"fleet.{kind}"], DATED)
    assert (found["period"], found["end"], found["claims"]) == ([START] * 3, [END] * 3, [2, 0, 1])
    assert list(found.warnings) == ["merges_not_read"] * (kind == "xls") + ["excel_day_numbers"]


def test_an_xlsb_workbook_on_the_1904_system_is_known():
    def flagged(data):
        at = data.index(b"\x99\x01") + 3
        return data[:at] + struct.pack("B", data[at] | 1) + data[at + 1 :]

    definition = Definition(columns=ROLES, factors={"start": "categorical"})
    found = read(rezipped(SAVED["book.xlsb"], "workbook.bin", flagged), definition)
    # The library moves the cells that are shown as dates, so it has read the same flag.
    assert (found.reading["day_zero"], found["factor:start"][0]) == (dt.date(1904, 1, 1), "2009-01-03")


@pytest.mark.parametrize("kind", ["xlsx", "ods"])
def test_a_merged_fleet_is_that_of_each_row_and_a_merged_amount_is_an_error(kind):
    content = SAVED[f"fleet.{kind}"]
    assert read(content, Definition(columns=DATED_ROLES | {"group": "fleet"}))["group"] == ["F1", "F1", "F2"]
    found = read(content, Definition(columns=DATED_ROLES | {"amount": "paid"}))
    assert (found.faults, found["amount"]) == ([(2, "merged_cell"), (3, "merged_cell")], [250])


def test_merged_ids_periods_and_factors_are_filled_wherever_the_table_begins():
    rows = [[], ["id", "year", "claims", "exposure", "power"], ["A", 2023, 0, 1, 1.299], [None, 2024, 1, 1]]
    content = merged([[None, None, *row] for row in [*rows, ["B", None, 2, 1]]], "C3:C4", "D4:D5", "G3:G5")
    found = read(content, Definition(columns=ROLES, factors={"power": "numeric"}))
    assert found.table.rows() == [
        ("A", 2023, 1, 0, 1.299),
        ("A", 2024, 1, 1, 1.299),
        ("B", 2024, 1, 2, 1.299),
    ]
    assert previewed(content).first_rows[2] == ["B", "2024", "2", "1", "1.299"]


@pytest.mark.parametrize(("cells", "column"), [("C2:C3", "claims"), ("D2:D3", "exposure")])
def test_a_merged_count_or_exposure_is_an_error_in_each_of_its_rows(cells, column):
    content = merged([HEADER, *([policy, 2024, 1, 1, "F"] for policy in "ABC")], cells)
    found = read(content, FLEET)
    assert (found.faults, found["policy_id"]) == ([(2, "merged_cell"), (3, "merged_cell")], ["C"])
    assert found.errors[0]["column"] == column
    assert column in {x.code: x.message for x in previewed(content).warnings}["merged_cell"]


def test_merges_in_a_file_of_claims_and_in_a_wide_one():
    rows = [["id", "day", "paid"], ["A", START, 5], [None, None, 6], ["B", END, 70], ["C", END]]
    found = read(merged(rows, "A2:A3", "B2:B3", "C4:C5"), CLAIMS, reader=read_claims)
    assert found.table["policy_id", "date", "cost"].rows() == [("A", START, 5), ("A", START, 6)]
    assert found.faults == [(4, "merged_cell"), (5, "merged_cell")]
    rows = [["id", "claims2023", "claims2024", "exposure"], ["A", 0, 3, 1], ["B", 1, None, 1]]
    found = read(merged(rows, "C2:C3"), layout="wide")
    assert (found["period"], {x["column"] for x in found.errors}) == ([2023, 2023], {"claims2024"})


def test_merges_that_only_lay_a_table_out_add_no_row_and_no_error():
    rows = [["Motor book"], HEADER, [], ["A", 2024, 1, 1, "F"], [], ["B", 2024, 0, 1], ["Made on a Monday"]]
    tall = [f"{column}{row}:{column}{row + 1}" for column in "ABCD" for row in (2, 4)]
    found = read(merged(rows, "A1:E1", *tall, "E2:E3", "E4:E6", "A7:E16"), FLEET)
    assert (found["claims"], found["group"], found.errors) == ([1, 0], ["F", "F"], [])


def test_a_header_of_two_rows_has_the_names_that_are_merged_over_both():
    rows = [["id", "year", "Observed"], [None, None, "claims", "exposure"], ["A", 2024, 1, 1]]
    assert read(merged(rows, "A1:A2", "B1:B2", "C1:D1")).table.rows() == [("A", 2024, 1, 1)]


@pytest.mark.parametrize("backend", ["sqlite"], indirect=True)
def test_the_service_takes_a_merged_fleet_and_no_merged_total_sent_back_unmended(api):
    portfolio = api.define(ROLES | {"group": "fleet"})
    content = merged([HEADER, *([policy, 2024, 3, 1, "F1"] for policy in "ABC")], "C2:C3", "E2:E4")
    job = api.ended(
        api.post(f"{portfolio}/imports", content=content, params={"on_error": "skip", "wait": 60})
    )
    assert periods(api, portfolio, "C")[0]["group"] == "F1"
    rejected = download(api, f"/v1/jobs/{job['id']}/rejected")
    assert faults(failed(api, portfolio, rejected)) == [(2, "invalid_number"), (3, "invalid_number")]
    assert stored(api, portfolio, rejected.replace(b"3 (merged)", b"1"))["claims"] == 2
    failed(api, portfolio, merged([HEADER, ["A", 2024, "=1+1", 1, "F1"]]), "formula_not_calculated")


WRITERS = {
    "no result": merged,
    "a placeholder": as_excel_saves,
    "no addresses": lambda rows: rezipped(merged(rows), "sheet2.xml", lambda x: re.sub(rb' r="\w+"', b"", x)),
    "prefixes": lambda rows: rezipped(
        merged(rows),
        "sheet2.xml",
        lambda xml: re.sub(rb"<(/?)(?=\w)", rb"<\1x:", xml).replace(b"xmlns=", b"xmlns:x="),
    ),
}


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_a_formula_that_was_never_calculated_is_refused_where_its_column_is_used(write, monkeypatch):
    monkeypatch.setattr(surveys, "_BLOCK", 1500)
    rows = [HEADER, *([f"P{i}", 2024, 0, 1, "F"] for i in range(30)), ["Q", 2024, 1, 1, '="F"&1']]
    detail = refusal("formula_not_calculated", content := write(rows), FLEET)
    assert "'fleet'" in detail and "row 32" in detail and "save it" in detail
    assert read(content).table.height == 31 and not read(content).warnings
    assert "formula_not_calculated" in [warning.code for warning in previewed(content).warnings]


def test_such_formulas_are_refused_in_costs_in_wide_files_in_whole_rows_and_in_headers():
    code = "formula_not_calculated"
    refusal(code, merged([["id", "day", "paid"], ["A", START, "=2*3"]]), CLAIMS, reader=read_claims)
    rows = [["id", "claims2023", "exposure2023", "claims2024", "exposure2024"], ["A", 0, 1, "=1", "=1"]]
    assert "2024" in refusal(code, merged(rows), layout="wide")
    copied = ["=Notes!A1", "=2024", "=1", "=1"]
    assert "row 3" in refusal(code, merged([HEADER, ["A", 2024, 0, 1], copied]))
    refusal(code, merged([HEADER, copied]))
    refusal(code, merged([["id", "year", '="claims"', "exposure"], ["A", 2024, 0, 1]]))


@pytest.mark.parametrize("write", [merged, as_excel_saves])
def test_formulas_in_a_row_of_totals_are_no_obstacle(write):
    rows = [HEADER, ["A", 2024, 1, 1], ["B", 2024, 2, 1], ["Total", None, "=SUM(C2:C3)", "=SUM(D2:D3)"]]
    assert read(write(rows))["claims"] == [1, 2]


def test_results_that_were_calculated_are_read_and_a_zero_among_them_is_doubted_only_if_marked():
    rows = [HEADER, ["A", 2024, ("=1+1", 2), 1, ('="F"', "F")], ["B", 2024, ("=1-1", 0), 1]]
    found = read(content := as_excel_saves(rows), FLEET)
    assert (found["claims"], list(found.warnings)) == ([2, 0], ["formula_may_be_stale"])
    content = rezipped(content, "xl/workbook.xml", lambda xml: xml.replace(b'fullCalcOnLoad="1"', b""))
    found = read(rezipped(content, "sheet1.xml", lambda xml: xml.replace(b"<v>F</v>", b"<v></v>")), FLEET)
    assert (found["claims"], found["group"], found.warnings) == ([2, 0], [None, None], {})


def test_a_workbook_whose_parts_are_elsewhere_is_refused_with_that_cause():
    with (
        zipfile.ZipFile(io.BytesIO(merged([HEADER]))) as source,
        zipfile.ZipFile(file := io.BytesIO(), "w") as moved,
    ):
        for name in source.namelist():
            moved.writestr(name.replace("xl/", "book/"), source.read(name).replace(b"xl/", b"book/"))
    assert "`xl/`" in refusal("unsupported_format", file.getvalue())


@pytest.mark.parametrize("last_row", [2, 3])
def test_an_xls_workbook_tells_of_a_fleet_merged_down_and_not_of_a_title_merged_across(last_row):
    sheet = (book := xlwt.Workbook()).add_sheet("Book")
    sheet.write_merge(0, 0, 0, 4, "Motor book")
    for i, row in enumerate([HEADER, ["A", 2024, 0, 1], ["B", 2024, 0, 1]], 1):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    sheet.write_merge(2, last_row, 4, 4, "F1")
    book.save(file := io.BytesIO())
    told = read(file.getvalue(), FLEET).warnings
    assert "E3:E4" in told["merges_not_read"] if last_row == 3 else not told


@pytest.mark.parametrize("header", ["Birth date", "DOB"])
def test_birth_dates_as_bare_day_numbers_are_proposed_as_an_age(header):
    born = [dt.date(1950 + 7 * (i % 8), 3, 14) for i in range(40)]
    rows = [[f"P{i}", 2024, int(i % 3 == 0), (day - dt.date(1904, 1, 1)).days] for i, day in enumerate(born)]
    found = previewed(content := as_excel_saves([["policy", "year", "claims", header], *rows])).definition
    assert found.factors == {header: "age"}
    assert sorted(read(content, found)[f"factor:{header}"]) == sorted(map(str, born))


def test_the_days_of_claims_as_bare_day_numbers_are_proposed():
    rows = [["Policy", "Occurred", "Reported"], ["A", 43844, 43850], ["B", 43900, 43901]]
    expected = {"policy_id": "Policy", "date": "Occurred", "reported": "Reported"}
    assert previewed(as_excel_saves(rows)).claim_columns == expected
