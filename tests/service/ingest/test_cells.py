"""Numbers, ids, levels and dates, however they are typed."""

import datetime as dt
import decimal
import io

import polars as pl
import pytest

from core.history.definition import Definition
from service.usecases.values import parse_id, parse_text
from tests.service.ingest.files import DATED, FORMATS, FUEL, ROLES, delimited, read, refusal, xls, xlsx

VALUE = Definition(columns={"claims": "claims"}, factors={"value": "numeric"})
HEADER = ["id", "year", "claims", "exposure", "fuel"]


def values(cells, delimiter=";"):
    return delimited([["claims", "value"], *([0, cell] for cell in cells)], delimiter)


def fuels(cells, write=delimited):
    return write([HEADER, *([f"P{i}", 2006, 0, 1, cell] for i, cell in enumerate(cells))])


def starts(cells, write=delimited):
    return write(
        [["id", "start", "end", "claims"], *([i, cell, "2070-01-01", 0] for i, cell in enumerate(cells))]
    )


@pytest.mark.parametrize("delimiter", [",", ";"])
@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["0,5", "1"], [0.5, 1]),
        (["1.299,99", "1.299"], [1299.99, 1299]),
        (["1 299,99", "1\xa0299", "1\u202f299,5"], [1299.99, 1299, 1299.5]),
        (["1,299.99", "1,299"], [1299.99, 1299]),
        (["1,299", "0,25"], [1.299, 0.25]),
        (["1,299", "1,000,000"], [1299, 1e6]),
        (["1'299.50"], [1299.5]),
        (["€ 420", "420 €", "$1,420.50", "EUR 3"], [420, 420, 1420.5, 3]),
        (["-5", "−5", "(5)", "5-", "+5", " 5 "], [-5, -5, -5, -5, 5, 5]),
        (["1e-3", "2.5E+2", ".5", "50%"], [0.001, 250, 0.5, 0.5]),
    ],
)
def test_numbers_are_read_by_the_column_as_a_whole(cells, numbers, delimiter):
    assert read(values(cells, delimiter), VALUE)["factor:value"] == numbers


def test_a_column_that_fits_both_decimal_marks_asks_for_one():
    content = values(["1,299", "2,500", "7"])
    assert "`decimal`" in refusal("ambiguous_number", content, VALUE)
    assert read(content, VALUE, decimal=",")["factor:value"] == [1.299, 2.5, 7]
    assert read(content, VALUE, decimal=".")["factor:value"] == [1299, 2500, 7]


def test_a_point_before_three_digits_is_doubted_only_where_it_may_group_thousands():
    assert read(values(["1.299"], ","), VALUE)["factor:value"] == [1.299]
    refusal("ambiguous_number", values(["1.299"], ";"), VALUE)
    assert read(xlsx([["claims", "value"], [0, 1.299], [0, "0,5"]]), VALUE)["factor:value"] == [1.299, 0.5]
    assert read(xlsx([["claims", "value"], [0, "1.299"], [0, "0,5"]]), VALUE)["factor:value"] == [1299, 0.5]


@pytest.mark.parametrize("cell", ["0,5", "1.2.3", "12 34", "1_000", "0x10", "inf", "1e999", "five", "1-2"])
def test_a_cell_that_is_no_number_like_the_others_is_an_error(cell):
    found = read(values(["0.5", "0.25", cell]), VALUE)
    assert [(error["row"], error["column"], error["value"]) for error in found.errors] == [(4, "value", cell)]


@pytest.mark.parametrize("cell", ["", "NA", "N/A", "NULL", ".", "nan"])
def test_a_missing_number_is_a_row_error(cell):
    assert read(values(["1", cell]), VALUE).faults == [(3, "missing_value")]
    found = read(f"id,year,claims,exposure\nA,2006,{cell},1\nB,2006,0,{cell}\nC,2006,0,1\n")
    assert [(error["row"], error["column"]) for error in found.errors] == [(2, "claims"), (3, "exposure")]


@pytest.mark.parametrize("name", FORMATS)
def test_impossible_counts_and_exposures_are_errors_with_the_files_own_row_number(name):
    rows = [HEADER[:4], ["A", 2006, 1.5, 1], ["B", 2006, -1, 1], ["C", 2006, 0, -0.5], ["D", 2006, 2.0, 1]]
    found = read(FORMATS[name](rows))
    first = 1 if name in ("parquet", "json", "jsonl") else 2
    assert found.faults == [(first, "not_whole"), (first + 1, "out_of_range"), (first + 2, "out_of_range")]
    assert found["claims"] == [2]


@pytest.mark.parametrize("name", FORMATS)
def test_ids_with_and_without_leading_zeros_are_two_policies(name):
    rows = [HEADER[:4], ["00123", 2006, 0, 1], ["123", 2006, 0, 1], ["1e3", 2006, 0, 1]]
    assert read(FORMATS[name](rows))["policy_id"] == ["00123", "123", "1e3"]


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("kind", [int, float, str, lambda number: f"{number}.0"])
def test_a_number_as_an_id_or_level_is_the_same_text_from_every_format_and_in_a_request(name, kind):
    found = read(FORMATS[name]([HEADER, [kind(123456789012345), 2006, 0, 1, kind(1)]]), FUEL)
    assert (found["policy_id"], found["factor:fuel"]) == (["123456789012345"], ["1"])
    assert (parse_id(kind(123456789012345)), parse_text(kind(1))) == ("123456789012345", "1")


