"""Correcting accepted terms, and explaining a quote. Their laws are in tests/core/laws/test_renewing.py."""

import pytest
from pytest import approx

from tests.service.api.billing.offers import FRENCH, LIMITS, Desk
from tests.service.harness import ok, refused
from tests.service.life.book import CLAIM_FREE, COLUMNS, MODEL, ONE_CLAIM, codes, term


def figures(answer):
    return [(x["coefficient_before"], x["coefficient"], x["difference"]) for x in answer["terms"]]


@pytest.mark.both_databases
def test_a_cleared_claim_is_refunded_through_every_later_term(api):
    desk = Desk(api, FRENCH, first={"billed_coefficient": 0.8})
    desk.claim()
    old = [desk.renew("2026-02-28"), desk.renew("2027-02-28")]
    assert codes(desk.claim(fault_share=0)) == ["affects_billed_term"]
    assert "correction_due" in codes(desk.next())
    dry = ok(desk.correct(dry_run=True))
    assert (figures(dry), dry["total_difference"]) == ([(1, 0.76, -120), (0.95, 0.72, -115)], -235)
    assert desk.terms("coefficient") == [0.8, 1, 0.95]
    key = {"Idempotency-Key": old[0]["id"]}
    assert ok(desk.correct(key)) == ok(desk.correct(key)) == dry
    assert desk.terms("quote_id")[1:] == [x["quote_id"] for x in dry["terms"]]
    assert [desk.status(x) for x in old] == ["superseded"] * 2
    new = {"id": dry["terms"][1]["quote_id"]}
    assert (desk.status(new), desk.read(new, "recomputation")["matches"]) == ("accepted", True)
    assert desk.read(new, "explanation")["previous_coefficient"] == 0.76
    assert desk.read(old[1], "explanation")["previous_coefficient"] == 1
    assert (desk.next()["coefficient"], desk.next()["refer"]) == (0.68, False)
    assert ok(api.post(f"{desk.policy}/erasure"))["erased"]["quotes"] == 4
    refused(desk.correct(key), 404, "unknown_policy")


def test_a_late_claim_is_charged_backwards_only_if_asked_and_a_higher_fault_always(api):
    desk = Desk(api, FRENCH, first={"billed_coefficient": 0.8})
    desk.claim(fault_share=0.5)
    desk.renew("2026-02-28")
    desk.claim(fault_share=1)
    desk.claim("C2", reported="2025-08-01")
    assert figures(ok(desk.correct())) == [(0.9, 1, 50)]
    assert desk.next()["coefficient"] == 1.25
    assert figures(ok(desk.correct(late_claims=True))) == [(1, 1.25, 125)]
    assert desk.next()["coefficient"] == 1.18
    assert figures(ok(desk.correct())) == [(1.25, 1.25, 0)]


@pytest.mark.parametrize(
    ("override", "cleared", "billed", "outcome"),
    [
        (3, False, 3, "kept"),
        (3, True, CLAIM_FREE, "lapsed"),
        (1.5, True, CLAIM_FREE, "lapsed"),
        (0.7, True, 0.7, "kept"),
    ],
)
def test_an_override_stands_while_it_is_a_reduction_or_nothing_has_moved(
    api, override, cleared, billed, outcome
):
    desk = Desk(api)
    desk.claim()
    offer = desk.quote()
    ok(desk.decide(offer, "override", coefficient=override))
    ok(desk.accept(offer))
    desk.claim(waived=cleared, cost=900)
    (one,) = ok(desk.correct())["terms"]
    assert (one["coefficient"], one["override"]) == (approx(billed), outcome)
    (decision,) = desk.read({"id": one["quote_id"]}, "status")["decisions"]
    assert (decision["coefficient"], decision["lapsed"]) == (override, outcome == "lapsed")
    assert desk.read({"id": one["quote_id"]}, "explanation")["coefficient"] == approx(billed)
    assert ok(desk.correct())["total_difference"] == 0


