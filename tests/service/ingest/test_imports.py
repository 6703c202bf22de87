"""Files of periods over HTTP: modes, reports, rejected rows, dry runs and limits."""

import csv
import gzip
import io
import random

import pytest

from tests.service.examples import COLUMNS, FACTORS, HISTORY, period
from tests.service.harness import ok, refused
from tests.service.ingest.client import (
    counts,
    download,
    exported,
    failed,
    faults,
    held,
    periods,
    send,
    stored,
    warned,
)
from tests.service.ingest.files import FORMATS, delimited
from tests.service.ingest.test_damage import damaged

HEADER = "policy,year,claims,exposure,usage\n"
ROWS = [HEADER.strip().split(","), [12345, 2023, 1, 0.25, "Privé"], [123, 2023, 0, 1.0, "NA"]]
FLAWED = HEADER + "E,2023,0,1,taxi\nF,2023,-1,1,taxi\nG,2023,0,,taxi\nH,2023,-2,1,=1+1\nA,2023,3,1,private\n"


@pytest.fixture
def portfolio(api):
    stored(api, path := api.define(COLUMNS, FACTORS), HISTORY)
    return path


@pytest.mark.both_databases
def test_the_result_adds_up_the_file_and_a_second_import_doubles_nothing(api):
    portfolio = api.define(COLUMNS, FACTORS)
    figures = {"rows": 5, "policies": 4, "claims": 3, "exposure": 4.5, "skipped": 0, "warnings": []}
    assert stored(api, portfolio, HISTORY).items() >= (figures | {"replaced": 0}).items()
    before = held(api, portfolio)
    assert stored(api, portfolio, HISTORY).items() >= (figures | {"replaced": 5}).items()
    assert held(api, portfolio) == before


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_is_taken_whatever_its_content_type(api, name):
    portfolio, content = api.define(COLUMNS, FACTORS), FORMATS[name](ROWS)
    api.succeeded(
        api.post(f"{portfolio}/imports", content=content, headers={"Content-Type": "application/json"})
    )
    assert exported(api, portfolio).rows() == [("123", 2023, 1, 0, "NA"), ("12345", 2023, 0.25, 1, "Privé")]


def test_a_form_may_carry_the_one_file(api):
    imports = f"{api.define(COLUMNS, FACTORS)}/imports"
    file = ("wrong.pdf", FORMATS["xlsx"](ROWS), "application/pdf")
    assert api.succeeded(api.post(imports, files={"data": file}))["result"]["rows"] == 2
    assert "2 files" in refused(api.post(imports, files={"a": file, "b": file}), 422, "invalid_form")
    assert "'mode'" in refused(api.post(imports, files={"a": file}, data={"mode": "replace"}), 422)


@pytest.mark.both_databases
def test_merge_replaces_equal_keys_and_replace_the_whole_history(api, portfolio):
    change = HEADER + "C,2023,0,1,BUSINESS\nC,2024,1,1,business\n"
    result = stored(api, portfolio, change)
    assert (result["replaced"], counts(api, portfolio, "C"), counts(api, portfolio, "B")) == (
        1,
        [0, 0, 1],
        [1],
    )
    assert "'BUSINESS' as 'business'" in warned(result)["levels_merged"]
    assert stored(api, portfolio, change, mode="replace")["replaced"] == 6
    assert exported(api, portfolio)["policy"].to_list() == ["C", "C"]


@pytest.mark.both_databases
def test_rows_with_no_id_ask_for_replace_or_append(api, portfolio):
    anonymous, content = api.define({"claims": "claims"}), "claims\n0\n2\n"
    stored(api, anonymous, content)
    assert "`mode=append`" in failed(api, anonymous, content, "mode_needed")["detail"]
    for mode, rows in (("append", 4), ("append", 6), ("replace", 2)):
        stored(api, anonymous, content, mode=mode)
        history = ok(api.get(anonymous))["history"]
        assert (history["rows"], history["policies"], history["claims"]) == (rows, rows, rows)
    refused(api.post(f"{portfolio}/imports?mode=append", content=HISTORY), 422, "invalid_mode")


def test_the_options_of_reading_are_query_parameters(api, portfolio):
    content = (HEADER.replace(",", ";") + "E;2023;1;1,500;Łódź\nE;2023;2;4,500;Łódź\n").encode("cp1250")
    options = {"encoding": "windows-1250", "decimal": ",", "exposure_unit": "months", "on_duplicate": "sum"}
    stored(api, portfolio, content, delimiter=";", **options)
    assert periods(api, portfolio, "E") == [{"period": 2023, **period(3, 0.5, "Łódź")}]


@pytest.mark.parametrize(
    "query", ["mode=add", "encoding=klingon", "date_format=x", "delimiter=ab", "dryrun=true"]
)
def test_a_bad_option_is_refused_by_name(api, portfolio, query):
    assert query.split("=")[0] in refused(api.post(f"{portfolio}/imports?{query}", content=HISTORY), 422)


