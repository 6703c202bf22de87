"""Files in which rows, ids or letters could be lost: stray quotes, short floats, labels and encodings."""

import datetime as dt
import io

import pandas as pd
import polars as pl
import pyreadstat
import pytest

from core.errors import InputError
from core.history.definition import Definition
from core.history.frames import to_history
from core.text import level_outline
from service.ingest import scratch
from service.ingest.formats.readstat import _short
from service.ingest.formats.typed import imprecise
from service.ingest.rows.claims import read_claims
from tests.service.ingest.files import DATED_ROLES, FUEL, PLAIN, ROLES, SAVED, previewed, read, refusal

pytestmark = pytest.mark.usefixtures("here")
CLAIM_ROLES = {"policy_id": "id", "date": "day", "claim_id": "claim", "accident_id": "accident"}
CLAIMS = Definition(columns=ROLES, claim_columns=CLAIM_ROLES)
LARGE = [5, 202_400_001, 202_400_002]


def warned(content):
    return {warning.code: warning.message for warning in previewed(content).warnings}


def table(**more):
    return pl.DataFrame({"id": ["A", "B", "C"], "year": 2024, "claims": 0, "exposure": 1.0} | more)


def short(numbers):
    return pl.Series(numbers, dtype=pl.Float32)


def stata(frame, version=118):
    frame.to_pandas().to_stata(file := io.BytesIO(), version=version, write_index=False)
    return file.getvalue()


