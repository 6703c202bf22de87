"""Requests that share a read or a commit are each answered as they would have been alone."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from urllib.parse import urlsplit

import psutil
import pytest
import sqlalchemy as sa

from service.store.database import Database
from tests.service import examples
from tests.service.harness import ADMIN_KEY, ok, until
from tests.service.operations.tools import everything, frozen, name_of

pytestmark = pytest.mark.both_databases

REFUSE_D = {
    "sqlite": "CREATE TRIGGER d BEFORE INSERT ON quotes WHEN NEW.policy_id = 'D' AND NEW.portfolio_id = {0}"
    " BEGIN SELECT RAISE(ABORT, 'no'); END",
    "postgresql": "ALTER TABLE quotes ADD CHECK (policy_id <> 'D' OR portfolio_id <> {0})",
}


@pytest.fixture(scope="module")
def admin(locked):
    with locked.api(ADMIN_KEY) as api:
        yield api


@pytest.fixture(scope="module")
def database(locked, admin):
    with closing(Database(locked.database_url, 30)) as opened:
        yield opened


@pytest.fixture
def portfolio(admin):
    path = admin.define(examples.COLUMNS, examples.FACTORS)
    for policy, claims in (("A", 0), ("B", 1), ("D", 0)):
        ok(admin.put(f"{path}/policies/{policy}/periods/2023", json=examples.period(claims)))
    ok(admin.post(f"{path}/models", json=examples.PARAMETERS), 201)
    return path


def asking(path, body=None, key=ADMIN_KEY, once=None):
    headers = {"Authorization": f"Bearer {key}"} | ({"Idempotency-Key": once} if once else {})
    return ("GET", path, None, headers) if body is None else ("POST", path, json.dumps(body), headers)


def at_once(server, requests):
    """Sends the requests while the server is frozen, so that it finds them all waiting."""
    with ExitStack() as stack:
        host = urlsplit(server.address).netloc
        connections = [stack.enter_context(closing(HTTPConnection(host, timeout=60))) for _ in requests]
        for connection in connections:
            connection.request("GET", "/healthz")
            connection.getresponse().read()
        with frozen(psutil.Process(server.process.pid)):
            for connection, request in zip(connections, requests, strict=True):
                connection.request(*request)
        responses = (connection.getresponse() for connection in connections)
        return [(response.status, json.load(response)) for response in responses]


def statuses(answers):
    return [status for status, _ in answers]


def new_key(admin, **limits):
    return ok(admin.post("/v1/keys", json={"name": "k", "role": "quote", **limits}), 201)


def test_each_quote_of_a_shared_read_has_its_own_key_options_and_refusal(locked, admin, portfolio):
    ok(admin.post(f"{portfolio}/models", json=examples.PARAMETERS | {"a": 4}), 201)
    valid, revoked = new_key(admin), new_key(admin)
    elsewhere, denied = new_key(admin, portfolios=["other"]), new_key(admin, deny=["read_coefficient"])
    ok(admin.delete(f"/v1/keys/{revoked['id']}"))
    a, b, nobody = (f"{portfolio}/policies/{policy}/bonus-malus" for policy in ("A", "B", "Z"))
    requests = [
        *(asking(b, key=key["key"]) for key in (revoked, valid, elsewhere, denied)),
        *map(asking, (a, nobody, f"{b}?model_version=2", f"{b}?model_version=3", f"{b}?period=2023", b)),
        *(asking("/v1/portfolios/none/policies/A/bonus-malus", key=key["key"]) for key in (valid, revoked)),
    ]
    answers = at_once(locked, requests)
    assert statuses(answers) == [401, 200, 403, 403, 200, 404, 200, 404, 200, 200, 404, 401]
    assert answers == [at_once(locked, [request])[0] for request in requests]
    assert answers[1][1]["coefficient"] == pytest.approx(examples.ONE_CLAIM)
    assert answers[4][1]["coefficient"] == pytest.approx(examples.CLAIM_FREE)


def test_refusals_and_repeats_in_a_shared_commit_leave_each_quote_stored_once(locked, admin, portfolio):
    path, key = f"{portfolio}/quotes", new_key(admin)
    earlier = ok(admin.post(path, json={"policy_id": "A"}, headers={"Idempotency-Key": f"{path}/old"}), 201)
    answers = at_once(
        locked,
        [
            asking(path, {"policy_id": "A"}, once=f"{path}/old"),
            asking(path, {"policy_id": "B"}, once=f"{path}/old"),
            *[asking(path, {"policy_id": "B"}, once=f"{path}/new")] * 3,
            asking(path, {"policy_id": "B"}, key["key"], once=f"{path}/new"),
            asking(path, {"policy_id": "Z"}, once=f"{path}/refused"),
            asking(path, {"policy_id": "A", "exposure": "much"}),
            asking(path, {"policy_id": "A"}, key="unknown"),
            asking(path, {"factors": {"usage": "private"}}),
        ],
    )
    assert statuses(answers) == [201, 422, 201, 201, 201, 201, 404, 422, 401, 201]
    assert answers[0][1] == earlier and answers[2] == answers[3] == answers[4]
    assert answers[5][1]["created_by"] == f"k ({key['id']})"
    given = {body["id"]: body for status, body in answers if status == 201}
    assert len(given) == 4 and {quote["id"]: quote for quote in everything(admin, path)} == given
    ok(admin.post(path, json={"policy_id": "A"}, headers={"Idempotency-Key": f"{path}/refused"}), 201)


def test_a_quote_that_the_database_refuses_fails_alone(locked, admin, portfolio, database, backend):
    with database.write() as connection:
        number = connection.scalar(sa.text(f"SELECT id FROM portfolios WHERE name = '{name_of(portfolio)}'"))
        connection.exec_driver_sql(REFUSE_D[backend].format(number))
    answers = at_once(locked, [asking(f"{portfolio}/quotes", {"policy_id": policy}) for policy in "ABADAB"])
    assert statuses(answers) == [201, 201, 201, 500, 201, 201]
    stored = everything(admin, f"{portfolio}/quotes")
    assert sorted(each["id"] for each in stored) == sorted(body["id"] for _, body in answers if "id" in body)


def test_no_quote_outlives_the_erasure_that_it_races(locked, admin, portfolio):
    def record(policy):
        with locked.api(ADMIN_KEY) as api:
            made = 0
            while (response := api.post(f"{portfolio}/quotes", json={"policy_id": policy})).is_success:
                made += 1
            assert response.json()["code"] == "unknown_policy"
            return made

    with ThreadPoolExecutor(6) as threads:
        made = threads.map(record, "BBBBBB")
        until(lambda: ok(admin.get(f"{portfolio}/quotes"))["items"])
        erased = ok(admin.post(f"{portfolio}/policies/B/erasure"))["erased"]
        assert erased["quotes"] == sum(made)
    assert everything(admin, f"{portfolio}/quotes") == []


def test_quotes_share_commits_and_outlast_cut_connections(locked, admin, portfolio, database, backend):
    if backend == "sqlite":
        pytest.skip("SQLite has no connection to cut, and does not show which commit made a row")
    reads = [asking(f"{portfolio}/policies/A/bonus-malus")] * 12
    before = at_once(locked, reads)
    with database.write() as connection:
        connection.exec_driver_sql(
            "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity"
            " WHERE datname = current_database() AND pid <> pg_backend_pid()"
        )
    assert at_once(locked, reads) == before
    answers = at_once(locked, [asking(f"{portfolio}/quotes", {"policy_id": "A"})] * 12)
    ids = [body["id"] for _, body in answers]
    with database.read() as connection:
        commits = connection.exec_driver_sql("SELECT xmin::text FROM quotes WHERE id = ANY(%s)", (ids,)).all()
    assert len(set(commits)) < len(commits) == 12
