"""The rules that turn a coefficient into a bill, over HTTP, against values worked out outside the project."""

import pytest
from pytest import approx

from tests.service.harness import ok, refused

MODEL = {
    "variance": "power",
    "a": 8.05,
    "e": -0.839,
    "base_levels": {"car": "family"},
    "beta": {"intercept": -2.9957322736, "car=sport": 0.6931471806},
}
NUMBERED = {"policy_id": "id", "period": "year", "claims": "n"}
DATED = {"policy_id": "id", "start": "from", "end": "to", "claims": "n", "base_premium": "p"}
LIMITS = {"change_limits": [-0.1, 0.25]}
FRENCH = {"scale": "french", "cutoff_months": 2}
STEPS = {"kind": "steps", "coefficients": [0.5, 0.5, 0.7, 1.0, 1.4], "start": 3}
STEPS |= {"claim_free": -1, "first_claim": 2, "further_claims": 2}


class Policy:
    """The one policy of a new portfolio, whose model has these fields. With `until`, it is dated."""

    def __init__(self, api, until=None, **fields):
        self.api, dates = api, {"observed_until": until} if until else {}
        self.portfolio = api.define(DATED if until else NUMBERED, {"car": "categorical"}, **dates)
        self.path = f"{self.portfolio}/policies/A"
        self.model = ok(api.post(f"{self.portfolio}/models", json=MODEL | fields))

    def year(self, year, claims=0, **more):
        body = {"claims": claims, "exposure": 1, "factors": {"car": "family"}, **more}
        ok(self.api.put(f"{self.path}/periods/{year}", json=body))

    def term(self, year, **more):
        """A year from 1 March."""
        body = {"end": f"{year + 1}-02-28", "claims": 0, "factors": {"car": "family"}, "base_premium": 500}
        ok(self.api.put(f"{self.path}/periods/{year}-03-01", json=body | more))

    def claim(self, claim_id, date, **more):
        ok(self.api.put(f"{self.path}/claims/{claim_id}", json={"date": date, **more}))

    def quote(self, **asked):
        """A recorded quote, which must recompute."""
        answer = ok(self.api.post(f"{self.portfolio}/quotes", json={"policy_id": "A", **asked}))
        assert ok(self.api.get(f"/v1/quotes/{answer['id']}/recomputation"))["matches"]
        return answer


def left_out(quote):
    return [(each["claim_id"], each["reason"]) for each in quote["claims_left_out"]]


def said(answer):
    return {each["code"]: each["message"] for each in answer["warnings"]}


def following(quote):
    return [each["coefficient"] for each in quote["next_renewal"]]


def test_only_the_claims_that_count_raise_the_premium(api):
    counted = {"minimum_fault": 0.51, "exclude_types": ["glass"], "minimum_cost": 1000, "per_accident": True}
    policy = Policy(api, "2025-02-28", counted=counted)
    policy.term(2024)
    policy.claim("shared", "2024-04-01", fault_share=0.5, cost=5000)
    policy.claim("screen", "2024-05-01", type="Glass", cost=1500)
    policy.claim("dent", "2024-06-01", cost=999)
    policy.claim("crash-2", "2024-07-01", cost=600, accident_id="X")
    policy.claim("crash-1", "2024-07-01", cost=700, accident_id="X")
    quote = policy.quote()
    assert quote["coefficient"] == approx(2.3533223)
    assert left_out(quote) == [
        ("shared", "not_at_fault"),
        ("screen", "excluded_type"),
        ("dent", "below_minimum_cost"),
        ("crash-2", "same_accident"),
    ]
    policy.claim("crash-1", "2024-07-01", cost=700, accident_id="X", waived=True)
    quote = policy.quote()
    assert quote["coefficient"] == approx(0.9287725)
    assert left_out(quote)[3:] == [("crash-1", "waived"), ("crash-2", "below_minimum_cost")]


def test_a_quote_says_when_it_counts_a_claim_without_fault(api):
    policy = Policy(api, "2025-02-28")
    policy.term(2024)
    policy.claim("parked", "2024-04-01", fault_share=0)
    assert "`counted`" in said(policy.quote())["faultless_claim_counted"]


