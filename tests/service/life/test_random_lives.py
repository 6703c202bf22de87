"""Random lives, played over HTTP, agree with the plain rules in `plain.py` after every step.

A renewal is a job, and too dear to run after each step. So each step leaves a copy of the policy, made with
GET and PUT, and a few renewals at the end rate all the copies. Set BONUSMALUS_TEST_LIVES to play more lives.
"""

import copy
import datetime as dt
import itertools
import os

from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from pytest import approx

from tests.service.harness import ok
from tests.service.life import plain
from tests.service.life.book import FREQUENCIES, motor
from tests.service.life.plain import DAY, Cover, Loss, months_on

LIVES = int(os.environ.get("BONUSMALUS_TEST_LIVES", "10"))
OBSERVED, EARLIER = dt.date(2025, 1, 31), dt.date(2024, 2, 29)
STARTS = [dt.date(*day) for day in [(2023, 3, 1), (2024, 2, 29), (2023, 8, 31), (2020, 2, 29), (2024, 9, 1)]]

cars, premiums = st.sampled_from(sorted(FREQUENCIES)), st.sampled_from([500.0, 600.0, 800.0])
counts, claim_ids = st.sampled_from([0, 0, 1, 2]), st.sampled_from(["C1", "C2", "C3", "C4"])
places = st.integers(0, 9)
# A day is drawn near the start of one of the periods, or on it, where the edges are.
days = st.tuples(places, st.sampled_from([0, -1, 1, 45, 100, 181, 182, 250, 364, 365, 366, 500, 800]))
new_terms = {
    "months": st.sampled_from([12, 6, 12, None]),
    "car": cars,
    "count": counts,
    "stated": st.booleans(),
}


def check_quote(quote, policy, as_of, look_back):
    """Holds a quote to the plain rules: each known claim is counted, or is listed with a true reason."""
    period = dt.date.fromisoformat(quote["period"])
    coefficient, counted, reasons, hidden = policy.quote(period, as_of, look_back)
    assert sum(each["claims"] for each in quote["history"]) == counted
    listed = [each for each in quote["claims_left_out"] if each["claim_id"]]
    assert sorted(each["claim_id"] for each in listed) == sorted(reasons)
    assert all(each["reason"] in reasons[each["claim_id"]] for each in listed)
    assert sum(each["claims"] for each in quote["claims_left_out"]) == len(listed) + hidden
    assert quote["coefficient"] == approx(coefficient, rel=1e-9)