def test_an_id_that_a_spreadsheet_has_rounded_is_an_error():
    assert read("id;year;claims;exposure\n1,23457E+17;2006;0;1\n").faults == [(2, "rounded_id")]
    for name in ("xlsx", "parquet"):
        rows = [HEADER[:4], [123456789012345678.0, 2006, 0, 1]]
        assert [code for _, code in read(FORMATS[name](rows)).faults] == ["rounded_id"]


def test_a_long_id_is_whole_only_as_text_in_a_workbook():
    found = read(xlsx([HEADER[:4], ["1234567890123456", 2006, 0, 1], [1234567890123450, 2006, 0, 1]]))
    assert (found["policy_id"], found.faults) == (["1234567890123456"], [(3, "rounded_id")])


def test_na_as_a_group_is_a_warning_since_it_would_join_strangers():
    found = read(fuels(["NA", "F1", "NA", ""]), Definition(columns=ROLES | {"group": "fuel"}))
    assert found["group"] == ["NA", "F1", "NA", None]
    assert "'fuel', 'NA'" in found.warnings["placeholder_id"]


def test_a_whole_number_with_a_decimal_comma_is_the_same_level():
    assert read(fuels(["7,0", "7,00", "7,000"]), FUEL)["factor:fuel"] == ["7", "7", "7,000"]


@pytest.mark.parametrize("name", FORMATS)
def test_a_date_as_a_level_is_the_same_text_from_every_format(name):
    assert read(fuels([dt.date(2006, 1, 2)], FORMATS[name]), FUEL)["factor:fuel"] == ["2006-01-02"]


def test_an_id_kept_as_text_by_a_formula_is_that_text():
    assert read('id,year,claims,exposure\n="00123",2006,0,1\n')["policy_id"] == ["00123"]


@pytest.mark.parametrize("neighbour", ["P1", "P 1", "P+1", "P.1"])
@pytest.mark.parametrize(
    ("cell", "wanted"), [("12,0", "12"), ("12,00", "12"), ("12.0", "12"), ("1,000",) * 2]
)
def test_an_id_is_read_alike_whatever_its_neighbours(cell, wanted, neighbour):
    found = read(f"id;year;claims;exposure\n{cell};2006;0;1\n{neighbour};2006;0;1\n")
    assert found["policy_id"] == [wanted, neighbour]


def test_an_apostrophe_before_an_id_is_kept_with_a_warning():
    found = read("id,year,claims,exposure\n'007,2006,0,1\n007,2007,0,1\n")
    assert (found["policy_id"], list(found.warnings)) == (["'007", "007"], ["apostrophe_in_id"])
    assert not read("id,year,claims,exposure\nO'Neil,2006,0,1\n").warnings


@pytest.mark.parametrize("other", ["Diesel.", "Diésel", "Ｄｉｅｓｅｌ", "'diesel"])
def test_levels_that_look_alike_stay_apart_with_a_warning(other):
    together = read(fuels(["Diesel", other]), FUEL)
    later = read(fuels([other]), FUEL, levels={"factor:fuel": ["Diesel"]})
    assert (together["factor:fuel"], later["factor:fuel"]) == (["Diesel", other], [other])
    for found in (together, later):
        assert all(repr(level) in found.warnings["similar_levels"] for level in ("Diesel", other))
    assert not read(fuels([other]), FUEL, levels={"factor:fuel": ["Diesel", other]}).warnings


def test_levels_that_differ_by_a_sign_do_not_look_alike():
    assert not read(fuels(["A+", "A-", "A", "<25", ">25", "1.5", "15", ".5", "5"]), FUEL).warnings


def test_an_id_of_several_columns_is_joined():
    definition = Definition(columns=ROLES | {"policy_id": ["id", "fuel"]})
    found = read(fuels(["007", ""]), definition)
    assert (found["policy_id"], found.faults) == (["P0/007"], [(3, "missing_value")])


def test_two_ids_that_join_to_the_same_text_are_never_one_policy():
    definition = Definition(columns=ROLES | {"policy_id": ["id", "fuel"]})
    content = delimited([HEADER, ["A/B", 2005, 0, 1, "C"], ["A", 2006, 0, 1, "B/C"]])
    assert "A/B/C" in refusal("ambiguous_id", content, definition)


