"""What a policy admin system sends live: periods, claims, changes, cancellations and whole policies."""

import pytest

from tests.service import examples
from tests.service.harness import ok, refused
from tests.service.life.book import (
    CLAIM_FREE,
    CLAIM_IN_SPORT,
    COLUMNS,
    ONE_CLAIM,
    TWO_CLAIMS,
    codes,
    coefficient,
    column,
    motor,
    new_business,
    term,
)
from tests.service.operations.tools import everything, name_of

SPORT = {"from": "2024-09-01", "factors": {"car": "sport"}, "base_premium": 800}
HALVES = [
    {"period": "2024-03-01", **term("2024-08-31")},
    {"period": "2024-09-01", **term(car="sport")},
]
COUNTED = {role: name for role, name in COLUMNS.items() if role != "claims"}


@pytest.fixture
def portfolio(api):
    return motor(api)


@pytest.fixture
def policy(api, portfolio):
    return new_business(api, portfolio)


def test_a_period_sent_again_keeps_a_live_claim_until_it_is_withdrawn(api, policy):
    ok(api.put(f"{policy}/claims/C1", json={"date": "2024-06-10"}), 201)
    again = ok(api.put(f"{policy}/periods/2024-03-01", json=term()))
    assert (again["claims"], codes(again), coefficient(api, policy)) == (1, ["count_below_claims"], ONE_CLAIM)
    whole = ok(api.put(policy, json={"periods": [{"period": "2024-03-01", **term()}]}))
    assert (codes(whole), coefficient(api, policy)) == (["count_below_claims"], ONE_CLAIM)
    ok(api.delete(f"{policy}/claims/C1"), 204)
    assert coefficient(api, policy) == CLAIM_FREE


def test_a_claim_that_comes_before_its_period_counts_once_that_is_stored(api, portfolio):
    early = ok(api.put(f"{portfolio}/policies/A/claims/C1", json={"date": "2024-06-10"}))
    assert codes(early) == ["unmatched_claims"]
    assert coefficient(api, new_business(api, portfolio)) == ONE_CLAIM


def test_a_claim_raises_the_count_unless_it_is_already_counted(api, portfolio):
    first, second = (new_business(api, portfolio, name, claims=1) for name in "AB")
    described = ok(api.put(f"{first}/claims/C1", json={"date": "2024-06-10", "already_counted": True}))
    assert (codes(described), coefficient(api, first)) == ([], ONE_CLAIM)
    added = ok(api.put(f"{second}/claims/C2", json={"date": "2024-06-10"}))
    assert (codes(added), coefficient(api, second)) == (["count_raised"], TWO_CLAIMS)
    assert '"already_counted": true' in added["warnings"][0]["message"]


def test_a_write_that_lacks_a_new_field_keeps_it_and_only_an_explicit_value_clears_it(api, policy):
    of_period = {"term_end": "2025-08-31", "external": True, "billed_coefficient": 0.9, "billed_level": "7"}
    of_claim = {"reported": "2024-07-01", "accident_id": "X9", "waived": True}
    for path, plain, fields in (
        (f"{policy}/periods/2024-03-01", term(), of_period),
        (f"{policy}/claims/C1", {"date": "2024-06-10"}, of_claim),
    ):
        ok(api.put(path, json=plain | fields))
        assert ok(api.put(path, json=plain)).items() >= fields.items()
        cleared = ok(api.put(path, json=plain | dict.fromkeys(fields)))
        assert not any(cleared.get(name) for name in fields)
        ok(api.put(path, json=plain | fields))
    stored = ok(api.get(policy))
    assert (
        stored["periods"][0].items() >= of_period.items() and stored["claims"][0].items() >= of_claim.items()
    )
    bare = {
        "periods": [{"period": "2024-03-01", **term()}],
        "claims": [{"claim_id": "C1", "date": "2024-06-10"}],
    }
    whole = ok(api.put(policy, json=bare))
    assert not whole["periods"][0].keys() & of_period.keys()
    assert not any(whole["claims"][0][name] for name in of_claim)


def test_a_bad_new_field_is_refused_by_name(api, policy):
    before = ok(api.get(policy))
    for fields, named in [
        ({"term_end": "2024-12-31"}, "term_end"),
        ({"cancelled": 1}, "cancelled"),
        ({"billed_coefficient": True}, "billed_coefficient"),
        ({"billed_coefficient": 0}, "billed_coefficient"),
        ({"amount": 100}, "amount"),
        ({"exposure": 365}, "365"),
    ]:
        assert named in refused(api.put(f"{policy}/periods/2024-03-01", json=term() | fields), 422)
    assert "null" in refused(api.put(f"{policy}/periods/2025-03-01", json={"claims": 0}), 422, "invalid_end")
    assert ok(api.get(policy)) == before


