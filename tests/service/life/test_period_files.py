"""Nightly files of periods, beside what came live: terms, open ends, restatements and lowered counts."""

import pytest
from pytest import approx

from tests.service.harness import ok, refused
from tests.service.ingest.client import counts, download, failed, faults, held, periods, stored, warned
from tests.service.life.book import (
    CLAIM_IN_SPORT,
    COLUMNS,
    ONE_CLAIM,
    codes,
    coefficient,
    motor,
    new_business,
)

HEADER = "id,start,end,claims,car,premium"
YEAR = "A,2024-03-01,2025-02-28,0,family,500"
LIFE = ("term_end", "cancelled", "external", "billed_coefficient", "billed_level")
NAMED = COLUMNS | {role: role for role in LIFE}


def file(*rows, more=""):
    return "\n".join([HEADER + more, *rows]) + "\n"


def shown(api, portfolio, *names, policy_id="A"):
    return [
        tuple(period.get(name) or None for name in names) for period in periods(api, portfolio, policy_id)
    ]


@pytest.fixture
def portfolio(api):
    return motor(api)


def test_the_fields_of_a_life_are_read_from_columns_and_term_end_as_end_is(api):
    portfolio, more = motor(api, NAMED), "," + ",".join(LIFE)
    rows = (
        "A,01/03/2023,01/03/2024,0,van,500,,no,yes,,",
        "A,01/03/2024,15/09/2024,0,van,500,01/03/2025,oui,,0.95,3",
    )
    stored(api, portfolio, file(*rows, more=more), end_inclusive=False)
    assert shown(api, portfolio, "end", *LIFE) == [
        ("2024-02-29", None, None, True, None, None),
        ("2024-09-14", "2025-02-28", True, None, 0.95, "3"),
    ]
    report = stored(api, portfolio, file("A,2024-03-01,2024-09-14,0,sport,500"))
    assert "'term_end', 'cancelled'" in warned(report)["optional_column_missing"]
    assert shown(api, portfolio, *LIFE)[1] == ("2025-02-28", True, None, 0.95, "3")
    wrong = f"{YEAR},2024-12-31,,,,", f"B{YEAR},,maybe,,,", f"C{YEAR},,,,0,"
    assert faults(failed(api, portfolio, file(*wrong, more=more))) == [
        (2, "invalid_term_end"),
        (3, "invalid_flag"),
        (4, "out_of_range"),
    ]


@pytest.mark.parametrize("mode", ["merge", "restate", "replace"])
def test_a_file_that_lacks_a_field_keeps_the_stored_value(api, portfolio, mode):
    life = {"term_end": "2025-02-28", "cancelled": True, "external": True}
    life |= {"billed_coefficient": 0.9, "billed_level": "2"}
    new_business(api, portfolio, end="2024-09-30", **life)
    stored(api, portfolio, file("A,2024-03-01,2024-09-30,0,van,500"), mode=mode)
    assert shown(api, portfolio, *life) == [tuple(life.values())]
    halves = "A,2024-03-01,2024-05-31,0,van,500", "A,2024-06-01,2024-09-30,0,sport,500"
    stored(api, portfolio, file(*halves), mode=mode)
    assert shown(api, portfolio, *life) == [("2025-02-28", None, True, 0.9, "2"), tuple(life.values())]


@pytest.mark.parametrize("file_format", ["csv", "xlsx", "parquet"])
def test_the_export_carries_what_came_live_with_no_column(api, file_format):
    portfolio, copy = (motor(api, COLUMNS | {"exposure": "years"}, "2024-08-31") for _ in range(2))
    life = {"term_end": "2025-02-28", "cancelled": True, "billed_coefficient": 0.9, "billed_level": "007"}
    policy = new_business(api, portfolio, end="2024-09-30", **life)
    claim = {"date": "2024-06-10", "reported": "2024-07-01", "accident_id": "X", "waived": True}
    ok(api.put(f"{policy}/claims/C1", json=claim))
    new_business(api, portfolio, "open", end=None, external=True)
    new_business(api, portfolio, "looks earned", exposure=0.5041)
    before = held(api, portfolio)
    for table, route in (("periods", "imports"), ("claims", "claim-imports")):
        content = download(api, f"{portfolio}/export", table=table, format=file_format)
        for target in (portfolio, copy):
            report = stored(api, target, content, route)
            assert (report["removed"], report["lowered"]) == (0, 0)
    assert held(api, portfolio) == before
    for policy_id in ("A", "open", "looks earned"):
        path = f"/policies/{policy_id}"
        assert ok(api.get(copy + path)) == ok(api.get(portfolio + path))