def test_the_look_back_forgets_claims_and_their_years(api):
    policy = Policy(api, rules={"lookback_years": 3})
    for year, claims in enumerate([2, 0, 0, 1, 0], 2019):
        policy.year(year, claims)
    quote = policy.quote()
    assert quote["coefficient"] == approx(2.0598819)
    assert quote["claims_left_out"] == [
        {"claim_id": None, "period": 2019, "claims": 2, "reason": "before_lookback"}
    ]
    policy.year(2024)
    assert following(policy.quote())[0] == approx(0.812962)


def test_a_claim_after_the_cut_off_waits_a_year(api):
    policy = Policy(api, "2026-02-28", rules={"cutoff_months": 2})
    policy.term(2024)
    policy.claim("late", "2025-01-15")
    quote = policy.quote()
    assert (quote["coefficient"], left_out(quote)) == (approx(0.9395905), [("late", "after_cutoff")])
    assert following(quote)[0] == approx(2.2207146)
    policy.term(2025)
    assert policy.quote()["coefficient"] == approx(2.2207146)


def test_the_change_is_limited_against_what_was_billed(api):
    policy = Policy(api, rules=LIMITS)
    policy.year(2019)
    policy.year(2020, 1, billed_coefficient=0.8)
    quote = policy.quote(base_premium=500)
    shown = [
        quote[name] for name in ("unbounded_coefficient", "previous_coefficient", "coefficient", "premium")
    ]
    assert shown == approx([2.1968465, 0.8, 1.0, 500])
    assert following(quote) == approx([1.25] * 3)
    assert "previous_coefficient_replayed" not in said(quote)
    assert policy.quote(period=2023)["previous_coefficient"] == 0.8


def test_unbilled_renewals_are_replayed(api):
    policy = Policy(api, rules=LIMITS)
    for year, claims in enumerate([0, 1, 0], 2019):
        policy.year(year, claims)
    quote = policy.quote()
    assert [quote["previous_coefficient"], quote["coefficient"]] == approx([1.1609656, 1.451207])
    assert "previous_coefficient_replayed" in said(quote)
    assert policy.quote(period=2019)["previous_coefficient"] is None
    result, table = api.renew(policy.portfolio)
    assert table.select("previous_coefficient", "coefficient").row(0) == approx((1.1609656, 1.451207))
    assert (result["share_at_lower_limit"], result["share_at_upper_limit"]) == (0, 1)


def test_a_quote_shows_each_rule_in_order(api):
    policy = Policy(api, rules=LIMITS | {"balance": 1.05}, bounds=[0.5, 2])
    policy.year(2019, 3, billed_coefficient=1.8)
    steps = policy.quote()["steps"]
    assert [each["step"] for each in steps] == ["credibility", "balance", "change_limits", "bounds"]
    assert [each["coefficient"] for each in steps] == approx([5.2024219, 5.462543, 2.25, 2])


@pytest.mark.parametrize("rules", [LIMITS, FRENCH], ids=["limits", "scale"])
def test_a_change_of_car_keeps_the_coefficient_of_its_term(api, rules):
    policy = Policy(api, "2024-08-31", rules=rules)
    policy.term(2024, billed_coefficient=0.8)
    policy.claim("spring", "2024-05-01")
    quote = policy.quote(period="2024-09-01", factors={"car": "sport"}, base_premium=800, exposure=0.5)
    assert (quote["coefficient"], quote["premium"]) == (0.8, 640)
    assert following(quote)[0] == approx(0.8 * 1.25)


def test_the_french_scale_counts_by_its_reference_period(api):
    policy = Policy(api, "2026-02-28", rules=FRENCH)
    policy.term(2024)
    policy.claim("winter", "2025-01-15")
    assert policy.quote()["coefficient"] == 0.95
    policy.term(2025)
    policy.claim("summer", "2025-06-01")
    quote = policy.quote()
    assert (quote["coefficient"], quote["level"], quote["premium"]) == (1.48, "1.48", 740)
    assert [(each["at_fault"], each["level"]) for each in quote["path"]] == [(0, "0.95"), (2, "1.48")]
    assert following(quote) == [1.4, 1.85, 2.31]
    for record in (False, True):
        table = api.renew(policy.portfolio, record=record, **{"from": "2026-03-01", "to": "2026-03-01"})[1]
        assert table.select("level", "premium").rows() == [("1.48", 740)]


