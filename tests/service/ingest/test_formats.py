"""Formats, encodings and layouts: an ordinary file gives what a clean one gives."""

import codecs
import csv
import json
import unicodedata

import pytest

from core.history.definition import Definition
from tests.service.ingest.files import FORMATS, FUEL, ROLES, delimited, read, refusal, xls, xlsx, zipped

MOTOR = Definition(columns=ROLES | {"exposure": "Durée"}, factors={"fuel": "categorical"})
ROWS = [
    ["id", "year", "claims", "Durée", "fuel"],
    ["A1", 2005, 0, 0.123456789012345, "Électrique"],
    ["A1", 2006, 2, 1.0, "Électrique"],
    ["B 2", 2006, 1, 0.25, "Gaz, naturel; €"],
]


def is_clean(found):
    assert found.errors == []
    return found.table.rows() == [(policy, year, years, n, fuel) for policy, year, n, years, fuel in ROWS[1:]]


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_is_recognised_by_its_content(name):
    found = read(FORMATS[name](ROWS), MOTOR)
    assert is_clean(found)
    assert found.warnings == {}


def test_json_may_be_wrapped_or_laid_out_by_column():
    records = [dict(zip(ROWS[0], row, strict=True)) for row in ROWS[1:]]
    lists = {name: [record[name] for record in records] for name in ROWS[0]}
    as_pandas = {name: dict(enumerate(values)) for name, values in lists.items()}
    for document in ({"count": 3, "data": records}, lists, as_pandas):
        assert is_clean(read(json.dumps(document), MOTOR))


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_accents_survive_every_usual_encoding(encoding):
    found = read(delimited(ROWS, encoding=encoding), MOTOR)
    assert is_clean(found)
    assert list(found.warnings) == (["encoding_assumed"] if encoding == "cp1252" else [])


def test_another_script_asks_for_its_encoding():
    content = "id,year,claims,exposure,fuel\nA,2006,0,1,Дизельное топливо\n".encode("cp1251")
    assert "`encoding`" in refusal("unknown_encoding", content, FUEL)
    assert read(content, FUEL, encoding="windows-1251")["factor:fuel"] == ["Дизельное топливо"]


def test_a_file_that_mixes_encodings_is_refused_with_the_line():
    content = delimited(ROWS) + "C,2006,0,1,Électrique\n".encode("cp1252")
    assert "Line 5" in refusal("unknown_encoding", content, MOTOR)


def test_composed_and_decomposed_accents_are_one_level_and_one_header():
    rows = [[unicodedata.normalize("NFD", str(cell)) for cell in row] for row in ROWS[:2]] + ROWS[2:]
    assert is_clean(read(delimited(rows), MOTOR))


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("delimiter", [",", ";", "\t", "|"])
def test_any_separator_and_line_ending_is_read(delimiter, ending):
    found = read(delimited(ROWS, delimiter, ending=ending), MOTOR)
    assert is_clean(found)
    assert found.reading["delimiter"] == delimiter


def test_a_sep_line_names_the_separator():
    assert is_clean(read(codecs.BOM_UTF8 + b"sep=;\r\n" + delimited(ROWS, ";"), MOTOR))
    assert is_clean(read(b"sep=^\n" + delimited(ROWS, "^"), MOTOR))


def test_a_quoted_line_break_stays_in_its_cell_and_counts_as_one_row():
    found = read('id,year,claims,exposure,fuel\nA,2006,0,1,"two\nlines ""x"""\nB,2006,-1,1,gas\n', FUEL)
    assert found["factor:fuel"] == ['two\nlines "x"']
    assert found.faults == [(3, "out_of_range")]


def test_a_stray_quote_within_a_cell_swallows_no_row():
    found = read('id,year,claims,exposure,fuel\nA,2006,0,1,17" rims\nB,2006,1,1,19" rims\n', FUEL)
    assert found["factor:fuel"] == ['17" rims', '19" rims']


@pytest.mark.parametrize("write", [delimited, xlsx, xls])
def test_titles_empty_rows_and_empty_columns_are_passed_over(write):
    body = [[None, *row[:2], None, *row[2:]] for row in ROWS]
    rows = [["Motor book, 2006"], [], ["Extracted on", "3 May"], *body[:2], [], [None] * 7, *body[2:], [], []]
    found = read(write(rows), MOTOR)
    assert is_clean(found)
    assert found.reading["header_row"] == 4
    bad = read(write([*rows, [None, "C", 2006, None, "many", 1, "x"]]), MOTOR)
    assert bad.faults == [(len(rows) + 1, "invalid_number")]


@pytest.mark.parametrize("in_header", [True, False])
def test_a_trailing_separator_is_passed_over(in_header):
    rows = [ROWS[0] + [""] * in_header, *([*row, ""] for row in ROWS[1:])]
    assert is_clean(read(delimited(rows, ";"), MOTOR))


@pytest.mark.parametrize("write", [delimited, xlsx])
@pytest.mark.parametrize(
    "last",
    [
        ["Total", None, 3, 1.37, None],
        ["TOTAL GÉNÉRAL", None, 3, None, None],
        ["Total 2006", 2006, 3, 1.373, "all"],
        [None, None, 3, 1.373, None],
        [None, None, 3, 1.373, "Total"],
        ["Summe", None, 3],
    ],
)
def test_a_totals_row_is_passed_over_with_a_warning(write, last):
    found = read(write([*ROWS, last]), MOTOR)
    assert is_clean(found)
    assert "Row 5" in found.warnings["totals_row"]