def test_a_period_with_no_end_or_a_far_one_renews_on_its_anniversary(api):
    portfolio, ends = motor(api, observed_until="2025-02-15"), ("9999-12-31", "", "2099-12-31", "2958465")
    report = stored(api, portfolio, file(*(f"P{i},2023-03-01,{x},0,family,500" for i, x in enumerate(ends))))
    assert warned(report)["open_periods"].startswith("4 period(s)") and report["exposure"] == approx(4)
    _, table = api.renew(portfolio, **{"from": "2025-03-01", "to": "2025-03-31"})
    assert table["coefficient"].to_list() == approx([0.8690752] * 4)


def test_only_the_last_period_of_a_policy_may_be_open(api, portfolio):
    endless = "A,2023-03-01,,0,family,500"
    assert "may be open" in failed(api, portfolio, file(endless, YEAR))["errors"][0]["message"]
    stored(api, portfolio, file(endless))
    assert "may be open" in failed(api, portfolio, file(YEAR))["errors"][0]["message"]


@pytest.mark.parametrize("mode", ["merge", "restate", "replace"])
def test_a_file_extends_a_cancelled_period_only_if_it_says_that_it_is_not(api, portfolio, mode):
    ok(api.post(f"{new_business(api, portfolio)}/cancellation", json={"from": "2024-10-01"}))
    assert faults(failed(api, portfolio, file(YEAR), mode=mode)) == [(2, "period_cancelled")]
    stored(api, portfolio, file(f"{YEAR},false", more=",bonusmalus:cancelled"), mode=mode)
    assert shown(api, portfolio, "end", "cancelled") == [("2025-02-28", None)]


def test_a_row_cannot_run_past_the_term_end_that_it_keeps(api, portfolio):
    new_business(api, portfolio, end="2024-08-31", term_end="2024-08-31")
    assert faults(failed(api, portfolio, file(YEAR))) == [(2, "invalid_term_end")]
    stored(api, portfolio, file(YEAR), mode="restate")
    assert shown(api, portfolio, "end", "term_end") == [("2025-02-28", None)]


def test_periods_that_look_like_changes_point_to_term_end(api, portfolio):
    changed = "A,2024-03-01,2024-04-20,0,family,500", "A,2024-04-21,2025-02-28,0,sport,800"
    assert "`term_end`" in warned(stored(api, portfolio, file(*changed)))["periods_look_like_changes"]
    half_years = "B,2024-03-01,2024-08-31,0,van,500", "B,2024-09-01,2025-02-28,0,van,500"
    assert not warned(stored(api, portfolio, file(*half_years)))


def test_a_file_restates_each_of_its_policies_from_its_first_date_on(api, portfolio):
    first = "A,2023-03-01,2024-02-29,0,family,500", "B" + YEAR[1:]
    stored(
        api, portfolio, file(*first, "A,2024-03-01,2024-08-31,0,van,500", "A,2024-09-01,2025-02-28,1,van,1")
    )
    again = file("A,2024-03-01,2024-05-31,0,family,500", "A,2024-06-01,2025-02-28,1,sport,800")
    assert "`mode=restate`" in failed(api, portfolio, again)["errors"][0]["message"]
    before = held(api, portfolio)
    dry = stored(api, portfolio, again, mode="restate", dry_run=True)
    assert held(api, portfolio) == before
    report = stored(api, portfolio, again, mode="restate")
    assert (report["replaced"], dry) == (2, report | {"dry_run": True})
    assert [(each["field"], each["period"]) for each in report["changes"]] == [("period", "2024-09-01")]
    assert shown(api, portfolio, "period") == [("2023-03-01",), ("2024-03-01",), ("2024-06-01",)]
    assert len(periods(api, portfolio, "B")) == 1


def test_a_restatement_cuts_the_period_that_straddles_it_as_a_change_does(api, portfolio):
    for policy_id in "AB":
        policy = new_business(api, portfolio, policy_id, billed_coefficient=0.9)
        ok(api.put(f"{policy}/claims/{policy_id}", json={"date": "2024-10-05"}))
    change = {"from": "2024-09-01", "factors": {"car": "sport"}, "base_premium": 800}
    ok(api.post(f"{policy}/changes", json=change))
    for _ in range(2):
        stored(api, portfolio, file("A,2024-09-01,2025-02-28,1,sport,800"), mode="restate")
        names = "period", "end", "term_end", "claims", "factors", "base_premium", "billed_coefficient"
        assert shown(api, portfolio, *names) == shown(api, portfolio, *names, policy_id="B")
    assert coefficient(api, f"{portfolio}/policies/A") == CLAIM_IN_SPORT


