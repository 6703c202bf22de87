"""A write evaluates each precondition that it is sent, or refuses it."""

import re

import pytest

from tests.service import examples
from tests.service.harness import ok, refused

CREATE_ONLY = {"If-None-Match": "*"}
PRECONDITIONS = {"If-Match": '"x"', "If-Unmodified-Since": "Mon, 01 Jan 2024 00:00:00 GMT", **CREATE_ONLY}


@pytest.fixture(scope="module")
def portfolio(api):
    return examples.small_portfolio(api)


def test_if_none_match_creates_a_policy_a_period_or_a_claim_and_replaces_none(api, portfolio):
    policy = f"{portfolio}/policies/N"
    for path, body, other in [
        ("", *({"periods": [examples.period(claims) | {"period": 2022}]} for claims in (0, 1))),
        ("/periods/2023", examples.period(0), examples.period(1)),
        ("/claims/K1", {"date": "2023-05-01"}, {"date": "2023-06-01"}),
    ]:
        tag = api.put(policy + path, json=body, headers=CREATE_ONLY).headers["etag"]
        refused(api.put(policy + path, json=other, headers=CREATE_ONLY), 412, "already_exists")
        refused(api.put(policy + path, json=other, headers={"If-None-Match": tag}), 422)
        assert api.get(policy).headers["etag"] == tag


def test_every_write_refuses_the_preconditions_that_it_does_not_declare(api):
    tried = 0
    for path, operations in ok(api.get("/openapi.json"))["paths"].items():
        for method in operations.keys() - {"get"}:
            declared = {each["name"] for each in operations[method].get("parameters", ())}
            for name in PRECONDITIONS.keys() - declared:
                sent = api.request(method, re.sub(r"\{\w+\}", "1", path), headers={name: PRECONDITIONS[name]})
                assert name in refused(sent, 422, "unsupported_precondition")
                tried += 1
    assert tried > 60


@pytest.mark.parametrize("form", ['W/"{}"', '"{}-gzip"'])
def test_a_tag_holds_as_a_compressing_proxy_rewrites_it(api, portfolio, form):
    read = api.get(policy := f"{portfolio}/policies/A")
    headers = {"If-Match": form.format(read.headers["etag"].strip('"'))}
    write = {"json": examples.period(ok(read)["periods"][-1]["claims"] + 1), "headers": headers}
    ok(api.put(f"{policy}/periods/2023", **write))
    refused(api.put(f"{policy}/periods/2023", **write), 412, "stale_etag")


def test_allow_names_head_wherever_it_names_get(api, portfolio):
    assert api.post(portfolio).headers["allow"].startswith("DELETE, GET, HEAD, ")
    assert api.get(f"{portfolio}/policies/A/erasure").headers["allow"] == "POST"
