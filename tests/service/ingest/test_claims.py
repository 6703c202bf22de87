"""Claims as a file of their own, and one at a time."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from pytest import approx

from tests.service.examples import (
    CLAIM_FREE,
    COLUMNS,
    FACTORS,
    HISTORY,
    ONE_CLAIM,
    PARAMETERS,
    period,
    small_portfolio,
)
from tests.service.harness import ok, refused
from tests.service.ingest.client import (
    counts,
    download,
    failed,
    faults,
    held,
    send,
    stored,
    stored_claims,
    warned,
)

pytestmark = pytest.mark.both_databases

COUNTED = {role: column for role, column in COLUMNS.items() if role != "claims"}
ANONYMOUS = {"policy_id": "policy", "date": "day", "cost": "cost"}
NAMED = ANONYMOUS | {"claim_id": "claim"}
HEADER = "policy,claim,day,cost\n"
CLAIMS = HEADER + "B,1,2023-03-01,100\nC,2,2023-05-01,250.5\nC,3,2023-05-01,250.5\n"


def define(api, columns=COUNTED, roles=NAMED):
    stored(api, portfolio := api.define(columns, FACTORS, claim_columns=roles), HISTORY)
    return portfolio


def listed(api, portfolio, **wanted):
    return ok(api.get(f"{portfolio}/claims", params=wanted))["items"]


@pytest.mark.parametrize("roles", [NAMED, ANONYMOUS], ids=["named", "anonymous"])
def test_a_file_of_claims_gives_the_counts_however_often_it_is_sent(api, roles):
    portfolio = api.define(COUNTED, FACTORS, claim_columns=roles)
    assert list(warned(stored(api, portfolio, HISTORY))) == ["no_claims_yet"]
    for replaced in (0, 3):
        result = stored_claims(api, portfolio, CLAIMS)
        assert (result["claims"], result["replaced"], result["warnings"]) == (3, replaced, [])
        assert [counts(api, portfolio, policy) for policy in "ABC"] == [[0], [1], [0, 2]]
    assert stored(api, portfolio, HISTORY, mode="replace")["claims"] == 3
    ok(api.post(f"{portfolio}/models", json=PARAMETERS))
    assert api.coefficient(portfolio, "B")["coefficient"] == approx(ONE_CLAIM)


def test_claims_with_no_id_replace_those_of_the_periods_that_they_mention(api):
    stored_claims(api, portfolio := define(api, roles=ANONYMOUS), CLAIMS)
    assert stored_claims(api, portfolio, HEADER + "C,,2023-12-31,7\n")["replaced"] == 2
    assert [counts(api, portfolio, policy) for policy in "BC"] == [[1], [0, 1]]
    stored_claims(api, portfolio, HEADER + "C,,2023-12-31,7\n", mode="append")
    assert counts(api, portfolio, "C") == [0, 2]
    stored_claims(api, portfolio, HEADER + "C,,2022-01-01,7\n", mode="replace")
    assert [counts(api, portfolio, policy) for policy in "BC"] == [[0], [1, 0]]


def test_rejected_claims_with_no_id_cannot_replace_the_good_ones(api):
    portfolio = define(api, roles=ANONYMOUS)
    job = send(api, portfolio, CLAIMS + "C,,2023-06-01,oops\n", "claim-imports", on_error="skip")
    mended = download(api, f"/v1/jobs/{job['id']}/rejected").replace(b"oops", b"9")
    assert "`mode=append`" in failed(api, portfolio, mended, "mode_needed", "claim-imports")["detail"]
    stored_claims(api, portfolio, mended, mode="append")
    assert counts(api, portfolio, "C") == [0, 3]


def test_a_later_file_corrects_a_claim_by_its_id(api):
    stored_claims(api, portfolio := define(api), CLAIMS)
    result = stored_claims(api, portfolio, HEADER + "A,1,2023-03-01,100\nC,2,2022-05-01,300\n")
    assert list(warned(result)) == ["claims_moved"]
    assert [counts(api, portfolio, policy) for policy in "ABC"] == [[1], [0], [1, 1]]


def test_a_claim_that_matches_no_period_is_reported_and_counts_once_it_has_one(api):
    result = stored_claims(api, portfolio := define(api), CLAIMS + "B,4,2024-01-01,5\nZ,5,2023-01-01,5\n")
    assert [(claim["claim_id"], claim["period"]) for claim in result["unmatched_claims"]] == [
        ("4", 2024),
        ("5", 2023),
    ]
    assert (result["unmatched"], list(warned(result))) == (2, ["unmatched_claims"])
    assert [claim["claim_id"] for claim in listed(api, portfolio, matched=False)] == ["4", "5"]
    assert stored(api, portfolio, "policy,year,exposure,usage\nZ,2023,1,private\n")["claims"] == 1
    assert ok(api.put(f"{portfolio}/policies/B/periods/2024", json=period(None)))["claims"] == 1
    assert listed(api, portfolio, matched=False) == []


def test_counts_that_disagree_with_the_claims_column_are_reported_and_the_column_is_used(api):
    result = stored_claims(api, portfolio := define(api, COLUMNS), CLAIMS.replace("B,1", "A,1"))
    assert result["disagreements"] == [
        {"policy_id": "A", "period": 2023, "claims": 0, "listed_claims": 1},
        {"policy_id": "B", "period": 2023, "claims": 1, "listed_claims": 0},
    ]
    assert "In 2 period(s)" in warned(result)["counts_disagree"]
    assert [counts(api, portfolio, policy) for policy in "AB"] == [[0], [1]]


@pytest.mark.parametrize("mode", ["merge", "replace"])
def test_a_failed_or_dry_import_of_claims_leaves_all_as_it_was(api, mode):
    stored_claims(api, portfolio := define(api), CLAIMS)
    ok(api.put(f"{portfolio}/policies/A/periods/2024", json=period(None, exposure=0)))
    before, good = held(api, portfolio), HEADER + "A,7,2023-01-01,1\nB,1,2023-01-01,1\n"
    for row, expected in [
        ("A,8,2024-01-01,1", [(4, "claims_without_exposure")]),
        ("A,7,2023-01-01,2", [(2, "duplicate"), (4, "duplicate")]),
    ]:
        assert faults(failed(api, portfolio, good + row, route="claim-imports", mode=mode)) == expected
    dry = stored_claims(api, portfolio, good, mode=mode, dry_run=True)
    assert held(api, portfolio) == before
    assert dry == stored_claims(api, portfolio, good, mode=mode) | {"dry_run": True}


def test_a_claims_detail_is_kept(api):
    portfolio = define(api, roles=NAMED | {"type": "type", "fault_share": "fault", "severe": "severe"})
    stored_claims(
        api, portfolio, "policy;claim;day;cost;type;fault;severe\nB;a/1;31/03/2023;1 299,50 €;Vol;50%;oui\n"
    )
    details = {"date": "2023-03-31", "type": "Vol", "cost": 1299.5, "fault_share": 0.5, "severe": True}
    claim = {"policy_id": "B", "claim_id": "a/1", "period": 2023, "matched": True, **details}
    claim |= {"reported": None, "accident_id": None, "waived": False}
    assert ok(api.get(f"{portfolio}/policies/B/claims/a%2F1")) == claim
    assert ok(
        api.put(f"{portfolio}/policies/B/claims/a%2F1", json=details | {"type": " VOL"}), 200
    ) == claim | {"warnings": []}
    assert listed(api, portfolio, policy_id="B") == [claim]


def test_claims_are_listed_a_page_at_a_time(api):
    stored_claims(api, portfolio := define(api), CLAIMS)
    first = ok(api.get(f"{portfolio}/claims?limit=2"))
    rest = listed(api, portfolio, cursor=first["next_cursor"])
    assert [claim["claim_id"] for claim in first["items"] + rest] == ["1", "2", "3"]


@pytest.mark.parametrize("columns", [COLUMNS, COUNTED], ids=["column", "counted"])
def test_a_live_claim_counts_once_shows_at_once_and_can_be_withdrawn(api, columns):
    portfolio = define(api, columns, None)
    ok(api.post(f"{portfolio}/models", json=PARAMETERS))
    claim = f"{portfolio}/policies/A/claims/X1"
    for status, body in [
        (201, {"date": "2023-04-01"}),
        (200, {"date": "2023-04-01"}),
        (200, {"period": 2023, "cost": 9}),
    ]:
        ok(api.put(claim, json=body), status)
        assert api.coefficient(portfolio, "A")["coefficient"] == approx(ONE_CLAIM)
    ok(api.delete(claim), 204)
    assert api.coefficient(portfolio, "A")["coefficient"] == approx(CLAIM_FREE)
    refused(api.delete(claim), 404, "unknown_claim")
    assert counts(api, portfolio, "A") == [0]


def test_a_corrected_claim_moves_between_the_counts_of_a_claims_column(api):
    portfolio = small_portfolio(api)
    for year, expected, warnings in [
        (2023, [0, 3], ["count_raised"]),  # the file's two claims are known only as a count
        (2022, [1, 2], []),
        (2030, [0, 2], ["unmatched_claims"]),
        (2023, [0, 3], []),
    ]:
        claim = ok(api.put(f"{portfolio}/policies/C/claims/X1", json={"period": year}))
        assert (counts(api, portfolio, "C"), claim["matched"]) == (expected, year != 2030)
        assert list(warned(claim)) == warnings


def test_a_withdrawal_never_lowers_a_count_below_the_claims_that_stay(api):
    stored_claims(api, portfolio := define(api, COLUMNS), CLAIMS + "B,4,2023-06-01,5\n")
    for claim, expected in [(4, [1]), (1, [0])]:
        ok(api.delete(f"{portfolio}/policies/B/claims/{claim}"), 204)
        assert counts(api, portfolio, "B") == expected


def test_an_import_that_would_overwrite_a_live_claims_count_keeps_it_and_says_so(api):
    ok(api.put(f"{(portfolio := small_portfolio(api))}/policies/A/claims/X1", json={"period": 2023}))
    assert stored(api, portfolio, HISTORY.replace("A,2023,0", "A,2023,1"))["warnings"] == []
    assert "'A' counts 1 in 2023, not 0" in warned(stored(api, portfolio, HISTORY))["count_below_claims"]
    assert counts(api, portfolio, "A")[0] == 1


def test_a_live_claim_raises_the_count_of_its_type(api):
    portfolio = api.define({"policy_id": "id", "claims": ["glass", "theft"]})
    stored(api, portfolio, "id,glass,theft\nA,1,0\n")
    claim = f"{portfolio}/policies/A/claims/X1"
    for kind, expected in [("Glass", {"glass": 2, "theft": 0}), ("theft", {"glass": 1, "theft": 1})]:
        ok(api.put(claim, json={"date": "2023-01-01", "type": kind}))
        (row,) = ok(api.get(f"{portfolio}/policies/A"))["periods"]
        assert (row["claims"], row["claims_by_type"]) == (2, expected)
    assert "glass, theft" in refused(
        api.put(claim, json={"period": 1, "type": "fire"}), 422, "unknown_claim_type"
    )


@pytest.mark.parametrize("columns", [COLUMNS, COUNTED], ids=["column", "counted"])
def test_claims_sent_at_the_same_time_each_count_once(api, columns):
    portfolio = define(api, columns)
    with ThreadPoolExecutor(8) as pool:
        answers = pool.map(
            lambda i: api.put(f"{portfolio}/policies/A/claims/X{i % 6}", json={"period": 2023}), range(24)
        )
    assert sorted(answer.status_code for answer in answers) == [200] * 18 + [201] * 6
    assert counts(api, portfolio, "A") == [6]


def test_a_claim_that_cannot_be_right_is_refused_and_changes_nothing(api):
    stored_claims(api, portfolio := define(api), CLAIMS)
    ok(api.put(f"{portfolio}/policies/A/periods/2024", json=period(None, exposure=0)))
    before, claims = held(api, portfolio), f"{portfolio}/policies/A/claims"
    assert "'B'" in refused(api.put(f"{claims}/1", json={"period": 2023}), 409, "claim_of_another_policy")
    refused(api.delete(f"{claims}/1"), 404, "unknown_claim")
    refused(api.put(f"{claims}/9", json={"period": 2024}), 422, "claims_without_exposure")
    refused(api.put(f"{claims}/9", json={"period": "2023-01-01"}), 422, "invalid_period")
    for body in (
        {},
        {"date": "01/02/2023"},
        {"period": 2023, "cost": -1},
        {"period": 2023, "fault_share": 50},
    ):
        refused(api.put(f"{claims}/9", json=body), 422)
    assert held(api, portfolio) == before
