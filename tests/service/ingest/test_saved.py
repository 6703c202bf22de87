"""SAS, Stata, SPSS, R, ods and xlsb files: the same import as their CSV, or a refusal."""

import bz2
import datetime as dt
import gzip
import io
import lzma
import struct
import sys

import pandas as pd
import polars as pl
import pyreadstat
import pytest
import rdata

from core.errors import InputError
from core.history.definition import Definition
from service.ingest import scratch
from service.ingest.formats.source import UNREADABLE
from service.ingest.formats.table import read_table
from service.ingest.isolation import call_apart
from service.ingest.options import FileOptions, Limits
from service.ingest.preview.previewing import preview
from tests.service import harness
from tests.service.harness import ok, refused
from tests.service.ingest.client import counts, exported, failed, stored, stored_claims
from tests.service.ingest.files import FUEL, ROLES, SAVED, read, refusal, rezipped

BOOKS = [name for name in sorted(SAVED) if name.startswith("book.") and name != "book.csv"]
BOOKS += ["version8.xpt", "plain.rds", "ascii.rds", "bzip2.rds"]
FACTORS = dict.fromkeys(["fuel", "zone", "start", "power", "number"], "categorical")
BOOK = Definition(columns=ROLES, factors=FACTORS)
SMALL = Limits(upload_bytes=1 << 16)
WRITERS = {
    "xpt": pyreadstat.write_xport,
    "dta": pyreadstat.write_dta,
    "sav": lambda *given, **more: pyreadstat.write_sav(*given, row_compress=True, **more),
    "zsav": lambda *given, **more: pyreadstat.write_sav(*given, compress=True, **more),
    "rds": lambda table, path: rdata.write_rds(path, table.to_pandas().astype({"id": object})),
    "rda": lambda table, path: rdata.write_rda(path, {"table": table.to_pandas().astype({"id": object})}),
}


@pytest.fixture
def save(here, tmp_path):
    def written(kind, table, **more):
        WRITERS[kind](pl.DataFrame(table), tmp_path / "saved", **more)
        return (tmp_path / "saved").read_bytes()

    return written


@pytest.fixture
def cells(here, tmp_path):
    def by_column(content, **options):
        (path := tmp_path / "upload").write_bytes(content)
        table = read_table(path, (), (), FileOptions(**options), Limits(), scratch.Scratch(tmp_path))
        whole = pl.concat(table.chunks(range(len(table.names))))
        return {name: whole[f"c{i}"].to_list() for i, name in enumerate(table.names)}

    return by_column


def periods(rows, **more):
    return {"id": [f"P{i}" for i in range(rows)], "year": 2006, "claims": 0, "exposure": 0.5} | more


def edited(name, member, change):
    return rezipped(SAVED[name], member, change)


def ods_with(rows):
    end = b"</table:table>"
    return edited("book.ods", "content.xml", lambda xml: xml.replace(end, rows.encode() + end))


def xlsb_with(row, column, record=5, value=bytes(8)):
    """Adds a row with one cell before the record that ends the cells."""
    added = struct.pack("<BBI21xBBII", 0, 25, row, record, 8 + len(value), column, 0) + value
    return edited(
        "book.xlsb", "sheet1.bin", lambda data: data.replace(b"\x92\x01\x00", added + b"\x92\x01\x00")
    )


@pytest.mark.parametrize("name", BOOKS)
def test_a_saved_table_gives_the_import_and_the_preview_of_its_csv(here, tmp_path, name):
    found, clean = read(SAVED[name], BOOK), read(SAVED["book.csv"], BOOK)
    assert found.errors == [] and found.table.equals(clean.table)
    assert found.table.row(0) == (
        *("00123", 2005, 0.123456789012345, 0),
        *("Électrique", "1", "2005-01-02", "1.299", "100000"),
    )
    assert found.warnings.keys() - {"value_labels"} == clean.warnings.keys()
    assert found.reading["format"] == name.split(".")[1].replace("zsav", "sav")
    previews = []
    for each in (name, "book.csv"):
        (tmp_path / "upload").write_bytes(SAVED[each])
        previews.append(preview(tmp_path / "upload", FileOptions(), Limits(), tmp_path))
    assert previews[0].columns == previews[1].columns and previews[0].definition == previews[1].definition


