import pytest

from tests.service.examples import COLUMNS, FACTORS, HISTORY, period, small_portfolio
from tests.service.harness import ok, refused

pytestmark = pytest.mark.both_databases


def test_an_import_is_counted_and_can_be_read_back(api):
    portfolio = api.define(COLUMNS, FACTORS)
    response = api.post(f"{portfolio}/imports?wait=60", files={"file": ("history.csv", HISTORY)})
    job = ok(response, 202)
    assert (job["status"], response.headers["location"]) == ("succeeded", f"/v1/jobs/{job['id']}")
    totals = {"rows": 5, "policies": 4, "claims": 3, "exposure": 4.5}
    assert job["result"].items() >= (totals | {"skipped": 0}).items()
    assert ok(api.get(portfolio))["history"] == totals | {"first_period": 2020, "last_period": 2023}
    assert ok(api.get(f"{portfolio}/policies/C"))["periods"] == [
        {"period": 2022, **period(0, 0.5, "business")},
        {"period": 2023, **period(2, 1, "business")},
    ]


def test_a_list_is_read_page_by_page(api):
    policies, ids, cursor = f"{small_portfolio(api)}/policies", [], ""
    while cursor is not None:
        page = ok(api.get(policies, params={"limit": 3, "cursor": cursor}))
        ids, cursor = ids + [item["policy_id"] for item in page["items"]], page["next_cursor"]
    assert ids == ["A", "B", "C", "D"]


def test_a_period_is_stored_replaced_and_deleted(api):
    policy = f"{small_portfolio(api)}/policies/C"
    ok(api.put(f"{policy}/periods/2022", json=period(1, usage=" BUSINESS ")))
    assert ok(api.get(policy))["periods"][0] == {"period": 2022, **period(1, usage="business")}
    ok(api.delete(f"{policy}/periods/2022"), 204)
    assert [row["period"] for row in ok(api.get(policy))["periods"]] == [2023]
    assert "2022" in refused(api.delete(f"{policy}/periods/2022"), 404, "unknown_period")


def test_a_bad_period_is_refused_by_name_and_changes_nothing(api):
    policy = f"{small_portfolio(api)}/policies/A"
    before = ok(api.get(policy))
    for change, named in [
        ({"claims": -1}, "-1"),
        ({"claims": 1.5}, "1.5"),
        ({"claims": True}, "True"),
        ({"claims": None}, "claims"),
        ({"claims": 1, "exposure": 0}, "exposure"),
        ({"exposure": None}, "exposure"),
        ({"factors": {}}, "usage"),
        ({"end": "2023-12-31"}, "end"),
        ({"base_premium": 400}, "base_premium"),
    ]:
        assert named in refused(api.put(f"{policy}/periods/2023", json=period() | change), 422)
    assert ok(api.get(policy)) == before


@pytest.mark.parametrize(
    ("columns", "factors", "named"),
    [
        (COLUMNS, FACTORS | {"age": "numeric"}, "age"),
        (COLUMNS, {"usage": "numeric"}, "usage"),
        (COLUMNS, {}, "usage"),
        (COLUMNS | {"prior_frequency": "tariff"}, FACTORS, "prior_frequency"),
    ],
)
def test_a_redefinition_that_stored_data_cannot_follow_is_a_conflict(api, columns, factors, named):
    response = api.put(small_portfolio(api), json={"columns": columns, "factors": factors})
    assert named in refused(response, 409, "incompatible_definition")


def test_a_column_may_take_another_header(api):
    portfolio = small_portfolio(api)
    before = api.coefficient(portfolio, "B")
    ok(api.put(portfolio, json={"columns": COLUMNS | {"claims": "n"}, "factors": FACTORS}), 200)
    api.upload(portfolio, HISTORY.replace("claims", "n"))
    assert api.coefficient(portfolio, "B") == before


def test_a_portfolio_with_recorded_quotes_is_deleted_only_on_purpose(api):
    portfolio = small_portfolio(api)
    quote = ok(api.post(f"{portfolio}/quotes", json={"policy_id": "A"}))
    ok(api.delete(f"{portfolio}/history"), 204)
    assert ok(api.get(portfolio))["history"]["rows"] == 0
    refused(api.delete(portfolio), 409, "has_recorded_quotes")
    ok(api.delete(portfolio, params={"erase_quotes": True}), 204)
    refused(api.get(portfolio), 404)
    refused(api.get(f"/v1/quotes/{quote['id']}"), 404)
    ok(api.put(portfolio, json={"columns": COLUMNS}), 201)
    assert ok(api.get(f"{portfolio}/models"))["items"] == []
