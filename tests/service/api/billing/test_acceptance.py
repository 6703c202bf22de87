"""A recorded quote's status, decisions on it, and its acceptance."""

import pytest
from pytest import approx

from tests.service.api.billing.offers import FRENCH, LIMITS, Desk
from tests.service.harness import ok, refused
from tests.service.life.book import CLAIM_FREE, COLUMNS, MODEL, ONE_CLAIM, A, E, codes, column, term

YEARS = {"policy_id": "id", "period": "year", "claims": "n", "exposure": "years", "base_premium": "premium"}


@pytest.mark.both_databases
def test_a_status_follows_the_term_and_the_list_follows_the_status(api):
    desk = Desk(api)
    first, second, inside = desk.quote(), desk.quote(), desk.quote(period="2024-09-01")

    def listed(**wanted):
        return [each["id"] for each in ok(api.get(f"{desk.portfolio}/quotes", params=wanted))["items"]]

    assert ok(desk.decide(second, "decline"))["status"] == "declined"
    assert listed(status="declined") == [second["id"]]
    refused(desk.accept(second), 409, "quote_declined")
    ok(desk.decide(second, "approve"))
    accepted = ok(desk.accept(second))
    assert (accepted["end"], accepted["premium"], accepted["quote_id"]) == (
        "2026-02-28",
        464.39,
        second["id"],
    )
    assert ok(desk.accept(second)) == accepted
    assert [listed(status=x) for x in ("superseded", "accepted", "referred")] == [
        [x["id"]] for x in (first, second, inside)
    ]
    assert listed(**{"from": "2025-03-01"}) == [second["id"], first["id"]]
    assert listed(to="2025-02-28") == [inside["id"]]
    refused(api.get(f"{desk.portfolio}/quotes", params={"from": 2025}), 422)
    refused(desk.decide(first, "approve"), 409, "quote_superseded")
    refused(desk.decide(second, "decline"), 409, "quote_accepted")
    refused(desk.accept(first), 409, "term_already_billed")
    refused(desk.accept(first, replace=True), 409, "quote_superseded")
    ok(api.post(f"{desk.policy}/cancellation", json={"from": "2025-02-01"}))
    assert desk.status(second) == "approved, stale"
    refused(desk.accept(second, allow_stale=True), 409, "quote_stale")
    ok(api.post(f"{desk.policy}/reinstatement", json={}))
    assert ok(desk.accept(second)) == accepted


def test_a_day_that_begins_no_term_is_refused(api):
    desk = Desk(api)
    refused(desk.accept(desk.quote(period="2024-09-01"), after_gap=True), 422, "not_a_renewal")
    later = desk.quote(period="2026-03-01")
    assert "2025-03-01" in refused(desk.accept(later), 422, "not_a_renewal")
    refused(desk.accept(later, after_gap=True, end="2026-02-28"), 422, "invalid_end")
    assert ok(desk.accept(later, after_gap=True, end="2026-08-31"))["end"] == "2026-08-31"
    assert "correction" in refused(
        desk.accept(desk.quote(period="2025-03-01"), replace=True), 409, "term_already_billed"
    )


def test_a_billed_term_is_quoted_anew_and_replace_takes_the_new_risk(api):
    desk = Desk(api)
    old = desk.renew()
    new = desk.quote(factors={"car": "sport"}, base_premium=800)
    assert (new["billed_coefficient"], codes(new)) == (old["coefficient"], ["term_already_billed"])
    (row,) = api.renew(desk.portfolio, **{"from": "2025-03-01", "to": "2025-03-01"})[1].rows(named=True)
    assert (row["billed_coefficient"], row["warnings"][:19]) == (old["coefficient"], "term_already_billed")
    assert ok(desk.accept(new, replace=True))["premium"] == new["premium"]
    assert desk.status(old) == "superseded"
    assert column(ok(api.get(desk.policy)), "factors") == [{"car": "family"}, {"car": "sport"}]


def test_a_claim_makes_an_offer_stale_and_time_or_a_new_model_do_not(api):
    desk = Desk(api)
    ok(api.patch(desk.portfolio, json={"observed_until": "2025-01-15"}))
    offer = desk.quote()
    ok(api.patch(desk.portfolio, json={"observed_until": "2025-02-28"}))
    ok(
        api.post(
            f"{desk.portfolio}/models?activate=true",
            json={"variance": "constant", "sigma2": 3, "beta": {"intercept": -1}},
        )
    )
    assert desk.status(offer) == "offered"
    desk.claim()
    assert desk.status(offer) == "offered, stale"
    revised = desk.read(offer, "revision")["quote"]
    assert desk.accept(offer).json()["revised"] == {
        x: revised.get(x) for x in ("coefficient", "level", "premium")
    }
    ok(api.delete(desk.policy), 204)
    assert "deleted" in refused(desk.accept(offer, allow_stale=True), 409, "quote_stale")


