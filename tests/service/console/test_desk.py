"""The desk, and a policy's page: offers, decisions, bills, corrections and who may see them."""

import pytest

from service.usecases.billing import desk
from tests.service import harness
from tests.service.api.billing.test_scale_kinds import BELGIAN
from tests.service.billing import (
    FAMILY,
    MODEL,
    activate,
    credibility,
    dated,
    numbered,
    store_claim,
    store_term,
    store_years,
)
from tests.service.console.pages import Visitor, console, form, table, words
from tests.service.harness import ok
from tests.service.operations.tools import name_of, service_on

MARCH = {"from": "2025-03-01", "to": "2025-03-31"}


def due_in_march(api):
    """Policies that renew on 1 March. C has a claim, and R one that falls in no period, which refers it."""
    portfolio = dated(api, "2025-02-28", rules={"change_limits": [-0.1, 0.25]})
    for policy in "ACDRSX":
        store_term(api, portfolio, policy, "2024-03-01", "2025-02-28", billed_coefficient=1.0)
    store_claim(api, portfolio, "C", "C1", date="2024-06-01")
    store_claim(api, portfolio, "R", "R1", date="2024-02-01")
    return portfolio


def bill(page):
    return words(page.text[page.text.index('id="bill"') : page.text.index('id="terms"')])


def latest(api, portfolio, policy):
    quotes = ok(api.get(f"{portfolio}/quotes", params={"policy_id": policy}))["items"]
    return f"/console/quotes/{quotes[0]['id']}"


def last_term(api, portfolio, policy):
    term = ok(api.get(f"{portfolio}/policies/{policy}/terms"))["items"][-1]
    return term["period"], term["source"], term["premium"]


@pytest.mark.both_databases
def test_a_month_is_recorded_worked_through_accepted_and_corrected(api, visitor):
    home = console(portfolio := due_in_march(api))
    fields = form(visitor.page(f"{home}/desk"), f"{home}/offers")
    assert fields == MARCH
    assert "1 offer needs a person" in words(visitor.submit(f"{home}/offers", **fields))
    assert "recorded already" in visitor.question(f"{home}/offers", **fields)
    store_claim(api, portfolio, "S", "S1", date="2025-01-10")
    page = visitor.page(f"{home}/desk")
    assert {row[0]: row[-1] for row in table(page, "Offers")} == {
        "R": "referred a claim falls in no period",
        "S": "offered stale now 1.250",
    }

    referred = latest(api, portfolio, "R")
    assert "Accept the offer" not in words(visitor.follow(page, "R"))
    assert visitor.refusal(f"{referred}/decision", decision="approve")[1] == "reason"
    assert visitor.refusal(f"{referred}/decision", decision="override", reason="Loyal")[1] == "coefficient"
    shown = bill(visitor.submit(f"{referred}/decision", decision="override", coefficient=0.8, reason="Loyal"))
    assert "Charged from 2024-03-01 500.00" in shown and "Offered from 2025-03-01 400.00 at 0.8000" in shown
    assert "Accepted from 2025-03-01 400.00" in bill(visitor.submit(f"{referred}/acceptance"))

    stale = latest(api, portfolio, "S")
    assert "Claim S1" in bill(visitor.follow(page, "S"))
    message, control = visitor.refusal(f"{stale}/acceptance")
    assert (control, "with “Honour it though it is stale”" in message) == ("allow_stale", True)
    assert "625.00" in bill(visitor.submit(f"{stale}/quotes"))
    visitor.submit(f"{home}/quotes", policy_id="D")  # so the renewal's own offer to D must not be billed
    visitor.submit(f"{latest(api, portfolio, 'D')}/decision", decision="decline", reason="Fraud")
    page = visitor.page(f"{home}/desk")
    assert "Need a person (0) Ready (4) Declined (1) Accepted (1)" in words(page)

    renewal = ok(api.get("/v1/jobs", params={"portfolio": name_of(portfolio), "kind": "renewal"}))["items"][0]
    done = visitor.submit(f"/console/jobs/{renewal['id']}/acceptance", excepted="X")
    assert "3 offers are accepted" in words(done)
    assert [x for x in "ACDRSX" if last_term(api, portfolio, x)[1] == "accepted"] == ["A", "C", "R"]

    ok(api.delete(f"{portfolio}/policies/C/claims/C1"))
    found = visitor.submit(f"{home}/rechecks", **MARCH)
    refund = 625 - round(500 * credibility(0, 1), 2)
    assert table(found, "Findings")[0][:3] == ["C", "2025-03-01", "a correction"]
    action = f"{home}/policy/corrections"
    tried = visitor.page(action, id="C", reason="Withdrawn", **{"from": "2025-03-01"})
    assert f"To refund {refund:.2f}" in words(tried) and last_term(api, portfolio, "C")[2] == 625
    assert visitor.post(action, data=form(tried, action) | {"seen": "another"}).status_code == 409
    assert f"is owed {refund:.2f}" in words(visitor.submit(action, **form(tried, action)))
    assert last_term(api, portfolio, "C")[2] == pytest.approx(625 - refund)


def test_a_desk_too_large_to_check_shows_what_a_recheck_found(api, server, monkeypatch):
    portfolio = due_in_march(api)
    api.succeeded(api.post(f"{portfolio}/renewals", json=MARCH | {"record": True}))
    store_claim(api, portfolio, "S", "S1", date="2025-01-10")
    monkeypatch.setattr(desk, "MOST_CHECKED", 5)
    with service_on(server.database_url) as service:
        for waiting in (["R"], ["R", "S"]):
            found = desk.read(service, name_of(portfolio), desk.DeskFilter())
            assert (sorted(x.quote.policy_id for x in found.cases), found.all_checked) == (waiting, False)
            api.succeeded(api.post(f"{portfolio}/rechecks", json=MARCH))


