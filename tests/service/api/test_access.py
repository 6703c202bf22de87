"""Keys, roles, and the rules of a service that has no key."""

import json
import re

import pytest

from service.app import create_app
from tests.service import examples, harness
from tests.service.harness import ok, refused
from tests.service.operations.tools import everything, service_on

ADMIN_KEY = "a-key-for-these-tests"
ROLES = ("quote", "write", "admin")
PUBLIC = {"/healthz", "/readyz", "/openapi.json", "/docs", "/docs/oauth2-redirect", "/static-offline-docs"}
PUBLIC |= {"/console/sign-in", "/console/sign-out", "/console/assets/{name}"}


@pytest.fixture(scope="module")
def locked(request, backend, tmp_path_factory):
    folder = tmp_path_factory.mktemp("locked")
    url = f"sqlite:///{folder}/test.db"
    url = url if backend == "sqlite" else request.getfixturevalue("postgres").new_database()
    process = harness.serve(folder, url, admin_key=f"{ADMIN_KEY}\n")
    yield process
    process.kill()


@pytest.fixture(scope="module")
def holders(locked):
    admin = locked.api(ADMIN_KEY)
    made = {role: ok(admin.post("/v1/keys", json={"name": role, "role": role}), 201) for role in ROLES}
    return {role: locked.api(key["key"]) for role, key in made.items()}


def _all_routes(process):
    """Read from the application itself, so that a route left out of the OpenAPI document is walked too."""
    with service_on(process.database_url) as service:
        for route in create_app(service).routes:
            for method in sorted(getattr(route, "methods", None) or ["GET"]):
                yield route, method, re.sub(r"{[^}]+}", "1", route.path)


def test_every_route_but_health_and_the_docs_needs_a_key_of_its_role(locked, holders):
    nobody, impostor = locked.api(), locked.api("bm_unknown")
    walked = 0
    for route, method, path in _all_routes(locked):
        if route.path in PUBLIC:
            assert method != "GET" or nobody.get(path).status_code not in (401, 403), path
            continue
        role = getattr(route, "role", None)
        assert role in ROLES, f"{method} {route.path} has no role"
        refused(missing := nobody.request(method, path), 401, "missing_key")
        assert missing.headers["www-authenticate"] == "Bearer"
        refused(impostor.request(method, path), 401, "invalid_key")
        for held, api in holders.items():
            response = api.request(method, path)
            if ROLES.index(held) < ROLES.index(role):
                refused(response, 403, "insufficient_role")
            else:
                assert response.status_code not in (401, 403, 500), (method, path, held, response.text)
        walked += 1
    assert walked > 40


def test_only_writers_change_history_and_only_admins_models_and_keys(locked):
    operations = ok(locked.api().get("/openapi.json"))["paths"]
    changes = {
        (method.upper(), path.removeprefix("/v1/portfolios/{portfolio}")): operation["x-role"]
        for path, methods in operations.items()
        for method, operation in methods.items()
        if method != "get"
    }
    assert {role for (method, _), role in changes.items() if method != "POST"} == {"write", "admin"}
    for path in ("/imports", "/claim-imports"):
        assert changes["POST", path] == "write"
    for path in ("/training-jobs", "/models", "/policies/{policy_id}/erasure", "/v1/keys"):
        assert changes["POST", path] == "admin"
    assert changes["PUT", "/active-model"] == changes["DELETE", ""] == "admin"


def test_a_job_is_hidden_from_roles_that_could_not_start_it(holders):
    portfolio = holders["write"].define(examples.COLUMNS, examples.FACTORS)
    job = holders["write"].succeeded(holders["write"].post(f"{portfolio}/imports", content=examples.HISTORY))
    assert job in everything(holders["write"], "/v1/jobs")
    assert everything(holders["quote"], "/v1/jobs") == []
    for method, tail in (("GET", ""), ("GET", "/result"), ("POST", "/cancel")):
        refused(holders["quote"].request(method, f"/v1/jobs/{job['id']}{tail}"), 403)