def test_stated_terms_are_replayed_only_if_asked_and_never_the_first(api):
    desk = Desk(api, LIMITS, first={"billed_coefficient": 0.95})
    ok(api.put(f"{desk.policy}/periods/2025-03-01", json=term("2026-02-28", billed_coefficient=1.2)))
    ok(api.patch(desk.portfolio, json={"observed_until": "2026-02-28"}))
    desk.renew()
    assert figures(ok(desk.correct())) == [(approx(1.08), approx(1.08), 0)]
    ok(desk.correct(stated=True))
    assert desk.terms("coefficient") == approx([0.95, CLAIM_FREE, CLAIM_FREE / (2 - CLAIM_FREE)])
    assert desk.terms("source") == ["stated", "accepted", "accepted"]


def test_a_group_is_corrected_with_the_claims_that_had_been_reported_and_explained_with_its_own(api):
    groups = {"variance": "constant", "sigma2": 1.3, "a": None, "e": None}
    groups["groups"] = {"member_variance": 0.9, "group_variance": 0.4}
    desk = Desk(api, groups, COLUMNS | {"group": "fleet"}, {"group": "F"})
    fellow = f"{desk.portfolio}/policies/B"
    ok(api.put(f"{fellow}/periods/2024-03-01", json=term(group="F")))
    claim_free = desk.next()["coefficient"]
    ok(api.put(f"{fellow}/claims/C1", json={"date": "2024-06-01"}))
    offer = desk.renew()
    why = desk.read(offer, "explanation")
    assert [x["change"] for x in why["parts"]] == approx(
        [claim_free - 1, offer["coefficient"] - claim_free, 0, 0]
    )
    ok(api.put(f"{fellow}/claims/C2", json={"date": "2024-07-01", "reported": "2025-04-01"}))
    ok(api.delete(f"{fellow}/claims/C1"), 204)
    assert ok(desk.correct())["terms"][0]["coefficient"] == approx(claim_free)
    assert desk.read(offer, "explanation") == why


def test_an_explanation_has_a_part_for_each_cause(api):
    desk = Desk(api)
    assert desk.read(desk.quote(period="2024-03-01"), "explanation")["parts"] == []
    desk.renew("2026-02-28")
    desk.claim(date="2025-06-01")
    why = desk.read(desk.quote(factors={"car": "sport"}, base_premium=800), "explanation")
    assert why["previous_coefficient"] == approx(CLAIM_FREE)
    assert [x["change"] for x in why["parts"]] == approx([-0.0617554, 1.3298294, -0.5277723, 0], abs=1e-7)
    beta = MODEL["beta"] | {"car=bus": 1.0}
    ok(api.post(f"{desk.portfolio}/models?activate=true", json=MODEL | {"beta": beta}))
    offer = desk.quote(factors={"car": "bus"}, base_premium=800)
    time, claims, factors, model = desk.read(offer, "explanation")["parts"]
    assert (time, claims, factors["change"]) == (*why["parts"][:2], 0)
    assert model["change"] == approx(offer["coefficient"] - CLAIM_FREE - time["change"] - claims["change"])


def test_a_withdrawn_claim_is_explained_as_a_change_in_the_claims(api):
    desk = Desk(api)
    desk.claim()
    desk.renew("2026-02-28")
    with_it = desk.next()["coefficient"]
    ok(api.delete(f"{desk.policy}/claims/C1"), 204)
    offer = desk.quote()
    time, claims, *_ = (x["change"] for x in desk.read(offer, "explanation")["parts"])
    assert (time, claims) == approx((with_it - ONE_CLAIM, offer["coefficient"] - with_it))


def test_a_late_claim_leaves_a_replayed_term_as_it_was_charged(api):
    desk = Desk(api, LIMITS)
    ok(api.put(f"{desk.policy}/periods/2025-03-01", json=term("2026-02-28")))
    ok(api.patch(desk.portfolio, json={"observed_until": "2026-02-28"}))
    desk.renew()
    desk.claim(reported="2026-05-01")
    ok(desk.correct(late_claims=True))
    assert desk.terms("coefficient") == approx([1, CLAIM_FREE, 1.25 * CLAIM_FREE])