def test_a_change_after_the_offer_is_not_undone_in_silence(api):
    desk = Desk(api, FRENCH)
    offer = desk.quote()
    ok(api.post(f"{desk.policy}/changes", json={"from": "2025-02-01", "factors": {"car": "van"}}))
    assert codes(ok(desk.accept(offer))) == ["term_as_quoted"]


def test_a_numbered_term_has_no_exposure_yet(api):
    desk = Desk(api, LIMITS, YEARS, {"exposure": 0.9})
    offer = desk.quote()
    ok(api.patch(f"{desk.policy}/periods/2024", json={"exposure": 1}))
    assert desk.status(offer) == "offered"
    refused(desk.accept(offer, end="2025-12-31"), 422, "not_dated")
    assert ok(desk.accept(offer))["period"] == 2025
    assert column(ok(api.get(desk.policy)), "exposure") == [1, 0]
    api.upload(desk.portfolio, "id,year,n,years,premium,car\nA,2025,1,1,500,family\n")
    assert desk.terms("source") == ["replayed", "accepted"]
    assert desk.next()["coefficient"] == approx(1.25 * offer["coefficient"])
    refused(desk.accept(desk.quote(history=[], factors={"car": "van"}), policy_id="N"), 422, "period_needed")


def test_an_open_period_is_cut_and_its_last_part_stays_open(api):
    desk = Desk(api, first={"end": None})
    desk.claim(date="2025-06-01")
    ok(api.patch(desk.portfolio, json={"observed_until": "2026-02-28"}))
    offer = desk.renew("2027-03-01")
    policy = ok(api.get(desk.policy))
    assert column(policy, "end") == ["2025-02-28", "2026-02-28", "9999-12-31"]
    assert column(policy, "claims") == [0, 1, 0]
    assert desk.terms("source") == ["replayed", "replayed", "accepted", "replayed"]
    assert desk.terms("coefficient")[:3] == approx([1, CLAIM_FREE, offer["coefficient"]])


def test_a_volume_is_the_quoted_one_or_else_the_last(api):
    desk = Desk(api, columns=COLUMNS | {"exposure": "pay"}, first={"exposure": 40}, exposure_kind="volume")
    desk.renew("2026-02-28")
    desk.renew(exposure=55)
    assert column(ok(api.get(desk.policy)), "exposure") == [40, 40, 55]


@pytest.mark.both_databases
def test_a_newcomer_is_stored_as_rated_and_is_reached_by_an_erasure(api):
    counted = {role: name for role, name in COLUMNS.items() if role != "claims"}
    desk = Desk(api, LIMITS, counted, claim_columns={"policy_id": "id", "date": "date"})
    history = [{"period": "2024-03-01", "end": "2025-02-28", "claims": 2}]
    offer = desk.quote(
        history=history,
        claims=[{"claim_id": "K", "date": "2024-05-01"}],
        factors={"car": "FAMILY"},
        base_premium=500,
    )
    ok(desk.decide(offer, "approve", reason="Ms Example's papers were seen"))
    refused(desk.accept(offer), 422, "policy_id_needed")
    refused(desk.accept(offer, policy_id="A"), 409, "policy_exists")
    assert ok(desk.accept(offer, policy_id="N")) == ok(desk.accept(offer))
    refused(desk.accept(offer, policy_id="M"), 422, "other_policy")
    desk.policy = f"{desk.portfolio}/policies/N"
    policy = ok(api.get(desk.policy))
    assert (column(policy, "external"), column(policy, "claims")) == ([True, None], [2, 0])
    assert column(policy, "factors") == [{"car": "family"}] * 2
    assert api.coefficient(desk.portfolio, "N")["unbounded_coefficient"] == approx(
        offer["unbounded_coefficient"]
    )
    assert [x["changed"] for x in ok(desk.correct())["terms"]] == [False]
    assert len(ok(api.get(f"{desk.portfolio}/quotes", params={"policy_id": "N"}))["items"]) == 1
    assert ok(api.post(f"{desk.policy}/erasure"))["erased"]["quotes"] == 1
    refused(api.get(f"/v1/quotes/{offer['id']}/status"), 404, "unknown_quote")


def test_an_override_is_billed_and_the_scale_goes_on_from_it(api):
    desk = Desk(api, FRENCH, first={"billed_coefficient": 0.8})
    desk.claim()
    offer = desk.quote()
    refused(desk.decide(offer, "override"), 422)
    refused(desk.decide(offer, "approve", coefficient=0.9), 422)
    refused(desk.decide(offer, "approve", reason=" "), 422)
    refused(desk.decide(offer, "override", level="9"), 422)
    for slip in 76, 0.076:
        refused(desk.decide(offer, "override", coefficient=slip), 422, "invalid_override")
    refused(desk.decide(offer, "override", level="0.90", coefficient=0.8), 422, "invalid_override")
    key = {"Idempotency-Key": offer["id"]}
    (decision,) = ok(desk.decide(offer, "override", key, level="0.90"))["decisions"]
    assert (decision["coefficient"], decision["level"]) == (0.9, "0.90")
    assert ok(desk.accept(offer))["premium"] == 450
    assert ok(desk.decide(offer, "override", key, level="0.90"))["decisions"] == [decision]
    why = desk.read(offer, "explanation")
    assert [x["change"] for x in why["parts"]] == approx([-0.04, 0.24, 0, 0, -0.1])
    ok(api.patch(desk.portfolio, json={"observed_until": "2026-02-28"}))
    assert (desk.next()["coefficient"], desk.next()["refer"]) == (0.85, False)