def test_a_restatement_inside_an_open_period_keeps_its_anniversary(api, portfolio):
    stored(api, portfolio, file("A,2022-03-01,,1,family,500"))
    report = stored(api, portfolio, file("A,2023-09-01,,0,sport,800"), mode="restate")
    assert "undated_claims" in warned(report)
    assert shown(api, portfolio, "period", "term_end", "claims") == [
        ("2022-03-01", "2023-02-28", 1),
        ("2023-03-01", "2024-02-29", None),
        ("2023-09-01", "2024-02-29", None),
    ]


def test_a_policy_is_restated_whole_or_not_at_all(api, portfolio):
    stored(api, portfolio, file(YEAR, "B" + YEAR[1:], "C" + YEAR[1:]))
    rows = [f"{x},2024-03-01,2024-05-31,0,van,500" for x in "ABC"]
    rows += ["A,2024-06-01,2025-02-28,-1,van,500", "B,soon,2025-02-28,0,van,500"]
    report = stored(api, portfolio, file(*rows), mode="restate", on_error="skip")
    assert (report["rows"], faults(report)[:2]) == (1, [(2, "policy_has_errors"), (3, "policy_has_errors")])
    ends = [periods(api, portfolio, policy_id)[-1]["end"] for policy_id in "ABC"]
    assert ends == ["2025-02-28", "2025-02-28", "2024-05-31"]


def test_a_quiet_night_succeeds_and_moves_the_date_but_replaces_nothing(api, portfolio):
    new_business(api, portfolio)
    for mode in ("merge", "restate"):
        assert stored(api, portfolio, file(), mode=mode, observed_until="2025-03-05")["rows"] == 0
    failed(api, portfolio, file(), "empty_file", mode="replace")
    failed(api, portfolio, "id,start\n", "missing_column")
    found = ok(api.get(portfolio))
    assert (found["observed_until"], found["history"]["rows"]) == ("2025-03-05", 1)


@pytest.mark.parametrize(
    ("stated", "options", "earned", "warnings"),
    [
        (0.5041, {}, 0.5041, ["exposure_already_earned"]),
        (184, {"exposure_unit": "days"}, 184 / 365, ["exposure_already_earned"]),
        (1, {}, 184 / 365, []),
        (0.5041, {"exposure_basis": "written"}, 0.5041 * 184 / 365, ["exposure_differs_from_dates"]),
        (0.25, {"exposure_basis": "earned"}, 0.25, ["exposure_differs_from_dates"]),
    ],
)
def test_an_exposure_is_earned_once(api, stated, options, earned, warnings):
    portfolio = motor(api, COLUMNS | {"exposure": "years"}, "2024-01-01")
    report = stored(
        api, portfolio, file(f"{YEAR},{stated}", more=",years"), observed_until="2024-08-31", **options
    )
    assert list(warned(report)) == warnings
    for as_of, days in (("2024-08-31", 184), ("2024-11-30", 275)):
        (period,) = api.coefficient(portfolio, "A", as_of=as_of)["history"]
        assert period["exposure"] == approx(earned * days / 184)


def test_reversals_are_added_up_and_a_negative_exposure_is_an_error(api):
    portfolio = api.define({"policy_id": "id", "period": "year", "exposure": "years", "amount": "paid"})
    rows = "id,year,years,paid\nA,2024,1,900\nA,2024,-0.25,-200\nB,2024,0.5,10\nB,2024,-0.75,0\nC,2024,1,-5\n"
    assert [row for row, _ in faults(failed(api, portfolio, rows, on_duplicate="last"))] == [3, 3, 5, 6]
    report = stored(api, portfolio, rows, on_duplicate="sum", on_error="skip")
    assert faults(report) == [(4, "out_of_range")] and "row 6" in warned(report)["negative_total"]
    found = [periods(api, portfolio, policy_id)[0] for policy_id in "AC"]
    assert [(each["exposure"], each["amount"]) for each in found] == [(0.75, 700), (1, 0)]


def test_a_volume_has_no_limit_and_is_never_taken_for_days(api):
    columns = {"policy_id": "id", "period": "year", "exposure": "payroll", "amount": "loss"}
    content = "id,year,payroll,loss\nA,2023,365,0\nA,2024,6100000000,2500.5\n"
    assert "`volume`" in failed(api, api.define(columns), content, "ambiguous_exposure_unit")["detail"]
    portfolio = api.define(columns, exposure_kind="volume")
    report = stored(api, portfolio, content)
    assert (report["exposure"], report["warnings"]) == (6_100_000_365, [])
    assert ok(api.get(portfolio))["exposure_kind"] == "volume"
    assert download(api, f"{portfolio}/export").splitlines()[0].endswith(b"id,year,payroll,loss")
    refused(api.post(f"{portfolio}/imports?exposure_unit=days", content=content), 422, "invalid_options")
    ok(api.put(f"{portfolio}/policies/A/periods/2025", json={"exposure": 7e9, "amount": 0}))
    assert stored(api, portfolio, content.replace("2500.5", "2000"))["changes"][0]["field"] == "amount"


