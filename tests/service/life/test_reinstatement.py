"""Undoing a cancellation, and the values that the audit trail keeps of each write."""

import pytest

from tests.service import examples
from tests.service.harness import ok, refused
from tests.service.life.book import COLUMNS, codes, motor, new_business, term
from tests.service.operations.tools import everything, name_of

LISTED = {role: name for role, name in COLUMNS.items() if role != "claims"}


@pytest.mark.parametrize(
    ("columns", "more", "fields"),
    [
        (COLUMNS, {}, {}),
        (LISTED, {"claim_columns": {"policy_id": "id", "date": "date"}}, {}),
        (
            COLUMNS | {"amount": "paid", "exposure": "pay"},
            {"exposure_kind": "volume"},
            {"amount": 0, "exposure": 730},
        ),
    ],
    ids=["counts", "listed claims", "amounts and a volume"],
)
def test_a_reinstated_policy_is_as_it_was_before_its_cancellation(api, columns, more, fields):
    portfolio = api.define(columns, {"car": "categorical"}, observed_until="2025-02-28", **more)
    policy = new_business(api, portfolio, term_end="2025-02-28", billed_coefficient=0.9, **fields)
    for claim_id, date in (("C1", "2024-05-05"), ("C2", "2024-12-05")):
        ok(api.put(f"{policy}/claims/{claim_id}", json={"date": date, "cost": 100}))
    before = ok(api.get(policy))
    refused(api.post(f"{policy}/reinstatement"), 409, "not_cancelled")
    assert ok(api.post(f"{policy}/cancellation", json={"from": "2024-10-01"}))["periods"][0]["claims"] == 1
    for _ in range(2):
        answer = ok(api.post(f"{policy}/reinstatement", json={}, headers={"Idempotency-Key": policy}))
        assert answer == before | {"warnings": []}


def test_a_numbered_period_or_one_with_no_term_end_only_loses_its_mark(api):
    policy = f"{examples.small_portfolio(api)}/policies/C"
    (cancelled,) = ok(api.post(f"{policy}/cancellation", json={"from": 2023}))["periods"]
    assert [each | {"cancelled": True} for each in ok(api.post(f"{policy}/reinstatement"))["periods"]] == [
        cancelled
    ]
    policy = new_business(api, motor(api), end="2024-09-30", cancelled=True)
    answer = ok(api.post(f"{policy}/reinstatement"))
    assert (codes(answer), answer["periods"][0]["end"]) == (["no_term_end"], "2024-09-30")
    refused(api.post(f"{policy}B/reinstatement"), 404, "unknown_policy")


def test_the_trail_alone_rebuilds_a_policy_after_each_write_until_it_is_erased(api):
    portfolio = motor(api)
    policy, about = f"{portfolio}/policies/A", {"portfolio": name_of(portfolio)}
    twins = [{"date": "2024-04-04"}] * 2
    writes = [
        ("PUT", "", {"periods": [{"period": "2024-03-01", **term(claims=2)}], "claims": twins}),
        ("PUT", "/claims/C1", {"date": "2024-10-05", "cost": 4321.5}),
        ("PATCH", "/claims/C1", {"cost": 900}),
        ("POST", "/changes", {"from": "2024-09-01", "factors": {"car": "sport"}}),
        ("PATCH", "/periods/2024-09-01", {"base_premium": 800}),
        ("POST", "/cancellation", {"from": "2024-10-01"}),
        ("POST", "/reinstatement", {}),
        ("DELETE", "/claims/C1", None),
        ("DELETE", "/periods/2024-09-01", None),
        ("DELETE", "", None),
    ]
    rebuilt = {"periods": [], "claims": []}
    for method, path, body in writes:
        ok(api.request(method, policy + path, json=body))
        detail = everything(api, "/v1/audit", **about)[0]["detail"]
        assert detail["before"] != detail["after"]
        for name, rows in rebuilt.items():
            for row in detail["before"][name]:
                rows.remove(row)
            rows += detail["after"][name]
            assert sorted(rows, key=str) == sorted(api.get(policy).json().get(name, []), key=str), path
    assert "4321.5" in str(everything(api, "/v1/audit", **about))
    ok(api.post(f"{policy}/erasure"))
    assert [
        x for x in ("4321.5", "sport", "C1") if x in str(everything(api, "/v1/audit", **about)[:-3])
    ] == []
