"""Acceptances, decisions and claims that are sent at the same time leave one consistent state."""

from concurrent.futures import ThreadPoolExecutor
from copy import copy
from functools import partial
from threading import Barrier

from tests.service.api.billing.offers import FRENCH, Desk
from tests.service.harness import ok

ROUNDS = 4


def at_once(server, desk, *calls):
    ready = Barrier(len(calls))

    def send(call):
        own = copy(desk)
        with server.api() as own.api:
            ready.wait()
            return call(own)

    with ThreadPoolExecutor(len(calls)) as threads:
        return list(threads.map(send, calls))


def accepting(offer, **body):
    return lambda desk: desk.accept(offer, **body)


def test_of_several_acceptances_for_one_term_one_is_the_bill(server, api):
    desk = Desk(api)
    for year in range(2026, 2026 + ROUNDS):
        offers = [desk.quote(base_premium=base) for base in (400, 500, 600)]
        answers = at_once(server, desk, *map(accepting, offers))
        (winner,) = (offer for offer, answer in zip(offers, answers, strict=True) if answer.is_success)
        assert [x.json()["code"] for x in answers if x.is_error] == ["term_already_billed"] * 2
        assert (desk.terms("quote_id")[-1], desk.terms("premium")[-1]) == (winner["id"], winner["premium"])
        assert sorted(map(desk.status, offers)) == ["accepted", "superseded", "superseded"]
        ok(api.patch(desk.portfolio, json={"observed_until": f"{year}-02-28"}))


def test_a_claim_beside_an_acceptance_makes_it_stale_or_counts_a_year_later(server, api):
    for _ in range(ROUNDS):
        desk = Desk(api, FRENCH, first={"billed_coefficient": 0.8})
        offer = desk.quote()
        answer, claim = at_once(server, desk, accepting(offer), lambda own: own.claim())
        came_after = [x["code"] for x in claim["warnings"]] == ["affects_billed_term"]
        assert answer.json().get("code") == (None if came_after else "quote_stale")
        ok(desk.accept(offer, allow_stale=True))
        ok(api.patch(desk.portfolio, json={"observed_until": "2026-02-28"}))
        assert (desk.terms("coefficient"), desk.next()["coefficient"]) == ([0.8, 0.76], 0.95)


def test_an_override_beside_an_acceptance_is_billed_or_refused(server, api):
    for _ in range(ROUNDS):
        desk = Desk(api)
        offer = desk.quote()
        overriding = partial(Desk.decide, quote=offer, decision="override", coefficient=2)
        term, decided = at_once(server, desk, accepting(offer), overriding)
        assert (ok(term)["coefficient"], decided.status_code) in ((2, 200), (offer["coefficient"], 409))


def test_a_newcomers_quote_makes_one_policy(server, api):
    desk = Desk(api)
    offer = desk.quote(history=[], factors={"car": "van"})
    answers = at_once(server, desk, *(accepting(offer, policy_id=name) for name in "MNO"))
    assert sorted(x.status_code for x in answers) == [200, 422, 422]
    assert len(ok(api.get(f"{desk.portfolio}/policies"))["items"]) == 2


def test_two_corrections_refund_once(server, api):
    desk = Desk(api, FRENCH, first={"billed_coefficient": 0.8})
    desk.claim()
    desk.renew()
    desk.claim(waived=True)
    answers = at_once(server, desk, Desk.correct, Desk.correct)
    assert sorted(ok(x)["total_difference"] for x in answers) == [-120, 0]
