"""What later claims, files and PUTs do to an accepted bill, and what it settles."""

import pytest
from pytest import approx

from tests.service.api.billing.offers import FRENCH, LIMITS, Desk
from tests.service.harness import ok
from tests.service.ingest.client import download, stored, stored_claims, warned
from tests.service.life.book import CLAIM_FREE, COLUMNS, codes, column, term

BILLED = COLUMNS | {role: role for role in ("billed_coefficient", "billed_level", "cancelled")}
HEADER = "id,start,end,claims,car,premium,billed_coefficient,billed_level,cancelled\n"
FIRST, SECOND = "A,2024-03-01,2025-02-28,0,family,500,,,\n", "A,2025-03-01,2026-02-28,0,family,500,{},{},\n"


def test_an_accident_is_settled_by_name_and_not_by_its_report(api):
    """After 0.80, each claim-free year takes 5% off, and an accident adds 25%."""
    desk = Desk(api, FRENCH, first={"billed_coefficient": 0.8, "claims": 1})
    desk.claim("faultless", fault_share=0)
    assert desk.renew("2026-02-28")["coefficient"] == 1
    desk.claim("listed", "2024-08-01", reported="2025-05-01", already_counted=True)
    assert (desk.next()["coefficient"], desk.next()["refer"]) == (0.95, False)
    desk.claim("faultless", fault_share=1)
    assert desk.next()["coefficient"] == 1.25
    desk.claim("backdated", reported="2024-06-02")
    desk.claim("reported after the renewal", "2025-06-01", reported="2026-03-10")
    offer = desk.quote()
    assert (offer["coefficient"], offer["next_renewal"][0]["coefficient"]) == (1.95, 1.85)
    (row,) = api.renew(desk.portfolio, **{"from": "2026-03-01", "to": "2026-03-01"})[1].rows(named=True)
    assert row["coefficient"] == 1.95
    desk.renew("2027-02-28")
    assert desk.next()["coefficient"] == 1.85


@pytest.mark.parametrize(
    ("patch", "is_due"),
    [
        ({"waived": True}, True),
        ({"fault_share": 0.5}, True),
        (None, True),
        ({"cost": 1}, False),
        ({"date": "2024-07-01"}, False),
    ],
)
def test_a_claim_that_was_charged_and_is_cleared_refers_the_next_quote(api, patch, is_due):
    desk = Desk(api, LIMITS)
    desk.claim()
    desk.renew("2026-02-28")
    ok(api.patch(f"{desk.policy}/claims/C1", json=patch) if patch else api.delete(f"{desk.policy}/claims/C1"))
    assert desk.next()["refer"] == ("correction_due" in codes(desk.next())) == is_due


def test_what_lies_before_an_accepted_term_warns_and_leaves_its_coefficient(api):
    desk = Desk(api, claim_columns={"policy_id": "id", "claim_id": "claim", "date": "date"})
    offer = desk.renew("2025-12-31")
    assert codes(desk.claim(date="2025-03-01")) == []
    file = "id,claim,date\nA,C2,2025-02-28\n"
    assert "affects_billed_term" in warned(stored_claims(api, desk.portfolio, file))
    assert "affects_billed_term" not in warned(stored_claims(api, desk.portfolio, file))
    for day, base, wanted in ("2024-09-01", 600, ["affects_billed_term"]), ("2025-09-01", 700, []):
        assert (
            codes(ok(api.post(f"{desk.policy}/changes", json={"from": day, "base_premium": base}))) == wanted
        )
    assert (desk.terms("coefficient")[1], desk.status(offer)) == (offer["coefficient"], "accepted")


@pytest.mark.parametrize("way", ["period", "policy", "merge", "restate", "replace"])
def test_a_write_keeps_the_accepted_bill_unless_it_gives_another(api, way):
    desk = Desk(api, columns=BILLED)
    offer = desk.renew()

    def write(bill):
        second = term("2026-02-28", billed_coefficient=bill)
        if way == "period":
            return codes(ok(api.put(f"{desk.policy}/periods/2025-03-01", json=second)))
        if way == "policy":
            periods = [term(period="2024-03-01"), second | {"period": "2025-03-01"}]
            return codes(ok(api.put(desk.policy, json={"periods": periods})))
        return [
            *warned(stored(api, desk.portfolio, HEADER + FIRST + SECOND.format(bill or "", ""), mode=way))
        ]

    for bill in None, 0.93, 0.9288:
        assert "accepted_bill_replaced" not in write(bill)
        assert (desk.terms("coefficient")[1], desk.status(offer)) == (offer["coefficient"], "accepted")
    assert "accepted_bill_replaced" in write(0.9)
    assert (desk.terms("coefficient")[1], desk.terms("source")[1], desk.status(offer)) == (
        0.9,
        "stated",
        "superseded",
    )


