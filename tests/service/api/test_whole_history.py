"""Decay, claim types, groups and costs, from the import to the recorded renewal."""

import polars as pl
import pytest

from tests.core.rating.books import flat
from tests.core.training import simulated
from tests.core.training.simulated import CLAIM_COLUMNS, COLUMNS, FACTORS, TYPES
from tests.service.harness import as_bytes, ok, refused
from tests.shared import reference

FLEET_COLUMNS = COLUMNS | {"group": "fleet"}
DATED = {"policy_id": "policy", "start": "start", "end": "end", "claims": "claims", "group": "fleet"}


def stored(api, frame, columns, claims=None, claim_columns=None):
    portfolio = api.define(columns, FACTORS, claim_columns=claim_columns)
    api.upload(portfolio, frame)
    if claims is not None:
        api.succeeded(api.post(f"{portfolio}/claim-imports", content=as_bytes(claims)))
    return portfolio


def dated(frame):
    start = pl.date("year", 1 + pl.col("policy") % 12, 1)
    return frame.with_columns(start=start, end=start.dt.offset_by("1y").dt.offset_by("-1d"))


def with_types(api):
    frame, claims = simulated.costs(400)
    claims = claims.with_columns(
        type=pl.when(pl.col("cost") > 2000).then(pl.lit("crash")).otherwise(pl.lit("glass"))
    )
    return stored(api, frame, COLUMNS | {"claims": None}, claims, CLAIM_COLUMNS | {"type": "type"})


AS_OF = {"as_of": "2003-09-30"}
WINDOW = {"from": "2003-10-01", "to": "2004-09-30"}
CASES = {
    "dated decay": (
        lambda api: stored(api, dated(simulated.fading(600)), DATED | {"group": None}),
        ["decay"],
        AS_OF,
    ),
    "dated groups": (lambda api: stored(api, dated(simulated.fleets(400)), DATED), ["groups"], AS_OF),
    "type columns": (
        lambda api: stored(api, simulated.covers(300), COLUMNS | {"claims": TYPES}),
        ["claim_types"],
        {},
    ),
    "listed types with costs": (with_types, ["claim_types", "costs"], {}),
}
SHOWN = {
    "decay": "coefficient",
    "groups": "group_coefficient",
    "claim_types": "coefficient:glass",
    "costs": "expected_cost",
}


@pytest.mark.parametrize("case", CASES)
def test_every_route_gives_a_policy_the_same_numbers(api, case):
    prepare, options, as_of = CASES[case]
    portfolio = prepare(api)
    model = api.train(portfolio, **dict.fromkeys(options, True), **as_of)
    assert all(model[option] for option in options)
    asked = as_of | WINDOW if as_of else {}
    result, table = api.renew(portfolio, **asked)
    assert result["errors"] == 0
    assert all(table[SHOWN[option]].std() > 0.05 for option in options)
    recorded = api.renew(portfolio, **asked, record=True)[1]
    place = table.columns.index("error") + 1  # where release 1 had the id
    assert recorded.columns == [*table.columns[:place], "quote_id", *table.columns[place:]]
    copy = ok(api.post(f"{portfolio}/models", json=model), 201)["version"]

    for row in table.sort("coefficient").gather_every(140).iter_rows(named=True):
        policy_id = row["policy_id"]
        kept = recorded.filter(policy_id=policy_id).row(0, named=True)
        quote = api.coefficient(portfolio, policy_id, **as_of)
        assert api.coefficient(portfolio, policy_id, model_version=copy, **as_of) == quote | {
            "model_version": copy
        }
        made = ok(api.post(f"{portfolio}/quotes", json={"policy_id": policy_id, **as_of}), 201)
        again = [ok(api.get(f"/v1/quotes/{each}/recomputation")) for each in (made["id"], kept["quote_id"])]
        assert [each["matches"] for each in again] == [True, True]
        numbers = {name: value for name, value in row.items() if isinstance(value, float)}
        for answer in (kept, flat(quote), flat(made), *(flat(each["quote"]) for each in again)):
            assert {name: answer[name] for name in numbers} == pytest.approx(numbers, rel=1e-11)