def test_a_newcomers_offer_has_a_page_of_its_own_and_becomes_a_policy(api, visitor):
    portfolio = numbered(api)
    quote = ok(api.post(f"{portfolio}/quotes", json={"period": 2025, "factors": FAMILY}), 201)
    page = visitor.follow(visitor.page(f"{console(portfolio)}/desk", show="ready"), "A newcomer")
    assert "Offer to a newcomer" in words(page)
    assert "Accepted for 2025" in words(
        visitor.submit(f"/console/quotes/{quote['id']}/acceptance", policy_id="N")
    )
    assert "Accepted for 2025" in bill(visitor.page(f"{console(portfolio)}/policy", id="N"))


def test_the_rule_comes_first_with_its_figures(api, visitor):
    def why(portfolio):
        return bill(visitor.page(f"{console(portfolio)}/policy", id="A")).partition(" Why ")[2]

    portfolio = dated(
        api, "2024-12-31", rules={"change_limits": [-0.1, 0.25], "cutoff_months": 2}, bounds=[0.5, 2]
    )
    store_term(api, portfolio, "A", "2024-01-01", "2024-12-31", billed_coefficient=3.0)
    store_claim(api, portfolio, "A", "late", date="2024-11-20")
    said = why(portfolio)
    assert said.startswith(
        "In a year the coefficient may fall by at most 10% and rise by at most 25%, from the 3.00"
    )
    assert "so the limit holds it at 2.70" in said
    assert (
        "never above 2.00" in said
        and "comes before the yearly limit, which is why the change is −33.3%" in said
    )
    assert "Claims count up to 2024-10-31" in said and "1 claim (late) came or became known too late" in said

    portfolio = numbered(api)
    ok(
        api.put(
            f"{portfolio}/policies/A/periods/2024",
            json={"claims": 1, "factors": FAMILY, "billed_coefficient": 0.8},
        )
    )
    ok(
        api.post(
            f"{portfolio}/models", json=MODEL | {"rules": {"scale": BELGIAN, "change_limits": [None, 0.15]}}
        )
    )
    activate(api, portfolio, 2, 2025)
    said = why(portfolio)
    assert said.startswith(
        "The policy moves to a new scale at this renewal. The term before was charged 0.80"
    )
    assert "One claim: from level 10 to level 14. Level 14 has the coefficient 1.00." in said
    assert "The level would give 1.00, so the limit holds it at 0.92" in said

    store_years(api, portfolio := numbered(api), "A", [0, 1])
    assert f"from {credibility(0, 2):.4f} to {credibility(1, 2):.4f}" in why(portfolio)


def test_roles_and_a_keys_limits_hold_on_the_desk_and_the_bill(locked):
    admin = locked.api(harness.ADMIN_KEY)
    home = console(portfolio := due_in_march(admin))
    admin.succeeded(admin.post(f"{portfolio}/renewals", json=MARCH | {"record": True}))
    offer = latest(admin, portfolio, "C")

    def signed_in(role, **limits):
        visitor = Visitor(locked.address)
        visitor.submit(
            "/console/sign-in",
            key=ok(admin.post("/v1/keys", json={"name": "k", "role": role, **limits}))["key"],
        )
        return visitor

    actions = ["Record the decision", "Accept the offer", "Correct the bills"]
    assert all(each in words(signed_in("write").page(offer)) for each in actions)
    for visitor in (
        signed_in("quote"),
        signed_in("write", deny=["decide_quote", "accept_quote", "correct_terms", "accept_renewal"]),
    ):
        shown = words(visitor.page(offer)) + words(visitor.page(f"{home}/desk"))
        assert "Offered from" in shown and not any(each in shown for each in [*actions, "Accept all"])
        assert visitor.post(f"{offer}/acceptance").status_code == 403
    shown = words(
        signed_in("quote", deny=["read_quote", "list_terms", "explain_quote"]).page(f"{home}/policy", id="C")
    )
    assert not any(each in shown for each in ("Offered from", "Charged from", "since the last bill"))

    other = due_in_march(admin)
    outsider = signed_in("write", portfolios=[name_of(other)])
    assert outsider.get(offer).status_code == outsider.post(f"{offer}/acceptance").status_code == 404
    asked = {"id": "C", "quote": offer.rpartition("/")[2]}
    assert outsider.get(f"{console(other)}/policy", params=asked).status_code == 404


def test_the_renewal_after_never_moves_silently_from_a_coefficient_that_is_not_billed(api, visitor):
    home = console(portfolio := due_in_march(api))
    visitor.submit(f"{home}/offers", **MARCH)
    offer = latest(api, portfolio, "C")
    refused = visitor.refusal(f"{offer}/decision", decision="approve", coefficient=0.8, reason="Loyal")[0]
    assert refused == "Approve takes no coefficient or level: choose “Override” to set one."
    assert "this working's" not in words(visitor.page(offer))
    page = visitor.submit(f"{offer}/decision", decision="override", coefficient=0.8, reason="Loyal")
    assert "this working's 1.2500. If the offer is accepted, that renewal moves from its 0.8000" in words(
        page
    )
    shown = words(page := visitor.submit(f"{offer}/acceptance"))
    assert "has a bill already, at 0.8000" in shown and "keeps the bill of 0.8000 for 2025-03-01" in shown
    assert "It moves from the 0.8000 that is billed" in shown and 'aria-label="Next renewal"' not in page.text
    assert table(page, "Outlook")[1][:2] == ["2026-03-01", f"{0.8 * 1.25:.4f}"]