def test_the_service_previews_and_imports_them_and_outlives_a_damaged_one(api):
    assert ok(api.post("/v1/previews", content=SAVED["book.sas7bdat"]))["rows"] == 5
    crashing = SAVED["book.sav"][:342] + b"\xeb" + SAVED["book.sav"][343:]  # ends pyreadstat 1.3.8's process
    refused(api.post("/v1/previews", content=crashing), 422, "damaged_file")
    roles = {"policy_id": "id", "date": "start", "type": "fuel"}
    portfolio = api.define({x: ROLES[x] for x in ROLES if x != "claims"}, claim_columns=roles)
    assert stored(api, portfolio, SAVED["book.rda"])["reading"]["sheet"] == "frame"
    assert stored_claims(api, portfolio, SAVED["book.zsav"])["rows"] == 5
    failed(api, portfolio, crashing, "damaged_file", mode="replace")
    assert counts(api, portfolio, "00123") == [1, 1] and exported(api, portfolio).height == 5


def test_the_command_fits_one(book, tmp_path):
    pyreadstat.write_dta(book.select("policy_id", "period", "claims", "exposure"), tmp_path / "book.dta")
    done = harness.run(tmp_path, f"sqlite:///{tmp_path}/unused.db", "fit", "book.dta")
    assert done.returncode == 0, done.stderr
    assert f"{book.height:,} rows" in done.stdout and f"{book['claims'].sum():,} claims" in done.stdout


def test_a_reader_that_crashes_is_a_refusal():
    with pytest.raises(InputError, match="damaged"):
        call_apart("signal:raise_signal", 9)


@pytest.mark.skipif(sys.platform != "linux", reason="memory is limited on Linux alone")
def test_a_file_that_would_fill_the_memory_is_refused():
    detail = refusal("file_too_large", SAVED["long.rds"], limits=Limits(upload_bytes=1 << 40))
    assert "2 GiB of memory" in detail


@pytest.mark.parametrize(("name", "library"), [("book.dta", "pyreadstat"), ("book.rds", "rdata")])
def test_without_the_extra_the_refusal_has_the_line_that_installs_it(monkeypatch, name, library):
    monkeypatch.setitem(sys.modules, library, None)
    assert 'pip install ".[formats]"' in refusal("unsupported_format", SAVED[name])


