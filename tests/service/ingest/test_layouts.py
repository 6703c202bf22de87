"""Periods as people write them: labels, months and quarters, a column for each, and times in a zone."""

import datetime as dt
import io
import uuid
import zoneinfo

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pydantic import ValidationError
from pytest import approx

from core.history.definition import Definition
from core.history.frames import to_history
from service.ingest.options import FileOptions
from tests.service.ingest.client import download, held, stored
from tests.service.ingest.files import DATED, FORMATS, ROLES, read, refusal, xlsx

MONTHLY = Definition(columns={"policy_id": "id", "start": "year", "claims": "claims"})


def with_periods(*labels):
    return "id,year,claims,exposure\n" + "".join(f"A,{label},0,1\n" for label in labels)


def arrow(**columns):
    pq.write_table(pa.table(columns), file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize(
    ("labels", "numbers"),
    [
        (["2023/24", "1999/00"], [2023, 1999]),
        (["2023-2024", "2024"], [2023, 2024]),
        (["FY2023", "fy 2024/25"], [2023, 2024]),
        (["Year 0", "Année 1"], [0, 1]),
        (["2010-11", "2011-12"], [2010, 2011]),
        (["2011/12"], [2011]),
    ],
)
def test_a_label_is_its_year_or_its_number_with_a_note(labels, numbers):
    found = read(with_periods(*labels))
    assert found["period"] == numbers and "period_labels" in found.warnings


def test_a_label_that_names_no_single_year_is_a_row_error():
    found = read(with_periods("2021/22", "2022/23", "2023/25", "Q1", "2023-05"))
    assert found.faults == [(row, "invalid_number") for row in (4, 5, 6)]


@pytest.mark.parametrize(
    ("label", "first", "last"),
    [
        ("202302", "2023-02-01", "2023-02-28"),
        ("2011-12", "2011-12-01", "2011-12-31"),
        ("Feb 2024", "2024-02-01", "2024-02-29"),
        ("2023-Q1", "2023-01-01", "2023-03-31"),
        ("Q4 2023", "2023-10-01", "2023-12-31"),
    ],
)
def test_a_month_or_a_quarter_is_a_start_that_gives_its_own_end_and_never_a_year(label, first, last):
    assert "`start`" in refusal("period_is_no_year", with_periods(label))
    found = read(with_periods(label), MONTHLY, end_inclusive=False)
    assert (str(found["period"][0]), str(found["end"][0])) == (first, last)
    in_memory = to_history(
        found.table.select(id="policy_id", claims="claims").with_columns(year=pl.lit(label)), MONTHLY
    )
    assert in_memory.periods.equals(found.table)


def test_a_day_as_start_needs_an_end():
    (error,) = read(with_periods("2023-01-15"), MONTHLY).errors
    assert "`end`" in error["message"]


def test_months_are_exported_so_that_they_import_again(api):
    portfolio = api.define(**MONTHLY.model_dump(exclude_none=True))
    assert stored(api, portfolio, with_periods("2023-01", "2023-Q2"))["exposure"] == approx(
        31 / 365 + 91 / 366
    )
    before = held(api, portfolio)
    stored(api, portfolio, download(api, f"{portfolio}/export"), mode="replace")
    assert held(api, portfolio) == before


WIDE = [
    [
        "id",
        "fuel",
        "claims",
        "Claims 2022",
        "claims_2023",
        "exposure2022",
        "exposure2023",
        "age2022",
        "age2023",
    ],
    ["A", "diesel", 1, 0, 1, 0.5, 1.0, 30, 31],
    ["B", "petrol", 2, None, 2, 0.0, 0.25, None, 50],
    ["C", "petrol", 0, 0, 0, 1.0, 0.0, 60, None],
]
LONG = "id,year,claims,exposure,fuel,age\nA,2022,0,.5,diesel,30\nA,2023,1,1,diesel,31\n"
LONG += "B,2023,2,.25,petrol,50\nC,2022,0,1,petrol,60\n"
AGED = Definition(columns=ROLES, factors={"fuel": "categorical", "age": "numeric"})


@pytest.mark.parametrize("name", ["csv", "xlsx", "parquet", "jsonl"])
def test_a_wide_file_gives_the_periods_of_the_long_one(name):
    found = read(FORMATS[name](WIDE), AGED, layout="wide")
    assert not found.errors and found.table.sort("policy_id", "period").equals(read(LONG, AGED).table)


def test_a_wide_file_names_its_own_rows_and_the_stems_that_it_has():
    rows = [*WIDE, ["D", "lpg", 0, None, 0, 1.0, 1.0, 20, 21], [None, "lpg", 0, 0, 0, 1.0, 1.0, 20, 21]]
    found = read(FORMATS["csv"](rows), AGED, layout="wide")
    assert found.faults == [(5, "missing_value"), (6, "missing_value")]
    assert [error["column"] for error in found.errors] == ["Claims 2022", "id"]
    other = Definition(columns=ROLES | {"claims": "losses"})
    assert "'Claims', 'exposure', 'age'" in refusal(
        "missing_column", FORMATS["csv"](WIDE), other, layout="wide"
    )


def test_with_no_exposure_a_count_of_zero_in_a_wide_file_is_a_year_insured():
    counts = Definition(columns={"policy_id": "id", "claims": "n"})
    assert read("id,n1,n2,n3\nA,,0,2\n", counts, layout="wide")["period"] == [2, 3]


def in_zone(zone, *days):
    local = [dt.datetime.fromisoformat(day).replace(tzinfo=zoneinfo.ZoneInfo(zone)) for day in days]
    return [moment.astimezone(dt.UTC) for moment in local]


@pytest.mark.parametrize("zone", ["Europe/Paris", "Europe/London", "Asia/Kolkata", "Australia/Sydney"])
def test_local_midnights_in_utc_ask_for_their_zone_and_are_never_a_day_early(zone):
    starts, ends = in_zone(zone, "2023-01-01", "2023-07-01"), in_zone(zone, "2023-06-30", "2023-12-31")
    days = [dt.date(2023, 1, 1), dt.date(2023, 7, 1)]
    text = "id,start,end,claims\n" + "".join(
        f"A,{a.isoformat()},{b:%FT%TZ},0\n" for a, b in zip(starts, ends, strict=True)
    )
    for content in (text, arrow(id=["A", "A"], start=starts, end=ends, claims=[0, 0])):
        assert "`time_zone`" in refusal("ambiguous_time_zone", content, DATED)
        found = read(content, DATED, time_zone=zone.lower())
        assert (found["period"], found["end"][0]) == (days, dt.date(2023, 6, 30))
    own = {name: pa.array(x, pa.timestamp("us", zone)) for name, x in (("start", starts), ("end", ends))}
    assert read(arrow(id=["A", "A"], claims=[0, 0], **own), DATED)["period"] == days


def test_a_given_zone_applies_to_times_at_any_offset():
    content = "id,start,end,claims\nA,2022-12-31T18:00:00-05:00,2023-07-01 03:29+0530,0\n"
    found = read(content, DATED, time_zone="Europe/Paris")
    assert (found["period"], found["end"]) == ([dt.date(2023, 1, 1)], [dt.date(2023, 6, 30)])


def test_other_times_have_the_date_of_their_own_zone():
    rows = ["A,2023-01-01T00:00:00+01:00,2023-12-31T23:59:59Z", "B,2023-01-01T05:00:00Z,2023-12-31T23:59:59Z"]
    found = read("id,start,end,claims\n" + "".join(f"{row},0\n" for row in rows), DATED)
    assert (found["period"], found["exposure"]) == ([dt.date(2023, 1, 1)] * 2, [1, 1])
    with pytest.raises(ValidationError, match="Europe/Paris"):
        FileOptions(time_zone="Paris")


@pytest.mark.parametrize("kind", [pa.uuid(), pa.binary(16), pa.binary()])
def test_a_uuid_serves_as_an_id_and_other_bytes_are_no_obstacle(kind):
    ids = [uuid.uuid5(uuid.NAMESPACE_OID, name) for name in "ab"]
    rest = {"year": [2023] * 2, "claims": [0, 1], "exposure": [1, 1], "scan": [b"\xff\xd8\x00", None]}
    found = read(arrow(id=pa.array([each.bytes for each in ids], kind), **rest))
    assert found["policy_id"] == [str(each) for each in ids]
    assert read(arrow(id=["é1".encode(), b"POLICY-000000016"], **rest))["policy_id"] == [
        "é1",
        "POLICY-000000016",
    ]


def test_an_error_cell_on_another_sheet_is_no_obstacle():
    rows = [list(ROLES.values()), ["A", 2023, 1, 1]]
    notes = [["check"], ["#DIV/0!"], ["#REF!"], ["#SPILL!"]]
    assert read(xlsx(Notes=notes, Data=rows))["claims"] == [1]
