"""Exposure, periods in time, and rows that repeat."""

import datetime as dt

import pytest

from core.history.definition import Definition
from service.ingest.options import Limits
from service.ingest.rows.claims import read_claims
from tests.service.ingest.files import DATED, DATED_ROLES, ROLES, read, refusal

HEADER = "id,year,claims,exposure\n"
DATES = "id,start,end,claims\n"
CLAIM_ROLES = {"policy_id": "id", "date": "day", "cost": "cost"}
ANONYMOUS = Definition(columns=ROLES, claim_columns=CLAIM_ROLES)
NAMED = Definition(columns=ROLES, claim_columns=CLAIM_ROLES | {"claim_id": "claim"})


def exposures(cells):
    return HEADER + "".join(f"P{i},2006,0,{cell}\n" for i, cell in enumerate(cells))


def test_only_claims_are_required():
    found = read("claims\n0\n2\n", Definition(columns={"claims": "claims"}))
    assert found.table.rows() == [("1", 1, 1.0, 0), ("2", 1, 1.0, 2)]


def test_several_count_columns_add_up():
    found = read("glass,theft\n1,2\n", Definition(columns={"claims": ["glass", "theft"]}))
    assert (found["claims"], found["claims:glass"], found["claims:theft"]) == ([3], [1], [2])


def test_no_exposure_is_kept_unless_it_has_a_claim():
    found = read(HEADER + "A,2006,0,0\nB,2006,1,0\n")
    assert (found["exposure"], found.faults) == ([0], [(3, "claims_without_exposure")])


@pytest.mark.parametrize(
    ("cells", "unit", "years"), [([365, 73], "days", [1, 0.2]), ([12, 3, 1], "months", [1, 0.25, 1 / 12])]
)
def test_exposures_in_days_or_months_ask_for_their_unit(cells, unit, years):
    assert "`exposure_unit`" in refusal("ambiguous_exposure_unit", exposures(cells))
    assert read(exposures(cells), exposure_unit=unit)["exposure"] == years
    assert read(exposures([12, 12]), exposure_unit="years")["exposure"] == [12, 12]


def test_several_years_in_one_row_are_never_clipped():
    found = read(exposures([1, 0.5, 3, 1, 31]))
    assert found["exposure"] == [1, 0.5, 3, 1, 31]
    assert "`exposure_unit`" in found.warnings["long_exposure"]


def test_one_exposure_in_days_among_years_is_a_row_error_that_names_the_unit():
    found = read(exposures([1] * 10 + [365]))
    assert found.faults == [(12, "out_of_range")]
    assert "`exposure_unit`" in found.errors[0]["message"]


def test_a_whole_policy_year_is_one_in_leap_years_too():
    spans = [
        "2011-01-01,2011-12-31",
        "2012-01-01,2012-12-31",
        "2011-07-01,2012-06-30",
        "2012-02-29,2013-02-28",
    ]
    spans += ["2012-03-01,2013-02-28", "2012-01-01,2012-01-31", "2013-01-01,2013-01-01"]
    found = read(DATES + "".join(f"P{i},{span},0\n" for i, span in enumerate(spans)), DATED)
    assert found["exposure"] == [1, 1, 1, 1, 1, 31 / 366, 1 / 365]


def test_periods_that_overlap_by_a_day_name_end_inclusive():
    content = DATES + "A,2011-01-01,2012-01-01,0\nA,2012-01-01,2013-01-01,1\n"
    found = read(content, DATED)
    assert found.faults == [(3, "one_day_overlap")]
    assert "end_inclusive" in found.errors[0]["message"]
    found = read(content, DATED, end_inclusive=False)
    assert (found["exposure"], found["end"][0], found.errors) == ([1, 1], dt.date(2011, 12, 31), [])


def test_years_and_a_day_get_a_warning_even_with_no_overlap():
    assert (
        "end_inclusive" in read(DATES + "A,2011-01-01,2012-01-01,0\n", DATED).warnings["ends_on_anniversary"]
    )


def test_any_other_overlap_names_both_rows():
    rows = ["A,2011-03-01,2011-03-31,0", "A,2011-01-01,2011-12-31,0", "A,2011-06-01,2011-06-30,0"]
    found = read(DATES + "\n".join([*rows, "B,2011-06-01,2011-06-30,0"]), DATED)
    assert found.faults == [(2, "overlap"), (4, "overlap")]
    assert "row 4" in found.errors[1]["message"]
    assert "2011-01-01 to 2011-12-31 on row 3" in found.errors[1]["message"]


