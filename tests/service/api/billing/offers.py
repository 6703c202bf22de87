"""A motor policy whose quotes are recorded, decided and accepted."""

from tests.service.harness import ok
from tests.service.life.book import COLUMNS, MODEL, term

LIMITS = {"rules": {"change_limits": [-0.1, 0.25]}}
FRENCH = {"rules": {"scale": "french", "cutoff_months": 2}, "counted": {"minimum_fault": 0.01}}


class Desk:
    """A portfolio in which the policy A has lived the year from 1 March 2024."""

    def __init__(self, api, model=None, columns=COLUMNS, first=None, **more):
        self.api, dated = api, "start" in columns
        more |= {"observed_until": "2025-02-28"} if dated else {}
        self.portfolio = api.define(columns, {"car": "categorical"}, **more)
        self.policy = f"{self.portfolio}/policies/A"
        ok(api.post(f"{self.portfolio}/models", json=MODEL | (model or {})), 201)
        period = (
            term(**first or {}) if dated else {x: y for x, y in term(**first or {}).items() if x != "end"}
        )
        ok(api.put(f"{self.policy}/periods/{'2024-03-01' if dated else 2024}", json=period))

    def quote(self, **request):
        request = request if "history" in request else {"policy_id": "A"} | request
        return ok(self.api.post(f"{self.portfolio}/quotes", json=request), 201)

    def accept(self, quote, headers=None, **body):
        return self.api.post(f"/v1/quotes/{quote['id']}/acceptance", json=body, headers=headers)

    def decide(self, quote, decision, headers=None, **body):
        body = {"decision": decision, "reason": "Checked"} | body
        return self.api.post(f"/v1/quotes/{quote['id']}/decision", json=body, headers=headers)

    def correct(self, headers=None, **body):
        body = {"from": "2024-03-01", "reason": "Cleared"} | body
        return self.api.post(f"{self.policy}/corrections", json=body, headers=headers)

    def renew(self, until=None, **request):
        """Accepts the next renewal's quote, and moves the portfolio on to a day."""
        ok(self.accept(quote := self.quote(**request)))
        if until:
            ok(self.api.patch(self.portfolio, json={"observed_until": until}))
        return quote

    def claim(self, claim_id="C1", date="2024-06-01", **fields):
        return ok(self.api.put(f"{self.policy}/claims/{claim_id}", json={"date": date} | fields))

    def read(self, quote, what):
        return ok(self.api.get(f"/v1/quotes/{quote['id']}/{what}"))

    def status(self, quote):
        found = self.read(quote, "status")
        return found["status"] + ", stale" * found["stale"]

    def terms(self, name, policy_id="A"):
        return [
            each[name] for each in ok(self.api.get(f"{self.portfolio}/policies/{policy_id}/terms"))["items"]
        ]

    def next(self):
        return self.api.coefficient(self.portfolio, "A")