def test_a_claim_cannot_be_reported_before_its_date(api, policy):
    ok(api.put(f"{policy}/claims/C1", json={"date": "2024-06-10", "reported": "2024-07-01"}))
    body = ok(api.get(policy))
    body["claims"][0]["date"] = "2024-08-01"
    for sent in (api.put(f"{policy}/claims/C1", json={"date": "2024-08-01"}), api.put(policy, json=body)):
        assert "2024-07-01" in refused(sent, 422, "reported_before_date")


def test_true_is_not_the_value_of_a_numeric_factor(api):
    portfolio = api.define(examples.COLUMNS, {"age": "numeric"})
    sent = api.put(
        f"{portfolio}/policies/A/periods/2023", json=examples.period() | {"factors": {"age": True}}
    )
    assert "True" in refused(sent, 422, "not_a_number")


@pytest.mark.parametrize("end", [None, "", "9999-12-31", "2099-12-31"])
def test_only_the_last_period_may_be_open(api, portfolio, end):
    policy = new_business(api, portfolio, end=end)
    assert "open" in refused(api.put(f"{policy}/periods/2101-03-01", json=term("2102-02-28")), 409)
    assert "open" in refused(api.put(f"{policy}/periods/2023-03-01", json=term(end)), 409)
    stored = ok(api.get(policy))
    assert column(stored, "end") == [end or "9999-12-31"]
    assert ok(api.put(policy, json=stored)) == stored | {"warnings": []}
    changed = ok(api.post(f"{policy}/changes", json=SPORT))
    assert column(changed, "period") == ["2024-03-01", "2024-09-01", "2025-03-01"]
    assert column(changed, "base_premium") == [500, 800, 800]


def test_a_change_is_one_call_and_is_safe_to_repeat(api, portfolio, policy):
    ok(api.put(f"{policy}/claims/C1", json={"date": "2024-10-05"}))
    changed = ok(api.post(f"{policy}/changes", json=SPORT | {"factors": {"car": " Sport"}}), 200)
    assert column(changed, "end") == ["2024-08-31", "2025-02-28"]
    assert column(changed, "term_end") == ["2025-02-28"] * 2
    assert (column(changed, "claims"), changed["claims"][0]["period"]) == ([0, 1], "2024-09-01")
    assert ok(api.post(f"{policy}/changes", json=SPORT)) == changed
    quote = ok(api.post(f"{portfolio}/quotes", json={"policy_id": "A"}))
    assert (quote["period"], round(quote["coefficient"], 7)) == ("2025-03-01", CLAIM_IN_SPORT)
    assert quote["premium"] == 1396.87


def test_a_backdated_change_stops_at_a_later_change_of_the_same_field(api, policy):
    ok(api.post(f"{policy}/changes", json={"from": "2024-09-01", "factors": {"car": "sport"}}))
    backdated = {"from": "2024-06-01", "factors": {"car": "van"}, "base_premium": 600}
    changed = ok(api.post(f"{policy}/changes", json=backdated))
    assert [factors["car"] for factors in column(changed, "factors")] == ["family", "van", "sport"]
    assert column(changed, "base_premium") == [500, 600, 600]


def test_a_change_that_cannot_be_made_changes_nothing(api, portfolio, policy):
    before = ok(api.get(policy))
    for body, named in [
        (SPORT | {"from": "2025-03-01"}, "2025-03-01"),
        (SPORT | {"from": 2024}, "date"),
        (SPORT | {"factors": {"colour": "red"}}, "colour"),
        (SPORT | {"group": "F1"}, "group"),
        ({"from": "2024-09-01"}, "The request: give what changes"),
    ]:
        assert named in refused(api.post(f"{policy}/changes", json=body), 422)
    refused(api.post(f"{portfolio}/policies/Z/changes", json=SPORT), 404, "unknown_policy")
    assert ok(api.get(policy)) == before


def test_a_cancelled_period_is_extended_only_on_purpose(api, policy):
    ok(api.put(f"{policy}/claims/C1", json={"date": "2024-10-05"}))
    assert "DELETE" in refused(api.post(f"{policy}/cancellation", json={"from": "2024-03-01"}), 422)
    ended = ok(api.post(f"{policy}/cancellation", json={"from": "2024-10-01"}))
    assert [column(ended, name) for name in ("end", "cancelled", "claims")] == [["2024-09-30"], [True], [0]]
    assert (codes(ended), ended["claims"][0]["matched"]) == (["unmatched_claims"], False)
    assert ok(api.post(f"{policy}/cancellation", json={"from": "2024-10-01"})) == ended
    period = f"{policy}/periods/2024-03-01"
    assert '"cancelled": false' in refused(api.put(period, json=term()), 409, "period_cancelled")
    assert ok(api.put(period, json=term("2024-09-30")))["cancelled"]
    assert "cancelled" not in ok(api.put(period, json=term(cancelled=False)))
    assert coefficient(api, policy) == ONE_CLAIM