@pytest.mark.parametrize("mode", ["merge", "restate", "replace"])
def test_a_file_cannot_lower_a_count_that_holds_a_live_claim(api, portfolio, mode):
    policy = new_business(api, portfolio)
    ok(api.put(f"{policy}/claims/C1", json={"date": "2024-06-10"}))
    report = stored(api, portfolio, file(YEAR), mode=mode)
    assert (list(warned(report)), coefficient(api, policy)) == (["count_below_claims"], ONE_CLAIM)
    stored(api, portfolio, file(YEAR.replace(",0,", ",3,")), mode=mode)
    halves = "A,2024-03-01,2024-05-31,2,family,500\nA,2024-06-01,2025-02-28,0,family,500"
    for _ in range(2):  # two claims move to the first half, and the live one stays with the second
        stored(api, portfolio, file(halves), mode=mode)
        assert counts(api, portfolio, "A") == [2, 1]
    stored(api, portfolio, file(halves.replace(",0,", ",4,")), mode=mode)
    stored(api, portfolio, file(halves.replace(",2,", ",0,")), mode=mode)
    assert counts(api, portfolio, "A") == [0, 4]


def test_a_live_claim_keeps_the_count_of_its_type(api):
    portfolio = api.define({"policy_id": "id", "period": "year", "claims": ["glass", "theft"]})
    ok(api.put(f"{portfolio}/policies/A/claims/C1", json={"period": 2024, "type": "Theft"}))
    stored(api, portfolio, "id,year,glass,theft\nA,2023,0,0\nA,2024,2,0\n")
    stored(api, portfolio, "id,year,glass,theft\nA,2024,0,0\n")
    assert periods(api, portfolio, "A")[1]["claims_by_type"] == {"glass": 2, "theft": 1}


def test_the_report_lists_the_counts_that_a_file_lowers_or_removes(api):
    portfolio = api.define({"policy_id": "id", "period": "year", "claims": "n"})
    stored(api, portfolio, "id,year,n\n" + "".join(f"P{i:03},2023,2\nP{i:03},2024,3\n" for i in range(120)))
    report = stored(api, portfolio, "id,year,n\nP000,2023,1\nP001,2023,4\n")
    assert (report["lowered"], report["removed"], list(warned(report))) == (1, 0, ["claims_lowered"])
    change = {"change": "lowered", "policy_id": "P000", "period": 2023, "field": "claims", "claim_id": None}
    assert report["changes"] == [change | {"before": 2, "after": 1}]
    report = stored(api, portfolio, "id,year,n\nP002,2023,2\n", mode="restate")
    assert (report["removed"], report["changes"][0]["period"]) == (3, 2024)
    report = stored(api, portfolio, "id,year,n\nP003,2023,2\nP003,2024,3\n", mode="replace")
    assert (report["removed"], len(report["changes"])) == (119 * 5 - 1 + 2 - 3, 100)


def test_options_that_cannot_apply_are_refused_before_the_file_is_sent(api, portfolio):
    for route, options in (
        ("imports", {"exposure_basis": "earned"}),
        ("imports", {"layout": "wide"}),
        ("claim-imports", {"mode": "restate"}),
    ):
        assert next(iter(options)) in api.post(f"{portfolio}/{route}", content=file(), params=options).text
    assert ok(api.get("/v1/jobs", params={"portfolio": portfolio.rpartition("/")[2]}))["items"] == []


@pytest.mark.parametrize("mode", ["merge", "restate"])
def test_a_file_that_gives_a_cancelled_policy_new_cover_says_so_once(api, portfolio, mode):
    ok(api.post(f"{new_business(api, portfolio)}/cancellation", json={"from": "2025-03-01"}))
    renewed = file(YEAR, "A,2025-03-01,2026-02-28,0,family,500")
    for text, expected in ((file(YEAR), []), (renewed, ["cover_after_cancellation"]), (renewed, [])):
        assert codes(stored(api, portfolio, text, mode=mode)) == expected


def test_a_file_that_moves_observed_until_back_says_so(api, portfolio):
    for day, expected in (("2025-03-01", []), ("2024-06-30", ["observed_until_moved_back"])):
        assert codes(stored(api, portfolio, file(YEAR), observed_until=day)) == expected
