"""Routes and kinds of job declare all that the guards and the OpenAPI document need."""

import subprocess
import sys
from collections import Counter

import jsonschema_rs
import pytest
from fastapi import APIRouter

from service import app
from service.api.access import PUBLIC, QUOTE, WRITE
from service.api.routing import api_router
from service.jobs.watching import KINDS
from tests.service.operations.tools import service_on


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with service_on(f"sqlite:///{tmp_path_factory.mktemp('declared')}/test.db") as opened:
        yield opened


@pytest.fixture(scope="module")
def document(service):
    return app.create_app(service).openapi()


def operations(document):
    return {each["operationId"]: each for path in document["paths"].values() for each in path.values()}


def named(document, reference):
    return document["components"]["schemas"][reference["$ref"].rpartition("/")[2]]


@pytest.mark.parametrize("roles", [[], [QUOTE, WRITE], [PUBLIC, QUOTE]])
def test_a_route_needs_exactly_one_role(roles):
    with pytest.raises(TypeError, match="/v1/new needs one of"):
        api_router("New").get("/v1/new", dependencies=roles)(lambda: None)


def test_the_application_refuses_a_route_from_a_router_with_no_guard(service, monkeypatch):
    router = APIRouter()
    router.get("/v1/new")(lambda: None)
    monkeypatch.setattr(app, "ROUTES", [*app.ROUTES, *router.routes])
    with pytest.raises(TypeError, match="/v1/new"):
        app.create_app(service)


def test_no_two_schemas_share_a_title(document):
    titles = Counter(schema["title"] for schema in document["components"]["schemas"].values())
    assert [title for title, count in titles.items() if count > 1] == []


def test_each_kind_of_job_has_a_route_and_a_schema_for_its_result(document):
    mapping = document["components"]["schemas"]["Job"]["discriminator"]["mapping"]
    started = [
        each["responses"]["202"] for each in operations(document).values() if "202" in each["responses"]
    ]
    assert mapping.keys() == KINDS.keys()
    assert {each["content"]["application/json"]["schema"]["$ref"] for each in started} == set(
        mapping.values()
    )
    for reference in mapping.values():
        result, _null = named(document, {"$ref": reference})["properties"]["result"]["anyOf"]
        assert named(document, result)["required"]


def test_the_docs_open_with_the_dozen_calls_of_a_policy_admin_system(document):
    first = document["tags"][0]["name"]
    tags = {name: each["tags"] for name, each in operations(document).items() if first in each["tags"]}
    assert (len(tags), [*tags][:2]) == (12, ["record_quote", "accept_quote"])
    assert [name for name, own in tags.items() if own[0] == first] == []  # a generated client would move it


def test_a_download_is_declared_as_bytes_first(document):
    for name in (
        "download_result",
        "download_rejected_rows",
        "download_report",
        "download_exhibit",
        "export_history",
    ):
        content = operations(document)[name]["responses"]["200"]["content"]
        assert next(iter(content)) == "application/octet-stream"
        assert all(each["schema"]["format"] == "binary" for each in content.values())


def test_every_request_and_answer_has_an_example_that_fits_its_schema(document):
    for name, operation in operations(document).items():
        for part in (operation.get("requestBody", {}), *operation["responses"].values()):
            for content in list(part.get("content", {}).values())[:1]:
                validator = jsonschema_rs.validator_for(
                    content["schema"] | {"components": document["components"]}
                )
                assert [str(error) for error in validator.iter_errors(content["example"])] == [], name


def test_the_api_knows_every_kind_of_job_without_importing_its_numerics():
    code = "import sys, service.app; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "service.jobs.kinds.training" in loaded
    assert not {"scipy", "matplotlib", "distributed", "core.auto.fit", "service.jobs.importing"} & set(loaded)