class Lives(RuleBasedStateMachine):
    def __init__(self, api, portfolio, numbers, copies):
        super().__init__()
        self.api, self.portfolio, self.numbers, self.copies = api, portfolio, numbers, copies
        self.policy_id = f"P{next(numbers)}"
        self.path, self.policy = f"{portfolio}/policies/{self.policy_id}", plain.Policy()
        self.last = None

    def send(self, method, path, body, allowed=True):
        answer = self.api.request(method, self.path + path, json=body)
        assert answer.is_success if allowed else answer.status_code == 422, answer.text
        self.last = (method, path, body) if allowed and body else None

    def send_period(self, cover, count, **more):
        body = {"end": cover.end and str(cover.end), "claims": count, "base_premium": cover.premium}
        self.send("PUT", f"/periods/{cover.start}", body | {"factors": {"car": cover.car}} | more)

    def add_term(self, start, months, car, count, stated):
        end = months and months_on(start, months) - DAY
        cover = Cover(start, end, car, 500.0, term_end=end if stated else None)
        self.policy.add(cover, count)
        self.send_period(cover, count, term_end=cover.term_end and str(cover.term_end))

    def cover(self, place):
        return self.policy.covers[place % len(self.policy.covers)]

    def day(self, drawn):
        return min(self.cover(drawn[0]).start + drawn[1] * DAY, dt.date(2027, 6, 30))

    @initialize(start=st.sampled_from(STARTS), **new_terms)
    def new_business(self, start, **term):
        self.add_term(start, **term)

    @precondition(lambda self: (end := self.policy.covers[-1].end) and end.year < 2027)
    @rule(**new_terms)
    def renew(self, **term):
        last = self.policy.covers[-1]
        self.add_term((last.term_end or last.end) + DAY, **term)

    @rule(place=places, count=counts)
    def send_a_period_again(self, place, count):
        cover = self.cover(place)
        self.policy.send_again(cover, count)
        self.send_period(cover, count, exposure=cover.exposure)

    @rule(drawn=days, car=st.none() | cars, premium=premiums, both=st.booleans())
    def change(self, drawn, car, premium, both):
        fields = ({"car": car} if car else {}) | ({"premium": premium} if both or not car else {})
        body = {"from": str(day := self.day(drawn)), "factors": {"car": car} if car else {}}
        body |= {"base_premium": premium} if "premium" in fields else {}
        self.send("POST", "/changes", body, self.policy.change(day, **fields))

    @rule(drawn=days)
    def cancel(self, drawn):
        day = self.day(drawn)
        self.send("POST", "/cancellation", {"from": str(day)}, self.policy.cancel(day))

    @rule(
        claim_id=claim_ids,
        drawn=days,
        delay=st.sampled_from([0, 30, 400]),
        waived=st.sampled_from([False, False, False, True]),
        already_counted=st.booleans(),
    )
    def claim(self, claim_id, drawn, delay, waived, already_counted):
        loss = Loss(day := self.day(drawn), day + delay * DAY, waived)
        self.policy.claim(claim_id, loss, already_counted)
        body = {"date": str(day), "reported": str(loss.reported), "waived": waived}
        self.send("PUT", f"/claims/{claim_id}", body | {"already_counted": already_counted})

    @precondition(lambda self: self.policy.claims)
    @rule(place=places, how=st.sampled_from(["withdraw", "drop", "move"]), drawn=days)
    def take_a_claim_back(self, place, how, drawn):
        claim_id = sorted(self.policy.claims)[place % len(self.policy.claims)]
        loss = self.policy.claims.pop(claim_id)
        if how == "withdraw":
            return self.send("DELETE", f"/claims/{claim_id}", None)
        body = ok(self.api.get(self.path))
        (entry,) = (each for each in body["claims"] if each["claim_id"] == claim_id)
        if how == "drop":
            body["claims"].remove(entry)
        else:  # in a whole policy, a claim that moves is taken for one that its new period counts already
            self.policy.claims[claim_id], day = loss, self.day(drawn)
            self.policy.claim(claim_id, Loss(day, day, loss.waived), already_counted=True)
            entry["date"] = entry["reported"] = str(day)
        return self.send("PUT", "", body)

    @precondition(lambda self: self.last)
    @rule()
    def repeat_the_last_call(self):
        self.send(*self.last)

    @invariant()
    def agrees_with_the_plain_rules(self):
        stored, policy = ok(self.api.get(self.path)), self.policy
        names = "period", "end", "term_end", "claims", "factors", "base_premium", "cancelled"
        assert [[period.get(name) for name in names] for period in stored["periods"]] == [
            [
                str(cover.start),
                str(cover.end or dt.date.max),
                cover.term_end and str(cover.term_end),
                cover.bare + policy.listed(cover),
                {"car": cover.car},
                cover.premium,
                cover.cancelled or None,
            ]
            for cover in policy.covers
        ]
        for as_of, options in ((OBSERVED, {}), (EARLIER, {"as_of": str(EARLIER)})):
            quote = self.api.coefficient(self.portfolio, self.policy_id, **options)
            assert quote["period"] == str(policy.next_renewal(as_of))
            check_quote(quote, policy, as_of, look_back=bool(options))
        name = f"copy-{next(self.numbers)}"
        claims = [
            each | {"policy_id": name, "claim_id": f"{name}/{each['claim_id']}"} for each in stored["claims"]
        ]
        copied = ok(
            self.api.put(
                f"{self.portfolio}/policies/{name}", json={"periods": stored["periods"], "claims": claims}
            )
        )
        assert copied["periods"] == stored["periods"]
        self.copies[name] = copy.deepcopy(policy)
        self.copies[name].claims = {
            f"{name}/{claim_id}": loss for claim_id, loss in self.copies[name].claims.items()
        }

    def teardown(self):
        self.api.delete(self.path)  # which frees its claim ids


def check_renewal(api, portfolio, copies, first, last, as_of=None):
    options = {"as_of": str(as_of)} if as_of else {}
    result, table = api.renew(portfolio, **{"from": str(first), "to": str(last)}, **options)
    rows = {row["policy_id"]: row for row in table.iter_rows(named=True)}
    assert (result["errors"], len(rows)) == (0, table.height) and rows
    for name, policy in copies.items():
        due, row = policy.next_renewal(as_of or OBSERVED), rows.get(name)
        is_due = first <= due <= last and not policy.cancelled_by(due)
        if all(cover.term_end for cover in policy.covers):
            assert (row and row["period"]) == (due if is_due else None), policy
        elif is_due:
            assert row and row["period"] >= due, policy
        if row:
            assert first <= row["period"] <= last and not policy.cancelled_by(row["period"]), policy
            quote = api.coefficient(portfolio, name, period=str(row["period"]), **options)
            check_quote(quote, policy, as_of or OBSERVED, look_back=bool(as_of))
            assert (row["coefficient"], row["refer"]) == (
                approx(quote["coefficient"], rel=1e-12),
                quote["refer"],
            ), policy


def test_random_lives_agree_with_the_plain_rules_and_with_their_renewal(api):
    portfolio, numbers, copies = motor(api, observed_until=str(OBSERVED)), itertools.count(), {}
    run_state_machine_as_test(
        lambda: Lives(api, portfolio, numbers, copies),
        # Shrinking would play thousands of lives again, which takes many minutes over HTTP.
        settings=settings(max_examples=LIVES, stateful_step_count=15, phases=[Phase.generate]),
    )
    check_renewal(api, portfolio, copies, OBSERVED + DAY, months_on(OBSERVED, 12))
    check_renewal(api, portfolio, copies, dt.date(2020, 1, 1), dt.date(2028, 12, 31), as_of=EARLIER)