def test_loaded_decay_gives_the_reference_quote(api):
    worked = reference("credibility.json")
    case = next(case for case in worked["cases"] if "decay" in case)
    portfolio = api.define(COLUMNS | {"exposure": "exposure", "prior_frequency": "tariff"})
    ok(
        api.post(
            f"{portfolio}/models", json=worked["parameters"] | {"variance": "power", "decay": case["decay"]}
        ),
        201,
    )
    history = [
        {
            "period": 2020 - before,
            **{name: case[name][index] for name in ("claims", "exposure", "prior_frequency")},
        }
        for index, before in enumerate(case["years_before"])
    ]
    asked = {"period": 2020, "prior_frequency": case["next_prior_frequency"], "history": history}
    quote = ok(api.post(f"{portfolio}/quotes", json=asked), 201)
    assert quote["coefficient"] == pytest.approx(case["expected"]["coefficient"], abs=1e-8)


def test_a_group_has_a_route_and_a_members_claim_moves_the_others_at_once(api):
    portfolio = api.define(FLEET_COLUMNS | {"prior_frequency": "tariff"})
    api.upload(portfolio, "policy,year,claims,tariff,fleet\nA,2024,1,0.25,Nord/é\nB,2024,0,0.25,Nord/é\n")
    route = f"{portfolio}/groups/Nord%2F%C3%A9/bonus-malus"
    refused(api.get(route), 409, "no_active_model")
    plain = {"variance": "constant", "sigma2": 1}
    ok(api.post(f"{portfolio}/models", json=plain), 201)
    refused(api.get(route), 422, "no_groups")
    ok(
        api.post(f"{portfolio}/models", json=plain | {"groups": {"member_variance": 1, "group_variance": 1}}),
        201,
    )
    ok(api.put(f"{portfolio}/active-model", json={"version": 2}))
    refused(api.get(f"{portfolio}/groups/Sud/bonus-malus"), 404, "unknown_group")
    refused(api.get(route, params={"period": "2025-01-01"}), 422, "invalid_period")

    group = ok(api.get(route))
    assert (group["group"], [each["policy_id"] for each in group["members"]]) == ("Nord/é", ["A", "B"])
    newcomer = ok(api.post(f"{portfolio}/quotes", json={"prior_frequency": 0.1, "group": "Nord/é"}), 201)
    assert (group["coefficient"], newcomer["coefficient"]) == pytest.approx((2 / 1.5, 2 / 1.5))
    assert ok(api.get(route, params={"period": 2024}))["coefficient"] == 1

    changed = {"claims": 2, "prior_frequency": 0.25, "group": "Nord/é"}
    ok(api.put(f"{portfolio}/policies/A/periods/2024", json=changed))
    assert api.coefficient(portfolio, "B")["coefficient"] == pytest.approx(3 / 1.5)
    # A recorded quote keeps the other members' sums, and none of their periods.
    recorded = ok(api.post(f"{portfolio}/quotes", json={"policy_id": "B"}), 201)
    assert (recorded["coefficient"], recorded["inputs"]["others"]["claims"]) == (pytest.approx(2), 2)
    assert ok(api.get(f"/v1/quotes/{newcomer['id']}/recomputation"))["matches"]


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"decay": True, "estimator": "gee"}, "the estimator 'gee'"),
        ({"groups": True}, "`group` column"),
        ({"claim_types": True}, "several `claims` columns"),
        ({"costs": True}, "`claim_columns`"),
    ],
)
def test_options_that_cannot_work_are_refused_before_a_job_starts(api, options, said):
    portfolio = api.define(COLUMNS, FACTORS)
    assert said in refused(api.post(f"{portfolio}/training-jobs", json=options), 422)