def test_totals_with_no_label_are_found_where_every_column_is_a_number():
    rows = [["claims", "exposure"], *([i % 2, 0.5] for i in range(20)), [10, 10]]
    found = read(delimited(rows), Definition(columns={"claims": "claims", "exposure": "exposure"}))
    assert (found.table.height, list(found.warnings)) == (20, ["totals_row"])


@pytest.mark.parametrize("last", [["Total", 2006, 1, 1, "Diesel"], ["C", 2006, 3, 1, "Total"]])
def test_a_policy_or_a_level_called_total_is_kept(last):
    found = read(delimited([*ROWS, last]), MOTOR)
    assert found["policy_id"][-1] == last[0]
    assert list(found.warnings) == ["labelled_as_total"] * (last[0] == "Total")


def test_a_subtotal_among_rows_with_no_id_is_a_warning():
    content = "fuel,claims\ngas,1\ngas,1\nTotal gas,2\ndiesel,1\n"
    found = read(content, Definition(columns={"claims": "claims"}, factors={"fuel": "categorical"}))
    assert "Row 4 is labelled 'Total gas'" in found.warnings["labelled_as_total"]


def test_a_note_below_the_table_is_passed_over_with_a_warning():
    found = read(delimited([*ROWS, [], ["Exported on 3 May by the policy system"]]), MOTOR)
    assert is_clean(found)
    assert "Exported on" in found.warnings["note_row"]


def test_headers_match_in_any_case_with_spaces_around_them():
    header = [" ID ", "Year", "CLAIMS", "durée\xa0", "Fuel"]
    assert is_clean(read(delimited([header, *ROWS[1:]], quoting=csv.QUOTE_ALL), MOTOR))


def test_a_missing_column_is_named_with_the_closest_header():
    detail = refusal("missing_column", "id,year,clams,exposure,note\nA,2006,0,1,x\n")
    assert "'claims' (the closest header is 'clams')" in detail


def test_a_column_that_is_there_twice_is_refused():
    assert "3 and 5" in refusal("duplicate_column", "id,year,claims,exposure,claims\nA,2006,0,1,2\n")


def test_a_row_with_too_many_or_too_few_cells_is_an_error():
    found = read("id,year,claims,exposure\nA,2006,0,1\nB,2006,1,0,5\nC,2006,1\nD,2006,0,1\n")
    assert found["policy_id"] == ["A", "D"]
    assert found.faults == [(3, "wrong_cell_count"), (4, "wrong_cell_count")]


def test_decimal_commas_that_are_not_quoted_are_never_read_as_two_cells():
    found = read("id,year,claims,exposure\nA,2006,0,0,5\nB,2006,1,0,25\n")
    assert found.faults == [(2, "wrong_cell_count"), (3, "wrong_cell_count")]


def test_the_sheet_that_has_the_columns_is_read():
    found = read(xlsx(Notes=[["About this file"]] * 30, Empty=[], Book=ROWS), MOTOR)
    assert is_clean(found)
    assert found.reading["sheet"] == "Book"


def test_two_sheets_with_the_columns_ask_for_one():
    book = xlsx(Old=ROWS[:2], New=ROWS)
    assert "'Old', 'New'" in refusal("ambiguous_sheet", book, MOTOR)
    assert is_clean(read(book, MOTOR, sheet="new"))
    assert is_clean(read(book, MOTOR, sheet="2"))
    assert "'Old', 'New'" in refusal("unknown_sheet", book, MOTOR, sheet="Next")


def test_an_excel_error_is_never_silently_an_empty_cell():
    found = read(xlsx([*ROWS, ["C", 2006, "#DIV/0!", 1, "x"], ["D", 2006, 0, 1, "#N/A"]]), MOTOR)
    assert [row for row, _ in found.faults] == [5]
    assert "2 cell(s) of the workbook, such as C5" in found.warnings["excel_errors"]


def test_a_json_field_given_twice_is_refused_since_either_value_may_be_meant():
    content = b'{"claims": 0}\n{"claims": 2, "claims": 0}\n'
    assert "line 2, the field 'claims'" in refusal("duplicate_column", content, MOTOR)


def test_json_behind_a_comment_is_refused_as_such():
    assert "comment" in refusal("damaged_file", b"// exported\n" + FORMATS["json"](ROWS), MOTOR)


@pytest.mark.parametrize("name", FORMATS)
def test_a_first_value_on_row_5000_of_a_sparse_column_is_read(name):
    definition = Definition(columns={"claims": "claims", "exposure": "exposure", "base_premium": "premium"})
    rows = [["claims", "exposure", "premium"], *[[0, 1, None]] * 4998, [1, 0.5, 420.5], [0, 1, None]]
    assert read(FORMATS[name](rows), definition).table.row(4998)[2:] == (0.5, 1, 420.5)


def test_a_zip_of_two_files_is_refused_with_their_names():
    assert "part1" in refusal("several_files", zipped(delimited(ROWS), delimited(ROWS)), MOTOR)