def test_a_level_is_a_bill_too_and_an_export_imports_again(api):
    desk = Desk(api, FRENCH, BILLED)
    offer = desk.renew()
    stored(api, desk.portfolio, download(api, f"{desk.portfolio}/export", format="csv"), mode="replace")
    stored(api, desk.portfolio, HEADER + SECOND.format("", "0.950"))
    assert (desk.status(offer), desk.terms("level")[1]) == ("accepted", "0.95")
    assert "accepted_bill_replaced" in warned(stored(api, desk.portfolio, HEADER + SECOND.format("", "0.90")))
    assert desk.terms("coefficient")[1] == 0.9


def test_only_a_patch_clears_an_accepted_bill_and_a_put_warns_of_a_term_that_it_drops(api):
    desk = Desk(api)
    offer = desk.renew()
    assert codes(ok(api.put(desk.policy, json={"periods": [term(period="2024-03-01")]}))) == [
        "accepted_term_removed"
    ]
    ok(desk.accept(offer))
    patched = ok(api.patch(f"{desk.policy}/periods/2025-03-01", json={"billed_coefficient": None}))
    assert (codes(patched), desk.status(offer)) == (["accepted_bill_replaced"], "offered")


@pytest.mark.both_databases
def test_restate_keeps_a_later_accepted_term_unless_the_file_cancels(api):
    desk = Desk(api, columns=BILLED)
    offer = desk.renew()
    assert not stored(api, desk.portfolio, HEADER + FIRST, mode="restate")["warnings"]
    assert desk.status(offer) == "accepted"
    stored(api, desk.portfolio, HEADER + FIRST.replace(",\n", ",true\n"), mode="restate")
    assert desk.status(offer) == "offered, stale"


@pytest.mark.parametrize("way", ["period", "policy", "merge", "restate", "replace"])
def test_an_open_row_is_cut_at_the_stored_terms(api, way):
    desk = Desk(api, LIMITS, BILLED, {"end": None})
    first = desk.renew("2026-02-28")
    desk.claim(date="2025-06-01")
    second, row = desk.renew("2026-06-30"), term(None, claims=1, car="van")
    if way == "period":
        ok(api.put(f"{desk.policy}/periods/2024-03-01", json=row))
    elif way == "policy":
        ok(api.put(desk.policy, json={"periods": [row | {"period": "2024-03-01"}]}))
    else:
        stored(api, desk.portfolio, HEADER + "A,2024-03-01,,1,van,500,,,\n", mode=way)
    policy = ok(api.get(desk.policy))
    assert column(policy, "end") == ["2025-02-28", "2026-02-28", "9999-12-31"]
    assert (column(policy, "claims"), column(policy, "exposure")[:2]) == ([0, 1, 0], [1, 1])
    assert column(policy, "factors") == [{"car": "van"}] * 3
    assert desk.terms("quote_id") == [None, first["id"], second["id"]]
    assert desk.terms("coefficient")[1:] == approx([CLAIM_FREE, 1.25 * CLAIM_FREE])


def test_the_outlook_goes_on_from_a_term_that_is_accepted_and_has_not_begun(api):
    desk = Desk(api, FRENCH, first={"billed_coefficient": 0.8})
    offer = desk.quote()
    ok(desk.decide(offer, "override", coefficient=0.6))
    desk.claim()
    ok(desk.accept(offer, allow_stale=True))
    renewals = ok(api.get(f"{desk.policy}/outlook", params={"years": 3}))["renewals"]
    assert [(x["claim_free"], x["one_more_claim"]) for x in renewals] == [
        (0.6, 0.6),
        (0.75, 0.93),
        (0.71, 0.88),
    ]