def test_new_cover_after_a_cancellation_is_pointed_out(api, policy):
    ok(api.post(f"{policy}/cancellation", json={"from": "2025-03-01"}))
    later = ok(api.put(f"{policy}/periods/2025-03-01", json=term("2026-02-28")))
    assert codes(later) == ["cover_after_cancellation"]


def test_a_whole_policy_is_replaced_at_once_or_not_at_all(api, portfolio, policy):
    ok(api.put(f"{portfolio}/policies/B/claims/TAKEN", json={"date": "2024-06-10"}))
    before, claim = ok(api.get(policy)), {"claim_id": "C1", "date": "2024-10-05"}
    for body, status, code in [
        ({"periods": [HALVES[0] | {"end": "2024-09-30"}, HALVES[1]]}, 422, "overlapping_periods"),
        ({"periods": [HALVES[1], HALVES[0] | {"end": None}]}, 422, "overlapping_periods"),
        ({"periods": HALVES + HALVES[:1]}, 422, "duplicate_period"),
        ({"periods": []}, 422, None),
        ({"periods": HALVES, "policy_id": "B"}, 422, "other_policy"),
        ({"periods": HALVES, "claims": [claim, claim]}, 422, "duplicate_claim"),
        (
            {"periods": HALVES, "claims": [claim, claim | {"claim_id": "TAKEN"}]},
            409,
            "claim_of_another_policy",
        ),
    ]:
        refused(api.put(policy, json=body), status, code)
        assert ok(api.get(policy)) == before
    for _ in range(2):
        assert column(ok(api.put(policy, json={"periods": HALVES, "claims": [claim]})), "claims") == [0, 1]
        assert coefficient(api, policy) == CLAIM_IN_SPORT


@pytest.mark.parametrize("columns", [COLUMNS, COUNTED])
def test_a_claim_dropped_from_what_was_read_stays_dropped_when_the_call_is_repeated(api, columns):
    policy = new_business(api, motor(api, columns))
    ok(api.put(f"{policy}/claims/C1", json={"date": "2024-06-10"}))
    body = ok(api.get(policy)) | {"claims": []}
    assert column(body, "claims") == [1]
    for _ in range(3):
        assert column(ok(api.put(policy, json=body)), "claims") == [0]


def test_a_count_that_no_claims_stand_for_is_refused_where_claims_are_counted(api):
    policy = f"{motor(api, COUNTED)}/policies/A"
    refused(api.put(policy, json={"periods": [HALVES[0] | {"claims": 1}]}), 422, "claims_are_counted")
    stored = ok(api.put(policy, json={"periods": HALVES, "claims": [{"date": "2024-10-05"}]}))
    assert column(stored, "claims") == [0, 1]


def test_what_was_read_from_files_can_be_sent_back_unchanged(api):
    columns = {"policy_id": "id", "period": "year", "claims": ["glass", "theft"]}
    portfolio = api.define(columns, claim_columns={"policy_id": "id", "period": "year", "type": "kind"})
    api.upload(portfolio, "id,year,glass,theft\nA,2022,2,0\nA,2023,0,1\n")
    claims = "id,year,kind\nA,2022,glass\nA,2023,hail\nA,2019,theft\n"
    api.succeeded(api.post(f"{portfolio}/claim-imports", content=claims))
    read = api.get(policy := f"{portfolio}/policies/A")
    assert [claim["matched"] for claim in ok(read)["claims"]] == [False, True, True]
    written = api.put(policy, json=ok(read), headers={"If-Match": read.headers["etag"]})
    assert codes(ok(written)) == ["unmatched_claims"]
    assert (written.headers["etag"], ok(api.get(policy))) == (read.headers["etag"], ok(read))
    assert ok(api.put(policy, json=ok(written))) == ok(written)


@pytest.mark.parametrize("cost", [900, 1e-7, 1e12 / 3])
def test_a_write_and_a_read_give_one_tag_for_a_claim_with_every_field(api, policy, cost):
    claim = {"date": "2024-06-10", "reported": "2024-07-01", "type": "grêle", "accident_id": 'a "b"'}
    claim |= {"cost": cost, "fault_share": 1, "severe": False, "waived": True}
    written = api.put(f"{policy}/claims/C9", json=claim)
    assert claim.items() <= ok(written).items()
    assert written.headers["etag"] == api.get(policy).headers["etag"]