def parquet(frame):
    frame.write_parquet(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize("mark", [",", ";", "\t"])
@pytest.mark.parametrize(
    ("text", "row"),
    [
        ('id,year,claims,exposure,note\nA,1,0,1,ok\nB,1,0,1,"a\nC,1,1,1,b\nD,1,2,1,17"\nE,1,0,1,c\n', 3),
        ('id,note,year,claims,exposure\nA,"urgent,1,0,1\nB,rims 17",1,2,1\n', 2),
        ('id,year,claims,exposure,"note\nA,1,0,1,17"\nB,1,0,1,x\nC,1,0,1,x\n', 1),
    ],
)
def test_rows_that_a_stray_quote_swallows_are_told_of(text, row, mark):
    content = text.replace(",", mark).encode()
    assert f"row {row}," in read(content).warnings["rows_inside_a_cell"]
    assert "rows_inside_a_cell" in warned(content)


def test_a_stray_quote_among_claims_is_told_of_and_an_address_of_several_lines_is_not():
    text = 'id,day,claim,accident\nA,2024-01-15,1,"x\nB,2024-01-16,2,y"\n'
    assert "rows_inside_a_cell" in read(text, CLAIMS, reader=read_claims).warnings
    address = '"Mr Lee\nFlat 2, Mill House, High St, Leeds, UK"'
    assert not read(f"id,year,claims,exposure,address\nA,2024,0,1,{address}\n").warnings


@pytest.mark.parametrize("write", [stata, parquet])
def test_an_id_or_a_date_too_large_for_its_float_is_a_row_error(write, monkeypatch):
    monkeypatch.setattr(scratch, "BATCH_ROWS", 2)
    ids, dates = [(2, "rounded_id"), (3, "rounded_id")], [(2, "rounded_date"), (3, "rounded_date")]
    found = read(content := write(table(id=short(LARGE))))
    assert (found["policy_id"], found.faults) == (["5"], ids)
    assert "32-bit" in found.errors[0]["message"] and "rounded_id" in warned(content)
    assert (
        read(write(table(fleet=short(LARGE))), Definition(columns=ROLES | {"group": "fleet"})).faults == ids
    )
    dated = Definition(columns=DATED_ROLES | {"end": "until"})
    days = short([45306, 20240115, 20240116])
    assert read(write(table(start=days, until="2024-12-31")), dated).faults == dates
    claims = table(day="2024-01-15", claim=["a", "b", "c"], accident="x")
    for name, values, expected in (("accident", short(LARGE), ids), ("day", days, dates)):
        assert (
            read(write(claims.with_columns(**{name: values})), CLAIMS, reader=read_claims).faults == expected
        )


@pytest.mark.parametrize("write", [stata, parquet])
def test_a_large_short_float_is_a_good_number_and_a_doubtful_level(write):
    content = write(table(id=short([1, 2, 2**24 - 1]), fuel=short([1, 2, 3e7])))
    found = read(content, Definition(columns=ROLES, factors={"fuel": "numeric"}))
    assert (found["policy_id"][2], found["factor:fuel"][2], found.warnings) == ("16777215", 3e7, {})
    assert list(read(content, FUEL).warnings) == ["rounded_levels"]


@pytest.mark.parametrize(("size", "largest"), [(3, 8192), (4, 2_097_152), (6, 137_438_953_472)])
def test_sas_rounds_its_short_numbers_from_the_sizes_that_it_documents(size, largest):
    (flaw,) = imprecise(0, pl.Series([largest - 1.0, largest]), 10, _short("sas7bdat", size))
    assert flaw.rows.to_list() == [12] and _short("sas7bdat", 8) is None


@pytest.mark.parametrize("convert", [pl.DataFrame, pl.DataFrame.to_pandas])
@pytest.mark.parametrize("role", ["policy_id", "group", "period"])
def test_the_library_refuses_such_floats_too(role, convert):
    definition = Definition(columns=ROLES | {role: "x"})
    with pytest.raises(InputError, match=r"'x', row 2.*lost digits"):
        to_history(convert(table(x=short(LARGE))), definition)
    assert to_history(convert(table(x=pl.Series(LARGE, dtype=pl.Float64))), definition).periods.height == 3


def test_the_library_refuses_them_in_claims_and_in_64_bits():
    claims = table(day=dt.date(2024, 1, 15), claim=["a", "b", "c"], accident=short(LARGE))
    with pytest.raises(InputError, match=r"'accident'.*lost digits"):
        to_history(table(), CLAIMS, claims)
    with pytest.raises(InputError, match="lost digits"):
        to_history(table(id=[1.0, 2.0, 2.0**60]), PLAIN)


@pytest.mark.parametrize("kind", ["dta", "sav", "rds"])
def test_ids_with_one_label_are_refused_and_levels_with_one_are_merged(kind, monkeypatch):
    monkeypatch.setattr(scratch, "BATCH_ROWS", 1)
    content, named = SAVED[f"labels.{kind}"], ROLES | {"policy_id": "name"}
    told = "the codes 1 and 2 have the label 'Acme Ltd'"
    assert told in refusal("ambiguous_id", content)
    assert told in refusal("ambiguous_id", content, Definition(columns=named | {"group": "id"}))
    of_claims = Definition(columns=ROLES, claim_columns={"policy_id": "id", "period": "year"})
    assert told in refusal("ambiguous_id", content, of_claims, reader=read_claims)
    assert told in warned(content)["ambiguous_id"]
    found = read(content, Definition(columns=named, factors={"id": "categorical"}))
    assert found["factor:id"] == ["Acme Ltd", "Acme Ltd", "Brill"] and told in found.warnings["levels_merged"]


@pytest.mark.parametrize("kind", ["dta", "sav", "rds"])
def test_a_count_whose_labels_are_words_is_read_and_proposed_by_its_codes(kind):
    content = SAVED[f"labels.{kind}"]
    assert read(content, Definition(columns=ROLES | {"policy_id": "name"}))["claims"] == [0, 1, 2]
    found = previewed(content)
    assert (found.columns[2].kind, found.definition.columns.claims) == ("whole", "claims")


def labelled(tmp_path, frame, **labels):
    pyreadstat.write_dta(frame, tmp_path / "saved", variable_value_labels=labels)
    return (tmp_path / "saved").read_bytes()


@pytest.mark.parametrize(
    ("labels", "numbers"),
    [
        ({1: "one", 2: "two", 3: "more than 2"}, [1, 2, 3]),
        ({1: "1 year", 3: "3+"}, [1, 2, 3]),
        ({1: "0", 2: "1", 3: "2"}, [0, 1, 2]),
        ({1: "under 25", 2: "25 to 60", 3: "older"}, []),
        ({1: "none", 2: "1 claim", 3: "2 claims"}, []),
    ],
)
def test_a_code_is_never_the_number_where_a_label_gives_another(tmp_path, labels, numbers):
    found = read(labelled(tmp_path, table(claims=[1, 2, 3]), claims=labels))
    assert (found["claims"] if found.table.height else [], len(found.errors)) == (numbers, 3 - len(numbers))


def test_a_label_shared_with_a_code_that_no_row_has_is_harmless_and_a_labelled_flag_is_read(tmp_path):
    labels = {"id": {1: "A", 2: "B", 3: "C", 4: "A"}, "gone": {0: "in force", 1: "lapsed"}}
    content = labelled(tmp_path, table(id=[1, 2, 3], gone=[0, 0, 1]), **labels)
    found = read(content, Definition(columns=ROLES | {"cancelled": "gone"}))
    assert (found["policy_id"], found["cancelled"]) == (["A", "B", "C"], [False, False, True])


def test_old_stata_is_utf8_if_it_is_that():
    found = read(SAVED["stata13.dta"], FUEL)
    assert (found["factor:fuel"], found.warnings) == (["Café", "Électrique", "Gaz"], {})


@pytest.mark.parametrize("version", [114, 117])
def test_old_stata_is_else_western_with_a_warning_though_its_only_accent_ends_a_word(version):
    frame = table(fuel=["Café", "a", "b"], durée=pl.Series(["x", "x", "thé"], dtype=pl.Categorical))
    content = stata(frame.rename({"durée": "dureX"}), version).replace(b"dureX", b"dur\xe9e")
    found = read(content, Definition(columns=ROLES, factors=dict.fromkeys(["fuel", "durée"], "categorical")))
    assert (found["factor:fuel"][0], found["factor:durée"][2]) == ("Café", "thé")
    found = read(stata(frame.drop("durée"), version), FUEL)
    assert (found["factor:fuel"][0], list(found.warnings)) == ("Café", ["encoding_assumed"])


@pytest.mark.parametrize("encoding", ["mac_roman", "mac_latin2", "mac_iceland", "cp850"])
@pytest.mark.parametrize("name", ["book.sas7bdat", "book.xpt", "book.sav"])
def test_any_encoding_of_a_text_file_can_be_that_of_a_data_set(name, encoding):
    content = SAVED[name].replace("Électrique".encode(), "Électriques".encode(encoding))
    assert read(content, FUEL, encoding=encoding)["factor:fuel"][0] == "Électriques"


def test_a_sas_file_that_states_mac_roman_needs_no_option():
    content = SAVED["book.sas7bdat"].replace("Électrique".encode(), "Électriques".encode("mac_roman"))
    found = read(content[:70] + bytes([69]) + content[71:], FUEL)
    assert found["factor:fuel"][0] == "Électriques" and "encoding_assumed" not in found.warnings


def test_times_from_strptime_have_their_dates():
    def dates(name, **options):
        definition = Definition(columns=ROLES, claim_columns={"policy_id": "id", "date": name})
        return [
            str(x) for x in read(SAVED["strptime.rds"], definition, reader=read_claims, **options)["date"]
        ]

    assert dates("paris") == dates("utc", time_zone="Europe/Paris") == ["2024-01-15", "2024-07-01"]
    assert dates("later") == ["2025-01-15", "2025-07-01"]
    with pytest.raises(InputError, match="`time_zone`"):
        dates("utc")


def test_a_fitted_model_and_a_portable_file_are_refused_with_their_cause(tmp_path):
    detail = refusal("unsupported_format", SAVED["glm.RData"])
    assert "fitted model" in detail and "saveRDS" in detail and "damaged" not in detail
    pyreadstat.write_por(pd.DataFrame({"ID": ["A"], "CLAIMS": [1.0]}), tmp_path / "book.por")
    assert ".sav" in refusal("unsupported_format", (tmp_path / "book.por").read_bytes())


@pytest.mark.parametrize("other", ["glass.", ".glass", "gl ass", "\uff47lass", "gla\u200bss", "glass\u3002"])
def test_a_type_that_differs_by_width_spacing_or_a_stop_looks_alike(other):
    assert level_outline(other) == level_outline("Glass") != level_outline("grass")
    definition = Definition(
        columns=ROLES, claim_columns={"policy_id": "id", "period": "year", "type": "type"}
    )
    found = read(f"id,year,type\nA,1,{other}\n", definition, reader=read_claims, levels={"type": ["glass"]})
    assert found["type"] == [other] and "similar_levels" in found.warnings


def test_a_bad_number_is_blamed_on_the_mark_only_where_the_other_would_read_it():
    rows = ["id;year;claims;exposure;age", "A;1;x;0,5;1,5", "B;1;0;0,25;2.5", "C;1;0;0,5x;3", "D;1;0;0,5;4"]
    found = read("\n".join(rows), Definition(columns=ROLES, factors={"age": "numeric"}))
    assert [error["message"].partition(" is ")[2] for error in found.errors] == [
        "not a number: correct it.",
        "not a number with the decimal mark ',': correct it, or set `decimal`.",
        "not a number: correct it.",
    ]


def test_a_date_rounded_to_no_day_has_that_error_alone():
    content = stata(table(start=short([45306, 45307, 20240301]), until="2024-12-31"))
    assert read(content, Definition(columns=DATED_ROLES | {"end": "until"})).faults == [(3, "rounded_date")]


@pytest.mark.parametrize(("good", "bad"), [("2024-01-15", "2024-02-30"), ("15/01/2024", "30/02/2024")])
def test_an_impossible_date_is_blamed_on_an_order_only_where_the_column_has_one(good, bad):
    text = f"id,start,end,claims\nA,{good},2024-12-31,0\nB,{bad},2024-12-31,0\n"
    (error,) = read(text, Definition(columns=DATED_ROLES)).errors
    assert bad in error["message"] and ("`dmy`" in error["message"]) == ("/" in bad)
