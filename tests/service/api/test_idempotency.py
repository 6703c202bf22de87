import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.service import examples
from tests.service.harness import ok, refused
from tests.service.operations.tools import everything, name_of

pytestmark = pytest.mark.both_databases

# Two different requests to each route, and the field that names what it made.
CREATING = {
    "imports": ({"content": examples.HISTORY}, {"content": examples.HISTORY + "E,2020,0,1,private\n"}, "id"),
    "training-jobs": ({"json": {}}, {"json": {"variance": "constant"}}, "id"),
    "renewals": ({"json": {"period": 2024}}, {"json": {"period": 2023}}, "id"),
    "quotes": ({"json": {"policy_id": "A"}}, {"json": {"policy_id": "B"}}, "id"),
    "models": ({"json": examples.PARAMETERS}, {"json": examples.PARAMETERS | {"a": 2}}, "version"),
}


def _key():
    return {"Idempotency-Key": str(uuid.uuid4())}


@pytest.mark.parametrize("route", CREATING)
def test_a_request_sent_many_times_at_once_makes_one_thing(api, route):
    portfolio, key = examples.small_portfolio(api), _key()
    request, other, made = CREATING[route]

    def count():
        if route in ("quotes", "models"):
            return len(everything(api, f"{portfolio}/{route}"))
        return len(everything(api, "/v1/jobs", portfolio=name_of(portfolio)))

    before = count()
    with ThreadPoolExecutor(6) as threads:
        sent = list(threads.map(lambda _: api.post(f"{portfolio}/{route}", headers=key, **request), range(6)))
    assert len({(each.status_code, each.headers["location"], ok(each)[made]) for each in sent}) == 1
    refused(api.post(f"{portfolio}/{route}", headers=key, **other), 422, "idempotency_key_reused")
    assert count() == before + 1
    if sent[0].status_code == 202:
        api.ended(sent[0])


def test_the_same_file_is_the_same_request_however_it_is_sent(api):
    path, key = f"{api.define(examples.COLUMNS, examples.FACTORS)}/imports", _key()
    job = api.succeeded(api.post(path, content=examples.HISTORY, headers=key))
    form = {"file": ("history.csv", examples.HISTORY)}
    assert ok(api.post(path, files=form, params={"wait": 1}, headers=key), 202) == job
    refused(
        api.post(path, files=form, params={"mode": "replace"}, headers=key), 422, "idempotency_key_reused"
    )


def test_a_refusal_does_not_spend_the_key_and_a_repeat_gives_the_first_answer(api):
    portfolio = examples.small_portfolio(api)
    asked = {"json": {"policy_id": "N"}, "headers": _key()}
    refused(api.post(f"{portfolio}/quotes", **asked), 404)
    ok(api.put(f"{portfolio}/policies/N/periods/2023", json=examples.period()))
    first = ok(api.post(f"{portfolio}/quotes", **asked), 201)
    ok(api.put(f"{portfolio}/policies/N/periods/2023", json=examples.period(claims=3)))
    assert ok(api.post(f"{portfolio}/quotes", **asked), 201) == first
    refused(api.post(f"{portfolio}/quotes", json={}, headers={"Idempotency-Key": "k" * 256}), 422)


def test_every_post_that_creates_documents_the_header(api):
    posts = [path["post"] for path in ok(api.get("/openapi.json"))["paths"].values() if "post" in path]
    creating = [post for post in posts if {"201", "202"} & post["responses"].keys()]
    assert len(creating) > len(CREATING)
    for post in creating:
        assert "Idempotency-Key" in [parameter["name"] for parameter in post["parameters"]], post[
            "operationId"
        ]
