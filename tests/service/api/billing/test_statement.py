"""The statement of claims history, which another insurer can quote from."""

import pytest

from tests.service import examples
from tests.service.harness import ok, refused
from tests.service.life.book import COLUMNS, ONE_CLAIM, codes, motor, new_business, term

LISTED = {role: name for role, name in COLUMNS.items() if role != "claims"}


def as_newcomer(api, portfolio, statement, **risk):
    asked = {"history": statement["history"], "claims": statement["claims"], **risk}
    return ok(api.post(f"{portfolio}/quotes", json=asked), 201)


@pytest.mark.parametrize("end", ["2025-02-28", None], ids=["closed", "open"])
def test_a_newcomer_is_quoted_from_it_as_the_policy_itself_is_and_can_be_accepted(api, end):
    portfolio = motor(api)
    policy = f"{portfolio}/policies/A"
    periods = [
        {"period": "2022-03-01", **term("2023-02-28", claims=1, billed_coefficient=1.0)},
        {"period": "2023-03-01", **term(end, claims=1)},
    ]
    claim = {"claim_id": "C1", "date": "2024-06-10", "fault_share": 0.5, "cost": 900}
    ok(api.put(policy, json={"periods": periods, "claims": [claim]}))
    statement = ok(api.get(f"{policy}/statement"))
    assert [(x["date"], x["fault_share"]) for x in statement["claims"]] == [("2024-06-10", 0.5)]
    assert (statement["as_of"], statement["terms"]) == ("2025-02-28", ok(api.get(f"{policy}/terms"))["items"])
    own = ok(api.get(f"{policy}/bonus-malus"))
    for insurer in portfolio, motor(api, LISTED, claim_columns={"policy_id": "id", "date": "date"}):
        quote = as_newcomer(api, insurer, statement, factors={"car": "family"})
        assert (quote["period"], quote["coefficient"]) == ("2025-03-01", pytest.approx(own["coefficient"]))
        ok(api.post(f"/v1/quotes/{quote['id']}/acceptance", json={"policy_id": "N"}))


@pytest.mark.parametrize("cancelled", [False, True])
def test_a_customer_who_leaves_in_the_middle_of_a_term_takes_its_claims_and_no_days_to_come(api, cancelled):
    portfolio = motor(api, observed_until="2025-02-28" if cancelled else "2024-09-30")
    policy = new_business(api, portfolio)
    ok(api.put(f"{policy}/claims/C1", json={"date": "2024-10-31"}))
    ok(api.put(f"{policy}/claims/C2", json={"date": "2020-01-01"}))
    if cancelled:
        ok(api.post(f"{policy}/cancellation", json={"from": "2024-11-01"}))
    statement = ok(api.get(f"{policy}/statement"))
    assert (statement["as_of"], statement["cancelled"], codes(statement)) == (
        "2024-10-31",
        cancelled,
        ["unmatched_claims"],
    )
    quote = as_newcomer(api, motor(api), statement, factors={"car": "family"})
    assert (quote["period"], quote["history"][0]["exposure"]) == ("2024-11-01", pytest.approx(245 / 365))
    assert quote["coefficient"] > ONE_CLAIM


def test_it_has_the_terms_that_reach_into_the_years_asked_for(api):
    policy = f"{motor(api)}/policies/A"
    periods = [{"period": f"{year}-03-01", **term(f"{year + 1}-02-28")} for year in range(2018, 2025)]
    ok(api.put(policy, json={"periods": periods, "claims": [{"date": "2019-06-01"}, {"date": "2020-06-01"}]}))
    ok(api.post(f"{policy}/changes", json={"from": "2022-05-01", "factors": {"car": "van"}}))
    five = ok(api.get(f"{policy}/statement"))
    assert (five["history"][0]["period"], len(five["terms"]), len(five["claims"])) == ("2020-03-01", 5, 1)
    ok(api.post(f"{policy}/cancellation", json={"from": "2024-10-01"}))
    two = ok(api.get(f"{policy}/statement?years=2"))
    assert [x["period"] for x in two["history"]] == ["2022-03-01", "2022-05-01", "2023-03-01", "2024-03-01"]
    refused(api.get(f"{policy}/statement?years=0"), 422)
    refused(api.get(f"{policy}B/statement"), 404, "unknown_policy")


def test_numbered_periods_have_one_too(api):
    portfolio = examples.small_portfolio(api)
    ok(api.put(f"{portfolio}/policies/C/claims/C1", json={"period": 2023, "already_counted": True}))
    ok(api.put(f"{portfolio}/policies/C/periods/2024", json=examples.period(exposure=0, usage="business")))
    statement = ok(api.get(f"{portfolio}/policies/C/statement"))
    quote = as_newcomer(api, portfolio, statement, factors={"usage": "business"})
    assert (quote["period"], quote["coefficient"]) == (2024, api.coefficient(portfolio, "C")["coefficient"])
    assert [x["period"] for x in ok(api.get(f"{portfolio}/policies/C/statement?years=1"))["history"]] == [
        2023
    ]