def test_every_write_takes_if_match_gives_the_new_tag_and_is_audited(api, portfolio, policy):
    refused(api.put(f"{portfolio}/policies/Z", json={"periods": HALVES}, headers={"If-Match": "*"}), 412)
    stale, tag = '"stale"', api.get(policy).headers["etag"]
    writes = [
        ("PUT", "", {"periods": HALVES}, "policy_stored"),
        ("PUT", "/periods/2025-03-01", term("2026-02-28"), "period_stored"),
        ("PUT", "/claims/C1", {"date": "2024-06-10"}, "claim_stored"),
        ("POST", "/changes", SPORT, "policy_changed"),
        ("DELETE", "/claims/C1", None, "claim_withdrawn"),
        ("DELETE", "/periods/2025-03-01", None, "period_deleted"),
        ("POST", "/cancellation", {"from": "2024-12-01"}, "policy_cancelled"),
    ]
    for method, path, body, _ in writes:
        refused(api.request(method, policy + path, json=body, headers={"If-Match": stale}), 412, "stale_etag")
        assert api.get(policy).headers["etag"] == tag
        written = api.request(method, policy + path, json=body, headers={"If-Match": f"{stale}, {tag}"})
        ok(written)
        stale, tag = tag, written.headers["etag"]
        assert stale != tag == api.get(policy).headers["etag"]
    refused(api.delete(policy, headers={"If-Match": stale}), 412)
    refused(api.post(f"{policy}/erasure", headers={"If-Match": stale}), 412)
    trail = everything(api, "/v1/audit", portfolio=name_of(portfolio), policy_id="A")
    assert [entry["action"] for entry in reversed(trail)] == ["period_stored", *(each[3] for each in writes)]
    ok(api.delete(policy, headers={"If-Match": tag}), 204)


def test_a_file_changes_the_tag_only_if_it_changes_the_policy(api, portfolio, policy):
    tags = [api.get(policy).headers["etag"]]
    for premium in (500, 510):
        api.upload(
            portfolio, f"id,start,end,claims,car,premium\nA,2024-03-01,2025-02-28,0,family,{premium}\n"
        )
        tags.append(api.get(policy).headers["etag"])
    assert tags[0] == tags[1] != tags[2]


@pytest.mark.parametrize("end", ["2024-05-31", "2026-02-28", None])
@pytest.mark.parametrize("keys", [("periods",), ("periods", "claims")])
def test_a_period_that_is_read_and_sent_back_with_new_dates_gets_their_exposure(api, portfolio, end, keys):
    policy = new_business(api, portfolio, end=end)
    read = ok(api.get(policy))
    read["periods"][0]["end"] = "2025-02-28"
    for expected in (["exposure_from_dates"], []):
        stored = ok(api.put(policy, json={key: read[key] for key in keys}))
        assert (column(stored, "exposure"), codes(stored)) == ([1], expected)
        assert coefficient(api, policy) == CLAIM_FREE


def test_an_exposure_that_is_not_that_of_its_dates_is_kept_and_pointed_out(api, policy):
    stored = ok(api.put(f"{policy}/periods/2024-03-01", json=term(exposure=0.25)))
    assert (stored["exposure"], codes(stored)) == (0.25, ["exposure_differs_from_dates"])
    longer = ok(
        api.put(policy, json={"periods": [{"period": "2024-03-01", **term("2025-03-31", exposure=0.25)}]})
    )
    assert (column(longer, "exposure"), codes(longer)) == ([0.25], ["exposure_differs_from_dates"])


@pytest.mark.parametrize(
    ("earlier", "change", "stale_from"),
    [
        (None, {"factors": {"car": "sport"}}, "2024-09-01"),
        ({"base_premium": 600}, SPORT, "2024-12-01"),
        ({"factors": {"car": "van"}}, SPORT, "2024-12-01"),
        ({"factors": {"car": "van"}, "base_premium": 600}, SPORT, None),
        (None, {"factors": {"car": "sport"}, "base_premium": 500}, None),
        (None, {"base_premium": 600}, None),
    ],
)
def test_a_change_that_parts_a_base_premium_from_its_factors_says_so(
    api, policy, earlier, change, stale_from
):
    if earlier:
        ok(api.post(f"{policy}/changes", json={"from": "2024-12-01"} | earlier))
    changed = ok(api.post(f"{policy}/changes", json={"from": "2024-09-01"} | change))
    assert codes(changed) == (["base_premium_stale"] if stale_from else [])
    assert all(f"from {stale_from}" in warning["message"] for warning in changed["warnings"])