@pytest.mark.both_databases
def test_the_trail_says_who_did_what_and_the_log_holds_no_key_id_or_factor(locked, holders):
    writer, admin = holders["write"], holders["admin"]
    portfolio = writer.define(examples.COLUMNS, examples.FACTORS)
    policy = f"{portfolio}/policies/POLICY-7"
    writer.upload(portfolio, examples.HISTORY)
    ok(writer.put(f"{policy}/periods/2023", json=examples.period(usage="LEVEL-7")))
    for _ in range(2):
        ok(admin.post(f"{portfolio}/models", json=examples.PARAMETERS))
    ok(admin.put(f"{portfolio}/active-model", json={"version": 2}))
    refused(unseen := writer.get(f"{policy}/bonus-malus", headers={"X-Request-Id": "mine-1"}), 422)
    ok(admin.post(f"{policy}/erasure"))

    trail = everything(admin, "/v1/audit", portfolio=portfolio.rpartition("/")[2], limit=3)[::-1]
    assert [(entry["actor"].split()[0], entry["action"]) for entry in trail] == [
        ("write", "portfolio_defined"),
        ("write", "periods_imported"),
        ("write", "period_stored"),
        ("admin", "model_loaded"),
        ("admin", "model_activated"),
        ("admin", "model_loaded"),
        ("admin", "model_activated"),
        ("admin", "policy_erased"),
    ]
    assert [entry["at"] for entry in trail] == sorted(entry["at"] for entry in trail)
    for entry, version in ((trail[5], 1), (trail[7], 2)):
        assert ok(admin.get(f"{portfolio}/active-model", params={"at": entry["at"]}))["version"] == version
    refused(admin.get(f"{portfolio}/active-model", params={"at": trail[0]["at"]}), 404, "no_active_model")

    assert unseen.headers["x-request-id"] == "mine-1"
    lines = [
        json.loads(line) for line in harness.until(lambda: "mine-1" in locked.log and locked.log).splitlines()
    ]
    assert [line["status"] for line in lines if line.get("request_id") == "mine-1"] == [422]
    keys = [api.headers["authorization"].split()[1] for api in holders.values()]
    assert [secret for secret in (ADMIN_KEY, *keys, "POLICY-7", "LEVEL-7") if secret in locked.log] == []


def test_an_open_service_answers_this_machine_only(api):
    address = str(api.base_url).rstrip("/")
    ok(api.get("/v1/portfolios", headers={"Origin": address}))
    ok(api.get("/v1/portfolios", headers={"Host": "localhost:8000"}))
    for host in ("insurer.example", "127.0.0.1.example", "localhost.example:8000"):
        refused(api.get("/v1/portfolios", headers={"Host": host}), 403, "foreign_host")
    for origin in ("https://insurer.example", "null", "http://127.0.0.1:1"):
        sent = api.put(
            "/v1/portfolios/planted", json={"columns": {"claims": "n"}}, headers={"Origin": origin}
        )
        refused(sent, 403, "foreign_origin")
    refused(api.get("/v1/portfolios/planted"), 404)
    refused(api.get("/v1/portfolios", headers={"X-Forwarded-For": "192.0.2.1"}), 403)  # through a local proxy
    for header in (
        "X-Forwarded-For",
        "X-Forwarded-Host",
        "X-Forwarded-Proto",
        "X-Real-IP",
        "Forwarded",
        "Via",
    ):
        assert "proxy" in refused(
            api.get("/v1/portfolios", headers={header: "127.0.0.1"}), 403, "foreign_host"
        )


def test_head_answers_as_get_does_without_the_body(api):
    for path in ("/healthz", "/v1/portfolios/absent"):
        head, get = api.head(path), api.get(path)
        assert (head.status_code, head.content) == (get.status_code, b"")
        assert head.headers["content-length"] == get.headers["content-length"]
    assert api.head("/v1/previews").status_code == 405


@pytest.mark.both_databases
def test_the_first_key_locks_a_running_service_for_good(launch, database_url, tmp_path):
    def keys(*arguments):
        return harness.run(tmp_path, database_url, "keys", *arguments)

    server = launch("serve", "--no-worker")
    ok(server.api().get("/v1/portfolios"))
    key = keys("create", "--role", "quote", "--name", "broker portal").stdout.strip()
    refused(server.api().get("/v1/portfolios"), 401, "missing_key")
    ok(server.api(key).get("/v1/portfolios", headers={"Host": "insurer.example"}))
    for file in tmp_path.glob("test.db*"):
        assert file.is_dir() or key.encode() not in file.read_bytes()

    key_id, role, _, state, name = keys("list").stdout.strip().split(maxsplit=4)
    assert (role, state, name) == ("quote", "active", "broker portal")
    assert keys("revoke", key_id).returncode == 0
    refused(server.api(key).get("/v1/portfolios"), 401, "invalid_key")
    refused(server.api().get("/v1/portfolios"), 401, "missing_key")


@pytest.mark.both_databases
def test_a_key_is_shown_once_and_revoked_at_once(locked, holders):
    asked = {"json": {"name": "twice", "role": "quote"}, "headers": {"Idempotency-Key": "one key"}}
    first, again = (ok(holders["admin"].post("/v1/keys", **asked), 201) for _ in range(2))
    assert again == first | {"key": None}
    assert first["key"] not in json.dumps(
        [everything(holders["admin"], f"/v1/{x}") for x in ("keys", "audit")]
    )
    ok(locked.api(first["key"]).get("/v1/portfolios"))
    ok(holders["admin"].delete(f"/v1/keys/{first['id']}"), 204)
    refused(locked.api(first["key"]).get("/v1/portfolios"), 401, "invalid_key")
    refused(holders["admin"].delete("/v1/keys/absent"), 404, "unknown_key")


@pytest.mark.both_databases
def test_two_callers_do_not_share_idempotency_keys(holders):
    asked = {"json": {"policy_id": "A"}, "headers": {"Idempotency-Key": "1"}}
    portfolio = examples.small_portfolio(holders["admin"])
    assert len({ok(api.post(f"{portfolio}/quotes", **asked))["id"] for api in holders.values()}) == 3