@pytest.mark.parametrize("name", BOOKS)
def test_a_file_cut_anywhere_is_refused_or_whole_or_warned_of(here, name):
    content, whole = SAVED[name], read(SAVED[name], BOOK).table
    size = len(content)
    for end in {
        *range(40, size, size // 25),
        *range(size - 400, size, 23),
        *range(size // 80 * 80, 0, -80)[:6],
    }:
        try:
            found = read(content[:end], BOOK)
            assert found.table.equals(whole) or "rows_not_stated" in found.warnings, end
        except InputError as error:
            assert error.code in ("damaged_file", "file_too_large"), (end, error)


@pytest.mark.parametrize(("name", "member"), [("book.ods", "content.xml"), ("book.xlsb", "sheet1.bin")])
def test_a_sheet_that_is_cut_within_a_whole_zip_is_refused(name, member):
    for lost in range(200, 700, 37):
        refusal("damaged_file", edited(name, member, lambda content, lost=lost: content[:-lost]))


@pytest.mark.parametrize("pack", [bz2.compress, lzma.compress])
def test_every_stream_of_an_archive_is_read_and_a_damaged_later_one_is_refused(pack):
    first, second = pack(b"id,year,claims,exposure\nA,1,0,1\n"), pack(b"B,1,0,1\n")
    assert read(first + second)["policy_id"] == ["A", "B"]
    refusal("damaged_file", first + b"?" + second[1:])
    refusal("file_too_large", pack(bytes(1 << 17)), limits=SMALL)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_long_file_is_read_in_chunks_with_its_own_row_numbers(save, monkeypatch, kind):
    monkeypatch.setattr(scratch, "BATCH_ROWS", 10)
    for rows in (20, 25):
        found = read(save(kind, periods(rows, claims=[*[1] * (rows - 1), -1])))
        assert found["policy_id"] == [f"P{i}" for i in range(rows - 1)]
        assert found.faults == [(rows, "out_of_range")]


@pytest.mark.parametrize("kind", ["xpt", "dta", "sav"])
def test_a_file_with_no_rows_is_a_header_alone(save, kind):
    assert read(save(kind, pl.DataFrame(periods(1)).clear())).table.height == 0


def test_an_spss_file_that_does_not_state_its_rows_is_read_with_a_warning(save, monkeypatch):
    monkeypatch.setattr(scratch, "BATCH_ROWS", 10)
    content = save("sav", periods(20))
    found = read(content[:80] + b"\xff" * 4 + content[84:])
    assert (found.table.height, list(found.warnings)) == (20, ["rows_not_stated"])


@pytest.mark.parametrize("kind", WRITERS)
def test_the_limits_hold(save, kind):
    wide = save(kind, periods(1) | {f"x{i}": 1 for i in range(7)})
    assert read(wide, limits=Limits(columns=11)).table.height == 1
    refusal("too_many_columns", wide, limits=Limits(columns=10))
    for table in (periods(9000, id="P", exposure=[1] * 9000), periods(400, id=["x" * 190] * 400)):
        refusal("file_too_large", gzip.compress(save(kind, table)), limits=SMALL)


def test_a_small_file_that_states_a_great_size_is_refused(here):
    refusal("file_too_large", SAVED["long.rds"])
    refusal("too_many_columns", lzma.decompress(SAVED["wide.rds"])[:100])
    refusal("file_too_large", SAVED["book.sav"][:80] + struct.pack("<i", 2**28) + SAVED["book.sav"][84:])
    refusal("file_too_large", xlsb_with(1_048_575, 900))
    refusal("too_many_columns", xlsb_with(9, 1000))
    row = '<table:table-row table:number-rows-repeated="{}">{}</table:table-row>'.format
    cell = '<table:table-cell table:number-columns-repeated="{}" office:value-type="string">{}'
    cell += "</table:table-cell>"
    refusal("file_too_large", ods_with(row(1_000_000, cell.format(900, ""))))
    refusal("too_many_columns", ods_with(row(1, cell.format(1001, ""))))
    refusal(
        "file_too_large", ods_with(row(1, cell.format(1, '<text:p><text:s text:c="999999999"/></text:p>')))
    )
    refusal(
        "file_too_large", ods_with(row(900, cell.format(1, f"<text:p>{'x' * 99}</text:p>"))), limits=SMALL
    )
    # LibreOffice ends a formatted sheet so.
    empty = row(1_048_000, '<table:table-cell table:style-name="a" table:number-columns-repeated="16384"/>')
    assert read(ods_with(empty)).table.height == 5


def test_error_cells_and_cells_that_would_be_lost_are_told_of():
    assert "B7" in read(xlsb_with(6, 1, record=3, value=b"\x2a")).warnings["excel_errors"]
    error = 'office:value-type="string" office:string-value="" calcext:value-type="error"'
    row = f"<table:table-row><table:table-cell/><table:table-cell {error}/></table:table-row>"
    assert "B7" in read(ods_with(row)).warnings["excel_errors"]
    refusal("damaged_file", xlsb_with(2, 0))
    assert "xlsb" in refusal("unsupported_format", SAVED["short.xlsb"])
    locked = edited("book.ods", "manifest.xml", lambda xml: xml + b"<manifest:encryption-data/>")
    refusal("encrypted_file", locked)


def test_several_tables_in_one_file(here):
    assert "'frame', 'twin'" in refusal("ambiguous_sheet", SAVED["twins.rda"])
    assert read(SAVED["twins.rda"], sheet="twin")["period"] == [2005, 2006]
    assert "no data frame" in refusal("unsupported_format", SAVED["matrix.rds"])
    refusal("several_files", SAVED["book.xpt"] + SAVED["book.xpt"][240:])


def test_the_kinds_of_column_that_r_has(cells):
    assert cells(SAVED["kinds.rds"]) == {
        "paris": ["2006-01-01", "2006-07-01"],
        "utc": ["2005-12-31T23:00:00Z", "2006-06-30T22:00:00Z"],
        "flag": ["true", None],
        "long": [9007199254740993, None],
        "nested": [UNREADABLE] * 2,
        "labelled": ["Diesel", "2"],
        "refused": [40, None],
        "days": [365, 30],
    }
    assert cells(SAVED["book.rda"], sheet="other") == {"code": [1, 2, 3], "name": ["é", "b", "c"]}


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_a_label_is_the_level_and_the_code_is_the_number_unless_the_label_is_one(save, kind):
    table = periods(3, year=[1, 2, 2], claims=[0, 1, 2], fuel=[1, 2, 3])
    labels = {"year": {1: "2005", 2: "FY2006"}, "claims": {0: "none"}, "fuel": {1: "Diesel", 2: "Gaz"}}
    found = read(save(kind, table, variable_value_labels=labels), FUEL)
    assert (found["period"], found["claims"]) == ([2005, 2006, 2006], [0, 1, 2])
    assert found["factor:fuel"] == ["Diesel", "Gaz", "3"]
    assert "'year' (1 is '2005')" in found.warnings["value_labels"]


DAYS = (dt.date(2012, 12, 31) - dt.date(1960, 1, 1)).days


@pytest.mark.parametrize(
    ("kind", "display", "number", "shown"),
    [
        ("xpt", "DDMMYYS10.", DAYS, "2012-12-31"),
        ("xpt", "YYMMDDN8.", -1, "1959-12-31"),
        ("xpt", "DATETIME22.3", 86_400 * DAYS + 86_399, "2012-12-31"),
        ("xpt", "YEAR4.", DAYS, "2012"),
        ("xpt", "DOLLAR8.2", DAYS, DAYS),
        ("xpt", "DATE9.", 1e12, "999999996347.0"),
        ("dta", "%tdDD/NN/CCYY", DAYS, "2012-12-31"),
        ("dta", "%tc", 86_400_000 * DAYS + 1, "2012-12-31"),
        ("dta", "%tm", 12 * 52 + 2, "2012-03"),
        ("dta", "%tq", 4 * 52 + 3, "2012-Q4"),
        ("dta", "%ty", 2012, 2012),
        ("sav", "EDATE10", 86_400 * (dt.date(2012, 12, 31) - dt.date(1582, 10, 14)).days, "2012-12-31"),
    ],
)
def test_a_display_format_makes_a_number_a_date(save, cells, kind, display, number, shown):
    content = save(kind, {"id": ["A", "B"], "day": [float(number), None]}, variable_format={"day": display})
    assert cells(content)["day"] == [shown, None]


@pytest.mark.parametrize("version", [114, 117, 119])
def test_what_pandas_saves_for_stata_is_read_and_a_short_float_keeps_its_digits(here, version):
    table = pd.DataFrame(periods(1, exposure=0.1, fuel=pd.Categorical(["Élec"]))).astype(
        {"exposure": "float32"}
    )
    table.to_stata(file := io.BytesIO(), version=version, write_index=False)
    assert read(file.getvalue(), FUEL).table.rows() == [("P0", 2006, 0.1, 0, "Élec")]


def test_a_file_that_states_no_encoding_is_utf8_or_else_western(save):
    content = save("xpt", periods(1, fuel="Xlec")).replace(b"Xlec", b"\xc8lec")
    found = read(content, FUEL)
    assert (found["factor:fuel"], list(found.warnings)) == (["Èlec"], ["encoding_assumed"])
    assert read(content, FUEL, encoding="latin2")["factor:fuel"] == ["Člec"]
    assert "`encoding`" in refusal("unknown_encoding", content, FUEL, encoding="utf-8")
