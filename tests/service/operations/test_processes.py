"""Several processes on one database, and a database that goes away."""

import pytest

from tests.service import examples, harness
from tests.service.harness import ok, refused
from tests.service.operations.tools import faults_logged, frozen, metric, reaches, spare
from tests.service.postgres import Postgres


def test_processes_start_together_and_all_follow_an_activation_at_once(launch, tmp_path):
    *servers, worker = launch("serve", "--no-worker"), launch("serve", "--no-worker"), launch("worker")
    apis = [server.api() for server in servers]
    worker.event("working")
    portfolio = examples.small_portfolio(apis[0])
    ok(apis[1].post(f"{portfolio}/models", json=examples.PARAMETERS | {"a": 1, "e": 0}))
    expected = {1: examples.CLAIM_FREE, 2: 1 / 1.07}
    for turn in range(20):
        version = 2 - turn % 2
        ok(apis[turn // 10].put(f"{portfolio}/active-model", json={"version": version}))
        for api in apis:
            assert api.coefficient(portfolio, "A")["coefficient"] == pytest.approx(expected[version])

    route = "/v1/portfolios/{portfolio}/policies/{policy_id}/bonus-malus"
    assert metric(apis[1], "bonusmalus_request_seconds_count", route=route, status="200") == 20
    assert metric(apis[1], "bonusmalus_jobs", kind="import", status="succeeded") == 1
    assert faults_logged(tmp_path) == []


@pytest.mark.usefixtures("postgres")  # skips if there is none; the shared one must not be crashed
def test_a_lost_database_gives_503_and_the_service_recovers_by_itself(request, tmp_path):
    with Postgres() as postgres:
        server = harness.serve(tmp_path, postgres.new_database(), lease_seconds=1)
        request.addfinalizer(server.kill)
        api = server.api()
        portfolio = examples.small_portfolio(api)
        requests = [
            lambda: api.get("/readyz"),
            lambda: api.get(f"{portfolio}/policies/A/bonus-malus"),
            lambda: api.get(portfolio),
            lambda: api.put(f"{portfolio}/policies/N/periods/2023", json=examples.period()),
            lambda: api.post(f"{portfolio}/quotes", json={"policy_id": "A"}),
            lambda: api.post(f"{portfolio}/imports", content=examples.HISTORY),
        ]
        for send in requests[:-1] * 5:  # so that every kept connection has been used
            ok(send())
        with frozen(spare(server)):
            job = reaches(api, ok(api.post(f"{portfolio}/renewals", json={"period": 2024})), "running")
            postgres.stop("immediate")
            for send in requests:
                refused(response := send(), 503, "database_unavailable")
                assert response.headers["retry-after"] == "2"
            ok(api.get("/healthz"))
            postgres.start()
        for send in requests:
            ok(send())
        assert reaches(api, job, "succeeded")["attempts"] == 1
        assert server.stop() == 0
    assert faults_logged(tmp_path) == []