def test_a_repeated_key_accepts_nothing_again_and_the_trail_and_the_feed_tell_once(api):
    desk = Desk(api)
    desk.claim()
    offer, name = desk.quote(), desk.portfolio.rpartition("/")[2]
    key = {"Idempotency-Key": offer["id"]}
    accepted = ok(desk.accept(offer, key))
    assert (ok(desk.accept(offer, key)), ok(desk.accept(offer))) == (accepted, accepted)
    refused(desk.accept(offer, key, allow_stale=True), 422, "idempotency_key_reused")
    trail = ok(api.get("/v1/audit", params={"portfolio": name}))["items"]
    (entry,) = (x for x in trail if x["action"] == "quote_accepted")
    assert entry["detail"]["after"]["periods"][0]["billed_coefficient"] == approx(ONE_CLAIM)
    events = ok(api.get("/v1/events", params={"portfolio": name}))["items"]
    assert [x["data"] for x in events if x["type"] == "quote_accepted"] == [
        {"policy_id": "A", "quote_id": offer["id"]}
    ]
    ok(api.delete(f"{desk.policy}/periods/2025-03-01"), 204)
    refused(desk.accept(offer, key), 409, "quote_superseded")
    assert desk.terms("source") == ["replayed"]


def test_a_terms_premium_is_on_each_periods_share_of_its_days(api):
    desk = Desk(api, first={"billed_coefficient": 1.1})
    ok(api.post(f"{desk.policy}/changes", json={"from": "2024-09-01", "base_premium": 800}))
    ok(api.post(f"{desk.policy}/cancellation", json={"from": "2024-10-01"}))
    assert desk.terms("premium") == [round(1.1 * (500 * 184 + 800 * 30) / 365, 2)]
    assert (desk.terms("source"), desk.terms("covered_to")) == (["stated"], ["2024-09-30"])
    bare = api.define(COLUMNS, {"car": "categorical"})
    ok(api.put(f"{bare}/policies/A/periods/2024-03-01", json=term()))
    assert ok(api.get(f"{bare}/policies/A/terms"))["items"][0]["coefficient"] is None


def test_a_base_premium_that_the_portfolio_does_not_store_is_the_quotes(api):
    columns = {role: name for role, name in COLUMNS.items() if role != "base_premium"}
    desk = Desk(api, FRENCH, columns, {"base_premium": None})
    desk.claim()
    desk.renew(base_premium=400)
    assert desk.terms("premium") == [None, 500]
    ok(api.put(desk.policy, json=ok(api.get(desk.policy))))
    desk.claim(waived=True)
    assert ok(desk.correct())["total_difference"] == -120


def test_a_level_of_a_model_that_was_never_active_is_read_by_a_renewal(api):
    desk = Desk(api, LIMITS)
    ok(api.post(f"{desk.portfolio}/models?activate=false", json=MODEL | FRENCH), 201)
    offer = desk.quote(model_version=2)
    ok(desk.decide(offer, "approve"))
    ok(desk.accept(offer))
    ok(api.patch(desk.portfolio, json={"observed_until": "2026-02-28"}))
    table = api.renew(desk.portfolio, record=True, **{"from": "2026-03-01", "to": "2026-03-01"})[1]
    assert table.select("previous_coefficient", "refer").rows() == [(0.95, False)]


@pytest.mark.parametrize(
    ("rules", "coefficient"),
    [
        ({"expires_after_months": 3, "change_limits": [-0.1, 0.25]}, 1),
        ({"change_limits": [-0.1, 0.25]}, 2),  # the yearly move is not due
        ({}, 1 / (1 + 0.05**E / A * 0.05 * 61 / 365)),
    ],
)
def test_a_customer_who_comes_back_before_a_cancelled_term_is_over_begins_a_new_one(api, rules, coefficient):
    desk = Desk(api, {"rules": rules}, first={"billed_coefficient": 2})
    ok(api.post(f"{desk.policy}/cancellation", json={"from": "2024-05-01"}))
    assert desk.quote(period="2024-04-30")["coefficient"] == 2
    back = desk.quote(period="2024-12-01")
    assert (back["coefficient"], back["next_renewal"][0]["period"]) == (approx(coefficient), "2025-12-01")
    ok(desk.decide(back, "approve"))
    refused(desk.accept(back), 409, "quote_stale")
    assert ok(desk.accept(back, after_gap=True))["end"] == "2025-11-30"
    assert desk.quote(period="2024-12-01")["coefficient"] == approx(coefficient)
    assert desk.quote(as_of="2025-11-30")["coefficient"] == approx(back["next_renewal"][0]["coefficient"])
    assert ok(desk.correct(dry_run=True))["total_difference"] == 0
