"""One life, sent as live calls, as one PUT and as files, is one policy with one quote."""

from pytest import approx

from tests.service.harness import ok
from tests.service.life.book import COLUMNS, column, motor, term

ROLES = {role: role for role in ("term_end", "external", "billed_coefficient")}
CLAIM_ROLES = {role: role for role in ("claim_id", "date", "reported", "accident_id", "waived")}
CLAIMS = [
    {"claim_id": "C1", "date": "2023-07-14", "waived": True},
    {"claim_id": "C2", "date": "2024-10-05", "reported": "2024-11-01", "accident_id": "X"},
    {"claim_id": "C3", "date": "2025-01-15"},  # after the last day observed
]
PERIODS_FILE = """id,start,end,term_end,external,billed_coefficient,claims,car,premium
A,2023-03-01,2024-02-29,,true,,2,family,500
A,2024-03-01,2024-05-31,2025-02-28,false,0.95,0,family,500
A,2024-06-01,2024-08-31,2025-02-28,false,0.95,0,van,600
A,2024-09-01,2025-02-28,2025-02-28,false,0.95,2,sport,600
"""
CLAIMS_FILE = """id,claim_id,date,reported,accident_id,waived
A,C1,2023-07-14,,,true
A,C2,2024-10-05,2024-11-01,X,false
A,C3,2025-01-15,,,false
"""


def as_calls(api, portfolio):
    policy = f"{portfolio}/policies/A"
    first, late, last = (
        {name: value for name, value in each.items() if name != "claim_id"} for each in CLAIMS
    )
    ok(api.put(f"{policy}/claims/C2", json=late))
    ok(api.put(f"{policy}/periods/2024-03-01", json=term(billed_coefficient=0.95)))
    ok(api.post(f"{policy}/changes", json={"from": "2024-09-01", "factors": {"car": "sport"}}))
    ok(api.put(f"{policy}/periods/2023-03-01", json=term("2024-02-29", 2, external=True)))
    ok(api.put(f"{policy}/claims/C1", json=first | {"already_counted": True}))
    ok(api.put(f"{policy}/claims/C3", json=last))
    ok(
        api.post(
            f"{policy}/changes", json={"from": "2024-06-01", "factors": {"car": "van"}, "base_premium": 600}
        )
    )


def as_one_put(api, portfolio):
    same = {"term_end": "2025-02-28", "billed_coefficient": 0.95}
    periods = [
        {"period": "2023-03-01", **term("2024-02-29", 2, external=True)},
        {"period": "2024-03-01", **term("2024-05-31", **same)},
        {"period": "2024-06-01", **term("2024-08-31", car="van", base_premium=600, **same)},
        {"period": "2024-09-01", **term(car="sport", base_premium=600, **same)},
    ]
    ok(api.put(f"{portfolio}/policies/A", json={"periods": periods, "claims": CLAIMS}))


def as_files(api, portfolio):
    api.upload(portfolio, PERIODS_FILE)
    api.succeeded(api.post(f"{portfolio}/claim-imports", content=CLAIMS_FILE))


def test_calls_one_put_and_files_give_the_same_policy_and_quote(api):
    found = []
    for send in (as_calls, as_one_put, as_files):
        portfolio = motor(api, COLUMNS | ROLES, "2024-12-31", claim_columns={"policy_id": "id"} | CLAIM_ROLES)
        send(api, portfolio)
        policy, quote = (
            ok(api.get(f"{portfolio}/policies/A")),
            ok(api.post(f"{portfolio}/quotes", json={"policy_id": "A"})),
        )
        numbers = [*(period.pop("exposure") for period in policy["periods"]), quote["coefficient"]]
        found.append((policy, approx(numbers, rel=1e-12), quote["premium"], quote["claims_left_out"]))
        assert (policy, numbers, quote["premium"], quote["claims_left_out"]) == found[0]
        assert (column(policy, "claims"), quote["period"], quote["refer"]) == (
            [2, 0, 0, 2],
            "2025-03-01",
            False,
        )
        assert [each["claims"] for each in quote["history"]] == [1, 0, 0, 2]
