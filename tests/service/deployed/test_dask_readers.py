"""Dask workers that read their own shards from PostgreSQL, and workers that cannot."""

import json
import os
from contextlib import ExitStack

import psutil
import psycopg
import pytest

from tests.service import harness
from tests.service.deployed.test_cluster import Cluster, assert_same_model
from tests.service.harness import ok, until
from tests.service.operations.tools import frozen
from tests.service.postgres import free_port

PASSWORD = "made-up-password"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with ExitStack() as stack:
        yield Cluster(tmp_path_factory.mktemp("dask"), stack)


@pytest.fixture(scope="module")
def served(cluster, postgres, load, tmp_path_factory):
    """A service on the cluster, a portfolio, and the model that a service with no cluster fitted to it."""
    folder, url = tmp_path_factory.mktemp("served"), postgres.new_database().replace("@", f":{PASSWORD}@")
    with ExitStack() as stack:
        stack.callback((local := harness.serve(folder, url)).stop)
        model = local.api().train(portfolio := load(local.api()))
    with ExitStack() as stack:
        server = harness.serve(folder, url, dask_scheduler=cluster.address, shard_rows=2500)
        stack.callback(server.stop)
        yield server, portfolio, model


def give_workers(cluster, url):
    cluster.client.run(lambda: os.environ.update(BONUSMALUS_DATABASE_URL=url))


def causes_of_reading_alone(server, job):
    lines = (json.loads(line) for line in server.log.splitlines() if '"read_by_the_job"' in line)
    return [cause for line in lines if line["job_id"] == job["id"] for cause in line["causes"]]


def model_of(api, portfolio, job):
    return ok(api.get(f"{portfolio}/models/{job['result']['model_version']}"))


@pytest.mark.parametrize("cause", ["no_database_url", "database_unavailable", "NotSupportedError"])
def test_the_job_reads_for_workers_that_cannot(cluster, served, postgres, cause):
    server, portfolio, expected = served
    urls = {
        "no_database_url": "",
        "database_unavailable": server.database_url.replace(f":{postgres.port}/", f":{free_port()}/"),
        "NotSupportedError": postgres.new_database(),
    }
    give_workers(cluster, urls[cause])
    job = (api := server.api()).succeeded(api.post(f"{portfolio}/training-jobs", json={}))
    assert causes_of_reading_alone(server, job) == [cause]
    assert_same_model(model_of(api, portfolio, job), expected)
    told = cluster.client.run_on_scheduler(lambda dask_scheduler: str(list(dask_scheduler.transition_log)))
    assert "_apply" in told
    assert PASSWORD not in f"{told}{server.log}{cluster.client.get_worker_logs()}"


def test_workers_read_one_state_though_it_changes_and_one_of_them_is_killed(cluster, served):
    (server, portfolio, expected), api = served, served[0].api()
    with psycopg.connect(server.database_url) as connection:
        connection.execute("CREATE ROLE reader LOGIN; GRANT SELECT ON periods, claims, jobs TO reader")
    give_workers(cluster, server.database_url.replace("//postgres:", "//reader:"))
    with frozen(*(psutil.Process(worker.pid) for worker in cluster.workers)):
        sent = api.post(f"{portfolio}/training-jobs", json={})
        until(lambda: all(cluster.client.processing().values()), what="both workers to be given a part")
        with psycopg.connect(server.database_url) as connection:
            connection.execute("UPDATE periods SET claims = claims * 2")
        cluster.workers[0].kill()
    job = api.succeeded(sent)
    assert (job["attempts"], causes_of_reading_alone(server, job)) == (1, [])
    assert_same_model(model_of(api, portfolio, job), expected)
    assert api.train(portfolio)["fingerprint"] != expected["fingerprint"]
