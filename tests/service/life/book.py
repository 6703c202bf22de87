"""A dated motor portfolio with a loaded model, and the calls of a policy admin system."""

import math

from tests.service.harness import ok
from tests.service.operations.tools import table_of

COLUMNS = {"policy_id": "id", "start": "start", "end": "end", "claims": "claims", "base_premium": "premium"}
FREQUENCIES = {"family": 0.05, "van": 0.075, "sport": 0.1}
A, E = 8.05, -0.839
MODEL = {
    "variance": "power",
    "a": A,
    "e": E,
    "prior_frequency_range": [0.01, 1.0],
    "base_levels": {"car": "family"},
    "beta": {"intercept": math.log(0.05), "car=sport": math.log(2), "car=van": math.log(1.5)},
}
# After the year from 1 March 2024 in a family car; and with a sports car and a claim from 1 September.
CLAIM_FREE, ONE_CLAIM, TWO_CLAIMS, CLAIM_IN_SPORT = 0.9287725, 2.3533223, 3.7778721, 1.7460931


def motor(api, columns=COLUMNS, observed_until="2025-02-28", **more):
    portfolio = api.define(columns, {"car": "categorical"}, observed_until=observed_until, **more)
    ok(api.post(f"{portfolio}/models", json=MODEL), 201)
    return portfolio


def term(end="2025-02-28", claims=0, car="family", **more):
    return {"end": end, "claims": claims, "factors": {"car": car}, "base_premium": 500} | more


def new_business(api, portfolio, policy_id="A", **fields):
    """Stores the year from 1 March 2024, and gives the policy's path."""
    policy = f"{portfolio}/policies/{policy_id}"
    ok(api.put(f"{policy}/periods/2024-03-01", json=term(**fields)))
    return policy


def offered(api, portfolio, day="2025-03-01"):
    """Records a day's renewal. Gives its job's path, and the path of each policy's quote."""
    job = api.succeeded(
        api.post(f"{portfolio}/renewals?wait=60", json={"from": day, "to": day, "record": True})
    )
    quotes = {row["policy_id"]: f"/v1/quotes/{row['quote_id']}" for row in table_of(api, job)}
    return f"/v1/jobs/{job['id']}", quotes


def coefficient(api, policy):
    return round(ok(api.get(f"{policy}/bonus-malus"))["coefficient"], 7)


def codes(answer):
    return [warning["code"] for warning in answer["warnings"]]


def column(policy, name):
    """One field of each of a policy's periods."""
    return [period.get(name) for period in policy["periods"]]
