"""What the service hands the engine: the schedule of models, each level's scale, and a group's members.

The model has a frequency of 0.1 and a hidden variance of 1, so n claims in t years give (1 + n) / (1 + t/10).
"""

import math

import pytest
from pytest import approx

from tests.service.billing import activate, store_claim
from tests.service.harness import ok, refused

MODEL = {"variance": "constant", "sigma2": 1, "beta": {"intercept": math.log(0.1)}}
LIMITS = {"change_limits": [-0.05, 0.2]}
NUMBERED = {"policy_id": "id", "period": "year", "claims": "claims"}
DATED = {"policy_id": "id", "start": "start", "end": "end", "claims": "claims"}
FLEETS = {"groups": {"group_variance": 0.5, "member_variance": 1}}


def steps(*coefficients):
    return {"kind": "steps", "coefficients": coefficients, "start": 0, "claim_free": -1, "first_claim": 1}


def book(api, *models, columns=NUMBERED, **more):
    """A portfolio with a model for each set of further fields. The first is active."""
    portfolio = api.define(columns, **more)
    for fields in models:
        ok(api.post(f"{portfolio}/models", json=MODEL | fields))
    return portfolio


def store(api, portfolio, policy, *periods, **more):
    ok(api.put(f"{portfolio}/policies/{policy}", json={"periods": periods, **more}))


def years(first, *claims):
    return [{"period": year, "claims": count} for year, count in enumerate(claims, first)]


def term(start, end, **fields):
    return {"period": start, "end": end, "claims": 0} | fields


def record(api, portfolio, **request):
    return ok(api.post(f"{portfolio}/quotes", json=request))


def codes(answer):
    return {each["code"] for each in answer["warnings"]}


def recomputes(api, quote_id):
    return ok(api.get(f"/v1/quotes/{quote_id}/recomputation"))["matches"]


@pytest.fixture
def switched(api):
    """Model 1 has no rules, and charged 1 / 1.5 for 2024. Model 2 has limits from 2025."""
    portfolio = book(api, {}, {"rules": LIMITS}, {"rules": LIMITS})
    store(api, portfolio, "A", *years(2019, 0, 0, 0, 0, 0, 1))
    activate(api, portfolio, 2, 2025)
    return portfolio


AS_CHARGED, AS_REPLAYED = 1.2 / 1.5, 1.2 * 0.95**5


def test_a_new_limit_starts_from_what_the_old_model_charged_unless_another_model_is_named(api, switched):
    for named, expected in ((None, AS_CHARGED), (2, AS_CHARGED), (3, AS_REPLAYED)):
        asked = {"model_version": named} if named else {}
        quote = record(api, switched, policy_id="A", **asked)
        (row,) = api.renew(switched, **asked)[1].to_dicts()
        for answer in (quote, row, api.coefficient(switched, "A", **asked)):
            assert (answer["previous_coefficient"], answer["coefficient"]) == approx(
                (expected / 1.2, expected)
            )
        assert recomputes(api, quote["id"])


@pytest.mark.both_databases
def test_a_recomputation_and_a_revision_use_the_schedule_as_it_was(api, switched):
    quoted = record(api, switched, policy_id="A", base_premium=100)["id"]
    renewed = api.renew(switched, record=True)[1]["quote_id"].item()
    assert "history_rerated" in codes(activate(api, switched, 3))
    assert api.coefficient(switched, "A")["coefficient"] == approx(AS_REPLAYED)
    ok(api.patch(f"{switched}/policies/A/periods/2024", json={"claims": 0}))
    for quote_id in (quoted, renewed):
        assert recomputes(api, quote_id)
        revised = ok(api.get(f"/v1/quotes/{quote_id}/revision"))["quote"]
        assert (revised["model_version"], revised["coefficient"]) == (2, approx(0.95 / 1.5))


@pytest.mark.both_databases
def test_a_recorded_renewal_of_a_fleet_under_limits_recomputes_once_its_members_have_changed(api):
    portfolio = book(
        api, FLEETS | {"rules": {"change_limits": [-0.5, 0.5]}}, columns=NUMBERED | {"group": "g"}
    )
    for policy, claims in (("A", (0, 0)), ("B", (1, 3))):
        store(api, portfolio, policy, *(row | {"group": "F"} for row in years(2023, *claims)))
    rows = api.renew(portfolio, record=True)[1].sort("policy_id").to_dicts()
    # 2024 solves 1.1 y + 0.05 z = 1 and 0.05 y + 1.1 z = 0.5, for one's own claims and the other's.
    own, other = 1.075 / 1.2075, 0.5 / 1.2075
    charged = 1 - 0.1 * own + 0.9 * other, 1.5  # B's 1.76 was held by the limit
    assert [row["previous_coefficient"] for row in rows] == approx(charged)
    assert [row["coefficient"] for row in rows] == approx([1.5 * each for each in charged])
    ok(api.delete(f"{portfolio}/policies/B"))
    assert all(recomputes(api, row["quote_id"]) for row in rows)