def test_the_types_of_parquet_are_read_as_their_text_would_be():
    table = pl.DataFrame(
        {
            "id": pl.Series([decimal.Decimal("120.00")]),
            "start": [dt.datetime(2012, 1, 1, 23, 30)],
            "end": [dt.date(2012, 12, 31)],
            "claims": pl.Series([1], dtype=pl.UInt8),
            "value": pl.Series([0.1], dtype=pl.Float32),
            "fuel": pl.Series(["Diesel"], dtype=pl.Categorical),
            "unused": [[1, 2]],
        }
    )
    table.write_parquet(file := io.BytesIO())
    definition = Definition(columns=DATED.columns, factors={"value": "numeric", "fuel": "categorical"})
    row = ("120", dt.date(2012, 1, 1), 1.0, 1, dt.date(2012, 12, 31), 0.1, "Diesel")
    assert read(file.getvalue(), definition).table.rows() == [row]


def test_spellings_of_one_level_are_merged_and_the_import_says_so():
    found = read(fuels([" diesel ", "Diesel", "DIESEL", "Diesel"]), FUEL)
    assert found["factor:fuel"] == ["Diesel"] * 4
    assert "' diesel ', 'DIESEL' as 'Diesel'" in found.warnings["levels_merged"]


def test_curly_quotes_and_dashes_make_no_new_level():
    found = read(fuels(["Côte-d'Or", "Côte–d’Or"]), FUEL)
    assert (found["factor:fuel"], list(found.warnings)) == (["Côte-d'Or"] * 2, ["levels_merged"])


def test_an_invisible_mark_makes_no_new_policy():
    assert read("id,year,claims,exposure\nA\u200b,1,0,1\n\ufeffA,2,0,1\n")["policy_id"] == ["A", "A"]
    assert (
        read("id,year,claims,exposure\nA\xa01,1,0,1\n")["policy_id"]
        == [parse_id("\u200eA\u202f1")]
        == ["A 1"]
    )


def test_a_stored_spelling_wins():
    found = read(fuels(["DIESEL"]), FUEL, levels={"factor:fuel": ["Diesel"]})
    assert (found["factor:fuel"], list(found.warnings)) == (["Diesel"], ["levels_merged"])


@pytest.mark.parametrize("name", FORMATS)
def test_na_is_a_level_and_so_is_an_empty_cell_with_a_warning(name):
    found = read(fuels(["NA", "NULL", None, "N/A", "None"], FORMATS[name]), FUEL)
    assert found["factor:fuel"] == ["NA", "NULL", "", "N/A", "None"]
    assert "1 row" in found.warnings["empty_level"]


def test_a_text_too_long_or_with_a_nul_is_a_row_error():
    assert read(fuels(["a", "x" * 201, "b\x00c"]), FUEL).faults == [(3, "invalid_text"), (4, "invalid_text")]


@pytest.mark.parametrize(
    "cells",
    [
        ["31/12/2012", "01/02/2012"],
        ["12/31/2012", "2/1/2012"],
        ["31.12.12", "01.02.12"],
        ["31DEC2012", "01FEB2012:00:00:00"],
        ["20121231", "20120201"],
        ["2012-12-31T23:59:59Z", "2012-02-01 00:00:00.000"],
        ["2012/12/31", "2012-02-01T00:30:00+01:00"],
        ["31-Dec-12", "Feb 1, 2012"],
        ["31 décembre 2012", "1er février 2012"],
        ["12/31/2012 11:59 PM", "02/01/2012 0:00"],
        ["41274", "40940"],
    ],
)
def test_dates_are_read_by_the_column_as_a_whole(cells):
    assert read(starts(cells), DATED)["period"] == [dt.date(2012, 12, 31), dt.date(2012, 2, 1)]


@pytest.mark.parametrize("write", [xlsx, xls])
def test_excel_dates_are_read(write):
    found = read(starts([dt.date(2012, 2, 1), dt.datetime(2012, 3, 4, 18, 30)], write), DATED)
    assert found["period"] == [dt.date(2012, 2, 1), dt.date(2012, 3, 4)]


def test_dates_that_all_fit_both_orders_ask_for_one():
    content = starts(["01/02/2012", "03/03/2012"])
    assert "`date_format`" in refusal("ambiguous_date", content, DATED)
    for date_format, month in (("dmy", 2), ("mdy", 1), ("%d/%m/%Y", 2), ("MM/DD/YYYY", 1)):
        assert read(content, DATED, date_format=date_format)["period"][0].month == month


def test_the_other_column_of_dates_may_settle_the_order():
    found = read("id,start,end,claims\nA,01/02/2012,31/01/2013,0\n", DATED)
    assert found["period"] == [dt.date(2012, 2, 1)]


def test_a_column_in_both_orders_is_never_guessed_cell_by_cell():
    refusal("ambiguous_date", starts(["31/12/2012", "12/31/2012", "01/02/2012"]), DATED)
    assert read(starts(["31/12/2012", "30/12/2012", "12/31/2012"]), DATED).faults == [(4, "invalid_date")]


@pytest.mark.parametrize("cell", ["2013-02-29", "31/04/2012", "2012", "soon", "0001-01-01", "19358"])
def test_what_is_no_date_is_a_row_error(cell):
    assert read(starts(["2012-01-01", cell]), DATED).faults == [(3, "invalid_date")]
