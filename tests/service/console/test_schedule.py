"""Changing the schedule of models, in the console and in the API."""

import datetime as dt

import pytest

from tests.service.billing import MODEL, activate, dated, numbered, store_years
from tests.service.console.pages import console, form, words
from tests.service.harness import ok, refused


def schedule(api, portfolio):
    return [(each["version"], each["from"]) for each in ok(api.get(f"{portfolio}/active-model"))["schedule"]]


def with_models(api, portfolio, *models):
    for model in models:
        ok(api.post(f"{portfolio}/models", json=MODEL | model))
    return portfolio


def test_a_rollback_restores_the_whole_schedule_and_an_entry_can_be_cancelled(api, visitor):
    portfolio = with_models(api, dated(api, None), {}, {})
    home, action = console(portfolio), f"{console(portfolio)}/active-model"
    activate(api, portfolio, 2, "2900-01-01")
    assert "That cancels model 2 from 2900-01-01." in visitor.question(action, version=3)
    page = visitor.submit(action, version=3)
    assert schedule(api, portfolio) == [(3, None)] and "Roll back to model 1, then 2" in words(page)
    back = form(page, f"{action}/rollback")
    page = visitor.submit(f"{action}/rollback", **back)
    assert schedule(api, portfolio) == [(1, None), (2, "2900-01-01")]
    assert "Earlier terms Model 1 in force From 2900-01-01 Model 2 to come" in words(page)
    assert visitor.post(f"{action}/rollback", data=back).status_code == 409  # sent twice, it undoes no more

    visitor.submit(f"{action}/cancellation", **form(visitor.page(home), f"{action}/cancellation"))
    assert schedule(api, portfolio) == [(1, None)]


@pytest.mark.both_databases
def test_the_api_cancels_one_entry_and_rolls_that_back_as_one_change(api):
    portfolio = with_models(api, numbered(api), {}, {})

    def roll_back():
        latest = ok(api.get(f"{portfolio}/activations"))["items"][0]["id"]
        return api.post(f"{portfolio}/active-model/rollback", json={"activation": latest})

    def cancel(start):
        return api.post(f"{portfolio}/active-model/cancellation", json={"from": start})

    refused(roll_back(), 409, "nothing_to_restore")
    activate(api, portfolio, 2, 2900)
    activate(api, portfolio, 3, 2901)
    refused(cancel(2902), 404, "unknown_entry")
    refused(cancel("2900-01-01"), 422)
    assert ok(cancel(2900))["version"] == 1 and schedule(api, portfolio) == [(1, None), (3, 2901)]
    store_years(api, portfolio, "A", [0], first=2899)
    assert api.coefficient(portfolio, "A")["model_version"] == 1
    ok(roll_back())
    assert schedule(api, portfolio) == [(1, None), (2, 2900), (3, 2901)]
    assert api.coefficient(portfolio, "A")["model_version"] == 2


def test_the_first_entry_stays_and_no_rollback_leaves_terms_without_a_model(api):
    portfolio = api.define({"policy_id": "id", "period": "year", "claims": "claims"}, {"car": "categorical"})
    for _ in range(2):
        ok(api.post(f"{portfolio}/models", json=MODEL, params={"activate": False}))
    activate(api, portfolio, 1, 2020)
    refused(api.post(f"{portfolio}/active-model/cancellation", json={"from": 2020}), 409, "first_entry")
    latest = activate(api, portfolio, 2)["id"]
    refused(
        api.post(f"{portfolio}/active-model/rollback", json={"activation": latest}), 409, "nothing_to_restore"
    )


def test_a_past_date_is_questioned_and_limits_wait_for_the_coming_renewal(api, visitor):
    limits = {"rules": {"change_limits": [-0.1, 0.25]}}
    portfolio = with_models(api, dated(api, None), {}, limits)
    action = f"{console(portfolio)}/active-model"
    assert "Terms that have begun change model" in visitor.question(
        action, version=2, **{"from": "2020-01-01"}
    )
    assert "Terms that have begun change model" in visitor.question(action, version=3, all_terms="true")
    assert schedule(api, portfolio) == [(1, None)]
    visitor.submit(action, **form(visitor.page(f"{console(portfolio)}/models/3"), action))
    first, (version, start) = schedule(api, portfolio)
    assert (first, version, start[-2:]) == ((1, None), 3, "01")
    assert 0 <= (dt.date.fromisoformat(start) - dt.date.today()).days <= 31

    store_years(api, portfolio := with_models(api, numbered(api), limits), "A", [0, 0])
    visitor.submit(f"{console(portfolio)}/active-model", version=2)
    assert schedule(api, portfolio) == [(1, None), (2, 2021)]