@pytest.mark.parametrize("mode", ["merge", "replace"])
@pytest.mark.both_databases
def test_a_failed_import_leaves_all_as_it_was_and_groups_its_errors(api, portfolio, mode):
    before = held(api, portfolio)
    error = failed(api, portfolio, FLAWED, mode=mode)
    assert [(e["row"], e["column"], e["value"]) for e in error["errors"]] == [
        (3, "claims", "-1"),
        (4, "exposure", None),
        (5, "claims", "-2"),
    ]
    groups = [(group["code"], group["count"], group["rows"]) for group in error["error_groups"]]
    assert groups == [("out_of_range", 2, [3, 5]), ("missing_value", 1, [4])]
    failed(api, portfolio, HEADER + "F,2023,-1,1,taxi\n", mode=mode, on_error="skip")
    assert held(api, portfolio) == before
    # Not even the spelling of a new level was kept.
    assert ok(api.put(f"{portfolio}/policies/E/periods/2023", json=period(usage="TAXI")))["factors"] == {
        "usage": "TAXI"
    }


def test_rejected_rows_are_downloaded_mended_and_sent_again(api, portfolio):
    job = send(api, portfolio, FLAWED, on_error="skip")
    assert (job["result"]["rows"], job["result"]["skipped"], counts(api, portfolio, "A")) == (2, 3, [3])
    content = download(api, f"/v1/jobs/{job['id']}/rejected")
    header, *rows = csv.reader(io.StringIO(content.decode("utf-8-sig")))
    assert header[2:] == ROWS[0]
    assert [(row[0], row[2], row[6]) for row in rows] == [
        ("3", "F", "taxi"),
        ("4", "G", "taxi"),
        ("5", "H", " =1+1"),
    ]
    assert "'-1'" in rows[0][1]
    assert faults(failed(api, portfolio, content)) == [
        (2, "out_of_range"),
        (3, "missing_value"),
        (4, "out_of_range"),
    ]

    mended = delimited([header, *([*row[:4], 1, 1, row[6]] for row in rows)])
    assert "`mode=replace`" in failed(api, portfolio, mended, "mode_needed", mode="replace")["detail"]
    assert stored(api, portfolio, mended)["rows"] == 3
    assert periods(api, portfolio, "H") == [{"period": 2023, **period(1, 1, "=1+1")}]
    assert ok(api.get(portfolio))["history"]["rows"] == 9


def test_a_failed_import_has_rejected_rows_too_and_a_clean_one_none(api, portfolio):
    assert download(api, f"/v1/jobs/{send(api, portfolio, FLAWED)['id']}/rejected").count(b"\n") == 4
    refused(api.get(f"/v1/jobs/{send(api, portfolio, HISTORY)['id']}/rejected"), 404, "no_rejected_rows")


def test_rejected_rows_never_fall_back_on_another_decimal_mark(api):
    portfolio = api.define({"policy_id": "id", "claims": "claims"}, {"value": "numeric"})
    job = send(api, portfolio, 'id,claims,value\nA,0,"0,5"\nB,x,1.299\n', on_error="skip")
    mended = download(api, f"/v1/jobs/{job['id']}/rejected").replace(b",B,x,", b",B,0,")
    failed(api, portfolio, mended, "ambiguous_number")


@pytest.mark.parametrize("mode", ["merge", "replace"])
@pytest.mark.both_databases
def test_a_dry_run_gives_the_report_of_the_real_one_and_stores_nothing(api, portfolio, mode):
    before = held(api, portfolio)
    dry = stored(api, portfolio, FLAWED, mode=mode, on_error="skip", dry_run=True)
    strict = failed(api, portfolio, FLAWED, mode=mode, dry_run=True)
    assert held(api, portfolio) == before
    assert strict.items() >= dry.items()
    assert dry == stored(api, portfolio, FLAWED, mode=mode, on_error="skip") | {"dry_run": True}


@pytest.mark.parametrize(
    ("content", "code"),
    [
        (b"", "empty_file"),
        (b"%PDF-1.7\n", "unsupported_format"),
        (gzip.compress(HISTORY.encode(), mtime=0)[:-20], "damaged_file"),
        (HISTORY.replace("claims", "clams"), "missing_column"),
        (HEADER + "A,2023,0,365,private\n", "ambiguous_exposure_unit"),
    ],
    ids=range(5),
)
def test_a_file_that_cannot_be_read_is_a_plain_refusal(api, portfolio, content, code):
    before = held(api, portfolio)
    assert failed(api, portfolio, content, code, mode="replace")["status"] == 422
    assert held(api, portfolio) == before


def test_damaged_files_never_give_a_500(api, portfolio):
    chance, statuses = random.Random(3), set()
    for write in FORMATS.values():
        for _ in range(3):
            error = send(api, portfolio, damaged(write(ROWS), chance))["error"]
            statuses.add(error and error["status"])
    assert statuses - {None} == {422}


def test_the_limits_are_settings(launch):
    with launch(max_upload_bytes=5000, max_columns=6, max_periods_per_policy=2).api() as api:
        stored(api, portfolio := api.define(COLUMNS, FACTORS), HISTORY)
        before, large = held(api, portfolio), HISTORY.encode() * 1000
        for content in (large, iter([large])):  # with and without a Content-Length
            refused(api.post(f"{portfolio}/imports", content=content), 413, "upload_too_large")
        failed(api, portfolio, gzip.compress(large), "file_too_large")
        failed(api, portfolio, HISTORY.replace("\n", ",a,b\n"), "too_many_columns")
        # Only the stored periods show this one, after the good row has been written.
        error = failed(api, portfolio, HEADER + "B,2024,0,1,private\nC,2024,0,1,business\n")
        assert faults(error) == [(3, "too_many_periods")]
        assert held(api, portfolio) == before
