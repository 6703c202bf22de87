"""Activation from a date: each term is rated by the model of the day on which it starts."""

import datetime as dt

import pytest

from tests.service.billing import (
    FAMILY,
    MODEL,
    activate,
    credibility,
    dated,
    numbered,
    store_term,
    store_years,
)
from tests.service.harness import ok, refused

NARROW = MODEL | {"bounds": [0.9, 1.1]}


def add_models(api, portfolio, count=1):
    for _ in range(count):
        ok(api.post(f"{portfolio}/models", json=NARROW))


def schedule(api, portfolio, **query):
    entries = ok(api.get(f"{portfolio}/active-model", params=query))["schedule"]
    return [(entry["version"], entry["from"]) for entry in entries]


def version_for(api, portfolio, policy, **options):
    return api.coefficient(portfolio, policy, **options)["model_version"]


def test_a_numbered_period_is_rated_by_its_own_model_on_every_route(api):
    portfolio = numbered(api)
    store_years(api, portfolio, "A", [1, 0])
    store_years(api, portfolio, "B", [1])
    add_models(api, portfolio)
    assert activate(api, portfolio, 2, 2021)["from"] == 2021
    earlier, coming = api.coefficient(portfolio, "A", period=2020), api.coefficient(portfolio, "A")
    assert (earlier["model_version"], earlier["coefficient"]) == (1, pytest.approx(2.3533223))
    assert (coming["model_version"], coming["coefficient"]) == (2, 1.1)
    assert version_for(api, portfolio, "A", model_version=1) == 1

    items = ok(api.post(f"{portfolio}/bonus-malus", json={"policy_ids": ["A", "B"]}))["items"]
    assert [item["quote"]["model_version"] for item in items] == [2, 1]
    newcomer = {"factors": FAMILY, "history": [{"period": 2019, "claims": 0, "factors": FAMILY}]}
    for request, version in (({"policy_id": "A"}, 2), (newcomer, 1), (newcomer | {"period": 2021}, 2)):
        quote = ok(api.post(f"{portfolio}/quotes", json=request))
        assert (quote["model_version"], quote["refer"]) == (version, False)
    for options, version in (({}, 2), ({"period": 2020}, 1), ({"model_version": 1}, 1)):
        result, table = api.renew(portfolio, **options)
        assert {result["model_version"], *table["model_version"]} == {version}


@pytest.mark.both_databases
def test_an_activation_replaces_the_later_entries_and_one_with_no_date_all(api):
    portfolio = numbered(api)
    add_models(api, portfolio, 3)
    activate(api, portfolio, 2, 2021)
    made = activate(api, portfolio, 3, 2023)
    assert activate(api, portfolio, 3, 2023) == made
    assert schedule(api, portfolio) == [(1, None), (2, 2021), (3, 2023)]
    activate(api, portfolio, 4, 2021)
    assert schedule(api, portfolio) == [(1, None), (4, 2021)]
    assert schedule(api, portfolio, at=made["activated_at"]) == [(1, None), (2, 2021), (3, 2023)]
    activate(api, portfolio, 4)
    assert schedule(api, portfolio) == [(4, None)]
    made = ok(api.get(f"{portfolio}/activations"))["items"]
    assert [each["from"] for each in made] == [None, 2021, 2023, 2021, None]
    refused(api.delete(f"{portfolio}/models/3"), 409, "model_in_use")


def test_a_model_is_the_active_one_only_once_its_day_has_come(api):
    portfolio, today = dated(api, None), dt.date.today()
    add_models(api, portfolio)
    for start, version in ((today + dt.timedelta(days=2), 1), (today, 2)):
        activate(api, portfolio, 2, start.isoformat())
        assert ok(api.get(f"{portfolio}/active-model"))["version"] == version
        assert ok(api.get(portfolio))["active_version"] == version
        assert ok(api.post(f"{portfolio}/quotes", json={"factors": FAMILY}))["model_version"] == version