def test_a_scale_goes_on_from_what_was_billed_and_loses_no_late_claim(api):
    policy = Policy(api, "2026-02-28", rules=FRENCH)
    policy.term(2024, billed_coefficient=0.68)
    policy.term(2025, billed_coefficient=0.64)
    assert policy.quote()["coefficient"] == 0.6
    policy.claim("late", "2024-11-01", fault_share=0.5)
    quote = policy.quote()
    assert (quote["coefficient"], quote["refer"]) == (0.6, True)
    assert all(level in said(quote)["billed_level_differs"] for level in ("0.64", "0.76"))
    policy.claim("late", "2024-11-01", fault_share=0.5, reported="2025-04-01")
    quote = policy.quote()
    assert (quote["coefficient"], quote["refer"]) == (0.72, False)


@pytest.mark.parametrize(
    ("years", "expected"),
    [
        ([(0, 2.0), (0, 1.9)], 1.0),  # a second claim-free year
        ([(1, 1.6), (0, 2.0)], 1.9),
        ([(0, None), (0, 1.9)], 1.0),
        ([(0, 0.5), (0, 0.5), (0, 0.5), (1, 0.5)], 0.5),  # three years at the lowest level
        ([(0, 0.51), (0, 0.5), (0, 0.5), (1, 0.5)], 0.62),
    ],
)
def test_what_the_french_scale_remembers_is_rebuilt(api, years, expected):
    policy = Policy(api, rules={"scale": "french"})
    for year, (claims, billed) in enumerate(years, 2019):
        policy.year(year, claims, billed_coefficient=billed)
    assert policy.quote()["coefficient"] == expected


def test_a_billed_coefficient_must_tell_its_level(api):
    policy = Policy(api, rules={"scale": STEPS})
    policy.year(2019, 1, billed_coefficient=0.5)
    assert "0.5" in refused(api.get(f"{policy.path}/bonus-malus"), 422, "ambiguous_scale_level")
    assert api.renew(policy.portfolio)[1]["error"][0].startswith("ambiguous_scale_level")
    policy.year(2019, 1, billed_coefficient=0.55)  # no level's, so it enters at the nearest, level 0
    assert (policy.quote()["level"], "entered_scale" in said(policy.quote())) == ("2", True)
    assert api.renew(policy.portfolio)[1]["level"][0] == "2"
    policy.year(2019, 1, billed_coefficient=0.5, billed_level="1")
    assert policy.quote()["level"] == "3"


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"rules": {"change_limits": [0.25, -0.1]}}, "[0.25, -0.1]"),
        ({"rules": {"change_limits": [-10, 25]}}, "[-10, 25]"),
        ({"rules": {"lookback_years": -3}}, "-3"),
        ({"rules": {"cutoff_months": 2}}, "`cutoff_months` is 2"),
        ({"rules": {"balance": -1.5}}, "-1.5"),
        ({"rules": {"scale": "french", "balance": 1.05}}, "1.05"),
        ({"rules": {"entry": "history"} | LIMITS}, "`entry`"),
        ({"rules": {"scale": "french"}, "bounds": [0.5, 2]}, "[0.5, 2.0]"),
        ({"rules": {"scale": STEPS | {"start": 77}}}, "77"),
        ({"counted": {"minimum_fault": 51}}, "51"),
        ({"counted": {"minimum_cost": -200}}, "-200"),
    ],
)
def test_nonsense_is_refused_by_name(api, fields, named):
    portfolio = api.define(NUMBERED, {"car": "categorical"})
    candidates = {"candidates": [{"name": "ruled", "options": fields}]}
    for route, body in (("models", MODEL | fields), ("training-jobs", fields), ("backtests", candidates)):
        assert named in refused(api.post(f"{portfolio}/{route}", json=body), 422)


def test_a_loaded_model_must_give_its_balance_factor(api):
    portfolio = api.define(NUMBERED, {"car": "categorical"})
    assert "`balance`" in refused(
        api.post(f"{portfolio}/models", json=MODEL | {"rules": {"balance": True}}), 422
    )
