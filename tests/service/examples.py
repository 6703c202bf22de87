"""A portfolio small enough to check by eye, with parameters fitted elsewhere."""

import math

from tests.service.harness import ok

COLUMNS = {"policy_id": "policy", "period": "year", "claims": "claims", "exposure": "exposure"}
FACTORS = {"usage": "categorical"}
HISTORY = """policy,year,claims,exposure,usage
A,2023,0,1,private
B,2023,1,1,private
C,2022,0,0.5,business
C,2023,2,1,business
D,2020,0,1,private
"""
# The Spanish book of Pinquet, Guillén and Bolancé (2007), at a frequency of 0.07.
PARAMETERS = {
    "variance": "power",
    "a": 8.05,
    "e": -0.839,
    "beta": {"intercept": math.log(0.07), "usage=business": math.log(2)},
    "base_levels": {"usage": "private"},
}
CLAIM_FREE, ONE_CLAIM = 0.925104504, 1.995040157


def small_portfolio(api):
    portfolio = api.define(COLUMNS, FACTORS)
    api.upload(portfolio, HISTORY)
    ok(api.post(f"{portfolio}/models", json=PARAMETERS), 201)
    return portfolio


def period(claims=0, exposure=1, usage="private"):
    return {"claims": claims, "exposure": exposure, "factors": {"usage": usage}}