def test_a_day_inside_a_term_keeps_the_model_of_its_first_day(api):
    portfolio = dated(api, "2026-02-15")
    store_term(api, portfolio, "whole", "2025-03-01", "2026-02-28")
    store_term(api, portfolio, "changed", "2025-03-01", "2026-01-09", term_end="2026-02-28")
    store_term(api, portfolio, "changed", "2026-01-10", "2026-02-28", term_end="2026-02-28")
    store_term(api, portfolio, "open", "2023-03-01", "9000-12-31")
    add_models(api, portfolio)
    activate(api, portfolio, 2, "2026-01-01")
    for policy in ("whole", "changed", "open"):
        days = ("2026-01-10", "2026-02-28", "2026-03-01")
        assert [version_for(api, portfolio, policy, period=day) for day in days] == [1, 1, 2], policy
        assert version_for(api, portfolio, policy) == 2


@pytest.mark.parametrize("record", [False, True])
@pytest.mark.both_databases
def test_a_renewal_across_a_switch_rates_each_policy_by_its_own_model(api, record):
    portfolio = dated(api, "2025-11-30")
    store_term(api, portfolio, "december", "2024-12-31", "2025-12-30", claims=1)
    store_term(api, portfolio, "january", "2025-01-01", "2025-12-31", claims=1)
    store_term(api, portfolio, "later", "2025-06-01", "2026-05-31")
    ok(api.post(f"{portfolio}/models", json=NARROW | {"rules": {"change_limits": [-0.5, 0.5]}}))
    activate(api, portfolio, 2, "2026-01-01")
    result, table = api.renew(portfolio, **{"from": "2025-12-15", "to": "2026-01-15", "record": record})
    assert (result["model_version"], result["policies"], result["share_at_upper_bound"]) == (1, 2, 0.5)
    assert table.sort("policy_id").select("policy_id", "model_version", "coefficient").rows() == [
        ("december", 1, pytest.approx(credibility(1, 335 / 365))),
        ("january", 2, 1.1),
    ]
    for row in table.iter_rows(named=True) if record else ():
        assert ok(api.get(f"/v1/quotes/{row['quote_id']}"))["model_version"] == row["model_version"]
        assert ok(api.get(f"/v1/quotes/{row['quote_id']}/recomputation"))["matches"]


@pytest.mark.both_databases
def test_a_group_is_quoted_by_the_model_of_the_period(api):
    portfolio = api.define({"policy_id": "id", "period": "year", "claims": "claims", "group": "fleet"})
    ok(api.put(f"{portfolio}/policies/A/periods/2019", json={"claims": 1, "group": "F"}))
    groups = {"group_variance": 0.2, "member_variance": 1}
    for _ in range(2):
        model = {"variance": "constant", "sigma2": 1, "beta": {"intercept": -2}, "groups": groups}
        ok(api.post(f"{portfolio}/models", json=model))
    activate(api, portfolio, 2, 2021)
    for period, version in ((2020, 1), (2021, 2)):
        quote = ok(api.get(f"{portfolio}/groups/F/bonus-malus", params={"period": period}))
        assert quote["model_version"] == version


def test_terms_before_the_only_model_have_none(api):
    portfolio = api.define({"policy_id": "id", "period": "year", "claims": "claims"}, {"car": "categorical"})
    store_years(api, portfolio, "A", [0, 0])
    ok(api.post(f"{portfolio}/models", json=MODEL, params={"activate": False}))
    activate(api, portfolio, 1, 2021)
    assert version_for(api, portfolio, "A") == 1
    early = api.get(f"{portfolio}/policies/A/bonus-malus", params={"period": 2020})
    assert "active from 2021" in refused(early, 409, "no_active_model")
    refused(api.post(f"{portfolio}/renewals", json={"period": 2020}), 409, "no_active_model")


def test_a_start_of_the_wrong_kind_is_refused(api):
    for portfolio, good, bad in ((numbered(api), 2021, "2021-01-01"), (dated(api, None), "2021-01-01", 2021)):
        response = api.put(f"{portfolio}/active-model", json={"version": 1, "from": bad})
        assert f"`from` is {bad}" in refused(response, 422)
        activate(api, portfolio, 1, good)
        refused(api.post(f"{portfolio}/quotes", json={"factors": FAMILY, "period": bad}), 422)