def test_an_end_before_its_start_is_an_error():
    assert read(DATES + "A,2011-01-02,2011-01-01,0\n", DATED).faults == [(2, "end_before_start")]


def test_an_exposure_column_goes_before_the_dates_and_a_gap_is_reported():
    definition = Definition(columns=DATED_ROLES | {"exposure": "exposure"})
    found = read("id,start,end,claims,exposure\nA,2011-01-01,2011-12-31,0,0.8\n", definition)
    assert found["exposure"] == [0.8]
    assert "0.20" in found.warnings["exposure_differs_from_dates"]


TWICE = HEADER + "A,2006,1,0.25\nB,2006,0,1\nA,2006,2,0.5\n"


def test_a_policy_and_period_twice_is_an_error_that_names_both_rows():
    found = read(TWICE)
    assert found.faults == [(2, "duplicate"), (4, "duplicate")]
    assert all("rows 2 and 4" in e["message"] and "on_duplicate" in e["message"] for e in found.errors)


@pytest.mark.parametrize(("rule", "kept"), [("first", (0.25, 1)), ("last", (0.5, 2)), ("sum", (0.75, 3))])
def test_on_duplicate_keeps_the_first_or_the_last_or_adds_them_up(rule, kept):
    found = read(TWICE, on_duplicate=rule)
    assert sorted(found.table.rows()) == [("A", 2006, *kept), ("B", 2006, 1, 0)]
    assert "rows 2 and 4" in found.warnings["duplicates_settled"]


def test_rows_are_not_added_up_while_one_of_them_is_bad():
    found = read(TWICE.replace("2,0.5", "x,0.5"), on_duplicate="sum")
    assert (found["policy_id"], found.faults) == (["B"], [(2, "duplicate"), (4, "invalid_number")])


def test_a_policy_with_too_many_periods_is_an_error():
    content = HEADER + "".join(f"A,{year},0,1\n" for year in range(4)) + "B,1,0,1\nB,2,0,1\nB,3,0,1\n"
    found = read(content, limits=Limits(periods_per_policy=3))
    assert (found["policy_id"], {code for _, code in found.faults}) == (["B"] * 3, {"too_many_periods"})


def test_a_claim_id_twice_with_different_content_names_both_rows():
    content = "id,claim,day,cost\nA,1,2006-01-05,10\nA,2,2006-01-05,10\nB,1,2006-01-05,10\n"
    found = read(content, NAMED, reader=read_claims)
    assert found.faults == [(2, "duplicate"), (4, "duplicate")]
    assert "rows 2 and 4" in found.errors[0]["message"]


def test_a_claim_repeated_exactly_counts_once_unless_payments_are_to_be_added():
    content = "id,claim,day,cost\nA,1,2006-01-05,10\nA,1,2006-01-05,10\n"
    found = read(content, NAMED, reader=read_claims)
    assert (found["cost"], list(found.warnings)) == ([10], ["repeated_claims"])
    assert read(content, NAMED, reader=read_claims, on_duplicate="sum")["cost"] == [20]


def test_claims_of_two_policies_are_never_added_up():
    content = "id,claim,day,cost\nA,1,2006-01-05,10\nB,1,2006-01-05,10\n"
    found = read(content, NAMED, reader=read_claims, on_duplicate="sum")
    assert found.faults == [(2, "duplicate"), (3, "duplicate")]


def test_equal_claims_with_no_id_are_separate_claims():
    assert read("id,day,cost\n" + "A,2006-01-05,10\n" * 3, ANONYMOUS, reader=read_claims)["cost"] == [10] * 3


def test_a_claims_details_are_read_and_checked():
    roles = CLAIM_ROLES | {"type": "type", "fault_share": "fault", "severe": "severe"}
    rows = [
        "A;2006-01-05;0;Glass;50 %;oui",
        "A;2006-01-06;;;;",
        "A;;1;Glass;1;0",
        "A;2006-01-05;-1;Glass;50;maybe",
    ]
    content = "\n".join(["id;day;cost;type;fault;severe", *rows])
    found = read(content, Definition(columns=ROLES, claim_columns=roles), reader=read_claims)
    details = found.table.select("type", "cost", "fault_share", "severe").rows()
    assert details == [("Glass", 0, 0.5, True), (None, None, None, None)]
    assert [(e["row"], e["column"]) for e in found.errors] == [
        (4, "day"),
        (5, "cost"),
        (5, "fault"),
        (5, "severe"),
    ]


def test_a_file_of_claims_needs_claim_columns():
    assert "`claim_columns`" in refusal("no_claim_columns", "id,day\nA,2006-01-05\n", reader=read_claims)