@pytest.mark.both_databases
def test_a_level_is_read_on_its_own_scale_by_quotes_renewals_trials_and_impact_reports(api):
    """Level 1 was 1.00 and is now 0.60. The policy enters at level 3, and its claim takes it to level 4."""
    new = {"scale": steps(0.5, 0.6, 0.8, 1.0, 1.3) | {"further_claims": 1}}
    portfolio = book(api, {"rules": {"scale": steps(0.8, 1.0, 1.5) | {"further_claims": 1}}}, {"rules": new})
    store(api, portfolio, "A", {"period": 2024, "claims": 1, "billed_level": "1"})
    for rules, mean in ((new, 1.3), (LIMITS, 1.2)):
        trial = api.succeeded(api.post(f"{portfolio}/models/1/rule-trials", json={"rules": rules}))["result"]
        assert (trial["steps"][-1]["mean_coefficient"], trial["changes"]["maximum"]) == approx(
            (mean, mean - 1)
        )
    (mover,) = api.succeeded(api.post(f"{portfolio}/models/2/impact", json={}))["result"]["largest_decreases"]
    assert (mover["coefficient_before"], mover["coefficient_after"]) == (1.5, 1.3)
    for start in (2025, None):
        activate(api, portfolio, 2, start)
        quote, (row,) = api.coefficient(portfolio, "A"), api.renew(portfolio, record=True)[1].to_dicts()
        assert [(each["level"], each["coefficient"]) for each in (quote, row)] == [("4", 1.3)] * 2
        assert "entered_scale" in codes(quote) and recomputes(api, row["quote_id"])
        assert api.renew(portfolio)[1]["coefficient"].item() == 1.3


def test_a_level_from_the_scales_start_says_when_it_is_not_the_billed_one(api):
    portfolio = book(api, {"rules": {"scale": "french"}}, {})
    store(api, portfolio, "new", *years(2024, 0))
    store(api, portfolio, "old", {"period": 2024, "claims": 0, "billed_coefficient": 0.68})
    new, old = (ok(api.get(f"{portfolio}/policies/{policy}/scales/french")) for policy in ("new", "old"))
    assert (new["level"], new["warnings"], old["level"], old["refer"]) == ("0.95", [], "0.95", False)
    (note,) = old["warnings"]
    assert note["code"] == "not_the_billed_level" and "level 0.64" in note["message"]
    activate(api, portfolio, 2)
    assert ok(api.get(f"{portfolio}/policies/old/scales/french"))["warnings"] == []


def test_a_newcomer_with_claims_gets_the_quote_that_they_get_once_stored(api):
    fields = {"counted": {"minimum_fault": 0.5}, "rules": {"change_limits": [-0.1, 2]}}
    portfolio = book(api, fields, columns=DATED, observed_until="2024-12-31")
    history = [term("2024-01-01", "2024-12-31", claims=2, billed_coefficient=0.8)]
    claims = [{"claim_id": f"C{fault}", "date": "2024-05-01", "fault_share": fault} for fault in (0, 1)]
    sent = record(api, portfolio, history=history, claims=claims)
    assert (sent["coefficient"], sent["previous_coefficient"]) == (approx(2 / 1.1), 0.8)
    assert [(each["claim_id"], each["reason"]) for each in sent["claims_left_out"]] == [
        ("C0", "not_at_fault")
    ]
    assert recomputes(api, sent["id"])
    store(api, portfolio, "A", *history, claims=claims)
    stored = record(api, portfolio, policy_id="A")
    assert {name for name in sent if sent[name] != stored[name]} <= {"id", "policy_id", "created_at"}
    refused(api.post(f"{portfolio}/quotes", json={"policy_id": "A", "claims": claims}), 422)


def test_a_fleet_vehicles_quote_stays_when_observed_until_reaches_its_renewal_day(api):
    portfolio = book(api, FLEETS, columns=DATED | {"group": "g"}, observed_until="2025-06-30")
    store(api, portfolio, "A", term("2024-07-01", "2025-06-30", group="F"))
    store(api, portfolio, "B", term("2025-01-01", "2025-12-31", group="F"))
    store_claim(api, portfolio, "B", "C1", date="2025-03-01")
    other = 0.1 * 181 / 365  # B's expected claims before 1 July
    determinant = 1.1 * (1 + other) - 0.25 * 0.1 * other
    expected = 1 - 0.1 * (1 + 0.75 * other) / determinant + (1 - other) * 0.5 / determinant
    for day in ("2025-06-30", "2025-07-01", "2025-12-31"):
        ok(api.patch(portfolio, json={"observed_until": day}))
        assert api.coefficient(portfolio, "A", period="2025-07-01")["coefficient"] == approx(expected)


def test_next_renewal_comes_true_for_terms_of_six_months(api):
    portfolio = book(api, {"rules": {"scale": "french"}}, columns=DATED, observed_until="2024-06-30")
    first = term("2024-01-01", "2024-06-30", claims=1)
    store(api, portfolio, "A", first)
    quote = record(api, portfolio, policy_id="A")
    assert (quote["coefficient"], "coefficient_kept" in codes(quote)) == (1, True)
    assert quote["next_renewal"][0] == {"claims": 0, "coefficient": 1.25, "period": "2025-01-01"}
    store(api, portfolio, "A", first, term("2024-07-01", "2024-12-31", billed_level=quote["level"]))
    ok(api.patch(portfolio, json={"observed_until": "2024-12-31"}))
    assert api.coefficient(portfolio, "A")["coefficient"] == 1.25


@pytest.mark.parametrize("rules", [None, {"lookback_years": 1}])
@pytest.mark.parametrize("is_dated", [False, True])
def test_a_newcomer_with_no_history_and_no_period_gets_the_groups_coefficient(api, is_dated, rules):
    more = {"observed_until": "2024-12-31"} if is_dated else {}
    columns = (DATED if is_dated else NUMBERED) | {"group": "g"}
    portfolio = book(api, FLEETS | {"rules": rules}, columns=columns, **more)
    period = term("2024-01-01", "2024-12-31") if is_dated else {"period": 2024}
    store(api, portfolio, "A", period | {"claims": 1, "group": "F"})
    group, newcomer = ok(api.get(f"{portfolio}/groups/F/bonus-malus")), record(api, portfolio, group="F")
    assert (group["coefficient"], newcomer["coefficient"]) == approx([1 + 0.9 * 0.5 / 1.1] * 2)
    assert recomputes(api, newcomer["id"])
