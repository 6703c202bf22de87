"""Small portfolios for the tests of billing, on a power link whose coefficients were worked out elsewhere."""

import math

from tests.service.harness import ok

MODEL = {
    "variance": "power",
    "a": 8.05,
    "e": -0.839,
    "prior_frequency_range": [0.01, 1.0],
    "base_levels": {"car": "family"},
    "beta": {"intercept": math.log(0.05), "car=sport": math.log(2)},
}
FAMILY = {"car": "family"}
_VARIANCE = 0.05**-0.839 / 8.05


def credibility(claims, years):
    """The closed form of the family car's coefficient."""
    return (1 + _VARIANCE * claims) / (1 + _VARIANCE * 0.05 * years)


def numbered(api, **model):
    """A portfolio of numbered periods, whose model 1 has these further fields."""
    portfolio = api.define({"policy_id": "id", "period": "year", "claims": "claims"}, {"car": "categorical"})
    ok(api.post(f"{portfolio}/models", json=MODEL | model))
    return portfolio


def dated(api, observed_until, **model):
    columns = {"policy_id": "id", "start": "start", "end": "end", "claims": "claims", "base_premium": "base"}
    portfolio = api.define(columns, {"car": "categorical"}, observed_until=observed_until)
    ok(api.post(f"{portfolio}/models", json=MODEL | model))
    return portfolio


def store_years(api, portfolio, policy, claims, first=2019):
    """Stores a whole year for each count of claims."""
    for year, count in enumerate(claims, first):
        body = {"claims": count, "exposure": 1, "factors": FAMILY}
        ok(api.put(f"{portfolio}/policies/{policy}/periods/{year}", json=body))


def store_term(api, portfolio, policy, start, end, **fields):
    body = {"end": end, "claims": 0, "factors": FAMILY, "base_premium": 500} | fields
    ok(api.put(f"{portfolio}/policies/{policy}/periods/{start}", json=body))


def store_claim(api, portfolio, policy, claim_id, **fields):
    ok(api.put(f"{portfolio}/policies/{policy}/claims/{claim_id}", json=fields))


def activate(api, portfolio, version, start=None):
    return ok(api.put(f"{portfolio}/active-model", json={"version": version, "from": start}))


def variant(api, portfolio, version=1, **request):
    """The stored model that a variant job makes."""
    job = api.succeeded(api.post(f"{portfolio}/models/{version}/variants", json=request))
    return ok(api.get(f"{portfolio}/models/{job['result']['model_version']}"))
